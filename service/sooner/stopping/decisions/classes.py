"""The decisions of classifiers: the highest class, or the classes above a threshold."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.kernels.layers import Floats, Link
from sooner.kernels.verdict import Clearance
from sooner.stopping.decisions.values import Bars, Decision, ErrorName, Kind, Rule, Samples
from sooner.stopping.options import StopOptions
from sooner.stopping.scores import linked, log_odds, per_row

DEFAULT_THRESHOLD = 0.5


@dataclass(frozen=True, eq=False)
class Choice(Decision, ABC):
    logits: bool = False  # the graph gives logits, and ends before their softmax or sigmoid

    gains_from_calibration: ClassVar[bool] = True
    promise: ClassVar[str] = "at most 1 label in {} differs from float32's"

    @abstractmethod
    def choose(self, scores: Floats) -> NDArray[np.int64]:
        """The decisions as numbers."""

    def decide(self, scores: Floats) -> NDArray[Any]:
        choices = self.choose(scores)
        return choices if self._label_array is None else self._label_array[choices]

    def changed(self, rough: Floats, exact: Floats) -> NDArray[np.bool_]:
        early, right = self.choose(rough), self.choose(exact)
        return per_row(np.maximum, early != right) if early.shape == right.shape else np.ones(len(right), bool)

    @cached_property
    def _label_array(self) -> NDArray[Any] | None:
        if self.labels is None:
            return None
        return np.array(self.labels, object if isinstance(self.labels[0], str) else np.int64)


@dataclass(frozen=True, eq=False)
class Argmax(Choice):
    kind: ClassVar[Kind] = "argmax"
    clearance_test: ClassVar[Clearance] = Clearance.MARGIN

    @property
    def deciding_error(self) -> ErrorName:
        return "spread"

    @cached_property
    def probability_link(self) -> Link | None:
        if self.link == "identity":
            return "softmax" if self.logits else None
        return "softmax" if self.ignores_shifts else "sigmoid"

    def choose(self, scores: Floats) -> NDArray[np.int64]:
        classes: NDArray[np.int64] = scores.argmax(-1)
        return classes

    def gray_zone_values(self, scores: Floats) -> Floats:
        # The second class's chance against the first: its logit, or its logarithm, alone says nothing of the decision.
        return linked(scores, "softmax")[..., 1:]


@dataclass(frozen=True, eq=False)
class Threshold(Choice):
    threshold: float = DEFAULT_THRESHOLD  # after the link

    kind: ClassVar[Kind] = "threshold"
    clearance_test: ClassVar[Clearance] = Clearance.THRESHOLD

    def __post_init__(self) -> None:
        if self.link != "identity" and not 0 < self._threshold_probability < 1:
            span = "below 0" if self.link == "log_softmax" else "between 0 and 1"
            raise SoonerError(f"threshold: a {self.link} never reaches {self.threshold}; give one {span}", "bad_option")

    @cached_property
    def output_link(self) -> Link:
        if self.logits:
            return "identity"
        return "sigmoid" if self.link == "softmax" else self.link

    @property
    def probability_link(self) -> Link | None:
        return None if self.link == "identity" else "sigmoid"

    @cached_property
    def boundary(self) -> float:
        if self.link == "identity":
            return self.threshold
        return math.log(self._threshold_probability / (1 - self._threshold_probability))

    @property
    def cut_off(self) -> float:
        return self.threshold

    def judged(self, scores: Floats) -> Floats:
        # Under a softmax, a threshold is met by one class's odds against the rest, as under a sigmoid.
        return log_odds(scores) if self.ignores_shifts else scores

    def choose(self, scores: Floats) -> NDArray[np.int64]:
        """1 for each score above the threshold."""
        above = (self._beyond_threshold(scores) > 0).astype(np.int64)
        return above[..., 0] if above.shape[-1] == 1 else above

    def decide(self, scores: Floats) -> NDArray[Any]:
        return self.choose(scores) if scores.shape[-1] > 1 else super().decide(scores)

    def measure(self, rough: Floats, exact: Floats) -> dict[str, NDArray[Any]]:
        return {"threshold_gap": per_row(np.minimum, np.abs(self._beyond_threshold(rough)))}

    def sample_clearances(self, samples: Samples) -> NDArray[Any]:
        return samples["threshold_gap"]

    def with_threshold(self, threshold: float) -> "Threshold":
        return replace(self, threshold=threshold)

    @property
    def _threshold_probability(self) -> float:
        return math.exp(min(self.threshold, 0)) if self.link == "log_softmax" else self.threshold

    def _beyond_threshold(self, scores: Floats) -> Floats:
        return self.judged(scores) - np.float32(self.boundary)


@dataclass(frozen=True, eq=False)
class LabelsAboveThreshold(Threshold):
    """Decides for each row the list of the labels that pass the threshold."""

    decides_lists: ClassVar[bool] = True
    promise: ClassVar[str] = "at most 1 row in {} gets other labels than float32's"

    def decide(self, scores: Floats) -> NDArray[Any]:
        names = np.array(self.labels, object)
        return np.fromiter((names[row == 1].tolist() for row in self.choose(scores)), object, len(scores))


@dataclass(frozen=True, eq=False)
class TokenLabels(Argmax):
    """Decides for each row a list with a label for each token."""

    decides_lists: ClassVar[bool] = True
    promise: ClassVar[str] = "at most 1 text in {} has any label that differs from float32's"

    def rule(self, options: StopOptions, bars: Bars | None, classes: int | None) -> Rule:
        # A word's label then depends on its tokens' probabilities, which settled labels do not pin down.
        if options.aggregation in ("max", "average"):
            return Rule(self, bars)
        return super().rule(options, bars, classes)

    def decide(self, scores: Floats) -> NDArray[Any]:
        return np.fromiter(super().decide(scores).tolist(), object, len(scores))
