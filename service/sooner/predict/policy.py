"""From a request's options and the model's defaults to its plan: the resolutions to compute, and when to stop."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.runtime.program import Program, Step
from sooner.runtime.signature import Tensors, shared_rows
from sooner.stopping.calibration import Calibration
from sooner.stopping.decisions.values import Decision
from sooner.stopping.learner import Learner
from sooner.stopping.options import NO_OPTIONS, OPTIONS_OF_EVERY_MODEL, StopOptions
from sooner.stopping.rules import Rule, Tests
from sooner.stopping.samples import Samples, measure
from sooner.stopping.skipping import (
    ResolutionSelection,
    cheapest_selection,
    faster_resolutions,
    length_class,
    settled_at_length,
)
from sooner.tasks.task import Question, Task

# The fixed cost of one resolution, as the bytes of weights that could be read in that time.
_CALL_BYTES = 200_000
_STOP_OPTIONS = frozenset({"early_stop", "gray_zone", "margin", "risk", "tolerance"})
_MAX_CACHED = 256


class ResolutionPlan(NamedTuple):
    rule: Rule
    resolutions: tuple[int, ...]
    deadline_ms: float | None = None
    traced: bool = False  # every row reaches every resolution, and the learner gets them
    # The rows that the learner wants. Unless `traced`, their other resolutions are computed after the answer.
    sampled: Literal["none", "some", "all"] = "none"
    # If rows of different lengths have different plans: for each resolution, the rows that skip it.
    skipping: Mapping[int, NDArray[np.bool_]] | None = None


class Policy:
    """Plans the requests of one task on one set of planes, and passes the learner what it wants of their rows."""

    def __init__(self, task: Task, graph: Program, learner: Learner, defaults: dict[str, Any]) -> None:
        self.task, self.program, self.learner = task, task.program_on(graph), learner
        self.signature = task.signature_of(self.program)
        self.classes = _classes(self.program)
        if task.decision.kind == "argmax" and self.classes == 1:
            fault = "decision: argmax needs several outputs, and this model has one"
            raise SoonerError(f'{fault}; use "threshold"', "bad_option")
        self._defaults = defaults
        self._default_options = self._with_defaults(NO_OPTIONS)
        self._options: dict[StopOptions, StopOptions] = {}
        self._plans: dict[Hashable, ResolutionPlan] = {}
        self._plans_are_for = learner.calibration
        self.plan(task.decision, self._default_options, last_only=False)  # a default that cannot work is refused now

    def options_for(self, given: StopOptions) -> StopOptions:
        """A request's options, with the model's defaults. One that does not suit the task is refused."""
        if given is NO_OPTIONS:
            return self._default_options
        if (options := self._options.get(given)) is None:
            if len(self._options) > _MAX_CACHED:
                self._options = {}
            options = self._options[given] = self._with_defaults(given)
        return options

    def plan_for(self, question: Question, options: StopOptions, *, last_only: bool) -> ResolutionPlan:
        """`options` come from `options_for`. With `last_only`, a resolution is computed only if it pays."""
        signature, inputs, decision = self.signature, question.inputs, question.decision
        if signature.overridden(inputs):  # the error bars were measured with the defaults
            plan = self._new_plan(decision, options, last_only=last_only, length=None, calibrated=False)
        elif question.tokens is not None and last_only:
            plan = self._plan_by_length(decision, options, question.tokens)
        else:
            plan = self.plan(decision, options, last_only=last_only)
        if not signature.finite(inputs):
            return plan._replace(resolutions=(self.program.resolutions,), traced=False)
        if plan.traced and signature.samples_in(inputs) is not inputs:
            return plan._replace(traced=False)
        return plan

    def plan(
        self, decision: Decision, options: StopOptions, *, last_only: bool, length: int | None = None
    ) -> ResolutionPlan:
        """`length` is the rows' class of length."""
        calibration = self.learner.calibration
        if calibration is not self._plans_are_for or len(self._plans) > _MAX_CACHED:
            self._plans, self._plans_are_for = {}, calibration
        plans = self._plans
        key = (decision, options is self._default_options or options, last_only, length)
        if (plan := plans.get(key)) is None:
            plan = plans[key] = self._new_plan(decision, options, last_only=last_only, length=length)
        return plan

    def usual_plan(self, risk: float) -> ResolutionPlan:
        """That of the task's usual request, by which `calibrate` reports."""
        decision, options = self.task.usual_request(self._default_options)
        return self.plan(decision, options.model_copy(update={"risk": risk}), last_only=True)

    def full_plan(self) -> ResolutionPlan:
        every_resolution = tuple(range(1, self.program.resolutions + 1))
        return ResolutionPlan(Rule(self.task.decision, None, Tests()), every_resolution, traced=True)

    def cheapest(self, rule: Rule, calibration: Calibration, length: int | None = None) -> ResolutionSelection | None:
        """None if the samples do not tell how many rows this rule settles.

        The costs are stored, never measured here, so that the same request gets the same answer on every run.
        """
        program, samples = self.program, calibration.typical_samples
        is_measured_threshold = calibration.threshold == rule.decision.cut_off or rule.decision.cut_off is None
        if not is_measured_threshold or (settled := rule.settled_samples(samples)) is None:
            return None
        if length is not None:
            each_token = self.task.decides_each_token
            settled = settled_at_length(settled, samples["tokens"], length, decides_each_token=each_token)
        timings = calibration.timings
        costs = timings.of(length) if timings else [size + _CALL_BYTES for size in program.bytes_read]
        return cheapest_selection(settled, costs, program.traits.incremental)

    def rows_to_audit(self, inputs: Tensors, plan: ResolutionPlan) -> Tensors | None:
        """Those of an answered request that the learner wants at every resolution."""
        signature = self.signature
        if (usable := signature.samples_in(inputs)) is None:
            return None
        if plan.sampled == "all":
            return usable
        chosen = self.learner.choose_for_audit(shared_rows(usable) if signature.independent_rows else 1)
        if not chosen:
            return None
        return {name: array[chosen] for name, array in usable.items()} if signature.independent_rows else usable

    def observe(self, inputs: Tensors, steps: Sequence[Step]) -> None:
        self.learner.observe(*samples_from_steps(self.task, self.learner.decision, inputs, steps))

    def _with_defaults(self, options: StopOptions) -> StopOptions:
        given = options.model_dump(include=set(StopOptions.model_fields), exclude_none=True)
        # A request that says when to stop replaces what the model's settings say on that.
        has_own_test = any(name in given and given[name] is not True for name in _STOP_OPTIONS)
        replaced = _STOP_OPTIONS if has_own_test else ()
        values = {name: value for name, value in self._defaults.items() if name not in replaced} | given
        known = options_of(self.task)
        if unsuited := [name for name in values if name not in known]:
            fault = f"{unsuited[0]} does not suit this model, whose task for such inputs is {self.task.name}"
            raise SoonerError(f"{fault}; its options are {', '.join(sorted(known))}", "bad_option")
        names = [spec.name for spec in self.program.signature.outputs]
        if unknown := [name for name in values.get("outputs", ()) if name not in names]:
            raise SoonerError(
                f"outputs: there is no {unknown[0][:80]!r}; the outputs are {', '.join(names)}", "bad_option"
            )
        return StopOptions.model_construct(**values)

    def _plan_by_length(self, decision: Decision, options: StopOptions, tokens: NDArray[np.int64]) -> ResolutionPlan:
        """Each row gets the plan that it would get alone, unless the rows are judged together."""
        plan = self.plan(decision, options, last_only=True, length=length_class(int(tokens[0])))
        if len(tokens) == 1:
            return plan
        if plan.rule.joint:
            return self.plan(decision, options, last_only=True, length=length_class(int(tokens.mean())))
        lengths = np.array([length_class(count) for count in tokens.tolist()])
        tried = {
            length: self.plan(decision, options, last_only=True, length=length).resolutions
            for length in set(lengths.tolist())
        }
        if len(set(tried.values())) == 1:
            return plan
        resolutions = tuple(sorted(set().union(*tried.values())))
        skipping = {
            resolution: np.isin(lengths, [length for length in tried if resolution not in tried[length]])
            for resolution in resolutions
        }
        return plan._replace(resolutions=resolutions, skipping=skipping)

    def _new_plan(
        self, decision: Decision, options: StopOptions, *, last_only: bool, length: int | None, calibrated: bool = True
    ) -> ResolutionPlan:
        learner, exact = self.learner, self.program.resolutions
        risk = options.risk or learner.risk
        if options.threshold is not None:
            decision = decision.with_threshold(options.threshold)
        calibration = learner.in_force(risk)
        has_bars = calibrated and exact > 1 and self.task.is_measured_by(calibration)
        rule = decision.rule(options, calibration.bars(risk) if has_bars else None, self.classes)
        last = min(exact, options.max_resolution or exact)

        # Nobody sees the early events, and no deadline or limit can make one of them the answer.
        may_skip = last_only and options.deadline_ms is None and last == exact
        would_use_bars = rule.needs_bars or not may_skip
        lacks_bars = last == exact and would_use_bars and not rule.can_stop and learner.wants_every_row(risk)
        learns = learner.learns and options.learn is not False and calibrated and self.task.teaches
        traced = learns and lacks_bars and not may_skip
        nothing_stops_early = not rule.can_stop and options.deadline_ms is None

        early = tuple(range(1, last))
        if may_skip and not rule.can_stop:
            early = ()
        elif last_only and last == exact and not traced:
            early = self._early_that_pay(rule, calibration, length, may_skip=may_skip)
        elif last_only and nothing_stops_early and not self.program.traits.incremental:
            early = ()

        is_learning = learner.decision.gains_from_calibration and learner.wants_every_row(learner.risk)
        sampled: Literal["none", "some", "all"] = "none"
        if learns:
            sampled = "all" if lacks_bars or is_learning else "some"
        return ResolutionPlan(rule, (*early, last), options.deadline_ms, traced=traced, sampled=sampled)

    def _early_that_pay(
        self, rule: Rule, calibration: Calibration, length: int | None, *, may_skip: bool
    ) -> tuple[int, ...]:
        incremental = self.program.traits.incremental
        # A caller who names a tolerance for an MLP gets the first resolution that meets it: each costs little.
        goes_by_samples = may_skip and not (incremental and rule.tests.tolerance is not None)
        if goes_by_samples and (selection := self.cheapest(rule, calibration, length)) is not None:
            return selection.early
        if calibration.timings and not incremental:
            return faster_resolutions(calibration.timings.usual)
        return tuple(range(1, self.program.resolutions))


def options_of(task: Task) -> frozenset[str]:
    return OPTIONS_OF_EVERY_MODEL | task.options | task.decision.options


def samples_from_steps(
    task: Task, decision: Decision, inputs: Tensors, steps: Sequence[Step]
) -> tuple[Samples, NDArray[np.bool_]]:
    """The rows' samples, and (rows, resolutions): whether each early decision differs from exact."""
    scores = task.comparable_scores(steps)
    samples = measure(inputs.values(), scores, [step.noise for step in steps], decision)
    if (tokens := task.tokens_of(inputs)) is not None:
        samples["tokens"] = tokens
    changed = np.stack([decision.changed(rough, scores[-1]) for rough in scores[:-1]], axis=1)
    return samples, changed


def _classes(program: Program) -> int | None:
    """The length of the scores' last axis, where that is known before the model has run."""
    head = program.signature.head
    specs = [spec for spec in program.signature.outputs if (spec.name,) == head.outputs and not spec.any_rank]
    if head.labels is not None:
        return 1 if head.decision == "threshold" else len(head.labels)
    if not specs or not (shape := specs[0].shape):
        return None
    last = 1 if len(shape) == 1 and program.signature.independent_rows else shape[-1]
    # The output of an ArgMax has lost the axis of the classes.
    is_class_number = head.decision == "argmax" and (last == 1 or not specs[0].dtype.startswith("float"))
    return None if is_class_number else last
