"""Exact scores from the stored rows. Every instruction set and tile gives the same bits."""

import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sooner.kernels.arrays import LINE_BYTES, Ints1
from sooner.kernels.instruction_sets import TARGET
from sooner.kernels.search.hits import offer
from sooner.kernels.search.layout import (
    BLOCK_ROWS,
    CHUNK_ROWS,
    COSINE,
    DOT,
    L2,
    MAX_TILE,
    Batch,
    Candidates,
    Query,
    StoredRows,
    Workspace,
)
from sooner.kernels.teamwork import spin
from sooner.kernels.vectors.operators import (
    Index,
    Pointer,
    Variable,
    Vector,
    call,
    cases,
    full,
    loop,
    scalar,
    sqrt,
    stack_array,
    when,
    where,
)
from sooner.kernels.vectors.tracing import kernel, pointer, traced

LANES = 8  # running sums of one score
TILE = min(MAX_TILE, TARGET.tile_registers * TARGET.lanes // 4)
# Reading rows from the file keeps them out of the process's memory. From one row in this many, a mapping is faster.
MAPPED_MIN_SHARE = 256
AHEAD_ROWS = 4
RWF_NOWAIT, POSIX_FADV_WILLNEED = 8, 3


@kernel
def score_candidates(batch: Batch, work: Workspace, query: Query, candidates: Candidates) -> None:
    """Offers each to the query's best."""
    rows, waits = batch.rows, False
    is_mapped = len(rows.mapped) and (rows.file < 0 or len(candidates) * MAPPED_MIN_SHARE > batch.planes.rows)
    for at in range(len(candidates)):
        row = np.int64(candidates[at].row)
        values = upcoming = pointer(work.rows)
        if is_mapped:
            values = pointer(rows.mapped) + row * rows.row_bytes
            upcoming = pointer(rows.mapped) + candidates[min(at + AHEAD_ROWS, len(candidates) - 1)].row * rows.row_bytes
        elif waits or not _read_if_cached(rows, row, work.rows):
            for later in candidates[at : at if waits else len(candidates)]:  # so that the disk reads them all at once
                _announce(rows, later.row)
            waits = True
            if not _read(rows, row, 1, work.rows):
                query.state[0].failed = 1
        score = _score_row(rows, values, upcoming, query)
        _lock(query)
        query.state[0].extra = offer(query.best, query.state[0].extra, score, row)
        _change_lock(query, 1, 0)


@kernel
def score_chunk(batch: Batch, work: Workspace, chunk: int, chosen: Ints1) -> None:
    """Part of a flat scan, for queries of one metric."""
    rows = batch.rows
    end, slab = min((chunk + 1) * CHUNK_ROWS, batch.planes.rows), len(work.rows) // rows.row_bytes
    for first in range(chunk * CHUNK_ROWS, end, slab):
        count = min(slab, end - first)
        values = pointer(rows.mapped) + first * rows.row_bytes if len(rows.mapped) else pointer(work.rows)
        if not len(rows.mapped) and not _read(rows, first, count, work.rows):
            batch.queries[chosen[0]].state[0].failed = 1
            return
        for leader in range(0, len(chosen), TILE):
            tile = chosen[leader : leader + TILE]
            for place in range(TILE):  # a tile that is not full repeats its last query
                query = batch.queries[tile[min(place, len(tile) - 1)]]
                for column in range(rows.columns):
                    work.vectors[place, column] = query.vector[column]
            _sum_rows(rows, values, count, query.metric, len(tile) > 1, work)
            for place, number in enumerate(tile):
                query = batch.queries[number]
                _lock(query)
                extra, floor = query.state[0].extra, query.best[query.k - 1]  # a view
                for row in range(first, first + count):
                    score = _score(query, work.totals[place, row - first], work.totals[TILE, row - first])
                    if score >= floor.score and query.allowed[row // BLOCK_ROWS] >> row % BLOCK_ROWS & 1:
                        extra = offer(query.best, extra, score, row)
                query.state[0].extra = extra
                _change_lock(query, 1, 0)


@kernel
def _lock(query: Query) -> None:
    """Several threads may have hits for one query."""
    spins = 0
    while not _change_lock(query, 0, 1):
        spins += 1
        spin(spins)


@traced
def _change_lock(query: Query, old: Vector, new: Vector) -> Vector:
    return query.state.lock.compare_and_swap(old, new)


@traced
def squared_length(x: Pointer) -> Vector:
    return _sums(x, x, DOT, [x], x.shape[0])[0]


@traced
def _score_row(rows: StoredRows, row: Pointer, upcoming: Pointer, query: Query) -> Vector:
    score = Variable(scalar(0.0, np.float64))
    for dtype, metric in _kinds(rows, query.metric):
        score.value = _score(query, *_sums(row.view(dtype), upcoming.view(dtype), metric, [query.vector], rows.columns))
    return score.value


@traced
def _sum_rows(rows: StoredRows, first: Pointer, count: Vector, metric: Vector, shared: Vector, work: Workspace) -> None:
    """Writes the sums for `work.vectors`, or unless it is `shared` for the first, and behind them those of squares."""
    for dtype, known in _kinds(rows, metric):
        for tile in cases(where(shared, TILE, 1), (1, TILE)):
            for at in loop(count):
                row, queries = first.view(dtype) + at * rows.columns, [work.vectors[place] for place in range(tile)]
                *totals, square = _sums(row, row + AHEAD_ROWS * rows.columns, known, queries, rows.columns)
                for place, total in (*enumerate(totals), (TILE, square)):
                    work.totals[place, at] = total


def _kinds(rows: StoredRows, metric: Any) -> Iterator[tuple[str, int]]:
    """The body is compiled for each type of row and each metric."""
    for size in cases(rows.itemsize, (4, 8)):
        for known in cases(metric, (DOT, COSINE, L2)):
            yield f"f{size}", known


@traced
def _score(query: Query, total: Vector, square: Vector) -> Vector:
    score = Variable(total)
    with when(query.metric == COSINE):
        score.value = where(square > 0.0, total / (sqrt(square) * query.state.length[0]), 0.0)
    with when(query.metric == L2):
        score.value = -sqrt(total)
    return score.value


def _sums(row: Pointer, upcoming: Pointer, metric: int, queries: Sequence[Pointer], columns: Index) -> list[Vector]:
    """The sum of products or squared differences with each query; then, for a cosine, the row's sum of squares."""
    *totals, squares = sums = [Variable(full(LANES, 0.0, np.float64)) for _ in range(len(queries) + 1)]

    def add(at: Vector, count: Vector | None = None) -> None:
        x = (row + at).load(LANES, count).astype(np.float64)
        for total, query in zip(totals, queries, strict=True):
            y = (query + at).load(LANES, count)
            total.value += (x - y) * (x - y) if metric == L2 else x * y
        if metric == COSINE:
            squares.value += x * x

    whole = columns & -2 * LANES
    for at in loop(0, whole, 2 * LANES):
        for line in range(0, 2 * LANES, LINE_BYTES // row.dtype.itemsize):
            (upcoming + at + line).prefetch(1)
        add(at)
        add(at + LANES)
    for at in loop(whole, columns, LANES):
        add(at, columns - at)
    return [each.value.sum() for each in sums]


@traced
def _read(rows: StoredRows, first: Vector, count: Vector, buffer: Pointer) -> Vector:
    """False if the file is too short, or cannot be read."""
    size, place = count * rows.row_bytes, rows.offset + first * rows.row_bytes
    return call("pread", scalar(rows.file, np.int32), buffer, size, place, returns=np.int64) == size


@traced
def _read_if_cached(rows: StoredRows, row: Vector, buffer: Pointer) -> Vector:
    if sys.platform != "linux":
        return scalar(False, bool)
    piece, file, one = stack_array(np.int64, 2), scalar(rows.file, np.int32), scalar(1, np.int32)
    piece[0], piece[1] = buffer.address, rows.row_bytes
    place, flags = rows.offset + row * rows.row_bytes, scalar(RWF_NOWAIT, np.int32)
    return call("preadv2", file, piece, one, place, flags, returns=np.int64) == rows.row_bytes


@traced
def _announce(rows: StoredRows, row: Vector) -> None:
    if sys.platform == "linux":
        place, advice = rows.offset + row.astype(np.int64) * rows.row_bytes, scalar(POSIX_FADV_WILLNEED, np.int32)
        call(
            "posix_fadvise",
            scalar(rows.file, np.int32),
            place,
            scalar(rows.row_bytes, np.int64),
            advice,
            returns=np.int32,
        )
