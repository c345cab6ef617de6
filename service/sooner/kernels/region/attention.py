"""One head of attention in float32, for a block of queries: softmax(scale · queries · keysᵀ + mask) · values.

Each query has a lane of its own. So keys and values are read where they lie, and softmax needs no sums across lanes.
Keys come a block at a time, and what has been mixed so far is scaled down when a higher score turns up, as in
FlashAttention. Every sum takes its terms in order, so neither hidden keys nor other queries change a bit.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sooner.kernels.functions import exp
from sooner.kernels.instruction_sets import TARGET
from sooner.kernels.region.layout import BLOCK_TOKENS
from sooner.kernels.region.rows import pieces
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
    multiply_add,
    stack_array,
    when,
    where,
)
from sooner.kernels.vectors.tracing import traced

LANES = TARGET.lanes
HEIGHT, WIDTH = 2 * TARGET.tile_registers, 3 * LANES  # of a tile
QUERIES, KEYS = WIDTH, BLOCK_TOKENS  # in a block
DISTANCES = 2 * BLOCK_TOKENS + 16  # between the tokens of two blocks, with room to read a whole register

RowAt = Callable[[Vector], Pointer]


class Tokens(NamedTuple):
    """One head's columns of a sequence's keys or values."""

    rows: Pointer  # where token 0 would be
    prefix: Pointer  # where the `shared` tokens are
    stride: Any
    shared: Any


class Queries(NamedTuple):
    rows: Pointer
    outputs: Pointer
    stride: Any  # of both
    count: Any
    position: Any  # of the first one, in its sequence
    width: Any
    scale: Any


class Visible(NamedTuple):
    """For each query, the keys that it sees; and if `is_biased`, what is added to their scores."""

    firsts: Pointer
    ends: Pointer
    is_biased: Any
    mask: Pointer
    mask_stride: Any


class Relative(NamedTuple):
    keys: Pointer
    queries: Pointer
    distances: Any  # 0 for none


@traced
def attend(
    has_relative: bool,
    queries: Queries,
    keys: Tokens,
    values: Tokens,
    visible: Visible,
    relative: Relative,
    scratch: Pointer,
) -> None:
    count, width = queries.count, queries.width
    room = (width + 15) // 16 * 16 * QUERIES
    scaled, mixed = (scratch.at(each * room).view(np.float32, width, QUERIES) for each in (0, 1))
    scores, (tops, totals, factors) = stack_array(np.float32, KEYS, QUERIES), _lanes(3)
    query_row = _rows(queries.rows, queries.stride, count)
    for lane in loop(0, count, LANES):
        tops[lane], totals[lane] = full(LANES, float(np.finfo(np.float32).min)), full(LANES, 0)
        for at in loop(0, width, LANES):
            for place, column in enumerate(_transposed(query_row, lane, at)):
                scaled[at + place, lane], mixed[at + place, lane] = column * queries.scale, full(LANES, 0)

    (first_key, latest_first), (earliest_end, end_key) = (
        _extremes(visible.firsts, count),
        _extremes(visible.ends, count),
    )
    for block in loop(first_key - first_key % KEYS, end_key, KEYS):
        start = maximum(block, first_key)
        size = minimum(block + KEYS, end_key) - start
        key_row, value_row = _block_rows(keys, start, size), _block_rows(values, start, size)

        for top in loop(0, size, HEIGHT):
            _multiply(_columns_of(key_row, top), scaled, width, count, scores, top)
        with when(visible.is_biased):
            _add_transposed(scores, _rows(visible.mask + start, visible.mask_stride, count), count, size, 1.0)
        if has_relative:
            with when(relative.distances > 0):
                _add_relative(scores, queries, key_row, start, size, relative, scratch + 2 * room)
        with when((start < latest_first) | (start + size > earliest_end)):
            _hide(scores, visible, count, start, size)

        _exponentiate(scores, size, count, tops, totals, factors)
        for top in loop(0, width, HEIGHT):
            _multiply(_rows_of(value_row, top), scores, size, count, mixed, top, factors)
    _store_outputs(mixed, totals, queries)


def _lanes(count: int) -> list[Pointer]:
    return [stack_array(np.float32, QUERIES) for _ in range(count)]


def _rows(first: Pointer, stride: Vector, count: Vector) -> RowAt:
    """Past the end, the last row is repeated."""
    return lambda index: first + minimum(index, count - 1) * stride


def _block_rows(tokens: Tokens, start: Vector, size: Vector) -> RowAt:
    addresses = stack_array(np.int64, KEYS)
    for index in loop((size + HEIGHT - 1) // HEIGHT * HEIGHT):
        token = start + minimum(index, size - 1)
        shared, own = (each.at(token * tokens.stride).address for each in (tokens.prefix, tokens.rows))
        addresses[index] = where(token < tokens.shared, shared, own)
    return lambda index: Pointer.to(addresses[index], np.float32)


def _extremes(numbers: Pointer, count: Vector) -> tuple[Vector, Vector]:
    least, most = Variable(numbers[0]), Variable(numbers[0])
    for index in loop(1, count):
        least.value, most.value = minimum(least.value, numbers[index]), maximum(most.value, numbers[index])
    return least.value.astype(np.int64), most.value.astype(np.int64)


def _columns_of(row_at: RowAt, top: Vector) -> Callable[[Vector], list[Vector]]:
    """As the left side of a product: HEIGHT rows."""
    rows = [row_at(top + each) for each in range(HEIGHT)]
    return lambda index: [row[index] for row in rows]


def _rows_of(row_at: RowAt, top: Vector) -> Callable[[Vector], list[Vector]]:
    """As the left side of a product: HEIGHT columns, transposed."""
    return lambda index: [row_at(index)[top + each] for each in range(HEIGHT)]


def _multiply(
    left: Callable[[Vector], list[Vector]],
    right: Pointer,
    depth: Vector,
    columns: Vector,
    outputs: Pointer,
    top: Vector,
    kept: Pointer | None = None,
) -> None:
    """A tile of `outputs`, from row `top` on, becomes left @ right, plus the `kept` share of what each column was."""
    for registers in cases(minimum((columns + LANES - 1) // LANES, WIDTH // LANES), (1, 2, 3)):
        lanes = range(0, registers * LANES, LANES)
        sums = {
            (row, lane): Variable(
                full(LANES, 0) if kept is None else outputs.at(top + row, lane).load(LANES) * kept.at(lane).load(LANES)
            )
            for row in range(HEIGHT)
            for lane in lanes
        }
        for index in loop(depth):
            line, factors = {lane: right.at(index, lane).load(LANES) for lane in lanes}, left(index)
            for (row, lane), total in sums.items():
                total.value = multiply_add(line[lane], factors[row], total.value)
        for (row, lane), total in sums.items():
            outputs[top + row, lane] = total.value


def _transposed(row_at: RowAt, top: Vector, column: Vector, available: Vector | None = None) -> list[Vector]:
    """A square of LANES rows, by swapping ever smaller blocks across the diagonal."""
    rows = [row_at(top + each).at(column).load(LANES, available) for each in range(LANES)]
    for distance in (LANES >> stage for stage in range(1, LANES.bit_length())):
        for upper in (row for row in range(LANES) if not row & distance):
            both = concatenate([rows[upper], rows[upper + distance]])
            places = [place + LANES - distance if place & distance else place for place in range(LANES)]
            rows[upper], rows[upper + distance] = both[places], both[[place + distance for place in places]]
    return rows


def _add_transposed(scores: Pointer, row_at: RowAt, count: Vector, size: Vector, factor: Vector | float) -> None:
    """`row_at` gives a row for each query."""
    for lane in loop(0, count, LANES):
        for key in loop(0, size, LANES):
            for place, column in enumerate(_transposed(row_at, lane, key, size - key)):
                scores[key + place, lane] = multiply_add(column, factor, scores.at(key + place, lane).load(LANES))


def _hide(scores: Pointer, visible: Visible, count: Vector, start: Vector, size: Vector) -> None:
    for lane in loop(0, count, LANES):
        firsts, ends = (each.at(lane).load(LANES, count - lane) for each in (visible.firsts, visible.ends))
        for key in loop(size):
            token = (start + key).astype(np.int32)
            scores[key, lane] = where((firsts <= token) & (ends > token), scores.at(key, lane).load(LANES), -math.inf)


def _exponentiate(scores: Pointer, size: Vector, count: Vector, tops: Pointer, totals: Pointer, kept: Pointer) -> None:
    """Turns the scores into softmax's numerators, and says how much of the earlier blocks' sums is `kept`."""
    for lane in loop(0, count, LANES):
        old_top = tops.at(lane).load(LANES)
        top = Variable(old_top)
        for key in loop(0, size, 4):  # four at a time, so as not to wait for each comparison
            four = [scores.at(minimum(key + each, size - 1), lane).load(LANES) for each in range(4)]
            top.value = maximum(maximum(maximum(*four[:2]), maximum(*four[2:])), top.value)
        share = exp(old_top - top.value)
        total = Variable(totals.at(lane).load(LANES) * share)
        for key in loop(size):
            numerators = exp(scores.at(key, lane).load(LANES) - top.value)
            scores[key, lane] = numerators
            total.value += numerators
        tops[lane], totals[lane], kept[lane] = top.value, total.value, share


def _store_outputs(mixed: Pointer, totals: Pointer, queries: Queries) -> None:
    for lane in loop(0, queries.count, LANES):
        total = totals.at(lane).load(LANES)
        factors = where(total == 0, 0.0, 1.0 / total)  # a query may see no key at all
        for at, first in pieces(queries.width, LANES):
            for place, row in enumerate(_transposed(mixed.at, at, lane)):
                with when(lane + place < queries.count):
                    queries.outputs.at((lane + place) * queries.stride + at).store(row * factors[place], first)


def _add_relative(
    scores: Pointer, queries: Queries, key_row: RowAt, start: Vector, size: Vector, relative: Relative, scratch: Pointer
) -> None:
    count, width, reach = queries.count, queries.width, relative.distances // 2
    window, products = scratch.view(np.float32, width, DISTANCES), stack_array(np.float32, KEYS, 2 * BLOCK_TOKENS)

    def by_distance(row_at: RowAt, rows: Vector, others: Vector, table: Pointer, offset: Vector) -> RowAt:
        """result(i)[j] = row i · table[:, offset + j − i]. A tile takes all the distances that its rows need."""
        lowest = (BLOCK_TOKENS - rows) // 16 * 16
        for at in loop(lowest, BLOCK_TOKENS + others, LANES):
            _copy_columns(table, relative.distances, offset - BLOCK_TOKENS + at, window, at)
        for top in loop(0, rows, HEIGHT):
            for column in loop(0, others + HEIGHT, WIDTH):
                right = (window + (BLOCK_TOKENS - HEIGHT - top + column)).view(np.float32, *window.shape)
                outputs = (products + column).view(np.float32, *products.shape)
                _multiply(_columns_of(row_at, top), right, width, others + HEIGHT - column, outputs, top)
        return lambda index: products.at(index) + (HEIGHT - index % HEIGHT)

    query_row, distance = _rows(queries.rows, queries.stride, count), start - queries.position
    of_queries = by_distance(query_row, count, size, relative.keys, reach + distance)
    _add_transposed(scores, of_queries, count, size, queries.scale)
    of_keys = by_distance(key_row, size, count, relative.queries, reach - distance)
    for key in loop(size):
        for lane in loop(0, count, LANES):
            term = of_keys(key).at(lane).load(LANES)
            scores[key, lane] = multiply_add(term, queries.scale, scores.at(key, lane).load(LANES))


def _copy_columns(table: Pointer, columns: Vector, first: Vector, window: Pointer, at: Vector) -> None:
    """A register of each row. Beyond its ends, the table repeats its first or last column."""
    is_inside = (first >= 0) & (first + LANES <= columns)
    for row in loop(window.shape[0]):
        with when(is_inside):
            window[row, at] = table.at(row * columns + first).load(LANES)
        with when(~is_inside):
            for each in loop(LANES):
                window[row, at + each] = table[row * columns + minimum(maximum(first + each, 0), columns - 1)]
