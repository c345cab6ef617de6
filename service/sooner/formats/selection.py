"""Which columns or named arrays of a file are wanted."""

import difflib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError

Array = NDArray[Any]
Rows = Array | dict[str, Array]


class Selection(NamedTuple):
    drop: Sequence[str] = ()  # columns by name, or by number from 1
    names: Sequence[str] = ()  # the model's inputs
    width: int | None = None  # how many numbers the model takes in a row

    def kept(self, header: Sequence[str], count: int) -> list[int]:
        """The positions of the columns that are not dropped. `header` is empty where they have no names."""
        dropped = {position for name in self.drop for position in _positions(str(name), header, count)}
        if count and len(dropped) == count:
            raise SoonerError("every column is dropped; keep at least one", "bad_option")
        return [position for position in range(count) if position not in dropped]

    def all_named_in(self, header: Sequence[str]) -> bool:
        return bool(self.names) and set(self.names) <= set(header)

    def keys_of(self, keys: Sequence[str]) -> list[str]:
        """Those of a file's named arrays that are wanted."""
        kept = [keys[position] for position in self.kept(keys, len(keys))]
        return list(self.names) if self.all_named_in(kept) else kept

    def columns_of(self, array: Array) -> Array:
        if not self.drop:
            return array
        if array.ndim not in (1, 2):
            raise SoonerError(f"columns can be dropped from a table, not from shape {array.shape}", "bad_option")
        return array.take(self.kept((), array.shape[-1]), axis=-1)

    def join(self, columns: dict[str, Array]) -> Rows:
        """Named columns as one table, unless they are the model's inputs or hold more than a number a row."""
        if self.all_named_in(list(columns)):
            return {name: column[:, None] if column.ndim == 1 else column for name, column in columns.items()}
        if any(column.ndim > 1 for column in columns.values()):
            return next(iter(columns.values())) if len(columns) == 1 else columns
        for name, column in columns.items():
            if column.dtype.kind not in "biuf":
                raise SoonerError(f"column {shown(name)} does not hold numbers; drop it", "bad_value")
        return np.stack(list(columns.values()), axis=1)


def shown(value: object) -> str:
    """A value from a file, short enough for a message."""
    text = repr(value)
    return text if len(text) <= 40 else f"{text[:37]}..."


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
