"""An embedding's decision: whether its direction is close enough to the float32 vector's."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.layers import Floats
from sooner.stopping.decisions.values import Decision
from sooner.stopping.options import StopOptions
from sooner.stopping.rules import Rule, Verdict
from sooner.stopping.samples import Bars, ErrorName, Samples


@dataclass(frozen=True, eq=False)
class Cosine(Decision):
    """Its scores are the embeddings, (rows, width). Without `min_cosine`, it is a model of bare values."""

    gains_from_calibration: ClassVar[bool] = True
    promise: ClassVar[str] = "at most 1 vector in {} is further from float32's than the `min_cosine` that was asked for"

    @property
    def options(self) -> frozenset[str]:
        return frozenset({"min_cosine"})

    @property
    def deciding_error(self) -> ErrorName:
        return "angle"

    @property
    def audited_errors(self) -> tuple[ErrorName, ...]:
        return "angle", "distance"

    def measure(self, rough: Floats, exact: Floats) -> dict[str, NDArray[Any]]:
        # A row that is not finite never stops early, so its error says nothing of those that do.
        return {"angle": np.where(np.isfinite(rough).all(axis=1), angles(rough, exact), 0)}

    def rule(self, options: StopOptions, bars: Bars | None, classes: int | None) -> Rule:
        plain = super().rule(options, bars, classes)
        if options.min_cosine is None or options.early_stop is False:
            return plain
        return CosineRule(plain, max_angle=math.acos(options.min_cosine))


class CosineRule(Rule):
    """An angle's bar is the same for every row, so all rows stop at the first resolution that is sharp enough."""

    def __init__(self, plain: Rule, max_angle: float) -> None:
        super().__init__(plain.decision, plain.bars, plain.tests)
        self.needs_bars = True
        self._sharp_enough = [bar.angle <= max_angle for bar in plain.bars or ()]

    def judge(self, scores: Floats, noise: Floats, resolution: int) -> Verdict:
        verdict = super().judge(scores, noise, resolution)
        if self.bars is None or self._sharp_enough[resolution - 1]:
            return verdict
        return verdict._replace(settled=np.zeros(len(scores), bool), settled_count=0)

    def settled_samples(self, samples: Samples) -> NDArray[np.bool_] | None:
        settled = super().settled_samples(samples)
        return None if settled is None else settled & np.array(self._sharp_enough)


def angles(rough: Floats, exact: Floats) -> NDArray[np.float64]:
    """Between each pair of rows, in radians. A vector of zeros is at a right angle to any other."""
    first, second = _unit(rough), _unit(exact)
    # Unlike the arccosine of a dot product, this is accurate for small angles.
    between = 2 * np.arctan2(np.linalg.norm(first - second, axis=1), np.linalg.norm(first + second, axis=1))
    return np.asarray(np.nan_to_num(between, nan=np.pi))


def _unit(vectors: Floats) -> NDArray[np.float64]:
    wide = vectors.astype(np.float64)
    return np.asarray(wide / np.linalg.norm(wide, axis=1, keepdims=True).clip(np.finfo(np.float64).tiny))
