"""Rows times a rotated plane: rounding the rows, and multiplying their digits. `rotated.py` shows why no sum overflows.

tests/helpers/kernel_references.py is the same arithmetic in NumPy.
"""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple

import numpy as np

from sooner.kernels.arrays import LINE_BYTES
from sooner.kernels.functions import hadamard, nearest
from sooner.kernels.instruction_sets import TARGET, TILE_ROWS, Dot
from sooner.kernels.region.layout import block_lanes
from sooner.kernels.rotated import ACTIVATION_NORMS, ALIGNMENT, DEPTHS, GROUP_DEPTH, centre, input_bytes
from sooner.kernels.vectors.operators import (
    Pointer,
    Variable,
    Vector,
    cases,
    concatenate,
    full,
    loop,
    maximum,
    minimum,
    scalar,
    sqrt,
    stack_array,
    when,
    where,
)
from sooner.kernels.vectors.tracing import traced

LANES = TARGET.lanes
MAX_DEPTH = DEPTHS[0]
# After a rounded block's digits come its step, its factor, and for each group what its sums start from.
STEP, FACTOR, STARTS = -16, -15, -14
TILE_COLUMNS = TARGET.tile_registers * LANES
# A turn of the innermost loop reads so many bytes of a panel. Where it is short of instructions, it fetches fewer.
TURN_BYTES = 4 * LINE_BYTES
FETCHES_A_TURN = 4 if LANES == 16 else 2


class Strip(NamedTuple):
    """ALIGNMENT columns of a product."""

    outputs: Pointer
    stride: Any
    steps: Pointer
    bias: Pointer


def for_each_plane(function: Callable[..., None]) -> Callable[..., None]:
    """Traces `function(bits, ...)` for each of the `planes`. A kernel calls it with those, and the bits of one."""

    @wraps(function)
    def choose(planes: tuple[int, ...], bits: Vector, *arguments: Any) -> None:
        for each in cases(bits, planes):
            function(each, *arguments)

    return traced(choose)


def _dot(bits: int) -> Dot:
    if not TARGET.multiplies_bytes(bits):
        return TARGET.words
    return TARGET.full_bytes if bits == 8 and TARGET.full_bytes else TARGET.bytes


def _group_depth(bits: int) -> int:
    """So many inputs are summed before the sums are widened."""
    return GROUP_DEPTH if _dot(bits).narrow else MAX_DEPTH


def _field(blocks: Pointer, row: Vector | int, field: int, bits: int) -> Pointer:
    return blocks + ((row + 1) * block_lanes(bits) + field)


@traced
def block_depth(left: Vector) -> Vector:
    """The length of the next block of inputs, of which `left` remain."""
    return where(left >= DEPTHS[0], DEPTHS[0], where(left >= DEPTHS[1], DEPTHS[1], DEPTHS[2]))


@for_each_plane
def round_blocks(
    bits: int,
    values: Pointer,
    stride: Vector,
    rows: Vector,
    shifts: Pointer,
    scales: Pointer,
    depth: Vector,
    blocks: Pointer,
) -> None:
    """Rotates and rounds a block of each of up to TILE_ROWS rows."""
    rotated = stack_array(np.float32, TILE_ROWS, MAX_DEPTH)
    for length in cases(depth, DEPTHS):
        # All steps are found first: one row alone would wait for its sums, its root and its division.
        for row in loop(rows):
            x = hadamard((values.at(row * stride).load(length) - shifts.load(length)) * scales.load(length))
            rotated[row] = x
            step = _step(x, bits)
            _field(blocks, row, STEP, bits).view(np.float32).store(step)
            _field(blocks, row, FACTOR, bits).view(np.float32).store(where(step > 0, 1.0 / step, 0.0))
    for row in loop(rows):
        _store_digits(rotated[row], depth, blocks + row * block_lanes(bits), bits)


def _step(x: Vector, bits: int) -> Vector:
    """The least that keeps the digits within their limits. It is 0 for a block of zeros, and NaN if not finite."""
    largest = abs(x).view(np.int32).max().view(np.float32)  # as whole numbers, among which NaN is the largest
    step = largest * float(np.float32(1) / np.float32(32767 if bits == 16 else 127))
    if bits in ACTIVATION_NORMS:
        lanes = [_lane_squares(group) for group in x.split(min(len(x), GROUP_DEPTH))]
        square = maximum(lanes[0], lanes[-1]).max() if bits == 7 else sum(lanes[1:], lanes[0]).sum()
        square_fits = (largest > 1e-17) & (largest < 1e17)  # in float32; if not, a bound stands in for the norm
        norm = where(square_fits, sqrt(square), largest * math.sqrt(GROUP_DEPTH / 2 if bits == 7 else MAX_DEPTH))
        step = maximum(step, norm * float(np.float32(1) / np.float32(ACTIVATION_NORMS[bits])))
    return where(largest <= 1e37, where(largest < 1e-30, 0.0, step), math.nan)


def _lane_squares(group: Vector) -> Vector:
    """The sums of squares of the two lanes. Every instruction set takes them in 16 places, for the same bits."""
    first, *others = (part * part for part in group.split(16))
    fours = sum(others, first).sum(4)
    return fours[0::2] + fours[1::2]


def _store_digits(rotated: Pointer, depth: Vector, block: Pointer, bits: int) -> None:
    dot, factor = _dot(bits), _field(block, 0, FACTOR, bits).view(np.float32).load()
    count = 4 * LANES // np.dtype(dot.factors).itemsize  # in a register
    for start in loop(0, depth, _group_depth(bits)):
        surplus = Variable(TARGET.zeros(dot))  # what the plane's digits add by not being centred
        for at in loop(start, minimum(start + _group_depth(bits), depth), count):
            digits = nearest(rotated.at(at).load(count) * factor).astype(dot.factors)
            if bits == 8 and dot is TARGET.words:  # in the order of `_unpacked`
                digits = digits[[four + place for four in range(0, count, 4) for place in (0, 2, 1, 3)]]
            block.view(dot.factors)[at] = digits
            if dot is not TARGET.words:
                surplus.value = dot.add(surplus.value, full(count, centre(bits), dot.digits), digits)
        lane = -surplus.value.sum(2 if dot.narrow else 1)
        _field(block, 0, STARTS, bits)[start // _group_depth(bits)] = lane.view(np.int32)


@for_each_plane
def add_squared_length(bits: int, block: Pointer, depth: Vector, total: Pointer) -> None:
    """The rotation preserves lengths, so that of a product's input can be taken from its rounded form."""
    squares = Variable(full(LANES, 0, np.int32))
    for at in loop(0, depth, LANES):
        digits = block.view(_dot(bits).factors).at(at).load(LANES).astype(np.int32)
        squares.value += digits * digits
    step = _field(block, 0, STEP, bits).view(np.float32).load().astype(np.float64)
    total[0] += squares.value.sum().astype(np.float64) * step * step


@for_each_plane
def multiply_panel(
    bits: int,
    panel: Pointer,
    depth: Vector,
    blocks: Pointer,
    rows: Vector,
    strip: Strip,
    is_first: Vector,
    is_last: Vector,
) -> None:
    """Adds a panel times the same block of each row to a strip of the outputs, which its last panel then scales."""
    tiles = (rows + TILE_ROWS - 1) // TILE_ROWS
    # The tiles share the fetching of the next panel, which arrives while this one is used.
    ahead = panel + MAX_DEPTH * input_bytes(bits)
    bytes_a_fetch = (
        input_bytes(bits) * TURN_BYTES // (FETCHES_A_TURN * ALIGNMENT * np.dtype(_dot(bits).digits).itemsize)
    )
    fetched, fetch_stride = Variable(scalar(0, np.int64)), (bytes_a_fetch + tiles - 1) // tiles

    def fetch() -> None:
        (ahead + fetched.value).prefetch()
        fetched.value += fetch_stride

    lanes = _unpacked(panel, depth * input_bytes(bits), bits).view(np.int32)
    # Tiles are of nearly equal height: one of a single row would be bound by the latency of its additions.
    least, taller = rows // tiles, rows % tiles
    for tile in loop(tiles):
        first = tile * least + minimum(tile, taller)
        own = blocks + first * block_lanes(bits)
        for height in cases(least + (tile < taller).astype(np.int64), range(1, TILE_ROWS + 1)):
            for column in loop(0, ALIGNMENT, TILE_COLUMNS):
                sums = _multiply_tile(lanes + column, depth, own, height, fetch, bits)
                steps = [_field(own, row, STEP, bits).view(np.float32).load() for row in range(height)]
                values = [each.astype(np.float32) * step for each, step in zip(sums, steps, strict=True)]
                _add_tile(values, strip, first, column, is_first, is_last)


def _unpacked(panel: Pointer, size: Vector, bits: int) -> Pointer:
    """The panel in the form that this CPU multiplies. Each of its lines becomes two, if it is not in that form yet."""
    as_words = bits == 8 and _dot(bits) is TARGET.words
    if bits != 4 and not as_words:
        return panel
    line = 4 * ALIGNMENT if as_words else LINE_BYTES
    unpacked = stack_array(np.uint8, 2 * MAX_DEPTH * ALIGNMENT)
    for at in loop(0, size, line):
        pairs = panel.at(at).load(line).view(np.uint16)
        halves = ((pairs & 255) - 128, (pairs >> 8) - 128) if as_words else (pairs & 0x0F0F, pairs >> 4 & 0x0F0F)
        unpacked[2 * at], unpacked[2 * at + line] = (half.view(np.uint8) for half in halves)
    return unpacked


def _multiply_tile(
    panel: Pointer, depth: Vector, blocks: Pointer, height: int, fetch: Callable[[], None], bits: int
) -> list[Vector]:
    """For each row, the sums of TILE_COLUMNS columns. They stay in registers while the panel's lines pass."""
    dot, registers = _dot(bits), range(TARGET.tile_registers)
    per_lane, lines_a_turn = 4 // np.dtype(dot.factors).itemsize, TURN_BYTES // (4 * TILE_COLUMNS)

    def multiply_group(start: Vector | int, end: Vector) -> list[Vector]:
        starts = [_field(blocks, row, STARTS, bits)[start // _group_depth(bits)] for row in range(height)]
        sums = [[Variable(full(LANES, each).view(dot.sums)) for _ in registers] for each in starts]
        for turn in loop(start // per_lane, end // per_lane, lines_a_turn):
            for _ in range(FETCHES_A_TURN):
                fetch()
            for line in (turn + each for each in range(lines_a_turn)):
                digits = [panel.at(line * ALIGNMENT + each * LANES).load(LANES).view(dot.digits) for each in registers]
                for row in range(height):
                    factors = full(LANES, blocks[row * block_lanes(bits) + line]).view(dot.factors)
                    for each in registers:
                        sums[row][each].value = dot.add(sums[row][each].value, digits[each], factors)
        return [concatenate([TARGET.widen(each.value) for each in row]) for row in sums]

    if not dot.narrow:
        return multiply_group(0, depth)
    totals = [Variable(full(TILE_COLUMNS, 0, np.int32)) for _ in range(height)]
    for start in loop(0, depth, GROUP_DEPTH):
        for total, sums in zip(totals, multiply_group(start, minimum(start + GROUP_DEPTH, depth)), strict=True):
            total.value += sums
    return [total.value for total in totals]


def _add_tile(
    values: list[Vector], strip: Strip, first: Vector, column: Vector, is_first: Vector, is_last: Vector
) -> None:
    places = [strip.outputs + ((first + row) * strip.stride + column) for row in range(len(values))]
    totals = [Variable(each) for each in values]
    with when(~is_first):
        for total, place in zip(totals, places, strict=True):
            total.value += place.load(TILE_COLUMNS)
    with when(is_last):
        steps, bias = strip.steps.at(column).load(TILE_COLUMNS), strip.bias.at(column).load(TILE_COLUMNS)
        for total in totals:
            total.value = total.value * steps + bias
    for total, place in zip(totals, places, strict=True):
        place.store(total.value)
