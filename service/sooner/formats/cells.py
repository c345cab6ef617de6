"""The cells of a line of CSV, and the number in a cell."""

import csv
import math
import re

_PADDING = " \t\n\r\f\v\x1a\u00a0\u202f\u2009\u3000\u200b\ufeff"
_PLAIN = re.compile(r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?", re.ASCII)
# Grouped thousands that cannot be misread: the separator is no decimal mark, or is repeated, or the mark follows.
_GROUPED = re.compile(r"[-+]?\d{1,3}(?P<by>[.,'’ \u00a0\u202f])\d{3}(?:(?P=by)\d{3})*(?:(?!(?P=by))[.,]\d+)?", re.ASCII)
_THOUSANDS_OR_DECIMALS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NO_LETTERS = re.compile(r"\W*\d[\d\W]*")
_TRUTH = {"true": "1", "false": "0"}  # how pandas and R write a column of flags
_MISSING = {"nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "inf", "+inf", "-inf", "infinity", "-infinity"}


class CellError(ValueError):
    """What is wrong with a cell, as the end of a sentence that begins with its place."""


def trim(text: str) -> str:
    return text.strip(_PADDING)


def split(line: str, delimiter: str) -> list[str]:
    """A space as the delimiter stands for any run of white space."""
    if delimiter == " ":
        line = trim(line)
    if '"' in line:
        try:
            return [trim(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
        except csv.Error:
            pass  # as plain cells, the fault is reported with its column
    return [trim(cell) for cell in line.split(None if delimiter == " " else delimiter)]


def plain_form(cell: str) -> str | None:
    """The number in `cell` with nothing but its digits, sign, exponent and decimal mark, or None if it is none."""
    if _PLAIN.fullmatch(cell):
        return cell
    cell = cell.replace("−", "-")
    if _PLAIN.fullmatch(cell):
        return cell
    if grouped := _GROUPED.fullmatch(cell):
        return cell.replace(grouped["by"], "")
    return _TRUTH.get(cell.lower())


def is_data(cell: str) -> bool:
    """Whether a cell is a number, or a poor attempt at one, rather than part of a title or a header."""
    return plain_form(cell) is not None or cell.lower() in _MISSING or bool(_NO_LETTERS.fullmatch(cell))


class NumberReader:
    """Holds a file to one decimal mark, since among decimal commas 1.234 may be a thousand times what it seems."""

    def __init__(self, delimiter: str, first_cells: list[str]) -> None:
        self._delimiter = delimiter
        telling = (cell for cell in first_cells if not _THOUSANDS_OR_DECIMALS.fullmatch(cell))
        self.mark = next(filter(None, (_mark_of(plain_form(cell) or "") for cell in telling)), None)

    def read(self, cell: str) -> float:
        if not cell:
            raise CellError("is empty; fill it in, or drop the column")
        plain = plain_form(cell)
        if plain is None or not math.isfinite(number := float(plain.replace(",", "."))):
            raise CellError("is not a finite number; correct it, or drop the column")
        mark = _mark_of(plain)
        if mark and mark != self.mark:
            if self.mark:
                raise CellError(f"has {mark!r}, but the file's decimal mark is {self.mark!r}; use that one only")
            if mark == "," and self._delimiter != ";" and _THOUSANDS_OR_DECIMALS.fullmatch(cell):
                whole, decimal = cell.replace(",", ""), cell.replace(",", ".")
                raise CellError(f"may mean {whole} or {decimal}; write it as one of those")
            self.mark = mark
        return number


def _mark_of(plain: str) -> str | None:
    return "." if "." in plain else "," if "," in plain else None
