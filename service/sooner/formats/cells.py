"""The numbers in cells of CSV, however a spreadsheet writes them. NumPy reads those that are plainly written."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Mapping
from decimal import Decimal
from operator import itemgetter

import numpy as np

from sooner.errors import SoonerError
from sooner.formats.table import EXACT_FLOATS, Array, Input

NON_FINITE_WORDS = {
    **dict.fromkeys(("nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none"), math.nan),
    **dict.fromkeys(("inf", "+inf", "infinity", "+infinity"), math.inf),
    **dict.fromkeys(("-inf", "-infinity"), -math.inf),
}
SPREADSHEET_FAULT = "#(?:N/A|[A-Z/0]+[!?])"  # as in #DIV/0!, which is no comment and no title

_CELLS_THAT_SHOW_THE_MARK = 4096
_PADDING = " \t\n\r\f\v\x1a\u00a0\u202f\u2009\u3000\u200b\ufeff"
_PLAIN = re.compile(r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?", re.ASCII)
# Grouped thousands that cannot be misread: the separator is no decimal mark, or is repeated, or the mark follows.
_GROUPED = re.compile(r"[-+]?\d{1,3}(?P<by>[.,'’ \u00a0\u202f])\d{3}(?:(?P=by)\d{3})*(?:(?!(?P=by))[.,]\d+)?", re.ASCII)
_THOUSANDS_OR_DECIMALS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_MALFORMED = re.compile(rf"\W*\d[\d\W]*|{SPREADSHEET_FAULT}")
_TRUTH = {"true": "1", "false": "0"}  # how pandas and R write a column of flags


def trim(text: str) -> str:
    return text.strip(_PADDING)


def plain_form(cell: str) -> str | None:
    """The number in `cell` with nothing but its digits, sign, exponent and decimal mark, or None if it is none."""
    cell = cell.replace("−", "-")
    if _PLAIN.fullmatch(cell):
        return cell
    if grouped := _GROUPED.fullmatch(cell):
        return cell.replace(grouped["by"], "")
    return _TRUTH.get(cell.lower())


def is_data(cell: str) -> bool:
    """Whether a cell is a number, even a malformed one, rather than part of a title or a header."""
    return plain_form(cell) is not None or cell.lower() in NON_FINITE_WORDS or bool(_MALFORMED.fullmatch(cell))


class NumberReader:
    """Holds a file to one decimal mark, since among decimal commas 1.234 may be a thousand times what it seems."""

    def __init__(self, inputs: Mapping[int, Input], first_rows: list[list[str]], delimiter: str) -> None:
        """`inputs` are those of the columns of numbers, by their positions in a row."""
        self.inputs, self._delimiter = inputs, delimiter
        self.whole = [column for column, each in enumerate(inputs.values()) if each.is_whole]
        cells = (row[at] for row in first_rows for at in inputs if at < len(row))
        first = itertools.islice(cells, _CELLS_THAT_SHOW_THE_MARK)
        telling = (cell for cell in first if _mark_of(cell) and not _THOUSANDS_OR_DECIMALS.fullmatch(cell))
        marks: Counter[str] = Counter(filter(None, (_mark_of(plain_form(cell) or "") for cell in telling)))
        self._mark = max(marks, key=marks.__getitem__, default=None)
        # Whether the other mark groups thousands. Most programs write points, so one decimal comma does not show that.
        self._groups = self._mark == "." or marks[","] > 1

    def read_plain(self, lines: list[str], rows: list[list[str]]) -> Array | None:
        """`rows` are the cells of the `lines`. None if any cell needs a closer look."""
        text, delimiter, columns = "".join(lines), self._delimiter, list(self.inputs)
        if '"' in text or self._mark == delimiter or ("." in text and self._mark != "."):
            # Quotes or the other columns would mislead NumPy, so it gets the wanted cells alone, as one line.
            picked = map(itemgetter(*columns), rows)
            text, delimiter, columns = ";".join(picked if len(columns) == 1 else map(";".join, picked)), ";", []
        if not text.strip() or ("." in text and self._mark != "."):
            return None
        try:
            lines = (text.replace(",", ".") if self._mark == "," else text).split("\n", -1 if columns else 0)
            numbers = np.loadtxt(lines, delimiter=delimiter, usecols=columns or None, comments=None)
            numbers = numbers.reshape(len(rows), len(self.inputs))
        except ValueError:
            return None
        integers = numbers[:, self.whole]
        is_plain = np.isfinite(numbers).all() and (np.abs(integers) < EXACT_FLOATS).all() and not (integers % 1).any()
        return numbers if is_plain else None

    def read(self, cell: str, wanted: Input) -> float | int:
        """An integer keeps all its digits. An error lacks the cell's place."""
        special = NON_FINITE_WORDS.get(cell.lower().replace("−", "-")) if cell else math.nan
        if special is not None and wanted.takes(special):
            return special
        plain = plain_form(cell)
        if plain is None or not math.isfinite(float(plain.replace(",", "."))):
            fault = "is not a finite number; correct it" if cell else "is empty; fill it in"
            remedy = "" if special is None else wanted.remedy
            raise SoonerError(f"{fault}, or drop the column{remedy}", "bad_value", option="drop")
        if (mark := _mark_of(plain)) and mark != self._mark and self._groups_thousands(mark, cell, wanted):
            plain = plain.replace(mark, "")
        if not wanted.is_whole:
            return float(plain.replace(",", "."))
        if (number := Decimal(plain.replace(",", "."))) != number.to_integral_value():
            raise SoonerError("is not a whole number, which its input takes; correct it", "bad_value")
        return int(number)

    def _groups_thousands(self, mark: str, cell: str, wanted: Input) -> bool:
        """Of a mark that is not the file's decimal one. If the file has shown none so far, it may become that."""
        may_group = _THOUSANDS_OR_DECIMALS.fullmatch(cell) is not None
        is_in_doubt = may_group and self._mark is None and mark == "," and self._delimiter != ";"
        if (may_group and self._groups) or (is_in_doubt and wanted.is_whole):
            return True
        if self._mark:
            raise SoonerError(f"has {mark!r}, but the file's decimal mark is {self._mark!r}; use one", "bad_value")
        if is_in_doubt:
            fault = f"may mean {cell.replace(',', '')} or {cell.replace(',', '.')}"
            raise SoonerError(f"{fault}; write it as one of those", "bad_value")
        self._mark, self._groups = mark, mark == "." and not may_group
        return False


def _mark_of(plain: str) -> str | None:
    return "." if "." in plain else "," if "," in plain else None
