"""Finds what each query sees, and divides an attention's heads among the threads."""

from typing import Any

from sooner.kernels.arrays import Floats4
from sooner.kernels.pool import Team
from sooner.kernels.region import rows
from sooner.kernels.region.attention import QUERIES, Queries, Relative, Tokens, Visible, attend
from sooner.kernels.region.chunk import Chunk, pooled_row, row_of, skipped_tokens
from sooner.kernels.region.layout import HIDDEN, Heads, Mask, Memory, Step
from sooner.kernels.teamwork import parallel, share_of
from sooner.kernels.vectors.tracing import kernel, pointer

FIRST_KEY, END_KEY, BIASED = range(3)  # the rows of `Memory.spans`
Masks = tuple[Mask, ...]


@kernel
def examine_mask(chunk: Chunk, masks: Masks, memory: Memory, index: int) -> None:
    """The index after the last mask stands for none."""
    spans = memory.spans[index]
    for own in range(chunk.sequences):
        start, end, sequence = memory.starts[own], memory.starts[own + 1], chunk.first + own
        origin = start - skipped_tokens(chunk.shared, sequence)  # the row where token 0 would be
        span = 0, end - origin, False
        for row in range(start, end):
            if index < len(masks) and (row == start or masks[index].values.shape[2] > 1):
                span = _span(masks[index].values, sequence, row - origin, end - origin)
            spans[FIRST_KEY, row], spans[END_KEY, row], spans[BIASED, row] = span


@kernel
def _span(mask: Floats4, sequence: int, query: int, length: int) -> tuple[int, int, bool]:
    if mask.shape[1] > 1:  # the heads differ
        return 0, length, True
    values, first, end = _mask_row(mask, sequence, 0, query), 0, length
    while first < end and values[first] <= HIDDEN:
        first += 1
    while first < end and values[end - 1] <= HIDDEN:
        end -= 1
    biases = 0
    for key in range(first, end):
        biases += values[key] != 0
    return (first, end, biases > 0) if first < end else (0, length, True)


@kernel
def _mask_row(mask: Floats4, sequence: int, head: int, query: int) -> Any:
    sequences, heads, queries, _ = mask.shape
    return pointer(mask[min(sequence, sequences - 1), min(head, heads - 1), min(query, queries - 1)])


@kernel
def run_attention(
    team: Team, chunk: Chunk, step: Step, heads: Heads, masks: Masks, memory: Memory, has_relative: Any
) -> None:
    for token in range(chunk.shared.tokens - skipped_tokens(chunk.shared, chunk.first)):
        for side, slot in enumerate((step.second, step.third)):
            kept = pointer(chunk.shared.states[step.layer, side]) + token * slot.stride
            rows.copy(row_of(memory, slot, token), kept, slot.width)
    parallel(team, team.threads, _attend_share, (team.threads, chunk, step, heads, masks, memory, has_relative))


@kernel
def _attend_share(
    share: int, shares: int, chunk: Chunk, step: Step, heads: Heads, masks: Masks, memory: Memory, has_relative: Any
) -> None:
    width, group = step.output.width // heads.heads, step.output.width // step.second.width
    spans, prefixes, distances = memory.spans[heads.mask], chunk.shared.states[step.layer], heads.relative_keys.shape[1]
    for index in range(chunk.sequences):
        start, end, sequence = memory.starts[index], memory.starts[index + 1], chunk.first + index
        skipped = skipped_tokens(chunk.shared, sequence)
        origin = start - skipped
        if step.output.pooled:
            start = pooled_row(chunk, memory, index)
            end = start + 1
        blocks = -(-(end - start) // QUERIES)
        first_task, end_task = share_of(heads.heads * blocks, share, shares)
        for task in range(first_task, end_task):
            head, row = task // blocks, start + task % blocks * QUERIES
            count, own = min(QUERIES, end - row), index if step.output.pooled else row
            column, key_column = head * width, head // group * width

            inputs, outputs = row_of(memory, step.first, own) + column, row_of(memory, step.output, own) + column
            queries = Queries(inputs, outputs, step.output.stride, count, row - origin, width, heads.scale)
            stride, kept_keys, kept_values = step.second.stride, pointer(prefixes[0]), pointer(prefixes[1])
            keys = Tokens(row_of(memory, step.second, origin) + key_column, kept_keys + key_column, stride, skipped)
            values = Tokens(row_of(memory, step.third, origin) + key_column, kept_values + key_column, stride, skipped)

            biased, mask_row, mask_stride = 0, inputs, 0
            for query in range(row, row + count):
                biased |= spans[BIASED, query]
            if biased:
                mask = masks[heads.mask].values
                mask_row = _mask_row(mask, sequence, head, row - origin)
                mask_stride = mask.shape[3] if mask.shape[2] > 1 else 0
            firsts, ends = pointer(spans[FIRST_KEY]) + row, pointer(spans[END_KEY]) + row
            visible = Visible(firsts, ends, biased != 0, mask_row, mask_stride)

            tables = pointer(heads.relative_keys), pointer(heads.relative_queries)
            relative = Relative(tables[0] + column * distances, tables[1] + column * distances, distances)
            attend(has_relative, queries, keys, values, visible, relative, memory.heads[share])
