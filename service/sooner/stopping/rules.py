"""A request's options, turned into a test of which rows may stop."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.kernels.layers import Floats
from sooner.stopping.calibration import Bar, deciding_error
from sooner.stopping.decisions import Decision, margins, per_row
from sooner.stopping.options import StopOptions

# Two float32 probabilities can differ by this much when their scores do not differ at all.
_PROBABILITY_ROUNDING = 3e-7


class Verdict(NamedTuple):
    settled: NDArray[np.bool_]
    error_bars: Floats | None  # in the output's units


@dataclass(frozen=True, slots=True)
class Rule:
    """A row stops when it passes every test that is set; with none set, it goes on."""

    decision: Decision
    bars: tuple[Bar, ...] | None
    by_risk: bool = False
    tolerance: float | None = None
    gray_zone: tuple[float, float] | None = None
    margin: float | None = None

    @property
    def can_stop(self) -> bool:
        if self.by_risk or self.tolerance is not None:
            return self.bars is not None
        return self.gray_zone is not None or self.margin is not None

    def judge(self, scores: Floats, noise: Floats, resolution: int) -> Verdict:
        with np.errstate(all="ignore"):
            settled = per_row(np.minimum, np.isfinite(scores)) & self.can_stop
            error_bars = None
            if self.bars is not None:
                bar = self.bars[resolution - 1]
                growth = np.maximum(noise / np.float32(bar.usual_noise), 1)
                error_bars = _error_bars(self.decision, scores, bar, growth)
                if self.by_risk:
                    settled &= self.decision.clearance(scores) > growth * getattr(bar, deciding_error(self.decision))
                if self.tolerance is not None:
                    settled &= error_bars <= self.tolerance
            if self.gray_zone is not None:
                chances = _chances(self.decision, scores)
                settled &= per_row(np.minimum, (chances < self.gray_zone[0]) | (chances > self.gray_zone[1]))
            if self.margin is not None:
                settled &= _output_margins(self.decision, scores) >= self.margin
        return Verdict(settled, error_bars)


def rule_for(options: StopOptions, decision: Decision, bars: tuple[Bar, ...] | None, classes: int | None) -> Rule:
    """`classes` is the length of the scores' last axis, where that is known before the model has run."""
    if options.gray_zone is not None:
        _check_gray_zone(decision, classes)
    if options.margin is not None:
        _check_margin(decision, classes)
    if options.early_stop is False:
        return Rule(decision, bars)
    own_tests = (options.tolerance, options.gray_zone, options.margin)
    by_risk = decision.kind != "value" and (options.risk is not None or own_tests == (None, None, None))
    return Rule(decision, bars, by_risk, *own_tests)


def _error_bars(decision: Decision, scores: Floats, bar: Bar, growth: Floats) -> Floats:
    """The furthest that an output can move while the scores stay within their bound."""
    bound: Floats = growth * (bar.spread if decision.ignores_shifts else bar.distance)
    if decision.link in ("identity", "log_softmax"):
        return bound
    # A probability's log odds move by the bound at most. Up to a peak, that is worth more the further it is from 0 and 1.
    outputs = decision.outputs(scores).astype(np.float64)
    doubt = per_row(np.maximum, np.minimum(outputs, 1 - outputs))
    if decision.link == "sigmoid":
        log_odds = -per_row(np.minimum, np.abs(scores))
    else:
        log_odds = np.log(doubt) - np.log1p(-doubt)
    log_odds = np.minimum(log_odds, -bound / 2)
    moved = 1 / (1 + np.exp(-log_odds - bound)) - 1 / (1 + np.exp(-log_odds))
    return np.asarray(np.fmin(moved + _PROBABILITY_ROUNDING, 1), np.float32)


def _chances(decision: Decision, scores: Floats) -> Floats:
    _check_gray_zone(decision, scores.shape[-1])
    outputs = decision.outputs(scores)
    return outputs[..., 1:] if decision.kind == "argmax" else outputs


def _output_margins(decision: Decision, scores: Floats) -> Floats:
    _check_margin(decision, scores.shape[-1])
    outputs = decision.outputs(scores)
    return per_row(np.minimum, np.abs(2 * outputs - 1)) if scores.shape[-1] == 1 else margins(outputs)


def _check_gray_zone(decision: Decision, classes: int | None) -> None:
    if decision.kind == "value":
        remedy = 'declare decision = "threshold" in its NAME.toml, or give tolerance'
        raise SoonerError(f"gray_zone suits a classifier, and this model has bare outputs; {remedy}", "bad_option")
    if decision.kind == "argmax" and classes not in (None, 2):
        fault = f"gray_zone suits threshold and two-class models, and this one has {classes} classes"
        raise SoonerError(f"{fault}; give margin instead", "bad_option")


def _check_margin(decision: Decision, classes: int | None) -> None:
    if classes == 1 and decision.link != "sigmoid":
        raise SoonerError(
            "margin needs two outputs to compare, and this model has one; give gray_zone or tolerance", "bad_option"
        )
