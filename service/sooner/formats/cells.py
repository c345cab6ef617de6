"""The number in a cell of CSV, however a spreadsheet writes it."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from decimal import Decimal

from sooner.errors import SoonerError
from sooner.formats.table import Input

NON_FINITE_WORDS = {
    **dict.fromkeys(("nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none"), math.nan),
    **dict.fromkeys(("inf", "+inf", "infinity", "+infinity"), math.inf),
    **dict.fromkeys(("-inf", "-infinity"), -math.inf),
}

_CELLS_THAT_SHOW_THE_MARK = 4096
_PADDING = " \t\n\r\f\v\x1a\u00a0\u202f\u2009\u3000\u200b\ufeff"
_PLAIN = re.compile(r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?", re.ASCII)
# Grouped thousands that cannot be misread: the separator is no decimal mark, or is repeated, or the mark follows.
_GROUPED = re.compile(r"[-+]?\d{1,3}(?P<by>[.,'’ \u00a0\u202f])\d{3}(?:(?P=by)\d{3})*(?:(?!(?P=by))[.,]\d+)?", re.ASCII)
_THOUSANDS_OR_DECIMALS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NO_LETTERS = re.compile(r"\W*\d[\d\W]*")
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
    return plain_form(cell) is not None or cell.lower() in NON_FINITE_WORDS or bool(_NO_LETTERS.fullmatch(cell))


class NumberReader:
    """Holds a file to one decimal mark, since among decimal commas 1.234 may be a thousand times what it seems."""

    def __init__(self, delimiter: str) -> None:
        self.delimiter = delimiter

    def begin(self, inputs: Mapping[int, Input], first_rows: Iterable[list[str]]) -> None:
        """`inputs` are those of the columns of numbers, by their positions in a row."""
        self.inputs = inputs
        self.whole = [column for column, each in enumerate(inputs.values()) if each.is_whole]
        cells = (row[at] for row in first_rows for at in inputs if at < len(row))
        first = itertools.islice(cells, _CELLS_THAT_SHOW_THE_MARK)
        telling = (cell for cell in first if _mark_of(cell) and not _THOUSANDS_OR_DECIMALS.fullmatch(cell))
        marks: Counter[str] = Counter(filter(None, (_mark_of(plain_form(cell) or "") for cell in telling)))
        self.mark = max(marks, key=marks.__getitem__, default=None)
        # Whether the other mark groups thousands. Most programs write points, so one decimal comma does not show that.
        self._groups = self.mark == "." or (self.mark == "," and marks[","] > 1)

    def read(self, cell: str, whole: bool = False) -> float | int:
        """`whole` asks for an integer, with all its digits. An error lacks the cell's place."""
        plain = plain_form(cell)
        if plain is None or not math.isfinite(float(plain.replace(",", "."))):
            raise SoonerError("is not a finite number; correct it, or drop the column", "bad_value", option="drop")
        mark, ambiguous = _mark_of(plain), bool(_THOUSANDS_OR_DECIMALS.fullmatch(cell.replace("−", "-")))
        if mark and mark != self.mark:
            an_integer = whole and self.mark is None and mark == "," and self.delimiter != ";"
            if ambiguous and (self._groups or an_integer):
                plain = plain.replace(mark, "")
            elif self.mark:
                raise SoonerError(f"has {mark!r}, but the file's decimal mark is {self.mark!r}; use one", "bad_value")
            elif mark == "," and self.delimiter != ";" and ambiguous:
                fault = f"may mean {cell.replace(',', '')} or {cell.replace(',', '.')}"
                raise SoonerError(f"{fault}; write it as one of those", "bad_value")
            else:
                self.mark, self._groups = mark, mark == "." and not ambiguous
        if not whole:
            return float(plain.replace(",", "."))
        if (number := Decimal(plain.replace(",", "."))) != number.to_integral_value():
            raise SoonerError("is not a whole number, which its input takes; correct it", "bad_value")
        return int(number)


def _mark_of(plain: str) -> str | None:
    return "." if "." in plain else "," if "," in plain else None
