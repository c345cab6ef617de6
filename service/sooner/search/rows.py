"""A matrix in a .npy file that others can change. It is never mapped, since cutting a mapped file ends the process."""

import os
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.storage import stamp_of

Rows: TypeAlias = "NDArray[Any] | RowFile"


class RowFile:
    """Indexed like an array, by a slice or by row numbers. Once the file has changed, each read raises `changed`."""

    def __init__(self, path: Path, changed: SoonerError) -> None:
        """Raises ValueError unless the file is a whole .npy of numbers, with two axes in C order."""
        self._path, self._changed = path, changed
        self._descriptor: int | None = None
        with path.open("rb") as file:
            self._stamp = stamp_of(file.fileno())
            read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
            try:
                (rows, columns), is_fortran, self.dtype = read_header(file)
            except Exception as error:  # NumPy's parser raises many kinds
                raise ValueError(error) from None
            self.shape, self.offset, self._row_bytes = (rows, columns), file.tell(), columns * self.dtype.itemsize
            is_whole = file.seek(0, os.SEEK_END) == self.offset + rows * self._row_bytes
        if is_fortran or not is_whole or min(self.shape) < 1 or self.dtype.kind not in "biuf":
            raise ValueError("its rows cannot be read in place")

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
