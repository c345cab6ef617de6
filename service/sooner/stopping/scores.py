"""Arithmetic on scores of shape (rows, ..., classes)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.layers import Floats, Link


def linked(scores: NDArray[Any], link: Link) -> NDArray[Any]:
    if link == "identity":
        return scores
    with np.errstate(all="ignore"):
        if link == "sigmoid":
            return np.asarray(np.exp(-np.logaddexp(0, -scores)))
        logs: NDArray[Any] = scores - np.logaddexp.reduce(scores, axis=-1, keepdims=True)
    return logs if link == "log_softmax" else np.exp(logs)


def margins(scores: Floats) -> Floats:
    """The gap between each row's two highest scores; the least one, where a row holds several decisions."""
    if scores.shape[-1] < 2:
        return np.zeros(len(scores), np.float32)
    ranked = np.sort(scores)
    return per_row(np.minimum, ranked[..., -1] - ranked[..., -2])


def per_row(reduction: np.ufunc, values: NDArray[Any]) -> NDArray[Any]:
    if values.ndim == 1:
        return values
    if not values.size:
        return np.zeros(len(values), values.dtype)
    return np.asarray(reduction.reduce(values.reshape(len(values), -1), axis=1))


@np.errstate(all="ignore")
def log_odds(scores: Floats) -> Floats:
    """Each class against all others together."""
    nothing = np.full_like(scores[..., :1], -np.inf)
    before = np.logaddexp.accumulate(np.concatenate([nothing, scores[..., :-1]], -1), -1)
    after = np.logaddexp.accumulate(np.concatenate([nothing, scores[..., :0:-1]], -1), -1)[..., ::-1]
    return np.asarray(scores - np.logaddexp(before, after))


@np.errstate(all="ignore")
def probability_bar(odds: NDArray[Any], bound: NDArray[Any]) -> NDArray[Any]:
    """How far a probability with these log odds can move, if they move by `bound` at most."""
    distance = np.abs(odds)
    moved = 1 / (1 + np.exp(distance - bound)) - 1 / (1 + np.exp(distance))
    return np.where(bound == 0, 0, np.nan_to_num(moved, nan=1))
