"""From a request's options and the model's defaults to its plan: the resolutions to compute, and when to stop."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.runtime.program import Program
from sooner.runtime.signature import Signature, Tensors
from sooner.stopping.calibration import Calibration
from sooner.stopping.decisions import Decision
from sooner.stopping.learner import Learner
from sooner.stopping.options import NO_OPTIONS, StopOptions
from sooner.stopping.rules import Rule, rule_for
from sooner.stopping.skipping import cheapest_selection, faster_resolutions

# The fixed cost of one resolution, as the bytes of weights that could be read in that time.
_CALL_BYTES = 200_000
_STOP_OPTIONS = frozenset({"early_stop", "gray_zone", "margin", "risk", "tolerance"})


class ResolutionPlan(NamedTuple):
    rule: Rule
    resolutions: tuple[int, ...]
    deadline_ms: float | None
    traced: bool  # every row reaches every resolution, and the learner gets them
    # The rows that the learner wants. Unless `traced`, their other resolutions are computed after the answer.
    sampled: Literal["none", "some", "all"] = "none"


class Policy:
    def __init__(self, program: Program, decision: Decision, learner: Learner, defaults: dict[str, Any]) -> None:
        self._program, self._decision, self._learner, self._defaults = program, decision, learner, defaults
        self.classes = _classes(program)
        self._cached: dict[tuple[StopOptions, bool] | bool, ResolutionPlan] = {}
        self._cached_for = learner.calibration
        if decision.kind == "argmax" and self.classes == 1:
            raise SoonerError(
                'decision: argmax needs several outputs, and this model has one; use "threshold"', "bad_option"
            )
        self.plan(NO_OPTIONS, last_only=False)

    def plan(self, options: StopOptions, *, last_only: bool) -> ResolutionPlan:
        """With `last_only`, nobody sees the earlier events, so a resolution is computed only if it pays."""
        calibration = self._learner.calibration
        if calibration is not self._cached_for or len(self._cached) > 256:
            self._cached, self._cached_for = {}, calibration
        known, key = self._cached, last_only if options is NO_OPTIONS else (options, last_only)
        if (plan := known.get(key)) is None:
            plan = known[key] = self._plan_resolutions(self._with_defaults(options), calibration, last_only)
        return plan

    def plan_for(
        self, signature: Signature, inputs: Tensors, options: StopOptions, *, last_only: bool
    ) -> ResolutionPlan:
        """`plan`, but for inputs that the planes or the calibration do not cover."""
        if signature.overridden(inputs):  # the error bars were measured with the defaults
            plan = self._plan_resolutions(self._with_defaults(options), None, last_only)
        else:
            plan = self.plan(options, last_only=last_only)
        if not signature.finite(inputs):
            return plan._replace(resolutions=(self._program.resolutions,), traced=False)
        if plan.traced and signature.samples_in(inputs) is not inputs:
            return plan._replace(traced=False)
        return plan

    def full_plan(self) -> ResolutionPlan:
        return ResolutionPlan(
            Rule(self._decision, None), tuple(range(1, self._program.resolutions + 1)), None, traced=True
        )

    def _with_defaults(self, options: StopOptions) -> StopOptions:
        given = options.model_dump(include=set(StopOptions.model_fields), exclude_none=True)
        # A request that says when to stop replaces what the model's settings say on that.
        own_test = any(name in given and given[name] is not True for name in _STOP_OPTIONS)
        defaults = {name: value for name, value in self._defaults.items() if not (own_test and name in _STOP_OPTIONS)}
        return StopOptions.model_construct(**defaults | given)

    def _plan_resolutions(
        self, options: StopOptions, calibration: Calibration | None, last_only: bool
    ) -> ResolutionPlan:
        exact, decision, risk = self._program.resolutions, self._decision, options.risk or self._learner.risk
        if options.threshold is not None:
            if decision.kind != "threshold":
                fault = f"threshold suits a threshold model, and this one's decision is {decision.kind}"
                raise SoonerError(f'{fault}; declare decision = "threshold" in its NAME.toml', "bad_option")
            decision = replace(decision, threshold=options.threshold)
        rule = rule_for(options, decision, calibration.bars(risk) if calibration and exact > 1 else None, self.classes)
        last = min(exact, options.max_resolution or exact)

        may_skip = last_only and options.deadline_ms is None and last == exact
        would_use_bars = not may_skip or rule.needs_bars
        learns = self._learner.learns and options.learn is not False and calibration is not None
        lacks_bars = last == exact and would_use_bars and not rule.can_stop and self._learner.wants_every_row(risk)
        wants_all = lacks_bars or (decision.kind != "value" and self._learner.wants_every_row(self._learner.risk))
        traced, early = learns and lacks_bars and not may_skip, tuple(range(1, last))
        if may_skip and not rule.can_stop:
            early = ()
        elif last_only and last == exact and not traced:
            known = may_skip and rule.by_risk_alone
            settled = calibration.settled(decision, risk) if calibration and known else None
            early = self._early_that_pay(calibration, settled)
        elif last_only and not self._program.traits.incremental and not (rule.can_stop or options.deadline_ms):
            early = ()
        sampled: Literal["none", "some", "all"] = "none" if not learns else "all" if wants_all else "some"
        return ResolutionPlan(rule, (*early, last), options.deadline_ms, traced, sampled)

    def _early_that_pay(self, calibration: Calibration | None, settled: NDArray[np.bool_] | None) -> tuple[int, ...]:
        """The costs are stored, never measured here, so that the same request gets the same answer on every run."""
        program, seconds = self._program, calibration and calibration.seconds
        if settled is not None:
            costs = seconds or [size + _CALL_BYTES for size in program.bytes_read]
            return cheapest_selection(settled, costs, program.traits.incremental).early
        if seconds and not program.traits.incremental:
            return faster_resolutions(seconds)
        return tuple(range(1, program.resolutions))


def _classes(program: Program) -> int | None:
    head = program.signature.head
    specs = [spec for spec in program.signature.outputs if (spec.name,) == head.outputs and not spec.any_rank]
    if head.labels is not None:
        return 1 if head.decision == "threshold" else len(head.labels)
    if not specs or not (shape := specs[0].shape):
        return None
    last = 1 if len(shape) == 1 and program.signature.independent_rows else shape[-1]
    # The output of an ArgMax has lost the axis of the classes.
    return None if head.decision == "argmax" and (last == 1 or not specs[0].dtype.startswith("float")) else last
