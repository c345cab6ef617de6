"""Where a chunk's tokens are."""

from typing import Any, NamedTuple

from sooner.kernels.region.layout import Memory, Shared, Slot
from sooner.kernels.vectors.tracing import kernel, pointer


class Chunk(NamedTuple):
    """The sequences that go through the steps together."""

    first: int
    sequences: int
    rows: int
    shared: Shared
    reads_last: bool


@kernel
def row_of(memory: Memory, slot: Slot, row: int) -> Any:
    return pointer(memory.slots) + (slot.offset * len(memory.squares) + row * slot.stride)


@kernel
def pooled_row(chunk: Chunk, memory: Memory, index: int) -> int:
    return memory.starts[index + 1] - 1 if chunk.reads_last else memory.starts[index]


@kernel
def skipped_tokens(shared: Shared, sequence: int) -> int:
    return shared.tokens if sequence or shared.is_known else 0
