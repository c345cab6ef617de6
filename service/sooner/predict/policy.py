"""From a request's options and the model's defaults to its plan: the resolutions to compute, and when to stop."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from sooner.errors import SoonerError, shown
from sooner.kernels.verdict import load_judge
from sooner.predict.calibration.bars import Calibration, samples_like
from sooner.predict.calibration.learner import Learner
from sooner.predict.calibration.teacher import Teacher
from sooner.predict.prediction import Part, ResolutionPlan
from sooner.runtime.program import Program
from sooner.stopping.decisions.values import Decision, Rule
from sooner.stopping.options import NO_OPTIONS, OPTIONS_OF_EVERY_MODEL, StopOptions
from sooner.stopping.skipping import USUAL_TOKENS, cheapest_selection, faster_resolutions
from sooner.tasks.task import Question, Task
from sooner.text.rows import NO_TEXT

_STOP_OPTIONS = frozenset({"early_stop", "gray_zone", "margin", "risk", "tolerance"})
_MAX_CACHED = 1024
_SHORTEST_CLASS_TOKENS = 16
_SAMPLES_TO_PLAN_BY = 5000  # a learning server plans again every few seconds, on its event loop


class Policy:
    """Plans the requests of one task on one set of planes.

    A plan follows from the calibration, the model's shapes and the instruction set, and never from a measured time.
    """

    def __init__(self, task: Task, graph: Program, learner: Learner, defaults: dict[str, Any]) -> None:
        self.task, self.program, self.learner = task, task.program_on(graph), learner
        self.signature = task.signature_of(self.program)
        self.classes = _classes(self.program)
        self.known_options = options_of(task)
        unusual = [spec for spec in self.signature.inputs if spec.non_finite or spec.is_cache]
        self._values_matter = bool(unusual or self.signature.optional_inputs)  # to a request's plan
        if task.decision.kind == "argmax" and self.classes == 1:
            fault = "decision: argmax needs several outputs, and this model has one"
            raise SoonerError(f'{fault}; use "threshold"', "bad_option")
        if self.program.resolutions > 1:
            load_judge()
        self.teacher = Teacher(task, self.program, learner)
        self._defaults = defaults
        self._default_options = self._with_defaults(NO_OPTIONS)
        self._options: dict[StopOptions, StopOptions] = {}
        self._plans: dict[Hashable, ResolutionPlan] = {}
        self._plans_are_for = learner.calibration
        # This refuses a default that cannot work.
        self._rule(task.decision, self._default_options, NO_TEXT, calibrated=False)

    def options_for(self, given: StopOptions) -> StopOptions:
        """A request's options, with the model's defaults. One that does not suit the task is refused."""
        if given is NO_OPTIONS:
            return self._default_options
        if (options := self._options.get(given)) is None:
            if len(self._options) > _MAX_CACHED:
                self._options = {}
            options = self._options[given] = self._with_defaults(given)
        return options

    def plan_for(self, question: Question, options: StopOptions, last_only: bool) -> Sequence[Part]:
        """Each row gets the plan that it would get alone, unless the rows are judged together."""
        inputs, decision = question.inputs, question.decision
        if self.task.takes_text and (texts := self.task.kinds_of(inputs)):
            return self._plan_texts(decision, options, last_only, texts)
        plan = self.plan(decision, options, last_only)
        if self._values_matter:
            if self.signature.overridden(inputs):  # the error bars were measured with the defaults
                rule = self._rule(decision, options, NO_TEXT, calibrated=False)
                resolutions = self._resolutions(rule, options, last_only, NO_TEXT, USUAL_TOKENS)
                plan = ResolutionPlan(options, rule, resolutions, by_rows=False)
            if not self.signature.finite(inputs) or self.signature.has_earlier_tokens(inputs):
                plan = plan._replace(resolutions=(self.program.resolutions,))
        return ((None, plan),)

    def plan(
        self, decision: Decision, options: StopOptions, last_only: bool, kind: int = NO_TEXT, tokens: int = USUAL_TOKENS
    ) -> ResolutionPlan:
        """`options` come from `options_for`. With `last_only`, a resolution is computed only if it pays."""
        calibration = self.learner.calibration
        if calibration is not self._plans_are_for:
            self._plans, self._plans_are_for = {}, calibration
        # The plan keeps its options alive, so no others can get their id.
        plans, key = self._plans, (decision, id(options), last_only, kind, tokens)
        if (plan := plans.get(key)) is None:
            if len(plans) > _MAX_CACHED:
                plans.clear()
            rule = self._rule(decision, options, kind)
            resolutions = self._resolutions(rule, options, last_only, kind, tokens)
            share = self.teacher.share_to_learn(rule, options, shows_steps=not last_only or bool(options.deadline_ms))
            plan = plans[key] = ResolutionPlan(options, rule, resolutions, self.signature.independent_rows, share)
        return plan

    def usual_plan(self, risk: float | None = None) -> ResolutionPlan:
        """That of the task's usual request, for a row like most of the samples."""
        decision, options = self.task.usual_request(self._default_options)
        return self.plan_like_samples(decision, options.model_copy(update={"risk": risk}) if risk else options)

    def plan_like_samples(self, decision: Decision, options: StopOptions) -> ResolutionPlan:
        calibration = self._in_force(options)
        samples, kind = calibration.typical_samples, calibration.usual_kind
        lengths = samples["tokens"][samples["kind"] == kind]
        tokens = _length_class(int(np.median(lengths))) if lengths.any() else USUAL_TOKENS
        return self.plan(decision, options, True, kind, tokens)

    def _with_defaults(self, options: StopOptions) -> StopOptions:
        given = options.model_dump(include=set(StopOptions.model_fields), exclude_none=True)
        # A request that says when to stop replaces what the model's settings say on that.
        has_own_test = any(name in given and given[name] is not True for name in _STOP_OPTIONS)
        replaced = _STOP_OPTIONS if has_own_test else ()
        values = {name: value for name, value in self._defaults.items() if name not in replaced} | given
        known = self.known_options
        if unsuited := [name for name in values if name not in known]:
            fault = f"{unsuited[0]} does not suit this model, whose task for such inputs is {self.task.name}"
            raise SoonerError(f"{fault}; its options are {', '.join(sorted(known))}", "bad_option")
        names = [spec.name for spec in self.program.signature.outputs]
        if unknown := [name for name in values.get("outputs", ()) if name not in names]:
            fault = f"outputs: there is no {shown(unknown[0])}"
            raise SoonerError(f"{fault}; the outputs are {', '.join(names)}", "bad_option")
        return StopOptions.model_construct(**values)

    def _plan_texts(
        self, decision: Decision, options: StopOptions, last_only: bool, texts: list[tuple[int, int]]
    ) -> Sequence[Part]:
        rows_like: dict[tuple[int, int], list[int]] = {}
        for row, (kind, tokens) in enumerate(texts):
            rows_like.setdefault((kind, _length_class(tokens)), []).append(row)
        plans = [self.plan(decision, options, last_only, kind, tokens) for kind, tokens in rows_like]
        if len(plans) == 1:
            return ((None, plans[0]),)
        if plans[0].rule.is_joint:  # the rows with most of the tokens decide for all
            sizes = [tokens * len(rows) for (_, tokens), rows in rows_like.items()]
            plans = [plan._replace(resolutions=plans[np.argmax(sizes)].resolutions) for plan in plans]
        return [(np.array(rows), plan) for rows, plan in zip(rows_like.values(), plans, strict=True)]

    def _in_force(self, options: StopOptions) -> Calibration:
        return self.learner.in_force(options.risk or self.learner.risk)

    def _rule(self, decision: Decision, options: StopOptions, kind: int, *, calibrated: bool = True) -> Rule:
        if options.threshold is not None:
            decision = decision.with_threshold(options.threshold)
        calibration = self._in_force(options)
        # A text's errors may be measured after a pooling that its tensors do not get.
        is_of_tensors = self.learner.decision.deciding_error == "angle" and not calibration.is_of_embeddings
        has_bars = calibrated and (self.task.teaches or is_of_tensors)
        bars = calibration.bars(options.risk or self.learner.risk, kind) if has_bars else None
        return decision.rule(options, bars, self.classes)

    def _resolutions(
        self, rule: Rule, options: StopOptions, last_only: bool, kind: int, tokens: int
    ) -> tuple[int, ...]:
        exact, traits = self.program.resolutions, self.program.traits
        last = min(exact, options.max_resolution or exact)
        every = tuple(range(1, last + 1))
        if not last_only:
            return every
        if not rule.can_stop and options.deadline_ms is None:  # no early result can be the answer
            return every if traits.incremental and last < exact else (last,)
        if last < exact:
            return every
        # A caller who names a tolerance for an MLP gets the first resolution that meets it: each costs little.
        goes_by_samples = options.deadline_ms is None and not (traits.incremental and rule.tests.tolerance is not None)
        costs = traits.cost(tokens)
        if goes_by_samples and (settled := self._settled_like(rule, options, kind, tokens)) is not None:
            return (*cheapest_selection(settled, costs, traits.incremental).early, exact)
        return every if traits.incremental else (*faster_resolutions(costs), exact)

    def _settled_like(self, rule: Rule, options: StopOptions, kind: int, tokens: int) -> Any:
        """Where the samples that stand for such a row would stop. None if they do not tell."""
        calibration = self._in_force(options)
        if rule.bars is None or rule.decision.cut_off not in (None, calibration.threshold):
            return None
        latest = calibration.typical_samples[-_SAMPLES_TO_PLAN_BY:]
        settled = rule.settled_samples(samples := latest[samples_like(latest, kind)])
        if settled is None or not self.task.decides_each_token or not samples["tokens"].any():
            return settled
        # A row settles only if all of its tokens do, so one of twice the length settles as seldom as two samples.
        samples_in_a_row = max(1, round(tokens / float(samples["tokens"].mean())))
        return np.all([np.roll(settled, shift, axis=0) for shift in range(samples_in_a_row)], axis=0)


def options_of(task: Task) -> frozenset[str]:
    return OPTIONS_OF_EVERY_MODEL | task.options | task.decision.options


def _length_class(tokens: int) -> int:
    """Texts are planned for in classes: up to 16 tokens, up to 32, and so on. This is the middle of the class."""
    return 3 << (max(tokens, _SHORTEST_CLASS_TOKENS) - 1).bit_length() - 2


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
