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
from sooner.formats.numeric import checked_numbers
from sooner.formats.numpy_files import NPY_MAGIC, ZIP_MAGIC
from sooner.matrices.database import Database
from sooner.search.source import file_stamp
from sooner.storage import file_hash, sync_folder


class MatrixFile:
    def __init__(self, path: Path, matrix_name: str | None, checksum: str | None = None) -> None:
        self.path, self.planes_path = path, path.with_suffix(".planes")
        self.checksum = checksum
        self._matrix_name = matrix_name
        self._checked_stamp: tuple[int, ...] | None = None
        self._is_intact = False
        self._lock = threading.Lock()

    def stamp(self) -> tuple[int, ...] | None:
        """None if the file is gone."""
        with suppress(FileNotFoundError):
            return file_stamp(self.path)
        return None

    def take_checksum(self) -> None:
        self._checked_stamp, self.checksum, self._is_intact = self.stamp(), file_hash(self.path), True

    def verify(self) -> None:
        """Reads the whole file the first time, and after any change to it."""
        with self._lock:
            stamp = self.stamp()
            if stamp != self._checked_stamp:
                self._is_intact = False
                with suppress(FileNotFoundError):
                    self._is_intact = file_hash(self.path) == self.checksum
                self._checked_stamp = stamp
            if not self._is_intact:
                raise self._damaged()

    def values(self) -> NDArray[Any]:
        self.verify()
        try:
            return np.asarray(np.load(self.path, mmap_mode="r", allow_pickle=False))
        except (FileNotFoundError, ValueError, EOFError):
            raise self._damaged() from None

    def _damaged(self) -> SoonerError:
        problem = f"the file of matrix {self._matrix_name!r} is gone or damaged; PUT it again"
        return SoonerError(problem, "matrix_not_found")


def convert_upload(path: Path, media_type: str | None, max_bytes: int, database: Database) -> NDArray[Any]:
    """Check an upload, and make it a .npy file that will survive a power cut. Returns its values."""
    with path.open("rb") as file:
        start = file.read(len(NPY_MAGIC))
    is_text = not start.startswith((NPY_MAGIC, *ZIP_MAGIC))
    # Text is read into memory, where each two bytes of it can become a float64, twice over.
    if is_text and path.stat().st_size > max_bytes / 8:
        raise SoonerError("a matrix as text may take an eighth of --max-matrix-bytes; send it as .npy", "too_large")
    found = read_array(path, media_type=media_type or "any", unpacked_limit=max_bytes)
    if isinstance(found, dict):
        raise SoonerError(f"the upload holds {len(found)} arrays; give one matrix", "bad_shape")
    values = checked_numbers(found, "the matrix", 2)
    if start != NPY_MAGIC or np.load(path, mmap_mode="r").shape != values.shape:
        database.check_room(values.nbytes)
        path.unlink()  # rather than overwrite what `values` may map
        np.save(path, values, allow_pickle=False)
    with path.open("rb") as file:
        os.fsync(file.fileno())
    sync_folder(path.parent)
    return values
