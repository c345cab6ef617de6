"""A `Decision` says what a model's scores are used for. With a request's options and the error bars it gives a `Rule`,
which tests whether rows may stop. The base decision is that of a model with bare outputs: nothing is decided.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.kernels.layers import CODES, Floats, Link
from sooner.kernels.verdict import Clearance, Criteria, judge
from sooner.stopping.options import NO_OPTIONS, StopOptions
from sooner.stopping.scores import linked, margins, per_row

Kind = Literal["argmax", "threshold", "value"]
ErrorName = Literal["distance", "spread", "angle"]
Samples = NDArray[np.void]  # a record for each row that was computed at every resolution
_MAX_SCORE = np.float32(1e30)


class ErrorBar(NamedTuple):
    """One resolution's bounds on the errors of a row of usual noise or less."""

    distance: float  # the most that a score is off
    spread: float  # the most that a gap between two scores is off
    usual_noise: float
    angle: float = math.inf  # between an embedding and the exact one, in radians


Bars = tuple[ErrorBar, ...]  # of each early resolution


class Verdict(NamedTuple):
    settled: NDArray[np.bool_]  # (rows,)
    settled_count: int
    error_bars: Floats | None = None  # (rows,), in the output's units
    probability_errors: Floats | None = None  # (rows,)
    angles: NDArray[np.float64] | None = None  # (rows,): for embeddings, the bar of the angle to the exact one

    def only(self, passes: NDArray[np.bool_]) -> "Verdict":
        """The verdict if a row must pass one more test."""
        settled = self.settled & passes
        return self._replace(settled=settled, settled_count=int(np.count_nonzero(settled)))


@dataclass(frozen=True, eq=False)
class Decision:
    link: Link = "identity"  # from the scores to the graph's output
    labels: tuple[int | str, ...] | None = None

    kind: ClassVar[Kind] = "value"  # as `describe` and the setting `decision` name it
    # Whether usual requests stop early once there are error bars, so that a server should hurry to learn them.
    gains_from_calibration: ClassVar[bool] = False
    decides_lists: ClassVar[bool] = False  # each row's decision is a list of labels
    clearance_test: ClassVar[Clearance] = Clearance.NOTHING
    # What a calibration guarantees; the field is one over the risk.
    promise: ClassVar[str] = "at most 1 row in {} is further from float32's answer than its error bar"

    @property
    def options(self) -> frozenset[str]:
        """The request options that this decision reads, beyond those of every model."""
        return frozenset({"probability_tolerance"}) if self.probability_link else frozenset()

    @cached_property
    def ignores_shifts(self) -> bool:
        """Whether the outputs stay the same when all of a row's scores move together."""
        return self.link in ("softmax", "log_softmax")

    @property
    def output_error(self) -> ErrorName:
        """Which of a sample's errors moves the outputs."""
        return "spread" if self.ignores_shifts else "distance"

    @property
    def deciding_error(self) -> ErrorName:
        """Which of a sample's errors can change the decision."""
        return self.output_error

    @property
    def probability_error(self) -> ErrorName:
        """Which of a sample's errors moves the probabilities."""
        return "spread" if self.probability_link == "softmax" else self.output_error

    @property
    def audited_errors(self) -> tuple[ErrorName, ...]:
        return (self.deciding_error,)

    @cached_property
    def output_link(self) -> Link:
        """What carries a bound on `judged` scores into the units of the outputs."""
        return self.link

    @property
    def probability_link(self) -> Link | None:
        """What carries a bound on `judged` scores into probabilities, if the scores stand for any."""
        return None

    @property
    def boundary(self) -> float:
        """Where the decision turns, as a `judged` score."""
        return 0.0

    @property
    def cut_off(self) -> float | None:
        """Where the decision turns, in the output's units."""
        return None

    def judged(self, scores: Floats) -> Floats:
        """The scores in the form in which a rule tests them."""
        return scores

    def outputs(self, scores: Floats) -> Floats:
        return linked(scores, self.link)

    def probabilities(self, scores: Floats) -> Floats | None:
        return None if self.probability_link is None else linked(self.judged(scores), self.probability_link)

    def decide(self, scores: Floats) -> NDArray[Any] | None:
        return None

    def changed(self, rough: Floats, exact: Floats) -> NDArray[np.bool_]:
        """For each row, whether the rough scores decide otherwise than the exact ones."""
        return np.zeros(len(exact), bool)

    def measure(self, rough: Floats, exact: Floats) -> dict[str, NDArray[Any]]:
        """The fields of a sample that only this kind of decision fills."""
        return {}

    def sample_clearances(self, samples: Samples) -> Floats:
        """(rows, resolutions): the least error that would have changed each sample's decision."""
        return samples["margin"]

    def with_threshold(self, threshold: float) -> "Decision":
        fault = f"threshold suits a threshold model, and this one's decision is {self.kind}"
        raise SoonerError(f'{fault}; declare decision = "threshold" in its NAME.toml', "bad_option")

    def rule(self, options: StopOptions, bars: Bars | None, classes: int | None) -> "Rule":
        """`classes` is the length of the scores' last axis, where that is known before the model has run."""
        self.check(options, classes)
        if options.early_stop is False:
            return Rule(self, bars)
        has_own_test = (options.tolerance, options.gray_zone, options.margin) != (None, None, None)
        has_clearance = self.clearance_test != Clearance.NOTHING
        return Rule(self, bars, options, decides=has_clearance and (options.risk is not None or not has_own_test))

    def check(self, options: StopOptions, classes: int | None) -> None:
        """Refuse a `gray_zone` or a `margin` that these scores do not have."""
        if options.gray_zone is not None and self.kind == "value":
            remedy = 'declare decision = "threshold" in its NAME.toml, or give tolerance'
            raise SoonerError(f"gray_zone suits a classifier, and this model has bare outputs; {remedy}", "bad_option")
        if options.gray_zone is not None and self.kind == "argmax" and classes not in (None, 2):
            fault = f"gray_zone suits threshold and two-class models, and this one has {classes} classes"
            raise SoonerError(f"{fault}; give margin instead", "bad_option")
        if options.margin is not None and classes == 1 and self.link != "sigmoid":
            fault = "margin needs two outputs to compare, and this model has one"
            raise SoonerError(f"{fault}; give gray_zone or tolerance", "bad_option")

    def gray_zone_values(self, scores: Floats) -> Floats:
        """What the option `gray_zone` is compared with."""
        return self.outputs(scores)


class Rule:
    """A row stops when it passes every test that `tests` sets; with none set, it goes on."""

    is_joint: ClassVar[bool] = False  # it judges a request's rows together

    def __init__(
        self, decision: Decision, bars: Bars | None, tests: StopOptions = NO_OPTIONS, *, decides: bool = False
    ) -> None:
        """With `decides`, one more test is that no error within the bar could change the row's decision."""
        self.decision, self.bars, self.tests, self.decides = decision, bars, tests, decides
        self.needs_bars = decides or tests.tolerance is not None or tests.probability_tolerance is not None
        self._reads_outputs = tests.gray_zone is not None or tests.margin is not None
        self.can_stop = bars is not None if self.needs_bars else self._reads_outputs
        self._has_probabilities = decision.probability_link is not None
        self._criteria = [self._criteria_for(bar) for bar in bars or ()]

    def judge(self, scores: Floats, noise: Floats, resolution: int) -> Verdict:
        if self.bars is None:
            finite = per_row(np.minimum, np.isfinite(scores))
            verdict = Verdict(finite, int(np.count_nonzero(finite)))
        else:
            judged, (for_outputs, for_probabilities) = self.decision.judged(scores), self._criteria[resolution - 1]
            settled, error_bars, count = judge(for_outputs, judged, noise)
            verdict = Verdict(settled, count, error_bars, error_bars if self._has_probabilities else None)
            if for_probabilities is not None:
                close_enough, probability_errors, _ = judge(for_probabilities, judged, noise)
                verdict = Verdict(settled, count, error_bars, probability_errors).only(close_enough)
        if not self.can_stop:
            return verdict.only(np.zeros(len(scores), bool))
        return verdict.only(self._outputs_are_clear(scores)) if self._reads_outputs else verdict

    def settled_samples(self, samples: Samples) -> NDArray[np.bool_] | None:
        """(rows, resolutions): whether each sample would stop there if it got there. None where that is not known."""
        is_in_probabilities = self.decision.output_link in ("sigmoid", "softmax")
        if self.bars is None or self._reads_outputs or (self.tests.tolerance is not None and is_in_probabilities):
            return None
        clearances = self.decision.sample_clearances(samples)
        settled = np.full(clearances.shape, self.can_stop)
        for index, both in enumerate(self._criteria):
            scores, noise = clearances[:, [index]].clip(max=_MAX_SCORE), samples["noise"][:, index].copy()
            for criteria in filter(None, both):
                settled[:, index] &= judge(_for_clearances(criteria), scores, noise)[0]
        return settled

    @np.errstate(all="ignore")
    def _outputs_are_clear(self, scores: Floats) -> NDArray[np.bool_]:
        self.decision.check(self.tests, scores.shape[-1])
        clear = np.ones(len(scores), bool)
        if self.tests.gray_zone is not None:
            low, high = self.tests.gray_zone
            values = self.decision.gray_zone_values(scores)
            clear &= per_row(np.minimum, (values < low) | (values > high))
        if self.tests.margin is not None:
            outputs = self.decision.outputs(scores)
            gaps = per_row(np.minimum, np.abs(2 * outputs - 1)) if scores.shape[-1] == 1 else margins(outputs)
            clear &= gaps >= self.tests.margin
        return clear

    def _criteria_for(self, bar: ErrorBar) -> tuple[Criteria, Criteria | None]:
        """Of the outputs, and of the probabilities if there are any and the first test does not cover them."""
        decision, tests, link = self.decision, self.tests, self.decision.probability_link
        for_outputs = Criteria(
            link=CODES[decision.output_link],
            clearance=decision.clearance_test if self.decides else Clearance.NOTHING,
            boundary=decision.boundary,
            deciding_bound=getattr(bar, decision.deciding_error),
            output_bound=getattr(bar, decision.output_error),
            usual_noise=bar.usual_noise,
            tolerance=math.inf if tests.tolerance is None else tests.tolerance,
        )
        if link is None or (link == decision.output_link and tests.probability_tolerance is None):
            return for_outputs, None
        return for_outputs, for_outputs._replace(
            link=CODES[link],
            clearance=Clearance.NOTHING,
            output_bound=getattr(bar, decision.probability_error),
            tolerance=math.inf if tests.probability_tolerance is None else tests.probability_tolerance,
        )


def _for_clearances(criteria: Criteria) -> Criteria:
    """The same test for a row whose one score is its clearance.

    For probabilities it is an estimate: the clearance is the log odds only for two classes, or a threshold of 0.5.
    """
    link = CODES["sigmoid"] if criteria.link == CODES["softmax"] else criteria.link
    clearance = Clearance.NOTHING if criteria.clearance == Clearance.NOTHING else Clearance.THRESHOLD
    return criteria._replace(link=link, clearance=clearance, boundary=0.0)
