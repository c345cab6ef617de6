"""Rounding weights so that their errors cancel on inputs like the samples, as GPTQ does (Frantar et al., 2022)."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.layers import Floats

# Added to the covariance, as a share of its mean variance, so that inputs unlike the samples are not made much worse.
_DAMPING = 0.03
# Extra damping, in proportion to inputs / samples: with few samples, some directions only seem unused.
_SCARCITY_DAMPING = 0.05
_BLOCK = 128


class Moments:
    """The mean and covariance of a layer's input rows."""

    def __init__(self, width: int) -> None:
        self.count = 0
        self._origin: Floats | None = None  # sums are taken about the first rows' mean, which keeps float32 accurate
        self._sums = np.zeros(width)
        self._products = np.zeros((width, width), np.float32)

    def add(self, rows: Floats) -> None:
        rows = rows[np.isfinite(rows).all(axis=1)]
        if len(rows):
            if self._origin is None:
                self._origin = rows.mean(axis=0)
            rows = rows - self._origin
            self.count += len(rows)
            self._sums += rows.sum(axis=0)
            self._products += rows.T @ rows

    @property
    def mean(self) -> Floats:
        return np.asarray(self._offset + (0 if self._origin is None else self._origin), np.float32)

    @property
    def variances(self) -> Floats:
        return np.asarray(self._products.diagonal() / max(self.count, 1) - self._offset**2, np.float32).clip(0)

    def feedback(self, transform: Callable[[Floats], Floats]) -> Floats:
        """Lower triangular: row i says how much of each earlier input's rounding error input i takes on.

        `transform` maps the rows of a matrix from the inputs as they came to the inputs that the plane reads.
        """
        covariance = self._products / np.float32(max(self.count, 1)) - np.outer(self._offset, self._offset)
        covariance = transform(transform(covariance).T)
        damping = _DAMPING + _SCARCITY_DAMPING * len(covariance) / max(self.count, 1)
        covariance[np.diag_indices_from(covariance)] += damping * (covariance.diagonal().mean() or 1)
        # With covariance = Lᵀ D L and a unit diagonal, this is L. It needs no inverse.
        factor = np.linalg.cholesky(covariance[::-1, ::-1])[::-1, ::-1].T
        return np.ascontiguousarray(factor / factor.diagonal()[:, None], np.float32)

    @property
    def _offset(self) -> Floats:
        return np.asarray(self._sums / max(self.count, 1), np.float32)


def round_with_feedback(levels: Floats, count: int, feedback: Floats | None) -> NDArray[np.uint8]:
    """Round (inputs, outputs) to whole numbers below `count`. Without feedback, each goes to the nearest."""
    if feedback is None:
        return np.asarray(np.rint(levels).clip(0, count - 1), np.uint8)
    digits, errors = np.empty(levels.shape, np.uint8), np.empty_like(levels)
    for start in range(0, len(levels), _BLOCK):
        targets = levels[start : start + _BLOCK] + feedback[start : start + _BLOCK, :start] @ errors[:start]
        for row, target in enumerate(targets, start):
            digits[row] = np.rint(target + feedback[row, start:row] @ errors[start:row]).clip(0, count - 1)
            errors[row] = levels[row] - digits[row]
    return digits
