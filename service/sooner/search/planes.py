"""A matrix with its search planes, both on disk and mapped into memory."""

import mmap
import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import xxhash
from numpy.typing import NDArray
from pydantic import TypeAdapter

from sooner.errors import SoonerError
from sooner.formats import read_array
from sooner.formats.numeric import checked_numbers
from sooner.kernels.search import (
    BLOCK_ROWS,
    CANDIDATE_BYTES,
    MAX_SCAN_QUERIES,
    TOTAL_BITS,
    Doubles,
    Metric,
    PlaneArrays,
    Ranking,
    SearchKernel,
)
from sooner.search.encoding import Progress, chunks, encode, stored_dtype
from sooner.search.source import SourceFile, file_stamp
from sooner.weights.archive import Archive, ArchiveWriter, Stored
from sooner.weights.cache import build_entry, entry_path, find_entry, temporary_entry

VERSION = 1  # of the file of planes. One of another version is made again.
_MAX_SCAN_BYTES = 1 << 30  # of candidates, if a shared scan rules nothing out


@dataclass(slots=True)
class Query:
    vector: Doubles
    metric: Metric
    k: int
    allowed: NDArray[np.uint8] | None  # from `row_mask`
    state: Any = None  # what the matrix keeps between resolutions. If it is dropped, the query starts over.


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
    arrays: list[Stored]  # of `PlaneArrays`, from `mean` on
    values: Stored
    values_in_source: bool  # otherwise they are in the file of planes


_SCHEMA = TypeAdapter(_Description)


class SearchPlanes:
    """Safe to search from several threads at once."""

    ready = True

    def __init__(
        self, description: _Description, archive: Archive, threads: int, source: SourceFile | None = None
    ) -> None:
        """`source` has the rows, unless they are in the archive."""
        stored = description.values
        rows, columns = self.shape = stored.shape[0], stored.shape[1]
        self.first_bits, self.threads = description.first_bits, threads
        self.nbytes = sum(array.nbytes for array in description.arrays)
        self._archive, self._source = archive, source
        if source:
            values: NDArray[Any] = np.ndarray(stored.shape, stored.dtype, source.content, stored.offset)
        else:
            values = archive.array(stored)
            archive.release(stored)  # the checksum has read them
        arrays = PlaneArrays(rows, columns, self.first_bits, *map(archive.array, description.arrays))
        self._kernel = SearchKernel(arrays, description.longest, values, stored.offset)

    @staticmethod
    def of_array(matrix: Any, threads: int, progress: Progress = lambda _: None) -> "SearchPlanes":
        """The rows are copied to a temporary file, so that later changes to `matrix` cannot make the bounds wrong."""
        values = _checked_matrix(matrix)
        entry = temporary_entry(_SCHEMA, lambda writer: _write(writer, values, (), None, threads, progress))
        return SearchPlanes(*entry, threads)

    @staticmethod
    def of_file(path: Path, threads: int, progress: Progress, kept_at: Path | None = None) -> "SearchPlanes":
        """The planes are kept at `kept_at`, or in the cache, and are made again once the file has changed.

        A caller that gives `kept_at` owns the folder and renames nothing in it, so the file need not stay open.
        """
        if path.is_dir() or not (path.exists() or str(path) == "-"):
            raise SoonerError(f"there is no file {path}; give a matrix as .npy, .npz, CSV or JSON", "matrix_not_found")
        if not path.is_file():  # a pipe
            return SearchPlanes.of_array(read_array(path), threads, progress)
        stays_open = kept_at is None
        kept_at = kept_at or entry_path(xxhash.xxh3_128_hexdigest(b"search " + os.fsencode(path.resolve())))
        with path.open("rb") as source:
            stamp = file_stamp(source.fileno())

            def is_current(description: _Description) -> bool:
                return (description.version, description.source_stamp) == (VERSION, stamp)

            def write(writer: ArchiveWriter) -> _Description:
                values = _checked_matrix(read_array(path))
                description = _write(writer, values, stamp, _offset_in_file(values), threads, progress)
                if file_stamp(path)[:-1] != stamp[:-1]:
                    raise SoonerError(f"{path} changed while it was read; try again", "bad_file")
                return description

            entry = find_entry(kept_at, _SCHEMA, is_current) or build_entry(kept_at, _SCHEMA, write, is_current)
            description, archive = entry
            rows = SourceFile(path, source.fileno(), stamp, stays_open) if description.values_in_source else None
            return SearchPlanes(description, archive, threads, rows)

    def advance(self, queries: Sequence[Query], resolution: int) -> list[Ranking]:
        size = min(MAX_SCAN_QUERIES, _MAX_SCAN_BYTES // (self.shape[0] * CANDIDATE_BYTES) + 1)
        rankings: list[Ranking] = []
        with self._source.reading() if self._source else nullcontext(self._archive.descriptor) as file:
            for first in range(0, len(queries), size):
                states = [self._started(query) for query in queries[first : first + size]]
                rankings += self._kernel.advance(states, resolution, self.threads, file)
        return rankings

    def _started(self, query: Query) -> object:
        query.state = query.state or self._kernel.start(query.vector, query.metric, query.k, query.allowed)
        return query.state


def planes_bytes(values: NDArray[Any]) -> int:
    """The most that the file of a stored matrix's planes takes. It has a copy of rows that cannot be read in place."""
    rows, columns = values.shape
    copied = 0 if _offset_in_file(values) is not None else np.dtype(stored_dtype(values)).itemsize
    return (rows + BLOCK_ROWS) * (columns * TOTAL_BITS // 8 + columns * copied + 28) + 8 * columns + 2048


def _checked_matrix(matrix: Any) -> NDArray[Any]:
    if isinstance(matrix, dict):
        raise SoonerError(f"there are {len(matrix)} arrays; give one matrix", "bad_shape")
    return checked_numbers(matrix, "the matrix", 2)


def _write(
    writer: ArchiveWriter,
    values: NDArray[Any],
    stamp: tuple[int, ...],
    offset: int | None,
    threads: int,
    progress: Progress,
) -> _Description:
    planes, longest = encode(values, threads, progress)
    arrays = [writer.add(array) for array in planes[3:]]
    in_source = offset is not None
    dtype = stored_dtype(values)
    if offset is None:
        offset, *_ = [writer.add(chunk).offset for _, chunk in chunks(values, dtype)]
    stored = Stored(offset, np.dtype(dtype).name, values.shape)
    return _Description(VERSION, stamp, planes.first_bits, longest, arrays, stored, in_source)


def _offset_in_file(values: NDArray[Any]) -> int | None:
    """Where the rows start, if they are a view of a mapped file in a form that the kernel reads."""
    owner: Any = values
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if not isinstance(owner, mmap.mmap) or values.dtype not in (np.float32, np.float64):
        return None
    offset = int(values.ctypes.data - np.frombuffer(owner, np.uint8).ctypes.data)
    return offset if values.flags.c_contiguous and values.flags.aligned else None
