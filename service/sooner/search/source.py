"""The file of a matrix whose rows are searched in place. A search fails if the file has changed."""

import os
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sooner.errors import SoonerError
from sooner.weights.mapping import map_file


def file_stamp(file: int | Path) -> tuple[int, ...]:
    """Any write changes it. Its last number also changes when the file is renamed or deleted."""
    status = os.stat(file)
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class SourceFile:
    def __init__(self, path: Path, descriptor: int, stamp: tuple[int, ...], stays_open: bool) -> None:
        """Unless it `stays_open`, the file is opened for each pass, and an idle matrix holds no descriptor."""
        self._path, self._stamp = path, stamp
        self.content = map_file(descriptor)
        self._check(descriptor)
        self._descriptor = os.dup(descriptor) if stays_open else None
        if self._descriptor is not None:
            weakref.finalize(self, os.close, self._descriptor)

    @contextmanager
    def reading(self) -> Iterator[int | None]:
        """A descriptor of the file. None if it has been deleted, which leaves `content` as it was."""
        try:
            descriptor = os.open(self._path, os.O_RDONLY) if self._descriptor is None else os.dup(self._descriptor)
        except FileNotFoundError:
            descriptor = None
        if descriptor is None:
            yield None
            return
        try:
            self._check(descriptor)
            try:
                yield descriptor
            finally:
                self._check(descriptor)
        finally:
            os.close(descriptor)

    def _check(self, descriptor: int) -> None:
        if file_stamp(descriptor)[:-1] != self._stamp[:-1]:
            raise SoonerError("the matrix's file has changed since its planes were made; open it again", "bad_file")
