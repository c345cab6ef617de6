"""The cells of a line of CSV, and the number in a cell."""

import math
import re
from collections import Counter
from decimal import Decimal
from functools import cache

ALLOW_NON_FINITE = ", unless the model's settings say allow_non_finite = true"
EXACT_FLOATS = 2**53  # from here on, a float64 stands for several whole numbers
NON_FINITE_WORDS = {
    **dict.fromkeys(("nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none"), math.nan),
    **dict.fromkeys(("inf", "+inf", "infinity", "+infinity"), math.inf),
    **dict.fromkeys(("-inf", "-infinity"), -math.inf),
}

_PADDING = " \t\n\r\f\v\x1a\u00a0\u202f\u2009\u3000\u200b\ufeff"
_PLAIN = re.compile(r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?", re.ASCII)
# Grouped thousands that cannot be misread: the separator is no decimal mark, or is repeated, or the mark follows.
_GROUPED = re.compile(r"[-+]?\d{1,3}(?P<by>[.,'’ \u00a0\u202f])\d{3}(?:(?P=by)\d{3})*(?:(?!(?P=by))[.,]\d+)?", re.ASCII)
_THOUSANDS_OR_DECIMALS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NO_LETTERS = re.compile(r"\W*\d[\d\W]*")
_TRUTH = {"true": "1", "false": "0"}  # how pandas and R write a column of flags


class CellError(ValueError):
    """What is wrong with a cell, as the end of a sentence that begins with its place."""


def trim(text: str) -> str:
    return text.strip(_PADDING)


def split(line: str, delimiter: str) -> list[str]:
    """A space as the delimiter stands for any run of white space."""
    return [trim(cell) for cell in written_cells(line, delimiter)]


def written_cells(line: str, delimiter: str, *, padded: bool = False) -> list[str]:
    """Each cell's text, without the quotes around it. If the file is `padded`, also without the space around it."""
    line = trim(line) if delimiter == " " else line.removesuffix("\n")
    if '"' not in line:
        cells = line.split(None if delimiter == " " else delimiter)
        return [trim(cell) for cell in cells] if padded else cells
    cells = []
    for quoted, plain, end in _cell_pattern(delimiter).findall(line):
        cells.append(quoted[1:-1].replace('""', '"') if quoted else trim(plain) if padded else plain)
        if not end:
            break
    return cells


@cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    """Unlike `csv`, this keeps quotes that do not enclose the whole cell, as in: "Hello," she said."""
    mark = r"\s" if delimiter == " " else re.escape(delimiter)
    # Python before 3.11.5, as in Debian 12, matches a possessive group wrongly unless the group is atomic too.
    space = "" if delimiter == " " else f"(?>(?!{mark})[{_PADDING}])*+"
    return re.compile(rf'(?:{space}("(?>[^"]|"")*+"){space}|([^{mark}]*+))({mark}{"+" * (delimiter == " ")}|\Z)')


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
    """Whether a cell is a number, even a malformed one, rather than part of a title or a header."""
    return plain_form(cell) is not None or cell.lower() in NON_FINITE_WORDS or bool(_NO_LETTERS.fullmatch(cell))


class NumberReader:
    """Holds a file to one decimal mark, since among decimal commas 1.234 may be a thousand times what it seems."""

    def __init__(self, delimiter: str, first_cells: list[str]) -> None:
        self._delimiter = delimiter
        telling = (cell for cell in first_cells if not _THOUSANDS_OR_DECIMALS.fullmatch(cell))
        marks: Counter[str] = Counter(filter(None, (_mark_of(plain_form(cell) or "") for cell in telling)))
        self.mark = max(marks, key=marks.__getitem__, default=None)
        # Whether the other mark groups thousands. Most programs write points, so one decimal comma does not show that.
        self._groups = self.mark == "." or (self.mark == "," and marks[","] > 1)

    def read(self, cell: str, whole: bool = False) -> float | int:
        """`whole` asks for an integer, with all its digits."""
        plain = plain_form(cell)
        if plain is None or not math.isfinite(float(plain.replace(",", "."))):
            raise CellError("is not a finite number; correct it, or drop the column")
        mark, ambiguous = _mark_of(plain), bool(_THOUSANDS_OR_DECIMALS.fullmatch(cell.replace("−", "-")))
        if mark and mark != self.mark:
            an_integer = whole and self.mark is None and mark == "," and self._delimiter != ";"
            if ambiguous and (self._groups or an_integer):
                plain = plain.replace(mark, "")
            elif self.mark:
                raise CellError(f"has {mark!r}, but the file's decimal mark is {self.mark!r}; use that one only")
            elif mark == "," and self._delimiter != ";" and ambiguous:
                raise CellError(
                    f"may mean {cell.replace(',', '')} or {cell.replace(',', '.')}; write it as one of those"
                )
            else:
                self.mark, self._groups = mark, mark == "." and not ambiguous
        if not whole:
            return float(plain.replace(",", "."))
        if (number := Decimal(plain.replace(",", "."))) != number.to_integral_value():
            raise CellError("is not a whole number, which its input takes; correct it")
        return int(number)


def _mark_of(plain: str) -> str | None:
    return "." if "." in plain else "," if "," in plain else None
