"""What a model's scores are used for, and how near a row is to being decided otherwise.

Scores are (rows, ..., classes), before the link: rounding errors are even in size there, and not after a softmax.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.kernels.layers import Floats, Link
from sooner.kernels.verdict import top_classes

Kind = Literal["argmax", "threshold", "value"]
DEFAULT_THRESHOLD = 0.5


@dataclass(frozen=True)
class Decision:
    kind: Kind
    link: Link = "identity"
    threshold: float = DEFAULT_THRESHOLD  # in the output's units
    labels: tuple[int | str, ...] | None = None
    outputs_are_scores: bool = False  # the graph ends before the link, so error bars are in the scores' units

    def __post_init__(self) -> None:
        if self.kind == "threshold" and self.link != "identity" and not 0 < self._threshold_probability < 1:
            span = "below 0" if self.link == "log_softmax" else "between 0 and 1"
            raise SoonerError(f"threshold: a {self.link} never reaches {self.threshold}; give one {span}", "bad_option")

    @cached_property
    def ignores_shifts(self) -> bool:
        """Whether the outputs stay the same when all of a row's scores move together."""
        return self.link in ("softmax", "log_softmax")

    def decide(self, scores: Floats) -> NDArray[Any] | None:
        if self.kind == "value":
            return None
        choices = self.choose(scores)
        if self._label_array is None or (self.kind == "threshold" and scores.shape[-1] > 1):
            return choices
        return self._label_array[choices]

    def choose(self, scores: Floats) -> NDArray[np.int64]:
        """The highest class, or 1 for each score above the threshold."""
        if self.kind != "threshold":
            return top_classes(scores)
        above = (self._beyond_threshold(scores) > 0).astype(np.int64)
        return above[..., 0] if above.shape[-1] == 1 else above

    def clearance(self, scores: Floats) -> Floats:
        """For each row, the least error that could change its decision."""
        if self.kind == "threshold":
            return per_row(np.minimum, np.abs(self._beyond_threshold(scores)))
        return margins(scores)

    def outputs(self, scores: Floats) -> Floats:
        if self.link == "identity":
            return scores
        if self.link == "sigmoid":
            return np.asarray(np.exp(-np.logaddexp(0, -scores)))
        logs: Floats = scores - np.logaddexp.reduce(scores, axis=-1, keepdims=True)
        return logs if self.link == "log_softmax" else np.exp(logs)

    @property
    def _threshold_probability(self) -> float:
        return math.exp(min(self.threshold, 0)) if self.link == "log_softmax" else self.threshold

    @cached_property
    def boundary(self) -> float:
        """The threshold as a score; under a softmax, as the log of one class's odds."""
        if self.link == "identity" or self.kind != "threshold":
            return self.threshold
        return math.log(self._threshold_probability / (1 - self._threshold_probability))

    @cached_property
    def _label_array(self) -> NDArray[Any] | None:
        if self.labels is None:
            return None
        return np.array(self.labels, object if isinstance(self.labels[0], str) else np.int64)

    def _beyond_threshold(self, scores: Floats) -> Floats:
        return (log_odds(scores) if self.ignores_shifts else scores) - np.float32(self.boundary)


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
