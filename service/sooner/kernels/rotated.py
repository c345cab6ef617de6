"""Rotated planes: their layout, and their product in NumPy. Every instruction set must give the same bits.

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
_TOP_ACTIVATION, _NORM_LIMIT = np.float32(127), np.float32(247)


@dataclass(frozen=True)
class RotatedPlane:
    """x @ weights ≈ rotate((x − shifts) · scales) @ (digits − 2 ** (bits − 1)) · steps + bias"""

    digits: NDArray[np.uint8]  # (strips, inputs, 64 or 32), as `pack` lays them out
    shifts: Floats  # (inputs,)
    scales: Floats  # (inputs,)
    steps: Floats  # (outputs,)
    bias: Floats  # (outputs,)

    @property
    def bits(self) -> int:
        return 8 * int(self.digits.shape[2]) // ALIGNMENT


def padded(array: NDArray[Any]) -> NDArray[Any]:
    return np.pad(array, [(0, -size % ALIGNMENT) for size in array.shape])


def blocks(inputs: int) -> Iterator[slice]:
    """The runs of inputs that are rotated and rounded together."""
    start = 0
    for depth in (256, 128, 64):
        while start + depth <= inputs:
            yield slice(start, start := start + depth)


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


def unpack(plane: RotatedPlane) -> NDArray[np.uint8]:
    digits, (strips, inputs, _) = plane.digits, plane.digits.shape
    if plane.bits == 4:
        lines = digits.reshape(-1, 1, 64)
        digits = np.concatenate([lines & 15, lines >> 4], axis=1)
    return digits.reshape(strips, inputs // 4, ALIGNMENT, 4).transpose(1, 3, 0, 2).reshape(inputs, -1)


def round_block(block: Floats, bits: int) -> tuple[NDArray[np.int8], Floats]:
    """Round (rows, depth) to int8, and give each row's step (rows, 1)."""
    largest = np.abs(block).max(axis=1, keepdims=True)
    nonzero = largest >= np.float32(1e-30)
    factor = _TOP_ACTIVATION / np.where(nonzero, largest, np.float32(1))
    if bits == 4:
        squares = np.zeros((len(block), 16), np.float32)
        for start in range(0, block.shape[1], 16):
            squares += np.square(block[:, start : start + 16] * factor)
        while squares.shape[1] > 1:
            squares = np.add(*np.split(squares, 2, axis=1))
        factor *= _NORM_LIMIT / np.maximum(np.sqrt(squares), _NORM_LIMIT)
    return np.rint(block * factor * nonzero).astype(np.int8), nonzero / factor


def reference_product(x: Floats, plane: RotatedPlane) -> Floats:
    """(rows, inputs) to (rows, padded outputs). Sums are taken in 64 bits, so an overflow in C would show."""
    x = np.pad(x, ((0, 0), (0, len(plane.shifts) - x.shape[1])))
    rotated = rotate(((x - plane.shifts) * plane.scales).T).T
    centred = unpack(plane).astype(np.int64) - 2 ** (plane.bits - 1)
    totals = np.zeros((len(x), len(plane.steps)), np.float32)
    for block in blocks(len(centred)):
        digits, step = round_block(rotated[:, block], plane.bits)
        totals += (digits.astype(np.int64) @ centred[block]).astype(np.float32) * step
    return totals * plane.steps + plane.bias
