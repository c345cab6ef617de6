"""A bound on what a layered product has yet to add.

The paper's Theorem 1 leaves out the size of the digits and the inner dimension, and does not hold. This one does. Call
the weighted digits of a row w, and the bits cut off below them, its *parts*; likewise for x. Then w·x is the sum over
all pairs of parts, and by Cauchy-Schwarz the pairs not yet added come to at most Σ ‖w_i‖·‖x_j‖. Each resolution takes
a term out of that sum, so the bound never grows.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sooner.method.digits import LOWEST_POSITION, Pair, Reals

_ROUND_UP = 1 + 2.0**-24  # more than float64 can lose in a norm of 2^28 entries
_SMALLEST = 2.0**LOWEST_POSITION
_PRECISION = 53


def norms(part: Reals) -> Reals:
    """Euclidean norms along the last axis, never too low. Scaled, so that no square overflows or vanishes."""
    peak = np.maximum(part.max(axis=-1), -part.min(axis=-1))
    scaled = part / np.where(peak > 0, peak, 1.0)[..., None]
    lengths: Reals = np.sqrt(np.einsum("...i,...i->...", scaled, scaled)) * _ROUND_UP * peak
    return np.where(peak > 0, lengths + _SMALLEST, 0.0)


def remaining(row_norms: Reals, vector_norms: Reals, order: Sequence[Pair]) -> Reals:
    """(len(order) + 1, rows): each row's bound before any mini-job, and after each one of `order`.

    `row_norms` is (parts, rows) and `vector_norms` is (parts,).
    """
    pending = np.ones((len(row_norms), len(vector_norms)), dtype=bool)
    for i, j in order:
        pending[i - 1, j - 1] = False
    bounds = np.empty((len(order) + 1, row_norms.shape[1]))
    # Summed from the end: taking terms out of the whole would cancel away the small ones.
    bounds[-1] = (pending @ vector_norms) @ row_norms
    for done in reversed(range(len(order))):
        i, j = order[done]
        bounds[done] = bounds[done + 1] + row_norms[i - 1] * vector_norms[j - 1]
    return bounds


def rounding(magnitudes: Reals, lowest_positions: int | NDArray[np.int32], terms: int) -> Reals:
    """What float64 can lose in adding `terms` multiples of 2^lowest_position whose magnitudes sum to `magnitudes`."""
    fits = (np.frexp(magnitudes)[1] <= lowest_positions + _PRECISION) & (lowest_positions >= LOWEST_POSITION)
    return np.where(fits, 0.0, 2 * terms * (magnitudes * 2.0**-_PRECISION + _SMALLEST))
