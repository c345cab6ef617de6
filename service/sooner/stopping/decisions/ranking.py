"""Rankings: the gray zone across rows. Only the rows whose places are in doubt go on.

Bars on single scores are enough: the order is float32's whenever each score is within its bar.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.kernels.layers import Floats
from sooner.stopping.decisions.values import Bars, Decision, Rule, Samples, Verdict
from sooner.stopping.options import StopOptions
from sooner.stopping.scores import probability_bar

_Mask = NDArray[np.bool_]

# About so many rows go on: the first of these for each logit of the bar, times the places to the power of the second.
# Fitted to two rerankers' best 20 passages, where a bar of 0.14 and 3, 5 and 10 places leave 1, 3 and 10 in doubt.
_IN_DOUBT_FOR_A_LOGIT, _GROWTH_WITH_PLACES = 2.1, 1.6


@dataclass(frozen=True, eq=False)
class Ranking(Decision):
    """The rows come in groups, such as one query's documents, and each group is ranked by one of the scores."""

    group_size: int = 0  # 0: the rows are not ranked, and their scores are bare values
    places: int = 0  # how many of a group's best must be in float32's order
    shown: int = 0  # how many of a group's best the caller gets
    column: int = 0  # of the scores

    gains_from_calibration: ClassVar[bool] = True
    promise: ClassVar[str] = (
        "at most 1 score in {} is further from float32's than its error bar, and only such a score can change a ranking"
    )

    def rule(self, options: StopOptions, bars: Bars | None, classes: int | None) -> Rule:
        if not self.group_size:
            return super().rule(options, bars, classes)
        if options.gray_zone is not None or options.margin is not None:
            fault = "gray_zone and margin judge one row, and a ranking compares rows"
            raise SoonerError(f"{fault}; give risk, tolerance or probability_tolerance", "bad_option")
        if options.early_stop is False or bars is None:
            return Rule(self, bars, decides=options.early_stop is not False)
        return RankingRule(self, bars, options, decides=True)

    def grouped(self, scores: Floats) -> Floats:
        """(groups, group size): the scores to rank by."""
        return scores[:, self.column].reshape(-1, self.group_size)

    def probability_errors(self, scores: Floats, bars: Floats) -> NDArray[Any]:
        """For `grouped` scores and their bars: the error bar of each sigmoid that the caller gets."""
        is_shown = np.argsort(best_first(scores), axis=1) < self.shown
        return np.where(is_shown, probability_bar(scores, bars), 0)

    def too_rough(self, scores: Floats, bars: Floats, tolerance: float) -> _Mask:
        """The rows to refine so that the probabilities come within the tolerance."""
        return np.asarray(self.probability_errors(scores, bars) > tolerance)


@dataclass(frozen=True, eq=False)
class SoftmaxRanking(Ranking):
    """A group's probabilities are the softmax of its scores."""

    @np.errstate(all="ignore")
    def probability_errors(self, scores: Floats, bars: Floats) -> NDArray[Any]:
        now = _against_the_others(scores, scores)
        highest = _against_the_others(scores + bars, scores - bars)
        lowest = _against_the_others(scores - bars, scores + bars)
        errors = np.nan_to_num(np.maximum(highest - now, now - lowest), nan=1)
        return np.where(bars.any(axis=1, keepdims=True), errors, 0)

    @np.errstate(all="ignore")
    def too_rough(self, scores: Floats, bars: Floats, tolerance: float) -> _Mask:
        # Each row's score moves all of its group's probabilities, so those go on that can move them most.
        is_too_rough = self.probability_errors(scores, bars).max(axis=1, keepdims=True) > tolerance
        influence = np.nan_to_num(_against_the_others(scores + bars, scores) * bars, nan=np.inf)
        return np.asarray(is_too_rough & (influence >= influence.max(axis=1, keepdims=True) / 4))


class RankingRule(Rule):
    """It looks at all of a request's rows together."""

    decision: Ranking
    is_joint = True

    def judge(self, scores: Floats, noise: Floats, resolution: int) -> Verdict:
        """No row goes on for its own sake; `rows_in_doubt` says which do."""
        error_bars = super().judge(scores, noise, resolution).error_bars
        return Verdict(np.ones(len(scores), bool), len(scores), error_bars)

    def rows_in_doubt(self, scores: Floats, error_bars: Floats) -> NDArray[np.intp]:
        """The rows that must be sharper, given every row's latest scores. An exact row's bar is 0."""
        values, bars = self._grouped(scores, error_bars)
        overlapping = _overlaps(values, bars, bars, self.decision.places) > 0
        return np.flatnonzero((overlapping | self._too_rough(values, bars)) & (bars > 0))

    def rows_to_refine_first(self, scores: Floats, error_bars: Floats) -> NDArray[np.intp]:
        """Those of `rows_in_doubt` whose sharper scores may settle others."""
        values, bars = self._grouped(scores, error_bars)
        places, is_rough = self.decision.places, bars > 0
        # A row whose bar holds a rival's very score will hardly be settled by refining that rival.
        holds_a_rival = _overlaps(values, bars, np.zeros_like(bars), places) > 0
        first = (holds_a_rival | self._too_rough(values, bars)) & is_rough
        # In a group with no such row, one sharper score may settle its neighbours.
        overlaps = _overlaps(values, bars, bars, places) * is_rough
        groups = np.flatnonzero(~first.any(axis=1) & overlaps.any(axis=1))
        first[groups, overlaps[groups].argmax(axis=1)] = True
        return np.flatnonzero(first)

    def settled_samples(self, samples: Samples) -> _Mask | None:
        """An estimate, since samples are single rows."""
        assert self.bars is not None
        size, places = self.decision.group_size, self.decision.places
        in_doubt = _IN_DOUBT_FOR_A_LOGIT * places**_GROWTH_WITH_PLACES if size > 1 else 0
        shares = np.array([in_doubt / size * bar.distance for bar in self.bars])
        settled = super().settled_samples(samples)
        return None if settled is None else settled & (np.linspace(0, 1, len(samples))[:, np.newaxis] >= shares)

    def _grouped(self, scores: Floats, error_bars: Floats) -> tuple[Floats, Floats]:
        return self.decision.grouped(scores), error_bars.reshape(-1, self.decision.group_size)

    def _too_rough(self, values: Floats, bars: Floats) -> _Mask:
        too_rough = ~np.isfinite(bars)
        if self.tests.tolerance is not None:
            too_rough |= bars > self.tests.tolerance
        if self.tests.probability_tolerance is not None:
            too_rough |= self.decision.too_rough(values, bars, self.tests.probability_tolerance)
        return too_rough


def best_first(scores: Floats) -> NDArray[np.intp]:
    """Along the last axis. Equal scores go to the lower index, and NaN comes last."""
    return np.argsort(-scores, kind="stable")


@np.errstate(invalid="ignore")
def _overlaps(scores: Floats, own_bars: Floats, rivals_bars: Floats, places: int) -> NDArray[np.int64]:
    """For each row, on how many sides (0, 1 or 2) its bar meets a rival's, where their order matters.

    The order of two rows matters if the higher one has one of the first `places`.
    """
    order = best_first(scores)
    ranked, own, rivals = (np.take_along_axis(each, order, axis=1) for each in (scores, own_bars, rivals_bars))
    has_a_place = np.arange(scores.shape[1]) < places
    highest_from_here = np.fmax.accumulate((ranked + rivals)[:, ::-1], axis=1)[:, ::-1]
    lowest_up_to_here = np.fmin.accumulate(np.where(has_a_place, ranked - rivals, np.inf), axis=1)
    sides = np.zeros(scores.shape, np.int64)
    sides[:, :-1] += has_a_place[:-1] & ((ranked - own)[:, :-1] <= highest_from_here[:, 1:])
    sides[:, 1:] += (ranked + own)[:, 1:] >= lowest_up_to_here[:, :-1]
    return np.take_along_axis(sides, np.argsort(order, axis=1), axis=1)


def _against_the_others(own: Floats, others: Floats) -> NDArray[np.float64]:
    """Each row's softmax probability, if it has its `own` score and the rest of its group have the `others`."""
    top = np.maximum(own, others).max(axis=1, keepdims=True).astype(np.float64)
    weight, weights = np.exp(own - top), np.exp(others - top)
    rest = (weights.sum(axis=1, keepdims=True) - weights).clip(0)
    return np.asarray(weight / (weight + rest))
