"""What every format's reader yields: some rows of a file, as named columns."""

import contextlib
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError, shown

Array = NDArray[Any]
_Item = TypeVar("_Item")

ALLOW_NON_FINITE = ", unless the model's settings say allow_non_finite = true"
EXACT_FLOATS = 2**53  # from here on, a float64 stands for several whole numbers
_BLOCK_CHARACTERS = 1 << 17  # NumPy holds the GIL while it converts a block
_SAMPLED_ROWS = 64


class Input(NamedTuple):
    """One of a model's inputs. Its type decides how a value is read."""

    name: str
    dtype: str = "float64"  # a NumPy name; "object" holds strings
    non_finite: Sequence[str] = ()  # those of "nan", "inf" and "-inf" that it takes
    optional: bool = False

    @property
    def is_text(self) -> bool:
        return self.dtype == "object"

    @property
    def is_whole(self) -> bool:
        return "int" in self.dtype

    def takes(self, number: float) -> bool:
        return math.isfinite(number) or str(number) in self.non_finite

    @property
    def remedy(self) -> str:
        """For a value that is missing or infinite."""
        return ALLOW_NON_FINITE if self.name and self.dtype.startswith("float") else ""


NUMBERS = Input("")  # for a file that is not read for a model
STRINGS = Input("", "object")


@dataclass
class Table:
    names: list[str]  # "" for a column that has none
    column: Callable[[int], Any]  # the list or array at a position, which is made only if it is wanted
    before: int = 0  # how many rows came before these
    is_flat: bool = True  # each cell is one value
    is_loose: bool = False  # the columns are arrays in their own right, which need not have a cell for each row
    index: Sequence[int] = ()  # the positions of the row labels that pandas and R add
    share: float | None = None  # of the file's rows, up to the last of these

    @staticmethod
    def of_array(array: Any, before: int = 0) -> "Table":
        """An array or a nested list that has no name."""
        return Table([""], lambda at: array, before, is_flat=False, is_loose=True)

    @property
    def is_array(self) -> bool:
        return self.is_loose and self.names == [""]

    def split(self) -> "Table":
        """With a cell in each column for each row. The columns of a lone array go by their numbers."""
        if not self.is_loose:
            return self
        if not self.is_array:
            columns = list(map(self.column, range(len(self.names))))
            columns = columns if all(map(is_list, columns)) else [[cell] for cell in columns]  # one record
            if len(set(map(len, columns))) > 1:
                raise SoonerError("the columns differ in length; give each a value for every row", "bad_shape")
            return Table(self.names, columns.__getitem__)
        rows = self.column(0)
        shape = rows.shape if isinstance(rows, np.ndarray) else _usual_shape(rows)[0][:2]
        if len(shape) not in (1, 2):
            raise SoonerError(f"columns can be chosen from a table, not from shape {tuple(shape)}", "bad_option")
        if isinstance(rows, np.ndarray):
            return Table([""] * shape[-1], np.atleast_2d(rows).T.__getitem__, self.before)
        _check(rows, shape, None, self.before, "")
        rows = rows if len(shape) == 2 else [rows]
        return Table([""] * shape[-1], lambda at: [row[at] for row in rows], self.before)

    def row_number(self, row: int) -> int:
        return self.before + row + 1

    def cells(self, at: int) -> list[Any]:
        cells = self.column(at)
        cells = cells.tolist() if isinstance(cells, np.ndarray) else cells
        return cells if isinstance(cells, list) else [cells]

    def texts(self, at: int) -> list[str]:
        cells = self.cells(at)
        _check(cells, [len(cells)], STRINGS, self.before, self.names[at])
        return cells

    def arrays(self, wanted: Mapping[int, Input]) -> list[Array]:
        """The columns at these positions, each read for its input."""
        return [_typed(self.column(at), each, self.before, self.names[at]) for at, each in wanted.items()]

    def matrix(self, wanted: Mapping[int, Input]) -> Array:
        """The same, side by side."""
        columns = self.arrays(wanted)
        for (at, each), column in zip(wanted.items(), columns, strict=True):
            holds_numbers = column.dtype.kind in ("biuf" if each is NUMBERS else "biufO")
            if column.ndim != 1 or not (holds_numbers or each.is_text):
                fault = f"column {shown(self.names[at] or at + 1)} does not hold numbers"
                raise SoonerError(f"{fault}; drop it", "bad_value", option="drop")
        # Beside floats, integers would become float64 and lose digits.
        if any(each.is_whole for each in wanted.values()) and len({column.dtype for column in columns}) > 1:
            columns = [column.astype(object) for column in columns]
        return np.stack(columns, axis=1)


def in_blocks(items: Iterable[_Item], rows: int, text_of: Callable[[_Item], str]) -> Iterator[list[_Item]]:
    """At most `rows` at a time, and fewer if they are long."""
    block, size = [], 0
    for item in items:
        block.append(item)
        size += len(text_of(item))
        if len(block) == rows or size > _BLOCK_CHARACTERS:
            yield block
            block, size = [], 0
    if block:
        yield block


def _typed(value: Any, wanted: Input, before: int, key: str) -> Array:
    """Nested lists as float64, unless that would round an integer, or as objects. The model checks an array itself."""
    if isinstance(value, np.ndarray):
        return value
    if not wanted.is_text and (numbers := _numbers(value, wanted)) is not None:
        return numbers
    shape, leaves = _usual_shape(value)
    if wanted is NUMBERS and 2 * sum(isinstance(leaf, str) and _number(leaf) is None for leaf in leaves) > len(leaves):
        wanted = STRINGS
    _check(value, shape, wanted, before, key)
    return np.array(value, object)


def _numbers(value: Any, wanted: Input) -> Array | None:
    try:
        array = np.array(value, np.float64)
    except (ValueError, TypeError, OverflowError):
        return None
    if not all(map(wanted.takes, np.unique(array[~np.isfinite(array)]).tolist())):
        return None
    if (wanted.is_whole or wanted is NUMBERS) and np.abs(array).max(initial=0) >= EXACT_FLOATS:
        cells = np.array(value, object)
        if wanted.is_whole:  # the model's own check takes it from here, cell by cell
            exact = [Decimal(cell) if type(cell) is str else cell for cell in cells.flat]
            return np.array(exact, object).reshape(cells.shape)
        with contextlib.suppress(OverflowError):
            if all(type(cell) is int for cell in cells.flat):
                return cells.astype(np.int64)
    return array


def is_list(value: Any) -> bool:
    """The parser of a large body gives a long list of numbers as an array."""
    return isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _usual_shape(value: Any) -> tuple[list[int], list[Any]]:
    """The shape that most of the first rows have, so that the odd one is blamed; and some of their values."""
    shape, level = [], [value]
    while level and Counter(map(is_list, level)).most_common(1)[0][0]:
        lists = list(filter(is_list, level))
        shape.append(Counter(map(len, lists)).most_common(1)[0][0])
        level = [item for each in lists for item in each[:_SAMPLED_ROWS]][:_SAMPLED_ROWS]
    return shape, level


def _check(
    value: Any, shape: Sequence[int], wanted: Input | None, before: int, key: str, path: tuple[int, ...] = ()
) -> None:
    """Refuse the first value that has another shape, or that is not `wanted`, by its place."""
    if len(path) < len(shape):
        if is_list(value) and len(value) == shape[len(path)]:
            for index, item in enumerate(value):
                _check(item, shape, wanted, before, key, (*path, index))
            return
        remedy, code = f", but the others have {shape[len(path)]}; all rows must have the same shape", "bad_shape"
    elif wanted is None or (wanted.is_text and isinstance(value, str)):
        return
    elif wanted.is_text:
        remedy, code = "; it must be text, in quotes", "bad_value"
    elif (number := _number(value)) is None or not wanted.takes(number):
        remedy, code = f"; it must be a finite number{'' if number is None else wanted.remedy}", "bad_value"
    else:
        return
    place = [f"row {before + path[0] + 1}"] if path else []
    place += [f"column {', '.join(str(index + 1) for index in path[1:])}"] if path[1:] else []
    place += [f"key {shown(key)}"] if key else []
    found = "is null or missing" if value is None else f"is {shown(value)}"
    if code == "bad_shape" and is_list(value):
        found = f"has {len(value)} values"
    raise SoonerError(f"{', '.join(place)} {found}{remedy}", code)


def _number(value: Any) -> float | None:
    try:
        return math.nan if value is None else float(value)
    except (ValueError, TypeError, OverflowError):
        return None
