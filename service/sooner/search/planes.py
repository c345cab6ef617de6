"""A matrix with its search planes, both on disk and mapped into memory."""

import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TypeGuard

import numpy as np
import xxhash
from pydantic import TypeAdapter

from sooner.errors import SoonerError
from sooner.formats import read_array
from sooner.search.encoding import PlaneArrays, Progress, array_sizes, chunks, encode, planes_of, stored_dtype
from sooner.search.passes import Query, Ranking, SearchKernel
from sooner.search.rows import RowFile, Rows, checked_matrix, row_file
from sooner.storage import stamp_of
from sooner.weights.archive import Archive, ArchiveWriter, Stored
from sooner.weights.cache import build_entry, entry_path, find_entry, temporary_entry

VERSION = 1  # of the file of planes. One of another version is made again.


class Searchable(Protocol):
    """Planes in this process, or shards on a cluster."""

    shape: tuple[int, int]

    @property
    def ready(self) -> bool:
        """False while `advance` would wait for the planes to be made."""

    def advance(self, queries: Sequence[Query], resolution: int) -> list[Ranking]: ...


@dataclass(frozen=True)
class _Description:
    version: int
    source_stamp: tuple[int, ...]
    first_bits: int
    longest: float
    arrays: list[Stored]  # of `PlaneArrays`
    values: Stored
    values_in_source: bool  # otherwise they are in the file of planes


_SCHEMA = TypeAdapter(_Description)


class SearchPlanes:
    """Safe to search from several threads at once."""

    ready = True

    def __init__(self, description: _Description, archive: Archive, threads: int, source: RowFile | None) -> None:
        """`source` has the rows, unless they are in the archive."""
        stored = description.values
        self.shape = stored.shape[0], stored.shape[1]
        self.first_bits, self.threads = description.first_bits, threads
        self.nbytes = sum(array.nbytes for array in description.arrays)
        self._archive, self._source = archive, source
        if not source:
            archive.release(stored)  # the checksum has read them
        planes = planes_of(PlaneArrays(*map(archive.array, description.arrays)), self.shape[0], self.first_bits)
        values = source.dtype if source else archive.array(stored)
        self._kernel = SearchKernel(planes, description.longest, values, threads, stored.offset)

    @staticmethod
    def of_array(matrix: Any, threads: int, progress: Progress = lambda _: None) -> "SearchPlanes":
        """The rows are copied to a temporary file, so that later changes to `matrix` cannot make the bounds wrong."""
        values = checked_matrix(matrix)
        entry = temporary_entry(_SCHEMA, lambda writer: _write(writer, values, (), threads, progress))
        return SearchPlanes(*entry, threads, None)

    @staticmethod
    def of_file(path: Path, threads: int, progress: Progress) -> "SearchPlanes":
        """The planes are kept in the cache."""
        if path.is_dir() or not (path.exists() or str(path) == "-"):
            raise SoonerError(f"there is no file {path}; give a matrix as .npy, .npz, CSV or JSON", "matrix_not_found")
        if not path.is_file():  # a pipe
            return SearchPlanes.of_array(read_array(path), threads, progress)
        changed = SoonerError("the matrix's file has changed since it was opened; open it again", "bad_file")
        if rows := row_file(path, changed):
            rows.keep_open()
        kept_at = entry_path(xxhash.xxh3_128_hexdigest(b"search " + os.fsencode(path.resolve())))
        return SearchPlanes.kept_at(kept_at, path, rows, threads, progress)

    @staticmethod
    def kept_at(entry: Path, path: Path, rows: RowFile | None, threads: int, progress: Progress) -> "SearchPlanes":
        """They are made again once the file at `path` has changed. Without `rows`, that file is read whole."""
        stamp = stamp_of(path)

        def is_current(description: _Description) -> bool:
            is_readable = rows is not None or not description.values_in_source
            return (description.version, description.source_stamp) == (VERSION, stamp) and is_readable

        def write(writer: ArchiveWriter) -> _Description:
            description = _write(writer, rows or checked_matrix(read_array(path)), stamp or (), threads, progress)
            if not (stamp and (now := stamp_of(path)) and now.content == stamp.content):
                raise SoonerError(f"{path} changed while it was read; try again", "bad_file")
            return description

        description, archive = find_entry(entry, _SCHEMA, is_current) or build_entry(entry, _SCHEMA, write, is_current)
        return SearchPlanes(description, archive, threads, rows if description.values_in_source else None)

    def advance(self, queries: Sequence[Query], resolution: int) -> list[Ranking]:
        with self._source.reading() if self._source else nullcontext(self._archive.descriptor) as file:
            return self._kernel.advance(queries, resolution, -1 if file is None else file)


def planes_bytes(values: Rows) -> int:
    """The most that the file of a matrix's planes takes. It has a copy of rows that cannot be searched in place."""
    rows, columns = values.shape
    copied = 0 if _is_searched_in_place(values) else rows * columns * np.dtype(stored_dtype(values)).itemsize
    return copied + max(int(np.dot(array_sizes(rows, columns, bits), (8, 1, 4, 4, 4, 1))) for bits in (2, 4)) + 2048


def _is_searched_in_place(values: Rows) -> TypeGuard[RowFile]:
    return isinstance(values, RowFile) and values.dtype in (np.float32, np.float64)


def _write(
    writer: ArchiveWriter, values: Rows, stamp: tuple[int, ...], threads: int, progress: Progress
) -> _Description:
    planes, longest = encode(values, threads, progress)
    arrays = [writer.add(getattr(planes, name).ravel()) for name in PlaneArrays._fields]
    dtype = stored_dtype(values)
    if _is_searched_in_place(values):
        offset = values.offset
    else:
        parts = chunks(range(len(values)), values.shape[1])
        offset, *_ = [writer.add(values[part].astype(dtype, copy=False)).offset for part in parts]
    stored = Stored(offset, np.dtype(dtype).name, values.shape)
    return _Description(VERSION, stamp, planes.first_bits, longest, arrays, stored, _is_searched_in_place(values))
