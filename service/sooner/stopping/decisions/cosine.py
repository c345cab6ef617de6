"""An embedding's decision: whether its direction is close enough to the float32 vector's."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sooner.errors import SoonerError
from sooner.kernels.layers import Floats
from sooner.stopping.decisions.values import Bars, Decision, ErrorName, Rule, Samples, Verdict
from sooner.stopping.options import NO_OPTIONS, StopOptions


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
        if options.dimensions and classes and options.dimensions > classes:
            fault = f"dimensions: this model's vectors have {classes}, not {options.dimensions}"
            raise SoonerError(f"{fault}; give at most {classes}, or leave it out", "bad_option")
        self.check(options, classes)
        return CosineRule(self, bars, options, width=classes)


class CosineRule(Rule):
    """A vector stops at the first resolution whose bar on the angle is narrow enough."""

    def __init__(self, decision: Cosine, bars: Bars | None, options: StopOptions, width: int | None) -> None:
        super().__init__(decision, bars, NO_OPTIONS if options.early_stop is False else options)
        self._dimensions, self._width = options.dimensions, width
        self._max_angle = math.inf
        if self.tests.min_cosine is not None:
            self._max_angle = math.acos(self.tests.min_cosine)
            self.needs_bars, self.can_stop = True, self.bars is not None

    def judge(self, scores: Floats, noise: Floats, resolution: int) -> Verdict:
        verdict = super().judge(scores, noise, resolution)
        if self.bars is None:
            return verdict
        angle = self.bars[resolution - 1].angle
        if self._dimensions:
            bars = _after_cut(angle, np.linalg.norm(_unit(scores)[:, : self._dimensions], axis=1))
        else:
            bars = np.array([angle] * len(scores))
        verdict = Verdict(*verdict[:-1], angles=bars)
        return verdict.only(bars <= self._max_angle) if self._dimensions or angle > self._max_angle else verdict

    def settled_samples(self, samples: Samples) -> NDArray[np.bool_] | None:
        if (settled := super().settled_samples(samples)) is None:
            return None
        bars = np.array([bar.angle for bar in self.bars or ()])
        if self._dimensions and self._width:  # an estimate: the values are of much the same size
            bars = _after_cut(bars, math.sqrt(self._dimensions / self._width))
        return np.asarray(settled & (bars <= self._max_angle))


def least_cosine(angles: NDArray[np.float64] | None, *, exact: bool) -> float | None:
    """That of a whole event, from its rows' bars on the angle."""
    if exact:
        return 1.0
    return None if angles is None or (widest := max(angles.tolist())) > math.pi else math.cos(widest)


@np.errstate(all="ignore")
def _after_cut(angle: ArrayLike, kept_length: ArrayLike) -> NDArray[np.float64]:
    """The bar on the angle once a vector of length 1 is cut to a part with `kept_length`.

    The vector is within sin(angle) of the exact direction. At worst, all of that error lies in the part that is kept.
    """
    sine = np.sin(np.minimum(angle, math.pi / 2)) / kept_length
    return np.where(sine < 1, np.arcsin(sine), np.maximum(angle, math.pi))


def angles(rough: Floats, exact: Floats) -> NDArray[np.float64]:
    """Between each pair of rows, in radians. A vector of zeros is at a right angle to any other."""
    first, second = _unit(rough), _unit(exact)
    # Unlike the arccosine of a dot product, this is accurate for small angles.
    between = 2 * np.arctan2(np.linalg.norm(first - second, axis=1), np.linalg.norm(first + second, axis=1))
    return np.asarray(np.nan_to_num(between, nan=np.pi))


def _unit(vectors: Floats) -> NDArray[np.float64]:
    wide = vectors.astype(np.float64)
    return np.asarray(wide / np.linalg.norm(wide, axis=1, keepdims=True).clip(np.finfo(np.float64).tiny))
