"""A matrix's rows, in memory or in a .npy file that others can change, and the check of their numbers.

The file is never mapped, since cutting a mapped file ends the process.
"""

import math
import os
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.formats.numpy_files import read_header
from sooner.storage import stamp_of

Rows: TypeAlias = "NDArray[Any] | RowFile"

_LARGEST_EXPONENT = 1000  # leaves float64 room for rounding up, and for norms


class RowFile:
    """Indexed like an array, by a slice or by row numbers. Once the file has changed, each read raises `changed`."""

    def __init__(self, path: Path, changed: SoonerError) -> None:
        """Raises SoonerError unless the file is a whole .npy of numbers, with two axes in C order."""
        self._path, self._changed = path, changed
        self._descriptor: int | None = None
        with path.open("rb") as file:
            self._stamp = stamp_of(file.fileno())
            shape, is_fortran, self.dtype, self.offset = read_header(file, os.fstat(file.fileno()).st_size)
        if is_fortran or len(shape) != 2 or 0 in shape or self.dtype.kind not in "biuf":
            raise SoonerError("its rows cannot be read in place", "bad_file")
        self.shape, self._row_bytes = (shape[0], shape[1]), shape[1] * self.dtype.itemsize

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, which: slice | NDArray[np.int64]) -> NDArray[Any]:
        numbers = range(len(self))[which] if isinstance(which, slice) else which
        rows = np.empty((len(numbers), self.shape[1]), self.dtype)
        run = max(1, (1 << 30) // self._row_bytes) if isinstance(which, slice) else 1  # rows for each read
        with self.reading() as file:
            for at in range(0, len(rows), run):
                part = rows[at : at + run].view(np.uint8)
                if os.preadv(file, [part.data], self.offset + int(numbers[at]) * self._row_bytes) < part.size:
                    raise self._fault()
        return rows

    def keep_open(self) -> None:
        """From now on the file may be deleted or renamed. Until then, an idle matrix holds no descriptor."""
        if self._descriptor is None:
            self._descriptor = os.open(self._path, os.O_RDONLY)
            weakref.finalize(self, os.close, self._descriptor)

    @contextmanager
    def reading(self) -> Iterator[int]:
        """A descriptor of the file. What the block has read counts only if it ends without an error."""
        descriptor = self._open()
        try:
            yield descriptor
        finally:
            stamp = stamp_of(descriptor)
            if descriptor != self._descriptor:
                os.close(descriptor)
            if not (stamp and self._stamp and stamp.content == self._stamp.content):
                raise self._fault()

    def _open(self) -> int:
        try:
            return os.open(self._path, os.O_RDONLY) if self._descriptor is None else self._descriptor
        except FileNotFoundError:
            if self._descriptor is None:  # otherwise `keep_open` has just come first
                raise self._fault() from None
            return self._descriptor

    def _fault(self) -> SoonerError:
        """A copy, since each raise makes an exception's traceback longer."""
        return SoonerError(self._changed.message, self._changed.code)


def row_file(path: Path, changed: SoonerError) -> RowFile | None:
    """None if the file has to be read whole."""
    try:
        return RowFile(path, changed)
    except SoonerError:
        return None


def checked_matrix(matrix: Any) -> NDArray[Any]:
    if isinstance(matrix, dict):
        raise SoonerError(f"there are {len(matrix)} arrays; give one matrix", "bad_shape")
    return checked_numbers(matrix, "the matrix", 2)


def checked_numbers(value: Any, name: str, axes: int) -> NDArray[Any]:
    """`value` as an array, not copied, of finite numbers that float64 holds exactly."""
    form = "a list of numbers" if axes == 1 else "a list of rows of numbers, all of one length"
    try:
        array = np.asarray(value)
    except ValueError:
        raise SoonerError(f"{name} is ragged; give {form}", "bad_shape") from None
    if array.ndim != axes or not array.size:
        raise SoonerError(f"{name} has shape {array.shape}; give {form}, not empty", "bad_shape")
    if array.dtype.kind not in "biuf" or array.itemsize > 8:
        raise SoonerError(f"{name} must hold only numbers, float64 at the widest, and no null or text", "bad_value")
    low, high = array.min().item(), array.max().item()
    if not (math.isfinite(low) and math.isfinite(high)):
        raise SoonerError(f"{name} holds NaN or infinity; every value must be finite", "not_finite")
    largest = max(-low, high)
    if array.dtype.kind in "iu" and largest > 2**53:
        problem = f"{name} holds an integer beyond 2^53, which float64 would round; give it as a float"
        raise SoonerError(problem, "value_too_large")
    if largest >= 2.0**_LARGEST_EXPONENT:
        raise SoonerError(f"{name} holds {largest:g}; scale it below 2^{_LARGEST_EXPONENT}", "value_too_large")
    return array
