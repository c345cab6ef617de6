"""The file of a stored matrix: a .npy that is named at random, never changed, and has a checksum."""

import os
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.formats import read_array
from sooner.formats.numpy_files import NPY_MAGIC, ZIP_MAGIC
from sooner.matrices.database import Database
from sooner.search.encoding import chunks
from sooner.search.rows import RowFile, Rows, checked_matrix, row_file
from sooner.storage import Stamp, file_hash, stamp_of, sync_folder


class MatrixFile:
    def __init__(self, path: Path, matrix_name: str | None, checksum: str | None = None) -> None:
        self.path, self.planes_path = path, path.with_suffix(".planes")
        self.checksum = checksum
        self._matrix_name = matrix_name
        self._checked_stamp: Stamp | None = None
        self._is_intact = False
        self._rows: RowFile | None = None
        self._lock = threading.Lock()

    def take_checksum(self) -> None:
        self._checked_stamp, self.checksum, self._is_intact = stamp_of(self.path), file_hash(self.path), True
        self._rows = row_file(self.path, self._damaged())

    def verify(self) -> RowFile | None:
        """Reads the whole file the first time, and after any change to it. Returns its rows, if they lie in order."""
        with self._lock:
            stamp = stamp_of(self.path)
            if stamp != self._checked_stamp:
                self._is_intact = False
                with suppress(FileNotFoundError):
                    self._rows = row_file(self.path, self._damaged())
                    self._is_intact = file_hash(self.path) == self.checksum
                self._checked_stamp = stamp
            if not self._is_intact:
                raise self._damaged()
            return self._rows

    def values(self) -> Rows:
        """An upload is stored so that its rows can be read in place. An older file in Fortran order is read whole."""
        if rows := self.verify():
            return rows
        try:
            values: NDArray[Any] = np.load(self.path, allow_pickle=False)
        except (FileNotFoundError, ValueError, EOFError):
            raise self._damaged() from None
        self.verify()
        return values

    def keep_open(self) -> None:
        """For the searches that go on after the file is removed."""
        with suppress(OSError):
            if self._rows:
                self._rows.keep_open()

    def _damaged(self) -> SoonerError:
        problem = f"the file of matrix {self._matrix_name!r} is gone or damaged; PUT it again"
        return SoonerError(problem, "matrix_not_found")


def convert_upload(path: Path, media_type: str | None, max_bytes: int, database: Database) -> Rows:
    """Check an upload, and make it a .npy file that will survive a power cut. Returns its values."""
    values: Rows | None = row_file(path, SoonerError("the upload's file has changed; send it again", "bad_file"))
    if values is None:
        values = _read_upload(path, media_type, max_bytes)
        database.check_room(values.nbytes)
        path.unlink()
        np.save(path, np.ascontiguousarray(values), allow_pickle=False)
    else:
        for part in chunks(range(len(values)), values.shape[1]):
            checked_matrix(values[part])
    with path.open("rb") as file:
        os.fsync(file.fileno())
    sync_folder(path.parent)
    return values


def _read_upload(path: Path, media_type: str | None, max_bytes: int) -> NDArray[Any]:
    with path.open("rb") as file:
        is_text = not file.read(len(NPY_MAGIC)).startswith((NPY_MAGIC, *ZIP_MAGIC))
    # Text is read into memory, where each two bytes of it can become a float64, twice over.
    if is_text and path.stat().st_size > max_bytes / 8:
        raise SoonerError("a matrix as text may take an eighth of --max-matrix-bytes; send it as .npy", "too_large")
    return checked_matrix(read_array(path, media_type=media_type or "any", unpacked_limit=max_bytes))
