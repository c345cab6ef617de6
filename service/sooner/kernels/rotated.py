"""Rotated planes and their layout.

Activations and weights are both multiplied by the same block Hadamard matrix. That leaves their product unchanged, and
spreads a few huge channels over a whole block, so that they no longer set the rounding step of all the others.

A plane is a row of panels: for each strip of 64 columns, one for each block of inputs. In it, each 32 bits hold one
column's digits for consecutive inputs: four bytes, or two signed 16-bit numbers. At 4 bits, each byte of a cache line
holds a digit in its low half, and the digit 64 places later in its high half.

No sum can overflow. By the Cauchy-Schwarz inequality, a sum of products is at most the product of the two norms, and
rounding lengthens n activations by at most √n / 2. Sums on the way may wrap around, which does no harm.

| bits | what is summed      | norm of the digits | of the rounded activations | the sum fits in |
|------|---------------------|--------------------|----------------------------|-----------------|
| 4    | a block             | 8 · √256           | 247 + 8                    | 16 bits         |
| 7    | a lane of 64 inputs | 171                | 187 + 4                    | 16 bits         |
| 8    | a block             | 128 · √256         | 127 · √256                 | 32 bits         |
| 16   | a block             | 46,000 + 8         | 46,000 + 8                 | 32 bits         |
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.cpu import instruction_set_in_use
from sooner.kernels.layers import Floats

ALIGNMENT = 64  # inputs and outputs are padded to a multiple of this
# At 7 bits, no lane's centred digits may have a larger norm: see `largest_lane_norms`.
MAX_LANE_NORM = 171
MAX_BLOCK_NORM = 46_000  # at 16 bits, on both sides
ACTIVATION_NORMS = {4: 247, 7: 187, 16: MAX_BLOCK_NORM}
DEPTHS = (256, 128, 64)  # of the blocks
GROUP_DEPTH = 128


@dataclass(frozen=True)
class RotatedPlane:
    """x @ weights ≈ rotate((x − shifts) · scales) @ (digits − centre(bits)) · steps + bias"""

    bits: int
    digits: NDArray[np.uint8]  # (strips, inputs, bytes for 64 digits), as `pack` lays them out
    shifts: Floats  # (inputs,)
    scales: Floats  # (inputs,)
    steps: Floats  # (outputs,)
    bias: Floats  # (outputs,)


def centre(bits: int) -> int:
    """The digit that stands for zero."""
    return 0 if bits == 16 else 1 << (bits - 1)


def input_bytes(bits: int) -> int:
    """Of one input's digits in a strip."""
    return math.ceil(bits / 4) * ALIGNMENT // 2


def bits_with_tokens() -> tuple[int, int]:
    """This CPU's planes where arithmetic is the limit, and not bytes: the fastest, and a far sharper one."""
    cpu = instruction_set_in_use()
    first = 8 if cpu.full_bytes else 7
    return first, 16


def product_cost(bits: int, tokens: int) -> float:
    """The time for one weight and one token, in multiply-adds of float32. 32 bits are float32 itself."""
    cpu = instruction_set_in_use()
    speed = 1.0 if bits == 32 else cpu.byte_speed if cpu.multiplies_bytes(bits) else cpu.word_speed
    # Reading a byte from memory takes about as long as a third of a register of multiply-adds, and overlaps with them.
    reading = input_bytes(bits) / ALIGNMENT * cpu.lanes / 3 / max(tokens, 1)
    return math.hypot(1 / speed, reading)


def padded(array: NDArray[Any]) -> NDArray[Any]:
    return np.pad(array, [(0, -size % ALIGNMENT) for size in array.shape])


def blocks(inputs: int) -> Iterator[slice]:
    """The runs of inputs that are rotated and rounded together."""
    start = 0
    for depth in DEPTHS:
        while start + depth <= inputs:
            yield slice(start, start + depth)
            start += depth


def rotate(matrix: NDArray[Any]) -> NDArray[Any]:
    """The Walsh-Hadamard transform of each block of rows. It lengthens a block of n rows by √n."""
    result = np.array(matrix, order="C")
    for block in blocks(len(result)):
        rows = result[block]
        for stage in range(len(rows).bit_length() - 1):
            pairs = rows.reshape(len(rows) >> (stage + 1), 2, -1)
            difference = pairs[:, 0] - pairs[:, 1]
            pairs[:, 0] += pairs[:, 1]
            pairs[:, 1] = difference
    return result


def pack(digits: NDArray[Any], bits: int) -> NDArray[np.uint8]:
    """From (inputs, outputs), both padded."""
    inputs, outputs = digits.shape
    panels = digits.reshape(-1, 4 // digits.itemsize, outputs // ALIGNMENT, ALIGNMENT).transpose(2, 0, 3, 1)
    if bits == 4:
        lines = panels.reshape(-1, 2, 64)
        panels = lines[:, 0] | lines[:, 1] << 4
    return np.ascontiguousarray(panels).view(np.uint8).reshape(outputs // ALIGNMENT, inputs, -1)


def largest_lane_norms(matrix: NDArray[Any]) -> NDArray[np.float64]:
    """For each column of (inputs, outputs), the largest norm of the numbers that AVX2 sums in one 16-bit lane.

    A group of 128 inputs has two lanes: the first two of every four inputs, and the last two.
    """
    largest = np.zeros(matrix.shape[1])
    for start in range(0, len(matrix), GROUP_DEPTH):
        lanes = matrix[start : start + GROUP_DEPTH].reshape(-1, 2, 2, matrix.shape[1])
        squares = np.einsum("ijkc,ijkc->jc", lanes, lanes, dtype=float)
        largest = np.maximum(largest, squares.max(axis=0))
    return np.sqrt(largest)
