"""A chain's layered product in NumPy. Every instruction set must give the same bits.

Activations are (rows, inputs). Rounded to int8 they are the *factors* that multiply a plane's rows of digits.
"""

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.layers import Floats, Planes
from sooner.kernels.packing import unpack, unpack_two_bits

TOP_FACTOR = 63
PRUNE_MIN_WEIGHTS = 1 << 20


def digit_sums(factors: NDArray[np.int8], plane: NDArray[np.uint8], outputs: int, bits: int = 4) -> NDArray[np.int64]:
    return factors.astype(np.int64) @ (unpack if bits == 4 else unpack_two_bits)(plane, outputs).astype(np.int64)


def round_change(change: Floats) -> tuple[NDArray[np.int8], Floats]:
    """Round (rows, inputs) to int8 factors, and give each row's step (rows, 1)."""
    levels = np.float32(min(TOP_FACTOR, np.iinfo(np.int32).max // 15 // change.shape[1]))
    largest = np.abs(change).max(axis=1, keepdims=True)
    nonzero = largest >= np.float32(1e-30)
    factors = np.rint(change * (levels / np.where(nonzero, largest, np.inf).astype(np.float32)))
    return factors.astype(np.int8), np.where(nonzero, largest / levels, np.float32(0))


def pruned(factors: NDArray[np.int8]) -> NDArray[np.int8]:
    """Prune: zero each factor with |factor| + 0.5 ≤ rms / √28, where rms is over the row's non-zero factors."""
    sizes = np.abs(factors.astype(np.int64))
    squares, nonzero = (sizes**2).sum(axis=1, keepdims=True), np.count_nonzero(sizes, axis=1, keepdims=True)
    return np.where(7 * (2 * sizes + 1) ** 2 * nonzero <= squares, np.int8(0), factors)


class LayeredProduct:
    """Keeps the running totals, and what each plane has been multiplied with so far."""

    def __init__(self, planes: Planes, bias: Floats, rows: int) -> None:
        self._planes = planes
        self._totals = np.tile(bias, (rows, 1))
        self._used = np.zeros((len(planes.packed), rows, len(planes.input_scales)), np.float32)

    def update(self, x: Floats, planes_in_use: int) -> Floats:
        planes = self._planes
        for index in range(planes_in_use):
            factors, step = round_change(x * planes.input_scales - self._used[index])
            if planes_in_use == 1 and x.shape[1] * self._totals.shape[1] >= PRUNE_MIN_WEIGHTS:
                factors = pruned(factors)
            self._used[index] += factors * step
            sums = digit_sums(factors, planes.packed[index], self._totals.shape[1], planes.bits).astype(np.float32)
            factor_totals = factors.sum(axis=1, keepdims=True).astype(np.float32)
            self._totals = self._totals + step * (sums * planes.steps[index] + factor_totals * planes.offsets[index])
        return self._totals
