"""What the planes prove of a row's score. `layout.py` has the proof."""

from itertools import product
from types import SimpleNamespace

import numpy as np

from sooner.kernels.arrays import LINE_BYTES
from sooner.kernels.instruction_sets import TARGET
from sooner.kernels.search.layout import (
    BLOCK_ROWS,
    CHUNK_ROWS,
    DOT,
    L2,
    MAX_TILE,
    TAIL_BYTES,
    TOTAL_BITS,
    Planes,
    Query,
    Workspace,
)
from sooner.kernels.vectors.operators import (
    Index,
    Pointer,
    Variable,
    Vector,
    cases,
    full,
    loop,
    maximum,
    minimum,
    scalar,
    stack_array,
    when,
)
from sooner.kernels.vectors.tracing import traced

REGISTER_BYTES = 4 * TARGET.lanes
PARTS = BLOCK_ROWS // TARGET.lanes  # registers for the sums of a block
BLOCK_SUMS = 4 * TARGET.tile_registers // PARTS  # so many fit in the registers
TILE = min(MAX_TILE, BLOCK_SUMS)
AHEAD_BYTES = 2048


@traced
def add_to_tile(query: Query, place: Vector, first: Vector, count: Vector, work: Workspace) -> None:
    """Copies its digits, and adds the rows that it wants among `count` blocks to `work.masks`."""
    for group in loop(work.digits.shape[0]):
        work.digits[group, place] = query.digits.view(np.int32)[group]
    for block in loop(0, count, 16):
        wanted = (query.allowed + first + block).load(16, count - block)
        work.masks[block] = (work.masks + block).load(16) | wanted


@traced
def multiply_blocks(planes: Planes, first: Vector, count: Vector, tile: Vector, work: Workspace) -> None:
    """The first plane times a tile of queries, for those of `count` blocks that `work.masks` wants."""
    wanted, found = stack_array(np.int64, CHUNK_ROWS // BLOCK_ROWS), Variable(scalar(0, np.int64))
    for block in loop(count):
        wanted[found.value] = block
        found.value += (work.masks[block] != 0).astype(np.int64)
    for bits in cases(planes.first_bits, (2, 4)):
        for queries in cases(tile, (2**power for power in range(TILE.bit_length()))):
            # Blocks that lie far apart are read together, since several streams use the memory's bandwidth best.
            streams = min(4, BLOCK_SUMS // queries)
            apart = (found.value + (streams - 1)) // streams
            for turn in loop(apart):
                blocks = [wanted[minimum(turn + stream * apart, found.value - 1)] for stream in range(streams)]
                for block, by_row in product(blocks, _by_row(planes)):
                    (by_row + (first + block) * BLOCK_ROWS).prefetch()  # for `bound_blocks`
                sums = _multiply([planes.first[first + block] for block in blocks], bits, work.digits, queries)
                for (query, stream, part), total in sums.items():
                    work.sums[query, blocks[stream] * BLOCK_ROWS + part * TARGET.lanes] = total.value


def _multiply(blocks: list[Pointer], bits: int, digits: Pointer, queries: int) -> dict[tuple[int, int, int], Variable]:
    """A register of sums for each query, block and part of a block."""
    dot, fields, lines = TARGET.bytes, 8 // bits, blocks[0].shape[0]
    places = list(product(range(queries), range(len(blocks)), range(PARTS)))
    span = 32767 // (2 * 127 * (2**bits - 1)) // fields if dot.narrow else 2**30  # lines before a sum may overflow
    totals = {place: Variable(full(TARGET.lanes, 0, np.int32)) for place in places}
    for start in loop(0, lines, span):
        sums = {place: Variable(TARGET.zeros(dot)) for place in places}
        for line in loop(start, minimum(start + span, lines)):
            for block in blocks:
                (block.at(line, 0) + AHEAD_BYTES).prefetch()
            for field in range(fields):
                for (query, stream, part), running in sums.items():
                    rows = _field(blocks[stream].at(line, part * REGISTER_BYTES), bits, field)
                    four = full(TARGET.lanes, (digits + ((line * fields + field) * MAX_TILE + query)).load())
                    running.value = dot.add(running.value, rows, four.view(np.int8))
        for place in places:
            totals[place].value += TARGET.widen(sums[place].value)
    return totals


@traced
def bound_blocks(planes: Planes, first: Vector, count: Vector, query: Query, sums: Pointer, work: Workspace) -> Vector:
    """Writes each row's gap and bound to `work.keys`, and marks the candidates in `work.masks`.

    Returns the place in the query's candidates from which it has made room for them.
    """
    state, found = _state(query), Variable(scalar(0, np.int64))
    for block in loop(count):
        mask = Variable(query.allowed[first + block].astype(np.int64))
        with when(mask.value != 0):
            own, row = block * BLOCK_ROWS, (first + block) * BLOCK_ROWS
            scales, h, lengths = ((each + row).load(BLOCK_ROWS) for each in _by_row(planes))
            step, error = _step_and_error(scales)
            rough = _product(state, (sums + own).load(BLOCK_ROWS), planes.first_bits)
            gap = state.base + state.slope * h - step * (rough + state.rounding)
            bound = _key(query, state, gap - state.error_weight * error, lengths)
            work.keys[0, own], work.keys[1, own] = gap, bound
            mask.value &= (bound >= state.threshold).bits()
        work.masks[block] = mask.value.astype(np.uint16)
    for row in loop(0, count * BLOCK_ROWS, 64):
        found.value += marks_from(work, row).bit_count()
    return query.state.open.atomic_add(found.value)


@traced
def marks_from(work: Workspace, row: Vector) -> Vector:
    """The bits of 64 rows in `work.masks`."""
    return work.masks.view(np.int64)[row // 64]


@traced
def lowest_bit(marks: Vector) -> Vector:
    return (marks - 1 & ~marks).bit_count()


@traced
def refined(planes: Planes, query: Query, row: Vector, gap: Vector) -> tuple[Vector, Vector]:
    """A row's bound and likely key once the second plane is added to its `gap`."""
    dot, state, second_bits = TARGET.bytes, _state(query), TOTAL_BITS - planes.first_bits
    packed, total = _second_row(planes, row), Variable(full(TARGET.lanes, 0, np.int32))
    for bits in cases(second_bits, (2, 4)):
        for at in loop(0, planes.second_bytes, REGISTER_BYTES):  # past the row's end, the query's digits are zero
            sums = TARGET.zeros(dot)
            for field in range(8 // bits):
                digits = query.digits.at(1 + field, at).view(np.int8).load(REGISTER_BYTES)
                sums = dot.add(sums, _field(packed + at, bits, field), digits)
            total.value += TARGET.widen(sums)
    tail = packed + planes.second_bytes
    (step, error), length = _step_and_error(tail.view(np.uint32)[0]), tail.view(np.float32)[1]
    gap -= step * _product(state, total.value.sum(), second_bits)
    return _key(query, state, gap - state.error_weight * error, length), _key(query, state, gap, length)


@traced
def prefetch_second(planes: Planes, row: Vector) -> None:
    """All that `refined` reads, which is whole registers and the tail."""
    last = maximum(planes.second_bytes + (TAIL_BYTES - 1), planes.second_bytes - 1 | REGISTER_BYTES - 1)
    for at in loop(0, last + LINE_BYTES, LINE_BYTES):
        (_second_row(planes, row) + minimum(at, last)).prefetch()


@traced
def likely_key(query: Query, gap: Vector, length: Vector) -> Vector:
    return _key(query, _state(query), gap, length)


def _key(query: Query, state: SimpleNamespace, gap: Vector, length: Vector) -> Vector:
    """At least the key of any row of this length whose gap is `gap` or more. The constants cover float32 rounding."""
    key, underflow = Variable(-gap), 1e-29  # as for the cosine
    with when(query.metric == DOT):
        key.value = length * (1.000001 - gap) + underflow
    with when(query.metric == L2):
        a, b = length * state.longest_in_units, state.query_in_units
        radial = maximum(abs(a - b) - 4e-7 * (a + b), 0.0)
        key.value = underflow - 0.999998 * (radial * radial + 2.0 * a * b * maximum(gap, 0.0))
    return key.value


def _product(state: SimpleNamespace, sums: Vector, bits: Index) -> Vector:
    """v̂·ŵ in steps of the plane. The digits' offset is taken off in integers, where nothing cancels."""
    offset = (state.digit_sum << bits) - state.digit_sum
    return (2 * sums - offset.astype(np.int32)).astype(np.float32) * state.half_step


def _state(query: Query) -> SimpleNamespace:
    """In registers."""
    return SimpleNamespace(**{name: field[0] for name, field in vars(query.state).items()})


def _by_row(planes: Planes) -> tuple[Pointer, Pointer, Pointer]:
    return planes.scales, planes.mean_gaps, planes.lengths


def _step_and_error(scales: Vector) -> tuple[Vector, Vector]:
    return (scales & 0xFFFF0000).view(np.float32), (scales << 16).view(np.float32)


def _field(packed: Pointer, bits: int, field: int) -> Vector:
    """A register of digits, one a byte."""
    words = packed.view(np.uint32).load(TARGET.lanes)
    return (words >> field * bits & (2**bits - 1) * 0x01010101).view(np.uint8)


def _second_row(planes: Planes, row: Vector) -> Pointer:
    return planes.second + row.astype(np.int64) * (planes.second_bytes + TAIL_BYTES)
