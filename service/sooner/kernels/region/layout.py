"""What `Region` hands to its kernel. Every size in it has been checked."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from sooner.kernels.arrays import Bytes3, Floats1, Floats2, Floats3, Floats4, Ints1

Lanes3 = Annotated[Any, np.int32, 3]
Doubles1 = Annotated[Any, np.float64, 1]

PRODUCT, ATTENTION, ELEMENTWISE, NORM, SUM, MULTIPLY, ROTARY, COPY = range(8)

# The rows that a thread works on at a time: enough to hide the reading of weights, few enough to stay in the cache.
CACHED_ROWS = 132
# A mask hides a key with this value or a lower one, and attention then skips it.
HIDDEN = -10_000.0
# Attention takes at most so many queries and keys at a time.
BLOCK_TOKENS = 48
HEAD_FLOATS = 5 * BLOCK_TOKENS  # of scratch memory, for each of a head's columns


def block_lanes(bits: int) -> int:
    """The 32-bit words of a rounded block: its digits, and a cache line for its step and first sums."""
    return (128 if bits >= 8 else 64) + 16


class Slot(NamedTuple):
    """A matrix of activations, with a row for each token of the chunk, or for each sequence if it is `pooled`."""

    offset: int  # in floats for each row, from the start of the slots' memory
    stride: int
    width: int
    pooled: bool


class Step(NamedTuple):
    kind: int
    layer: int  # its place among the program's layers of that kind
    output: Slot
    first: Slot
    second: Slot
    third: Slot


class Product(NamedTuple):
    bits: int
    digits: Bytes3
    shifts: Floats1
    scales: Floats1
    steps: Floats1
    bias: Floats1
    is_rounded: bool  # the product before it has rounded the same input in the same way


class Heads(NamedTuple):
    heads: int
    scale: float
    mask: int  # negative for none
    relative_keys: Floats2  # both empty for none
    relative_queries: Floats2


class Function(NamedTuple):
    code: int
    operand: Floats1


class Norm(NamedTuple):
    gain: Floats1
    bias: Floats1
    epsilon: float
    centred: bool


class Program(NamedTuple):
    steps: tuple[Step, ...]
    products: tuple[Product, ...]
    attentions: tuple[Heads, ...]
    functions: tuple[Function, ...]
    norms: tuple[Norm, ...]


class Port(NamedTuple):
    slot: Slot
    values: Floats3  # (sequences, tokens, width), with one token for a pooled slot


class Mask(NamedTuple):
    values: Floats4  # (sequences or 1, heads or 1, queries or 1, keys)


class Shared(NamedTuple):
    """The tokens with which all sequences begin. The first sequence computes them, unless an earlier call has."""

    tokens: int
    is_known: bool
    states: Floats3  # (attentions, 2, tokens · stride): their keys and their values
    squares: Doubles1  # (1,): the sum of their `Memory.squares`


class Batch(NamedTuple):
    lengths: Ints1
    reads_last: bool  # pooled slots are of each sequence's last token, and not its first
    shared: Shared
    inputs: tuple[Port, ...]
    outputs: tuple[Port, ...]
    masks: tuple[Mask, ...]
    noise: Floats1


class Memory(NamedTuple):
    slots: Floats1
    rounded: Lanes3  # (blocks, rows, block_lanes): the current product's input
    squares: Doubles1  # (rows,): the squared length of the first product's scaled input
    starts: Ints1  # each sequence's first row, and then the number of rows
    spans: Lanes3  # (masks + 1, 3, rows): each query's first visible key, its last + 1, and whether those have biases
    heads: Floats2  # attention's, for each thread
