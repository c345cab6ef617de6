"""The base of all decisions, which is also that of a model with bare outputs: nothing is decided."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.kernels.layers import Floats, Link
from sooner.kernels.verdict import Clearance
from sooner.stopping.options import StopOptions
from sooner.stopping.rules import Rule, Tests
from sooner.stopping.samples import Bars, ErrorName, Samples
from sooner.stopping.scores import linked, margins, per_row

Kind = Literal["argmax", "threshold", "value"]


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
        return None

    def decide(self, scores: Floats) -> NDArray[Any] | None:
        return None

    def changed(self, rough: Floats, exact: Floats) -> NDArray[np.bool_]:
        """For each row, whether the rough scores decide otherwise than the exact ones."""
        return np.zeros(len(exact), bool)

    def measure(self, rough: Floats, exact: Floats) -> dict[str, NDArray[Any]]:
        """The fields of a sample that only this kind of decision fills."""
        return {}

    def sample_clearances(self, samples: Samples) -> NDArray[Any] | None:
        """(rows, resolutions): the least error that would have changed each sample's decision."""
        return None

    def with_threshold(self, threshold: float) -> "Decision":
        fault = f"threshold suits a threshold model, and this one's decision is {self.kind}"
        raise SoonerError(f'{fault}; declare decision = "threshold" in its NAME.toml', "bad_option")

    def rule(self, options: StopOptions, bars: Bars | None, classes: int | None) -> Rule:
        """`classes` is the length of the scores' last axis, where that is known before the model has run."""
        if options.gray_zone is not None:
            self.check_gray_zone(classes)
        if options.margin is not None:
            self._check_margin(classes)
        if options.early_stop is False:
            return Rule(self, bars, Tests())
        has_own_test = (options.tolerance, options.gray_zone, options.margin) != (None, None, None)
        has_clearance = self.clearance_test != Clearance.NOTHING
        tests = Tests(
            decision=has_clearance and (options.risk is not None or not has_own_test),
            tolerance=options.tolerance,
            probability_tolerance=options.probability_tolerance,
            gray_zone=options.gray_zone,
            margin=options.margin,
        )
        return Rule(self, bars, tests)

    def gray_zone_values(self, scores: Floats) -> Floats:
        """What the option `gray_zone` is compared with."""
        self.check_gray_zone(scores.shape[-1])
        return self.outputs(scores)

    def output_margins(self, scores: Floats) -> Floats:
        """What the option `margin` is compared with."""
        self._check_margin(scores.shape[-1])
        outputs = self.outputs(scores)
        return per_row(np.minimum, np.abs(2 * outputs - 1)) if scores.shape[-1] == 1 else margins(outputs)

    def check_gray_zone(self, classes: int | None) -> None:
        remedy = 'declare decision = "threshold" in its NAME.toml, or give tolerance'
        raise SoonerError(f"gray_zone suits a classifier, and this model has bare outputs; {remedy}", "bad_option")

    def _check_margin(self, classes: int | None) -> None:
        if classes == 1 and self.link != "sigmoid":
            fault = "margin needs two outputs to compare, and this model has one"
            raise SoonerError(f"{fault}; give gray_zone or tolerance", "bad_option")
