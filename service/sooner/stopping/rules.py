"""A request's options, turned into a test of which rows may stop."""

import math
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.layers import CODES, Floats, Link
from sooner.kernels.verdict import Clearance, Criteria, judge
from sooner.stopping.samples import Bars, ErrorBar, ErrorName, Samples, bounds_for
from sooner.stopping.scores import per_row, probability_bar

if TYPE_CHECKING:
    from sooner.stopping.decisions.values import Decision


class Tests(NamedTuple):
    """A row stops when it passes every test that is set; with none set, it goes on."""

    decision: bool = False  # no error within the bar could change it
    tolerance: float | None = None
    probability_tolerance: float | None = None
    gray_zone: tuple[float, float] | None = None
    margin: float | None = None


class Verdict(NamedTuple):
    settled: NDArray[np.bool_]  # (rows,)
    settled_count: int
    error_bars: Floats | None = None  # (rows,), in the output's units
    probability_errors: Floats | None = None  # (rows,)


class Rule:
    """Judges each row by itself. A rule that is `joint` also looks at all of a request's rows together."""

    joint: ClassVar[bool] = False

    def __init__(self, decision: "Decision", bars: Bars | None, tests: Tests) -> None:
        self.decision, self.bars, self.tests = decision, bars, tests
        self.needs_bars = tests.decision or tests.tolerance is not None or tests.probability_tolerance is not None
        self._reads_outputs = tests.gray_zone is not None or tests.margin is not None
        self._output_criteria = [self._criteria_for_outputs(bar) for bar in bars or ()]
        self._probability_criteria = [self._criteria_for_probabilities(bar) for bar in bars or ()]

    @property
    def can_stop(self) -> bool:
        return self.bars is not None if self.needs_bars else self._reads_outputs

    def judge(self, scores: Floats, noise: Floats, resolution: int) -> Verdict:
        if not self.can_stop:
            return self._by_bars(scores, noise, resolution)._replace(
                settled=np.zeros(len(scores), bool), settled_count=0
            )
        verdict = self._by_bars(scores, noise, resolution)
        if not self._reads_outputs:
            return verdict
        settled = verdict.settled & self._outputs_are_clear(scores)
        return verdict._replace(settled=settled, settled_count=int(np.count_nonzero(settled)))

    def rows_in_doubt(self, scores: Floats, error_bars: Floats) -> NDArray[np.intp]:
        """For a joint rule: the rows that must be sharper, given every row's latest scores. An exact row's bar is 0."""
        raise NotImplementedError

    def rows_to_make_exact(self, scores: Floats, error_bars: Floats) -> NDArray[np.intp]:
        """Those of `rows_in_doubt` to take first, since their exact scores may settle others."""
        return self.rows_in_doubt(scores, error_bars)

    def settled_samples(self, samples: Samples) -> NDArray[np.bool_] | None:
        """(rows, resolutions): whether each sample would stop there if it got there. None where that is not known."""
        tests, bars = self.tests, self.bars
        in_probabilities = self.decision.output_link in ("sigmoid", "softmax")
        if bars is None or self._reads_outputs or (tests.tolerance is not None and in_probabilities):
            return None
        settled = np.full((len(samples), len(bars)), self.can_stop)
        if tests.tolerance is not None:
            settled &= bounds_for(samples, bars, self.decision.output_error) <= tests.tolerance
        if (clearances := self.decision.sample_clearances(samples)) is not None:
            bounds = bounds_for(samples, bars, self.decision.deciding_error)
            if tests.decision:
                settled &= clearances > bounds
            if tests.probability_tolerance is not None:
                # An estimate: the clearance is the log odds only for two classes, or a threshold of 0.5.
                settled &= probability_bar(clearances, bounds) <= tests.probability_tolerance
        return settled

    def _by_bars(self, scores: Floats, noise: Floats, resolution: int) -> Verdict:
        if self.bars is None:
            finite = per_row(np.minimum, np.isfinite(scores))
            return Verdict(finite, int(np.count_nonzero(finite)))
        scores = self.decision.judged(scores)
        settled, error_bars, count = judge(self._output_criteria[resolution - 1], scores, noise)
        criteria = self._probability_criteria[resolution - 1]
        if criteria is None:
            return Verdict(settled, count, error_bars, error_bars if self.decision.probability_link else None)
        close_enough, probability_errors, _ = judge(criteria, scores, noise)
        settled &= close_enough
        return Verdict(settled, int(np.count_nonzero(settled)), error_bars, probability_errors)

    @np.errstate(all="ignore")
    def _outputs_are_clear(self, scores: Floats) -> NDArray[np.bool_]:
        clear = np.ones(len(scores), bool)
        if self.tests.gray_zone is not None:
            low, high = self.tests.gray_zone
            values = self.decision.gray_zone_values(scores)
            clear &= per_row(np.minimum, (values < low) | (values > high))
        if self.tests.margin is not None:
            clear &= self.decision.output_margins(scores) >= self.tests.margin
        return clear

    def _criteria_for_outputs(self, bar: ErrorBar) -> Criteria:
        decision, tests = self.decision, self.tests
        clearance = decision.clearance_test if tests.decision else Clearance.NOTHING
        return self._criteria(bar, decision.output_link, decision.output_error, clearance, tests.tolerance)

    def _criteria_for_probabilities(self, bar: ErrorBar) -> Criteria | None:
        """None if there are no probabilities, or if the test of the outputs gives all that is needed of them."""
        decision, tolerance = self.decision, self.tests.probability_tolerance
        link = decision.probability_link
        if link is None or (link == decision.output_link and tolerance is None):
            return None
        return self._criteria(bar, link, decision.probability_error, Clearance.NOTHING, tolerance)

    def _criteria(
        self, bar: ErrorBar, link: Link, error: ErrorName, clearance: Clearance, tolerance: float | None
    ) -> Criteria:
        return Criteria(
            link=CODES[link],
            clearance=clearance,
            boundary=self.decision.boundary,
            deciding_bound=getattr(bar, self.decision.deciding_error),
            output_bound=getattr(bar, error),
            usual_noise=bar.usual_noise,
            tolerance=math.inf if tolerance is None else tolerance,
        )
