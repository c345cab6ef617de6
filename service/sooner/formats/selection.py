"""Which columns or named arrays of a file are wanted."""

import difflib
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError, shown
from sooner.formats.cells import ALLOW_NON_FINITE
from sooner.formats.kept import KeptColumns, position_of
from sooner.formats.names import match_names

Array = NDArray[Any]
Rows = Array | dict[str, Array]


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


class Selection(NamedTuple):
    """What is wanted of a file. Without `inputs`, all its values are numbers."""

    drop: Sequence[str] = ()  # columns by name, or by number from 1
    inputs: Sequence[Input] = ()
    width: int | None = None  # how many values a model with one input takes in a row
    columns: tuple[str, ...] = ()  # their names, if they are known
    found_columns: Callable[[list[str]], None] | None = None  # is told the names of columns that are taken in order
    keep: KeptColumns | None = None  # is given the cells of the columns that it asks for

    @property
    def required(self) -> list[Input]:
        return [each for each in self.inputs if not each.optional]

    @property
    def names(self) -> list[str]:
        """What a header may call the wanted columns."""
        return [*(each.name for each in self.inputs), *self.columns]

    def match(self, header: Sequence[str], names: Sequence[str]) -> dict[str, str]:
        """Case counts only where the columns could also be taken in order, and one of them be called x by chance."""
        return match_names(header, names, any_case=len(self.required) > 1 or bool(self.columns) or self.width == 1)

    def input_for(self, name: str | None) -> Input:
        """The input of this name; or else the only one, which all other columns belong to."""
        required = self.required
        return next((each for each in self.inputs if each.name == name), required[0] if len(required) == 1 else NUMBERS)

    def kept(self, header: Sequence[str], count: int) -> list[int]:
        """The positions of the columns that are not dropped. `header` is empty where they have no names."""
        dropped = {position for name in self.drop for position in _positions(str(name), header, count)}
        # Where columns are taken in order, one that is copied into the results is an input only if the model needs it.
        is_in_order = len(self.required) == 1 and not self.columns
        if self.keep and self.keep.names and is_in_order and count - len(dropped) > (self.width or 1):
            copied = [position_of(name, header or [""] * count) for name in self.keep.names if name not in self.names]
            dropped |= {position for position in copied if position is not None}
        if count and len(dropped) == count:
            raise SoonerError("every column is dropped; keep at least one", "bad_option")
        return [position for position in range(count) if position not in dropped]

    def named(self, header: Sequence[str], *, flat: bool) -> dict[str, str] | None:
        """The header's name for each input, or for each of `columns`; None if columns are to be taken in order.

        In a `flat` table a column holds one value a row, so it cannot be the whole of a wider input.
        """
        required = [each.name for each in self.required]
        found = self.match(header, [each.name for each in self.inputs])
        too_wide = flat and (self.width or len(self.columns)) > 1
        if required and found.keys() >= set(required) and not too_wide:
            return _unique(found, header)
        if len(required) > 1:
            raise _unmatched(header, required, found, "the model's input", "")
        if not flat or not self.columns or _are_numbered(header):
            return None
        if len(found := self.match(header, self.columns)) < len(self.columns):
            remedy = ", or set `columns` in the model's settings"
            raise _unmatched(header, self.columns, found, "the model's column", remedy)
        return _unique(found, header)

    def keys_of(self, keys: Sequence[str], *, flat: bool) -> dict[str, str]:
        """Those of a file's named arrays or columns that are wanted, each by the name that the model has for it."""
        kept = [keys[position] for position in self.kept(keys, len(keys))]
        return self.named(kept, flat=flat) or dict(zip(kept, kept, strict=True))

    def note(self, keys: Sequence[str], read: Mapping[str, str], column: Callable[[str], Iterable[Any]]) -> None:
        """Give `keep` its cells from named columns, of which `keys_of` has chosen `read`."""
        if self.keep:
            positions = [keys.index(key) for key in read.values()]
            self.keep.add(keys, positions, lambda position, title: column(title))

    def are_inputs(self, names: Collection[str]) -> bool:
        """Whether these columns are each an input of its own."""
        own = {each.name for each in self.inputs}
        return bool(own and names) and own >= set(names) >= {each.name for each in self.required}

    def report(self, header: Sequence[str]) -> None:
        if self.found_columns and all(header) and len(set(header)) == len(header) and not _are_numbered(header):
            self.found_columns(list(header))

    def columns_of(self, array: Array) -> Array:
        if not self.drop and not (self.keep and self.keep.names):
            return array
        if array.ndim not in (1, 2):
            raise SoonerError(
                f"columns can be dropped or kept from a table, not from shape {array.shape}", "bad_option"
            )
        read, table = self.kept((), array.shape[-1]), np.atleast_2d(array)
        if self.keep:
            self.keep.add([""] * table.shape[1], read, lambda position, title: table[:, position].tolist())
        return array.take(read, axis=-1)

    def join(self, columns: dict[str, Array]) -> Rows:
        """Named columns as one table, unless they are the model's inputs or hold more than a value a row."""
        if self.are_inputs(columns):
            return {name: column[:, None] if column.ndim == 1 else column for name, column in columns.items()}
        if any(column.ndim > 1 for column in columns.values()):
            return next(iter(columns.values())) if len(columns) == 1 else columns
        wanted = self.input_for(None)
        for name, column in columns.items():
            if column.dtype.kind not in "biuf" + "O" * (wanted is not NUMBERS) and not wanted.is_text:
                raise SoonerError(f"column {shown(name)} does not hold numbers; drop it", "bad_value")
        self.report(list(columns))
        # Side by side with floats, integers would become float64 and lose digits.
        mixed = wanted.is_whole and len({column.dtype for column in columns.values()}) > 1
        return np.stack([column.astype(object) if mixed else column for column in columns.values()], axis=1)


ALL_NUMBERS = Selection()


def _are_numbered(header: Sequence[str]) -> bool:
    """As pandas names the columns of a plain array."""
    return all(str(name) == str(number) for number, name in enumerate(header))


def _unique(found: dict[str, str], header: Sequence[str]) -> dict[str, str]:
    if len(set(header)) < len(header) and (twice := [title for title in found.values() if header.count(title) > 1]):
        raise SoonerError(f"there are two columns named {shown(twice[0])}; rename or drop one", "bad_shape")
    return found


def _unmatched(
    header: Sequence[str], wanted: Sequence[str], found: Mapping[str, str], what: str, remedy: str
) -> SoonerError:
    missing = next(name for name in wanted if name not in found)
    others = [str(name) for name in header[:2000] if name not in found.values()]
    odd = difflib.get_close_matches(missing, others, n=1) or others
    if not odd:
        return SoonerError(f"there is no column for {what} {shown(missing)}; add one{remedy}", "bad_shape")
    listed = ", ".join(map(shown, odd[:4])) + ", ..." * (len(odd) > 4)
    fault = f"there is no column for {what} {shown(missing)}, and {listed} match{'es' * (len(odd) == 1)} none"
    return SoonerError(f"{fault}; give the columns the model's names{remedy}", "bad_shape")


def _positions(name: str, header: Sequence[str], count: int) -> list[int]:
    if name in header:
        return [position for position, title in enumerate(header) if title == name]
    if name.isdecimal() and len(name) < 10 and 1 <= int(name) <= count:
        return [int(name) - 1]
    close = difflib.get_close_matches(name, header[:2000], n=1)
    hint = f"did you mean {shown(close[0])}? Or give" if close else "give a name from the header, or"
    raise SoonerError(
        f"there is no column {shown(name)} to drop; {hint if header else 'give'} a number from 1 to {count}",
        "bad_option",
    )
