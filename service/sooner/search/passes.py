"""Taking queries through the steps of a search, on the kernels. `kernels/search/layout.py` explains their data."""

import errno
import mmap
import os
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.arrays import LINE_BYTES, aligned_empty
from sooner.kernels.search import layout
from sooner.kernels.search.layout import BLOCK_ROWS, CHUNK_ROWS, MAX_TILE, STEPS, Doubles1, Masks, Planes, StoredRows

Metric = Literal["dot", "cosine", "l2"]

CANDIDATE_BYTES = layout.CANDIDATE.itemsize
_METRICS = get_args(Metric)
_PARALLEL_MIN_BYTES = 1 << 20  # with less to read, a pass is done before a sleeping helper wakes up
_SLAB_BYTES = 1 << 18  # of rows, which stay in the cache while the queries of a flat scan pass over them
_MAX_SCAN_QUERIES, _MAX_SCAN_BYTES = 64, 1 << 30  # the bytes of their candidates, if the scan rules nothing out
_KEPT_ROOM_BYTES = 1 << 19  # of a query's room for candidates, since fresh pages are slow
# Finding each of the k best rows takes about as long as scoring this many.
_ROWS_PER_HIT = 16
# A flat scan takes as long as finding and scoring one row in this many by the planes. From _SHARED_QUERIES on, it is
# bound by arithmetic rather than by memory, and much cheaper for each.
_FLAT_SHARE_ALONE, _FLAT_SHARE_SHARED, _SHARED_QUERIES = 2, 10, 4


@dataclass(slots=True)
class Query:
    vector: Doubles1
    metric: Metric
    k: int
    allowed: Masks | None  # from `row_mask`, with k rows or more
    state: Any = None  # what the matrix keeps between resolutions. If it is dropped, the query starts over.


class Ranking(NamedTuple):
    """What is known of one query after a step. Higher scores are better, so distances are negated."""

    rows: NDArray[np.int64]  # (k,) the best so far, best first
    scores: Doubles1  # (k,) exact
    open: int  # rows that are neither scored nor ruled out
    ceiling: float  # none of those scores higher; -inf if there are none


NOTHING = Ranking(np.empty(0, np.int64), np.empty(0), 0, -np.inf)


class SearchKernel:
    """Safe to use from several threads. The stored rows are `values`, or at `offset` in the file of each pass."""

    def __init__(
        self, planes: Planes, longest: float, values: NDArray[Any] | np.dtype[Any], threads: int, offset: int = 0
    ) -> None:
        from sooner.kernels.loading import load  # these load LLVM, which a server without searches may not need
        from sooner.kernels.pool import Pool

        columns, is_mapped = len(planes.mean), isinstance(values, np.ndarray)
        mapped = values.reshape(-1).view(np.uint8) if isinstance(values, np.ndarray) else np.empty(0, np.uint8)
        self._planes, self._longest = planes, longest
        self._rows = StoredRows(columns, values.itemsize, columns * values.itemsize, mapped, offset, -1)
        if values.itemsize not in (4, 8) or len(mapped) != is_mapped * planes.rows * self._rows.row_bytes:
            raise ValueError("the stored rows do not fit the planes")
        self._all_rows = row_mask(np.ones(planes.rows, bool))
        self._advance = load("sooner.kernels.search.steps:advance")
        self._pool = Pool(threads)

    def advance(self, queries: Sequence[Query], step: int, file: int = -1) -> list[Ranking]:
        """To the end of `step`. As many as have room share one scan."""
        room = _room(threading.get_ident(), self._planes.rows, min(1 << len(queries).bit_length(), _MAX_SCAN_QUERIES))
        rankings = []
        for first in range(0, len(queries), len(room.candidates)):
            batch = queries[first : first + len(room.candidates)]
            runs = tuple(map(self._take_state, batch, room.candidates))
            self._run(runs, step, file)
            for place, (query, run) in enumerate(zip(batch, runs, strict=True)):
                ranking = _ranking(run)
                query.state = layout.Query(*run[:-1], run.candidates[: ranking.open].copy())
                rankings.append(ranking)
                room.trim(place)
        return rankings

    def _take_state(self, query: Query, candidates: layout.Candidates) -> layout.Query:
        """The query is without it during a pass, so that it starts over after an error."""
        run: layout.Query | None = query.state
        query.state = None
        if run:
            return run
        allowed, columns = self._all_rows if query.allowed is None else query.allowed, self._rows.columns
        if len(query.vector) != columns or len(allowed) != len(self._all_rows) or allowed[-1] > self._all_rows[-1]:
            raise ValueError("the query does not fit the planes")
        record, digits = np.zeros(1, layout.STATE), np.zeros((5, columns + LINE_BYTES), np.uint8)
        record["step"], record["longest"] = 0 if query.k else STEPS, self._longest
        best, likeliest = np.empty(2 * query.k, layout.HIT), np.empty(2 * query.k, layout.HIT)
        metric = _METRICS.index(query.metric)
        return layout.Query(metric, query.k, query.vector, allowed, record, digits, best, likeliest, candidates)

    def _run(self, runs: tuple[layout.Query, ...], step: int, file: int) -> None:
        planes, most_open = self._planes, layout.NO_ROW
        if step == STEPS and planes.rows > 2 * CHUNK_ROWS:
            most_open = planes.rows // (_FLAT_SHARE_ALONE if len(runs) < _SHARED_QUERIES else _FLAT_SHARE_SHARED)
        rows = StoredRows(*self._rows[:-1], file)
        with self._pool.team(sum(map(self._bytes_to_read, runs)) >= _PARALLEL_MIN_BYTES) as team:
            workspaces = _workspaces(threading.get_ident(), team.threads, rows.columns)
            batch = layout.Batch(planes, rows, runs, workspaces, np.empty(len(runs), np.int64), np.empty(1, np.int64))
            self._advance(team, batch, step, most_open, most_open // _ROWS_PER_HIT)
        if any(run.state["failed"][0] for run in runs):
            raise OSError(errno.EIO, os.strerror(errno.EIO))

    def _bytes_to_read(self, run: layout.Query) -> int:
        return len(run.candidates) * self._rows.row_bytes if run.state["step"][0] else self._planes.first.size


def best_first(rows: NDArray[np.int64], scores: Doubles1) -> NDArray[np.intp]:
    """Equal scores go to the lower row. Many scores are first sorted by themselves, which is ten times as fast."""
    if len(scores) > 100 and np.diff(scores[order := np.argsort(-scores)]).all():
        return order
    return np.lexsort((rows, -scores))


def row_mask(allowed: NDArray[np.bool_]) -> Masks:
    bits = np.packbits(allowed, bitorder="little")
    return (np.append(bits, np.uint8(0)) if len(bits) % 2 else bits).view(np.uint16)


class _Room:
    """For each query of a scan to keep every row as a candidate, in pages that cost nothing until they are used."""

    def __init__(self, rows: int, queries: int) -> None:
        self._size = -(-rows * CANDIDATE_BYTES // mmap.PAGESIZE) * mmap.PAGESIZE
        queries = min(queries, _MAX_SCAN_BYTES // self._size + 1)
        self._memory = mmap.mmap(-1, queries * self._size, mmap.MAP_PRIVATE)
        self.candidates = list(np.frombuffer(self._memory, layout.CANDIDATE).reshape(queries, -1))

    def trim(self, place: int) -> None:
        if self._size > _KEPT_ROOM_BYTES:
            self._memory.madvise(
                mmap.MADV_DONTNEED, place * self._size + _KEPT_ROOM_BYTES, self._size - _KEPT_ROOM_BYTES
            )


@lru_cache(maxsize=8)
def _room(caller: int, rows: int, queries: int) -> _Room:
    """Each calling thread has its own."""
    return _Room(rows, queries)


@lru_cache(maxsize=16)
def _workspaces(caller: int, threads: int, columns: int) -> tuple[layout.Workspace, ...]:
    """Each calling thread has its own."""
    return tuple(
        layout.Workspace(
            vectors=aligned_empty((MAX_TILE, columns), np.float64),
            totals=aligned_empty((MAX_TILE + 1, CHUNK_ROWS), np.float64),
            digits=aligned_empty((-(-columns // 16) * 4, MAX_TILE), np.int32),
            sums=aligned_empty((MAX_TILE, CHUNK_ROWS), np.int32),
            keys=aligned_empty((2, CHUNK_ROWS), np.float32),
            masks=aligned_empty((CHUNK_ROWS // BLOCK_ROWS,), np.uint16),
            rows=aligned_empty((max(_SLAB_BYTES, 8 * columns),), np.uint8),
        )
        for _ in range(threads)
    )


def _ranking(run: layout.Query) -> Ranking:
    open, best = run.state["open"].item(), run.best[: run.k]
    rows, scores = best["row"], best["score"]
    order = best_first(rows, scores)
    return Ranking(rows[order], scores[order], open, run.state["ceiling"].item() if open else -np.inf)
