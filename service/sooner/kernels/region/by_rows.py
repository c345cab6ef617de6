"""Divides the steps between two attentions among the threads."""

from typing import Any

from sooner.kernels.functions import apply
from sooner.kernels.instruction_sets import TILE_ROWS
from sooner.kernels.pool import Team
from sooner.kernels.region import layout, rows
from sooner.kernels.region.chunk import Chunk, pooled_row, row_of
from sooner.kernels.region.layout import CACHED_ROWS, Memory, Product, Program, Step
from sooner.kernels.region.products import Strip, add_squared_length, block_depth, multiply_panel, round_blocks
from sooner.kernels.rotated import ALIGNMENT
from sooner.kernels.teamwork import parallel, share_of
from sooner.kernels.vectors.tracing import kernel, pointer

# With so many rows, a thread's arithmetic hides its reading of all the weights.
OWN_ROWS_MIN = 24


@kernel
def run_by_rows(team: Team, chunk: Chunk, program: Program, memory: Memory, start: int, planes: Any) -> int:
    """Runs the steps from `start` on that keep to their own rows, and returns where they end."""
    steps, end = program.steps, start
    pooled = steps[start].output.pooled
    if pooled and not steps[start].first.pooled:
        _pick(chunk, memory, steps[start])
        return start + 1
    while end < len(steps) and steps[end].kind != layout.ATTENTION:
        if steps[end].output.pooled != pooled or steps[end].first.pooled != pooled:
            break
        end += 1
    count, threads = chunk.sequences if pooled else chunk.rows, team.threads
    if count >= OWN_ROWS_MIN * threads:
        parallel(team, threads, _run_own_rows, (threads, count, program, memory, start, end, planes))
        return end
    # With few rows, reading the weights is much of the time, so the threads divide each product's columns.
    while start < end:
        product, stop = _next_products(program, start, end)
        parallel(team, threads, _map_share, (threads, count, program, memory, start, min(product + 1, end), planes))
        parallel(team, threads, _multiply_share, (threads, count, program, memory, product, stop, planes))
        start = stop
    return end


@kernel
def _pick(chunk: Chunk, memory: Memory, step: Step) -> None:
    for index in range(chunk.sequences):
        token = row_of(memory, step.first, pooled_row(chunk, memory, index))
        rows.copy(token, row_of(memory, step.output, index), step.output.width)


@kernel
def _next_products(program: Program, start: int, end: int) -> tuple[int, int]:
    """Where the next product is, and where those end that share its rounded input."""
    steps = program.steps
    while start < end and steps[start].kind != layout.PRODUCT:
        start += 1
    stop = min(start + 1, end)
    while stop < end and steps[stop].kind == layout.PRODUCT and program.products[steps[stop].layer].is_rounded:
        stop += 1
    return start, stop


@kernel
def _run_own_rows(
    share: int, threads: int, count: int, program: Program, memory: Memory, start: int, end: int, planes: Any
) -> None:
    """A thread takes its rows through all the steps, so it waits for no other and its rows stay in its cache."""
    parts, tiles = -(-count // (threads * CACHED_ROWS)), -(-count // TILE_ROWS)
    for part in range(share * parts, (share + 1) * parts):
        first_tile, end_tile = share_of(tiles, part, threads * parts)
        own, at = (first_tile * TILE_ROWS, min(end_tile * TILE_ROWS, count)), start
        while at < end:
            product, stop = _next_products(program, at, end)
            _map(program, memory, at, min(product + 1, end), own, planes)
            _multiply(program, memory, product, stop, own, 0, 1, planes)
            at = stop


@kernel
def _map_share(
    share: int, threads: int, count: int, program: Program, memory: Memory, start: int, end: int, planes: Any
) -> None:
    _map(program, memory, start, end, share_of(count, share, threads), planes)


@kernel
def _multiply_share(
    share: int, threads: int, count: int, program: Program, memory: Memory, start: int, end: int, planes: Any
) -> None:
    _multiply(program, memory, start, end, share_of(count, 0, 1), share, threads, planes)


@kernel
def _map(program: Program, memory: Memory, start: int, end: int, own: tuple[int, int], planes: Any) -> None:
    """A few rows at a time go through these steps while they are in the cache. A product only rounds them."""
    for first in range(own[0], own[1], TILE_ROWS):
        stop = min(first + TILE_ROWS, own[1])
        for index in range(start, end):
            step = program.steps[index]
            if step.kind != layout.PRODUCT:
                for row in range(first, stop):
                    _map_row(program, memory, step, row)
            elif not program.products[step.layer].is_rounded:
                _round(program.products[step.layer], memory, step, first, stop, planes)


@kernel
def _map_row(program: Program, memory: Memory, step: Step, row: int) -> None:
    values, outputs, width = row_of(memory, step.first, row), row_of(memory, step.output, row), step.output.width
    second = row_of(memory, step.second, row)
    if step.kind == layout.ELEMENTWISE:
        function = program.functions[step.layer]
        apply(function.code, function.operand, values, outputs, width)
    elif step.kind == layout.NORM:
        norm = program.norms[step.layer]
        rows.normalize(values, norm.gain, norm.bias, norm.epsilon, norm.centred, outputs, width)
    elif step.kind == layout.SUM:
        rows.add(values, second, outputs, width)
    elif step.kind == layout.MULTIPLY:
        rows.multiply(values, second, outputs, width)
    elif step.kind == layout.COPY:
        rows.copy(values, outputs, width)
    else:
        rows.turn_heads(values, second, row_of(memory, step.third, row), step.second.width, outputs, width)


@kernel
def _round(product: Product, memory: Memory, step: Step, first: int, stop: int, planes: Any) -> None:
    inputs, slot = len(product.scales), step.first
    for row in range(first, stop):
        values = row_of(memory, slot, row)
        for column in range(slot.width, inputs):
            values[column] = 0
    at = block = 0
    while at < inputs:
        depth, blocks = block_depth(inputs - at), memory.rounded[block]
        shifts, scales = pointer(product.shifts) + at, pointer(product.scales) + at
        round_blocks(
            planes,
            product.bits,
            row_of(memory, slot, first) + at,
            slot.stride,
            stop - first,
            shifts,
            scales,
            depth,
            blocks[first],
        )
        if step.layer == 0:
            for row in range(first, stop):
                memory.squares[row] = memory.squares[row] if at else 0.0
                add_squared_length(planes, product.bits, blocks[row], depth, pointer(memory.squares) + row)
        at, block = at + depth, block + 1


@kernel
def _multiply(
    program: Program, memory: Memory, start: int, end: int, own: tuple[int, int], share: int, shares: int, planes: Any
) -> None:
    """One share of the columns of these products."""
    for index in range(start, end):
        step = program.steps[index]
        product = program.products[step.layer]
        strips, inputs, _ = product.digits.shape
        first_strip, end_strip = share_of(strips, share, shares)
        for number in range(first_strip, end_strip):
            column = number * ALIGNMENT
            outputs = row_of(memory, step.output, own[0]) + column
            strip = Strip(outputs, step.output.stride, pointer(product.steps) + column, pointer(product.bias) + column)
            at = block = 0
            while at < inputs and own[0] < own[1]:
                depth, panel, blocks = (
                    block_depth(inputs - at),
                    product.digits[number, at],
                    memory.rounded[block, own[0]],
                )
                multiply_panel(
                    planes, product.bits, panel, depth, blocks, own[1] - own[0], strip, at == 0, at + depth == inputs
                )
                at, block = at + depth, block + 1
