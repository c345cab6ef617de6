"""Taking queries through the steps of a search, on the kernels. `kernels/search/layout.py` explains their data."""

import errno
import mmap
import os
import threading
from collections.abc import Sequence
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
_HUGE_PAGES_MIN_BYTES = 4 << 20  # NumPy asks for them from this size on
# Finding each of the k best rows takes about as long as scoring this many.
_ROWS_PER_HIT = 16
# A flat scan takes as long as finding and scoring one row in this many by the planes. From _SHARED_QUERIES on, it is
# bound by arithmetic rather than by memory, and much cheaper for each.
_FLAT_SHARE_ALONE, _FLAT_SHARE_SHARED, _SHARED_QUERIES = 2, 10, 4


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
        self._rows = StoredRows(columns, values.itemsize, columns * values.itemsize, mapped, -1, offset)
        if values.itemsize not in (4, 8) or len(mapped) != is_mapped * planes.rows * self._rows.row_bytes:
            raise ValueError("the stored rows do not fit the planes")
        self._all_rows = row_mask(np.ones(planes.rows, bool))
        self._advance = load("sooner.kernels.search.steps:advance")
        self._scan_flat = load("sooner.kernels.search.steps:scan_flat")
        self._pool = Pool(threads)

    def start(self, vector: Doubles1, metric: Metric, k: int, allowed: Masks | None) -> layout.Query:
        """`allowed` comes from `row_mask`, and must have k rows or more."""
        allowed, columns = self._all_rows if allowed is None else allowed, self._rows.columns
        if len(vector) != columns or len(allowed) != len(self._all_rows) or allowed[-1] > self._all_rows[-1]:
            raise ValueError("the query does not fit the planes")
        counts, reals = np.zeros(layout.COUNTS, np.int64), np.empty(layout.REALS)
        counts[layout.STEP], reals[layout.LONGEST] = 0 if k else STEPS, self._longest
        terms, digits = np.empty(len(layout.Terms._fields), np.float32), np.zeros((5, columns + LINE_BYTES), np.uint8)
        hits = np.empty(k, layout.HIT), np.empty(k, layout.HIT)
        candidates = _room_for_candidates(self._planes.rows)
        return layout.Query(_METRICS.index(metric), vector, allowed, counts, reals, terms, digits, candidates, *hits)

    def advance(self, queries: Sequence[layout.Query], step: int, file: int = -1) -> list[Ranking]:
        """To the end of `step`, sharing one scan. After an error, the queries must be started again."""
        rows, most_open = self._planes.rows, layout.NO_ROW
        if step == STEPS and rows > 2 * CHUNK_ROWS:
            most_open = rows // (_FLAT_SHARE_ALONE if len(queries) < _SHARED_QUERIES else _FLAT_SHARE_SHARED)
        with self._pool.team(sum(map(self._bytes_to_read, queries)) >= _PARALLEL_MIN_BYTES) as team:
            self._advance(team, self._batch(queries, team.threads, file), step, most_open, most_open // _ROWS_PER_HIT)
            flat = [query for query in queries if query.counts[layout.STEP] == layout.GAVE_UP]
            for metric in {query.metric for query in flat}:
                alike = [query for query in flat if query.metric == metric]
                vectors = aligned_empty((len(alike) + MAX_TILE, self._rows.columns), np.float64)
                vectors[: len(alike)], vectors[len(alike) :] = [query.vector for query in alike], 0
                self._scan_flat(team, self._batch(alike, team.threads, file), vectors)
        if any(query.counts[layout.FAILED] for query in queries):
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return [_ranking(query) for query in queries]

    def _bytes_to_read(self, query: layout.Query) -> int:
        counts = query.counts
        return int(counts[layout.OPEN] * self._rows.row_bytes) if counts[layout.STEP] else self._planes.first.size

    def _batch(self, queries: Sequence[layout.Query], threads: int, file: int) -> layout.Batch:
        rows = self._rows if file < 0 else self._rows._replace(file=file)
        workspaces = _workspaces(threading.get_ident(), threads, rows.columns)
        chosen, turn = np.empty(len(queries), np.int64), np.empty(1, np.int64)
        return layout.Batch(self._planes, rows, tuple(queries), workspaces, chosen, turn)


def row_mask(allowed: NDArray[np.bool_]) -> Masks:
    bits = np.packbits(allowed, bitorder="little")
    return (np.append(bits, np.uint8(0)) if len(bits) % 2 else bits).view(np.uint16)


def kept(query: layout.Query) -> layout.Query:
    """The same query between two steps, without the room that its scan needed."""
    return query._replace(candidates=query.candidates[: query.counts[layout.OPEN]].copy())


def _room_for_candidates(rows: int) -> layout.Candidates:
    """For every row, in pages that cost nothing until they are used. So they must not be huge ones."""
    if rows * CANDIDATE_BYTES < _HUGE_PAGES_MIN_BYTES:
        return np.empty(rows, layout.CANDIDATE)
    return np.frombuffer(mmap.mmap(-1, rows * CANDIDATE_BYTES, mmap.MAP_PRIVATE), layout.CANDIDATE)


@lru_cache(maxsize=16)
def _workspaces(caller: int, threads: int, columns: int) -> tuple[layout.Workspace, ...]:
    """Each calling thread has its own."""
    return tuple(
        layout.Workspace(
            vector=aligned_empty((columns,), np.float64),
            digits=aligned_empty((-(-columns // 16) * 4, MAX_TILE), np.int32),
            sums=aligned_empty((MAX_TILE, CHUNK_ROWS), np.int32),
            keys=aligned_empty((2, CHUNK_ROWS), np.float32),
            masks=aligned_empty((CHUNK_ROWS // BLOCK_ROWS,), np.uint16),
            rows=aligned_empty((max(_SLAB_BYTES, 8 * columns),), np.uint8),
        )
        for _ in range(threads)
    )


def _ranking(query: layout.Query) -> Ranking:
    open = int(query.counts[layout.OPEN])
    best = query.best[::-1].copy()
    return Ranking(best["row"], best["score"], open, float(query.reals[layout.CEILING]) if open else -np.inf)
