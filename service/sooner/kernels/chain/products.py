"""A batch of rows, the factors, times a plane or a float32 matrix.

An input is *live* if its factor is not zero, and only the matrix rows of live inputs are read. Each row of the batch
goes alone, with its own list of those, or all go as a *tile*, with one list. A float sum takes its terms in the order
of the inputs, so a row has the same bits either way, and on any thread.
"""

from typing import NamedTuple

import numpy as np

from sooner.kernels.arrays import Bytes2, Floats2
from sooner.kernels.chain.groups import GROUP, SPAN, Group, add_digits, add_floats
from sooner.kernels.packing import LINE_COLUMNS
from sooner.kernels.pool import Team
from sooner.kernels.teamwork import parallel, share_of
from sooner.kernels.vectors import operators as v
from sooner.kernels.vectors.operators import Pointer, Variable, Vector, loop
from sooner.kernels.vectors.tracing import kernel, pointer, traced

FLOATS = 32  # bits
# Rows that go alone take this much of the matrix in turn, so that all but the first find it in the cache.
BLOCK_BYTES = 1 << 18
# A tile's sums must stay in the second-level cache.
TILE_SUMS = 1 << 16
# Below this many multiplications, handing work to another thread costs more than it saves.
SHARE_MIN_WORK = 500_000
# What a row notes: the worth of one unit of its factors, their total, and its number of groups of live inputs.
UNIT, TOTAL, GROUPS = range(3)


class Batch(NamedTuple):
    """Up to 64 rows on their way through the layers. Each array is (rows or more, stride)."""

    rows: int
    values: Floats2  # the activations
    scaled: Floats2  # those times the input scales
    factors: Floats2  # what `multiply` takes, and uses up; for a plane, whole numbers
    sums: Floats2  # what it gives; for a plane, int32 that `groups.column_sums` reads
    live: Floats2  # uint32: where the live inputs' matrix rows start, in units of four bytes
    notes: Floats2


@kernel
def multiply(team: Team, batch: Batch, matrix: Bytes2, bits: int) -> None:
    """`matrix` has a row of bytes for each input. `bits` is 2, 4 or FLOATS."""
    for row in range(batch.rows):
        fill(pointer(batch.factors[row]) + len(matrix), 64, 0)
    height = batch.rows if batch.rows > 1 and _tile_pays(batch, len(matrix), bits) else 1
    groups = 0
    for row in range(0, batch.rows, height):
        groups += _gather_live(batch, row, row + height, matrix, bits)
    columns = matrix.shape[1] // 4 if bits == FLOATS else 2 * matrix.shape[1]  # of a 2-bit plane, half of them
    shares = team.threads if groups * GROUP * height * columns >= SHARE_MIN_WORK else 1
    # Whole matrix rows stream faster than strips of them, but only whole numbers may be added in any order.
    by_inputs = batch.rows == 1 and bits != FLOATS
    arguments = (shares, by_inputs, batch, matrix, bits, columns, height)
    parallel(Team(shares, team.shared, team.alarm), shares, _multiply_share, arguments)
    for share in range(1, shares if by_inputs else 1):
        _add_whole_numbers(batch.sums[share], batch.sums[0], columns * 4 // bits)


@kernel
def _multiply_share(
    share: int, shares: int, by_inputs: bool, batch: Batch, matrix: Bytes2, bits: int, columns: int, height: int
) -> None:
    """One thread's strip of the columns, or its share of a lone row's inputs, with sums of its own."""
    start, stop = share_of(-(-columns // LINE_COLUMNS), share, shares)
    start, stop = (0, columns) if by_inputs else (start * LINE_COLUMNS, min(stop * LINE_COLUMNS, columns))
    sums = batch.sums[share if by_inputs else 0 :]
    width = TILE_SUMS // height // LINE_COLUMNS * LINE_COLUMNS
    for left in range(start, stop, width):
        right = min(left + width, stop)
        for row in range(batch.rows):
            for half in range(2 if bits == 2 else 1):
                fill(pointer(sums[row]) + half * columns + left, right - left, 0)
        blocks = matrix.size * (right - left) // columns // BLOCK_BYTES + 1 if height < batch.rows else 1
        for block in range(blocks):
            for row in range(0, batch.rows, height):
                part, parts = (share, shares) if by_inputs else (block, blocks)
                groups = share_of(int(batch.notes[row, GROUPS]), part, parts)
                _add_groups(batch, sums, matrix, bits, row, height, groups, (left, right))


@traced
def _add_whole_numbers(terms: Pointer, sums: Pointer, count: Vector) -> None:
    terms, sums = terms.view(np.int32), sums.view(np.int32)
    for at in loop(0, count, SPAN):
        sums[at] = (sums + at).load(SPAN) + (terms + at).load(SPAN)


@traced
def _tile_pays(batch: Batch, inputs: Vector, bits: Vector) -> Vector:
    """A tile multiplies zeros too, but it reads and unpacks each matrix row once for all its rows."""
    alone, together = (Variable(v.full(SPAN, 0, np.int32)) for _ in range(2))
    for at in loop(0, inputs, SPAN):
        live = Variable(v.full(SPAN, 0, np.int32))
        for row in loop(batch.rows):
            live.value += (batch.factors.at(row, at).load(SPAN) != 0).astype(np.int32)
        alone.value += live.value
        together.value += v.minimum(live.value, 1)
    cost_alone = alone.value.astype(np.int64).sum() * v.where(bits == FLOATS, 4, 2)
    return together.value.astype(np.int64).sum() * (batch.rows + 3) < cost_alone


@traced
def _gather_live(batch: Batch, first: Vector, last: Vector, matrix: Pointer, bits: Vector) -> Vector:
    """Lists the inputs that are live in any of these rows, and moves their factors to the front. Counts the groups."""
    live, count = batch.live[first].view(np.uint32), Variable(v.scalar(0, np.int64))
    for at in loop(0, matrix.shape[0], 64):
        mask = Variable(v.scalar(0, np.int64))
        for row in loop(first, last):
            mask.value |= (batch.factors.at(row, at).load(64) != 0).bits()
        for _ in loop(mask.value.bit_count()):
            live[count.value] = (at + ((mask.value - 1) & ~mask.value).bit_count()).astype(np.uint32)
            count.value += 1
            mask.value &= mask.value - 1
    groups = (count.value + GROUP - 1) // GROUP
    # The last input fills up its group, and the next that is prefetched, since no other matrix row may be read.
    live[count.value] = v.full(2 * GROUP, live[v.maximum(count.value - 1, 0)])
    for row in loop(first, last):
        factors = batch.factors[row]
        for index in loop(count.value):
            factors[index] = factors[live[index]]
        factors[count.value] = v.full(GROUP, 0)
        for at in loop(0, v.where(bits == FLOATS, 0, groups * GROUP), SPAN):
            factors.view(np.int8)[at] = (factors + at).load(SPAN).astype(np.int32).astype(np.int8)
    for at in loop(0, (groups + 1) * GROUP, SPAN):
        live[at] = (live + at).load(SPAN) * v.scalar(matrix.shape[1] // 4, np.uint32)
    batch.notes[first, GROUPS] = groups.astype(np.float32)
    return groups


Span = tuple[Vector, Vector]


@traced
def _add_groups(
    batch: Batch, sums: Pointer, matrix: Pointer, bits: Vector, row: Vector, height: Vector, groups: Span, columns: Span
) -> None:
    live = batch.live[row].view(np.uint32)
    for kind in v.cases(bits, (2, 4, FLOATS)):
        for tiled in v.cases(v.minimum(height - 1, 1), (False, True)):
            size = GROUP // 2 if kind == FLOATS else GROUP
            for at in loop(groups[0] * GROUP, groups[1] * GROUP, size):
                group = Group(matrix, live + at, at, size, row, height if tiled else None, batch.factors, sums)
                if kind == FLOATS:
                    add_floats(group, *columns)
                else:
                    add_digits(group, *columns, kind)


@traced
def fill(row: Pointer, count: Vector, value: Vector) -> None:
    """It goes on to the next multiple of SPAN."""
    for at in loop(0, count, SPAN):
        row[at] = v.full(SPAN, value, np.float32)
