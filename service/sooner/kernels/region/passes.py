"""A pass through a region: it packs sequences into chunks, and divides each chunk's steps among the threads.

Only the real tokens of a few sequences are in the slots at a time, so padding costs nothing. Only attention looks
beyond a token, and only within its sequence, so a sequence's planes do not depend on the others.
"""

from typing import Any

import numpy as np

from sooner.kernels.pool import Team
from sooner.kernels.region import layout, rows
from sooner.kernels.region.by_heads import examine_mask, run_attention
from sooner.kernels.region.by_rows import run_by_rows
from sooner.kernels.region.chunk import Chunk, row_of, skipped_tokens
from sooner.kernels.region.layout import Batch, Memory, Program
from sooner.kernels.teamwork import rest, wake
from sooner.kernels.vectors.tracing import kernel, pointer


@kernel
def run(team: Team, program: Program, batch: Batch, memory: Memory, planes: Any, has_relative: Any) -> None:
    wake(team)
    first = 0
    while first < len(batch.lengths):
        chunk = _pack(batch, memory, first)
        for port in batch.inputs:
            _transfer(chunk, memory, port, True)
        for index in range(len(memory.spans)):
            examine_mask(chunk, batch.masks, memory, index)
        start = 0
        while start < len(program.steps):
            if program.steps[start].kind == layout.ATTENTION:
                step = program.steps[start]
                run_attention(team, chunk, step, program.attentions[step.layer], batch.masks, memory, has_relative)
                start += 1
            else:
                start = run_by_rows(team, chunk, program, memory, start, planes)
        for port in batch.outputs:
            _transfer(chunk, memory, port, False)
        _store_noise(chunk, program, batch, memory)
        first += chunk.sequences
    rest(team)


@kernel
def _pack(batch: Batch, memory: Memory, first: int) -> Chunk:
    """Chunks are of about equal size: a short last one would read all the weights for a few tokens."""
    capacity, left = len(memory.squares), 0
    for sequence in range(first, min(len(batch.lengths), first + 8 * capacity)):
        left += batch.lengths[sequence] - skipped_tokens(batch.shared, sequence)
    wanted, used, count = left // -(-left // capacity), 0, 0
    memory.starts[0] = 0
    while used < wanted:
        length = batch.lengths[first + count] - skipped_tokens(batch.shared, first + count)
        if used + length > capacity:
            break
        used, count = used + length, count + 1
        memory.starts[count] = used
    return Chunk(first, count, used, batch.shared, batch.reads_last)


@kernel
def _transfer(chunk: Chunk, memory: Memory, port: layout.Port, inward: bool) -> None:
    slot = port.slot
    for index in range(chunk.sequences):
        start, end = (index, index + 1) if slot.pooled else (memory.starts[index], memory.starts[index + 1])
        skipped = 0 if slot.pooled else skipped_tokens(chunk.shared, chunk.first + index)
        outside = pointer(port.values) + ((chunk.first + index) * port.values.shape[1] + skipped) * slot.width
        for row in range(start, end):
            inside = row_of(memory, slot, row)
            rows.copy(outside if inward else inside, inside if inward else outside, slot.width)
            outside = outside + slot.width


@kernel
def _store_noise(chunk: Chunk, program: Program, batch: Batch, memory: Memory) -> None:
    """The root mean square length of the first product's scaled input."""
    for step in program.steps:
        if step.kind == layout.PRODUCT:
            break
    else:
        return
    for index in range(chunk.sequences):
        sequence = chunk.first + index
        if step.output.pooled:
            batch.noise[sequence] = np.sqrt(memory.squares[index])
            continue
        skipped = skipped_tokens(batch.shared, sequence)
        total = batch.shared.squares[0] if skipped else 0.0
        for row in range(memory.starts[index], memory.starts[index + 1]):
            total += memory.squares[row]
            if not skipped and row + 1 == batch.shared.tokens:
                batch.shared.squares[0] = total
        batch.noise[sequence] = np.sqrt(total / batch.lengths[sequence])
