"""A request's options, turned into a test of which rows may stop."""

import math

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.kernels.layers import CODES, Floats
from sooner.kernels.verdict import Clearance, Criteria, judge
from sooner.stopping.calibration import ErrorBar, deciding_error
from sooner.stopping.decisions import Decision, log_odds, margins, per_row
from sooner.stopping.options import StopOptions


class Rule:
    """A row stops when it passes every test that is set; with none set, it goes on."""

    def __init__(
        self,
        decision: Decision,
        bars: tuple[ErrorBar, ...] | None,
        by_risk: bool = False,
        tolerance: float | None = None,
        gray_zone: tuple[float, float] | None = None,
        margin: float | None = None,
    ) -> None:
        self.decision, self.bars, self._gray_zone, self._margin = decision, bars, gray_zone, margin
        self.needs_bars = by_risk or tolerance is not None
        self._reads_outputs = gray_zone is not None or margin is not None
        self.by_risk_alone = by_risk and tolerance is None and not self._reads_outputs
        self.can_stop = bars is not None if self.needs_bars else self._reads_outputs
        # Under a softmax, a threshold is met by one class's odds against the rest, as under a sigmoid.
        self._by_odds = decision.kind == "threshold" and decision.ignores_shifts
        link = "sigmoid" if self._by_odds and decision.link == "softmax" else decision.link
        clearance = Clearance.MARGIN if decision.kind == "argmax" else Clearance.THRESHOLD
        self._criteria = [
            Criteria(
                link=CODES["identity" if decision.outputs_are_scores else link],
                clearance=clearance if by_risk else Clearance.NOTHING,
                boundary=decision.boundary,
                deciding_bound=getattr(bar, deciding_error(decision)),
                output_bound=bar.spread if decision.ignores_shifts else bar.distance,
                usual_noise=bar.usual_noise,
                tolerance=-1 if not self.can_stop else math.inf if tolerance is None else tolerance,
            )
            for bar in bars or ()
        ]

    def judge(self, scores: Floats, noise: Floats, resolution: int) -> tuple[NDArray[np.bool_], Floats | None, int]:
        """For each row, whether it stops and its error bar; and how many stop."""
        if self.bars is not None:
            verdict = judge(self._criteria[resolution - 1], log_odds(scores) if self._by_odds else scores, noise)
            if not self._reads_outputs:
                return verdict
            settled, error_bars = verdict[:2]
        elif self.can_stop:
            settled, error_bars = per_row(np.minimum, np.isfinite(scores)), None
        else:
            return np.zeros(len(scores), bool), None, 0
        with np.errstate(all="ignore"):
            if self._gray_zone is not None:
                probabilities = _probabilities(self.decision, scores)
                settled &= per_row(
                    np.minimum, (probabilities < self._gray_zone[0]) | (probabilities > self._gray_zone[1])
                )
            if self._margin is not None:
                settled &= _output_margins(self.decision, scores) >= self._margin
        return settled, error_bars, int(np.count_nonzero(settled))


def rule_for(options: StopOptions, decision: Decision, bars: tuple[ErrorBar, ...] | None, classes: int | None) -> Rule:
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


def _probabilities(decision: Decision, scores: Floats) -> Floats:
    _check_gray_zone(decision, scores.shape[-1])
    if decision.kind != "argmax":
        return decision.outputs(scores)
    # The second class's chance against the first: its logit, or its logarithm, alone says nothing of the decision.
    return Decision("argmax", "softmax").outputs(scores)[..., 1:]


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
