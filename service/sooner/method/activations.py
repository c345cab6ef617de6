"""The piecewise-linear activations that Algorithm 2 allows between layers."""

from collections.abc import Callable

import numpy as np

from sooner.method.digits import Reals

Activation = Callable[[Reals], Reals]

# Every knot and slope is a short binary fraction, so the function adds no rounding of its own.
_SIGMOID_KNOTS = np.array([-5.0, -3.0, -2.0, -1.0, 1.0, 2.0, 3.0, 5.0])
_SIGMOID_HEIGHTS = np.array([0, 5, 15, 33, 95, 113, 123, 128]) / 128


def identity(h: Reals) -> Reals:
    return h


def relu(h: Reals) -> Reals:
    return np.maximum(h, 0.0)


def leaky_relu(slope: float) -> Activation:
    return lambda h: np.where(h < 0, slope * h, h)


def piecewise_sigmoid(h: Reals) -> Reals:
    """Within 0.012 of the sigmoid everywhere."""
    return np.asarray(np.interp(h, _SIGMOID_KNOTS, _SIGMOID_HEIGHTS))
