"""Rotated planes and their layout.

Activations and weights are both multiplied by the same block Hadamard matrix. That leaves their product unchanged, and
spreads a few huge channels over a whole block, so that they no longer set the rounding step of all the others.
native/region/path.h gives the layout, and shows why no sum can overflow.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.layers import Floats

ALIGNMENT = 64  # inputs and outputs are padded to a multiple of this
# At 7 bits, no lane's centred digits may have a larger norm: see `largest_lane_norms`.
MAX_LANE_NORM = 171
_GROUP_DEPTH = 128


@dataclass(frozen=True)
class RotatedPlane:
    """x @ weights ≈ rotate((x − shifts) · scales) @ (digits − 2 ** (bits − 1)) · steps + bias"""

    bits: int
    digits: NDArray[np.uint8]  # (strips, inputs, 64 or 32), as `pack` lays them out
    shifts: Floats  # (inputs,)
    scales: Floats  # (inputs,)
    steps: Floats  # (outputs,)
    bias: Floats  # (outputs,)


def padded(array: NDArray[Any]) -> NDArray[Any]:
    return np.pad(array, [(0, -size % ALIGNMENT) for size in array.shape])


def blocks(inputs: int) -> Iterator[slice]:
    """The runs of inputs that are rotated and rounded together."""
    start = 0
    for depth in (256, 128, 64):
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


def pack(digits: NDArray[np.uint8], bits: int) -> NDArray[np.uint8]:
    """From (inputs, outputs), both padded."""
    inputs, outputs = digits.shape
    panels: NDArray[Any] = digits.reshape(inputs // 4, 4, outputs // ALIGNMENT, ALIGNMENT).transpose(2, 0, 3, 1)
    if bits == 4:
        lines = panels.reshape(-1, 2, 64)
        panels = lines[:, 0] | lines[:, 1] << 4
    return np.ascontiguousarray(panels).reshape(outputs // ALIGNMENT, inputs, -1)


def largest_lane_norms(matrix: NDArray[Any]) -> NDArray[np.float64]:
    """For each column of (inputs, outputs), the largest norm of the numbers that AVX2 sums in one 16-bit lane.

    A group of 128 inputs has two lanes: the first two of every four inputs, and the last two.
    """
    largest = np.zeros(matrix.shape[1])
    for start in range(0, len(matrix), _GROUP_DEPTH):
        lanes = matrix[start : start + _GROUP_DEPTH].reshape(-1, 2, 2, matrix.shape[1])
        squares = np.einsum("ijkc,ijkc->jc", lanes, lanes, dtype=float)
        largest = np.maximum(largest, squares.max(axis=0))
    return np.sqrt(largest)


def product_cost(bits: int, tokens: int) -> float:
    """The time for one weight and token, in float32 multiply-adds. 32 bits are onnxruntime's float32."""
    arithmetic = {4: 0.3, 7: 0.3, 8: 0.3, 16: 0.55, 32: 1.0}[bits]
    return arithmetic + bits / 2 / tokens  # with few tokens, reading the weights takes most of the time
