"""Running sample rows through every resolution, to see how far each is from exact, and the report of that."""

import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sooner.errors import SoonerError
from sooner.predict.calibration.bars import BASELINE_ROWS, Calibration, samples_needed
from sooner.predict.calibration.samples import Observed, fingerprints, observed
from sooner.predict.loading import Converted
from sooner.predict.prediction import ResolutionPlan
from sooner.progress import progress_bar
from sooner.runtime.fitting import fit_planes, has_tokens, rows_to_fit_on
from sooner.runtime.program import Program, Step
from sooner.runtime.signature import Tensors
from sooner.stopping.decisions.values import Decision, ErrorBar, Samples
from sooner.stopping.options import NO_OPTIONS
from sooner.stopping.skipping import USUAL_TOKENS, cheapest_selection, first_true, selection_cost
from sooner.tasks.task import Task
from sooner.weights.fitted import FittedPlanes

# The risks that advice names.
ROUND_RISKS = [float(f"{digit}e{power}") for power in range(-6, 0) for digit in (1, 2, 5)][:-1]

_ROWS_AT_A_TIME = 128
_SEQUENCES_AT_A_TIME = 8
_MADE_UP_ROWS_AT_A_TIME = 16  # few, so that the progress bar moves and a server can give up soon
_TIMED_ROWS = 15
# Fitted planes are tried on rows that neither the fit nor the error bars see.
_TRIAL_ROWS = 400
# Fitted planes are one more file to keep, and suffer more from unusual inputs, so a smaller gain is not worth it.
_MIN_GAIN = 0.02
_TAIL_SHARE = 0.05
_NO_PROMISE = (
    "This calibration is provisional and guarantees nothing: its error bars come from made-up texts, "
    "until enough real ones replace them."
)


@dataclass(frozen=True)
class ResolutionReport:
    resolution: int
    settled: float  # the share of the samples that stop here
    changed: int  # of those, how many are decided otherwise than exact
    changed_if_forced: int  # how many would be if every row stopped here
    error_bar: float  # on the scores of a usual row, before a final softmax or sigmoid
    milliseconds: float  # for one row to get this far
    time_saved: float  # by stopping here, as a share of the time for exact alone
    skipped: bool = False  # by `predict`, since it does not pay
    milliseconds_alone: float = 0.0  # without the resolutions that it does not build on
    settled_alone: float = 0.0  # the share that would stop here if no earlier resolution were tried
    cosine: float | None = None  # for an embedder: the least cosine to float32's vector, at the risk


@dataclass(frozen=True)
class CalibrationReport:
    samples: int
    risk: float
    path: Path | None  # None if the calibration could not be stored
    resolutions: list[ResolutionReport]
    time_saved: float  # by `predict`, on average
    fitted: bool = False  # whether the planes were fitted to samples
    set_aside: int = 0  # further samples, used to fit planes and to try them
    made_up: int = 0  # how many of the samples were made-up texts
    promise: str = ""  # what the calibration guarantees, in one sentence

    @property
    def provisional(self) -> bool:
        return self.made_up > 0


class Measured(NamedTuple):
    graph: Program  # on the planes that were chosen
    fitted: FittedPlanes | None
    set_aside: int
    real: Observed
    made_up: Observed | None  # for texts
    provisional: bool
    seconds: tuple[float, ...]  # of each resolution for one row. They are only reported, and decide nothing.

    def report(self, calibration: Calibration, plan: ResolutionPlan, path: Path | None) -> CalibrationReport:
        """`plan` is that of the usual request, by the `calibration` that was measured."""
        rule, early, seconds = plan.rule, plan.resolutions[:-1], self.seconds
        risk = plan.options.risk
        assert rule.bars is not None
        assert risk is not None
        parts = [self.made_up, self.real] if self.made_up and self.provisional else [self.real]
        samples, changed = (np.concatenate(column) for column in zip(*parts, strict=True))
        settled = calibration.settled(samples, rule.decision, plan.options, risk)
        stops, changed = first_true(settled), np.pad(changed, ((0, 0), (0, 1)))
        guarantee = f"On inputs like these samples, {rule.decision.promise.format(one_in(risk))}, with 95% confidence."
        bounds = [*(getattr(bar, rule.decision.output_error) for bar in rule.bars), 0.0]
        angles = [*(bar.angle for bar in rule.bars), 0.0]
        cosines = [math.cos(angle) if max(angles) <= math.pi else None for angle in angles]
        resolutions = []
        for index, seconds_so_far in enumerate(np.cumsum(seconds).tolist()):
            is_early = index < len(rule.bars)
            builds_on_earlier = is_early and self.graph.traits.incremental
            resolutions.append(
                ResolutionReport(
                    resolution=index + 1,
                    settled=float(np.mean(stops == index)),
                    changed=int(changed[stops == index, index].sum()),
                    changed_if_forced=int(changed[:, index].sum()),
                    error_bar=bounds[index],
                    milliseconds=1000 * seconds_so_far,
                    time_saved=1 - seconds_so_far / seconds[-1],
                    skipped=is_early and index + 1 not in early,
                    milliseconds_alone=1000 * (seconds_so_far if builds_on_earlier else seconds[index]),
                    settled_alone=float(settled[:, index].mean()) if is_early else 1.0,
                    cosine=cosines[index],
                )
            )
        return CalibrationReport(
            samples=len(stops),
            risk=risk,
            path=path,
            resolutions=resolutions,
            time_saved=1 - selection_cost(settled, seconds, early) / seconds[-1],
            fitted=self.fitted is not None,
            set_aside=self.set_aside,
            made_up=len(samples) - len(self.real.samples),
            promise=_NO_PROMISE if self.provisional else guarantee,
        )


@dataclass(frozen=True)
class Calibrator:
    name: str
    converted: Converted
    task: Task  # that prepared the samples
    decision: Decision
    progress: bool
    before_pass: Callable[[], None]  # it may raise

    def measure(self, requests: list[Tensors], risk: float, *, fit: bool | None, provisional: bool) -> Measured:
        """With samples to spare, planes are fitted to some. Those rows never set an error bar."""
        graph = self.converted.program()
        self._check_layered(graph)
        batches, repeats = _distinct(requests, self.task.program_on(graph).signature.independent_rows)
        count, needed = len(repeats), samples_needed(risk, graph.resolutions - 1)
        if count < needed and not provisional:
            raise self._too_few(count, risk, graph.resolutions - 1)
        if count < needed:  # no planes are fitted to so few
            return self.measure_on(graph, batches, repeats, provisional=True)

        wanted = 0 if fit is False or self.converted.paper else rows_to_fit_on(self.converted.plan)
        tried = 0 if fit else min(_TRIAL_ROWS, (count - needed) // 2)
        fitted_on = min(wanted, count - needed - tried)
        can_fit = wanted > 0 and 2 * fitted_on >= wanted
        if fit and wanted and not can_fit:
            fault = f"fitting planes at risk {risk:g} needs {needed + wanted // 2:,} different samples"
            raise SoonerError(f"{fault}, and there are {count:,}; give more, or do without", "too_few_samples")
        fitted, set_aside = None, 0
        if can_fit:
            set_aside = fitted_on + tried
            candidate = self._fit(graph, _rows(batches, 0, fitted_on), fitted_on)
            fitted_graph = self.converted.program(candidate)
            if fit or self._pays(graph, fitted_graph, _rows(batches, fitted_on, set_aside), count - set_aside):
                fitted, graph = candidate, fitted_graph
            batches = _rows(batches, set_aside, count)
        return self.measure_on(graph, batches, repeats[set_aside:])._replace(fitted=fitted, set_aside=set_aside)

    def measure_on(
        self, graph: Program, batches: Sequence[Tensors] = (), repeats: Sequence[int] = (), *, provisional: bool = False
    ) -> Measured:
        """A text model's made-up texts are measured too: they give its bars their floor."""
        self._check_layered(graph)
        made_up, timed = None, batches
        if provisional or self.task.takes_text:
            texts, counts = _distinct([self.task.made_up_samples()], by_rows=True)
            texts = _rows(texts, 0, len(counts), _MADE_UP_ROWS_AT_A_TIME)
            made_up = self._observe(graph, texts, f"Calibrating {self.name} on made-up texts")
            timed = timed or texts
        if made_up and not batches:
            real = Observed(made_up.samples[:0], made_up.changed[:0])
        else:
            real = self._observe(graph, batches, f"Calibrating {self.name}")
            real.samples["count"] = repeats
        return Measured(graph, None, 0, real, made_up, provisional, _seconds_each(self._program_on(graph), timed))

    def _check_layered(self, graph: Program) -> None:
        if graph.resolutions == 1:
            fault = f"{self.name} has no layered stage"
            raise SoonerError(f"{fault}, so it is always exact and needs no calibration", "bad_model")

    def _too_few(self, count: int, risk: float, resolutions: int) -> SoonerError:
        needed = samples_needed(risk, resolutions)
        fault = f"risk {risk:g} needs {needed:,} different samples, and there are {count:,}"
        remedy = f"give {needed - count:,} more"
        if self.task.takes_text:
            offer = "pass --provisional (provisional=True) to have made-up texts join them, with no guarantee"
            remedy = f"{offer}, or {remedy}"
        if supported := [other for other in ROUND_RISKS if samples_needed(other, resolutions) <= count]:
            remedy += (
                f", or accept risk {supported[0]:g}, at which {self.decision.promise.format(one_in(supported[0]))}"
            )
        return SoonerError(f"{fault}; {remedy}", "too_few_samples")

    def _fit(self, graph: Program, batches: list[Tensors], count: int) -> FittedPlanes:
        converted = self.converted
        if has_tokens(converted.plan) and not self.task.takes_text:
            # The inputs of many products are held for a whole batch. Texts come in small groups by themselves.
            batches = _rows(batches, 0, count, _SEQUENCES_AT_A_TIME)
        batches = [tensors for batch in batches for tensors in self.task.graph_inputs(graph, batch, resolution=1)]
        with progress_bar(f"Fitting planes to {count:,} samples", self.progress) as advance:
            layers = fit_planes(converted.plan, converted.threads, batches, advance)
            return FittedPlanes.of(converted.identity, count, layers)

    def _pays(self, plain: Program, fitted: Program, trial: list[Tensors], samples: int) -> bool:
        costs = []
        for graph, title in ((plain, "Trying planes as they are"), (fitted, "Trying the fitted planes")):
            costs.append(_expected_cost(self._observe(graph, trial, title).samples, samples, self.decision, graph))
        return costs[1] < (1 - _MIN_GAIN) * costs[0]

    def _program_on(self, graph: Program) -> Program:
        return self.task.program_giving(self.task.program_on(graph), ())

    def _observe(self, graph: Program, batches: Sequence[Tensors], title: str) -> Observed:
        """Rows that affect each other are one sample."""
        program, results = self._program_on(graph), []
        with progress_bar(title, self.progress) as advance:
            for inputs in batches:
                steps, carry, divisible = [], None, program.signature.divisible(inputs)
                for resolution in range(1, program.resolutions + 1):
                    self.before_pass()
                    _, scores, noise, carry = program.run(inputs, resolution, carry)
                    steps.append(Step({}, scores if divisible else scores[None], noise, None))
                results.append(observed(self.task, self.decision, inputs, steps))
                advance(1 / len(batches))
        return Observed(*(np.concatenate(column) for column in zip(*results, strict=True)))


def one_in(risk: float) -> str:
    """1,000 for a risk of 0.001. It is rounded down, so that the promise holds."""
    return f"{math.floor(1 / risk + 1e-6):,}"


def _rows(batches: list[Tensors], start: int, end: int, size: int = _ROWS_AT_A_TIME) -> list[Tensors]:
    """Rows `start` to `end` of all batches together, in batches of at most `size`."""
    result, first = [], 0
    for batch in batches:
        count = len(next(iter(batch.values())))
        stop = min(end - first, count)
        for at in range(max(start - first, 0), stop, size):
            result.append({name: array[at : min(at + size, stop)] for name, array in batch.items()})
        first += count
    return result


def _distinct(requests: list[Tensors], by_rows: bool) -> tuple[list[Tensors], list[int]]:
    """The different samples, in batches, and how often each was given."""
    if not by_rows or not requests:
        keys = [fingerprints(inputs.values(), 1)[0] for inputs in requests]
        return list(dict(zip(keys, requests, strict=True)).values()), list(Counter(keys).values())
    (inputs,) = requests
    keys = fingerprints(inputs.values(), len(next(iter(inputs.values()))))
    # In the order of their fingerprints, the rows are shuffled: a file sorted by class does no harm.
    _, firsts, repeats = np.unique(keys, return_index=True, return_counts=True)
    # Frequent rows come last, so that they are not among those that are set aside to fit planes.
    order = np.argsort(repeats, kind="stable")
    batches = np.array_split(firsts[order], math.ceil(len(firsts) / _ROWS_AT_A_TIME))
    return [{name: array[rows] for name, array in inputs.items()} for rows in batches], repeats[order].tolist()


def _seconds_each(program: Program, batches: Sequence[Tensors]) -> tuple[float, ...]:
    """The median time of each resolution for one row, on top of the one before.

    Each goes through all rows before the next starts, since most find their first one's weights in the cache.
    """
    requests = [batches[index % len(batches)] for index in range(_TIMED_ROWS)]
    if program.signature.independent_rows:
        requests = [{name: x[at % len(x) :][:1] for name, x in batch.items()} for at, batch in enumerate(requests)]
    seconds, carries = np.zeros((program.resolutions, len(requests))), [None] * len(requests)
    for resolution, times in enumerate(seconds, start=1):
        for index, inputs in enumerate(requests):
            start = time.perf_counter()
            carries[index] = program.run(inputs, resolution, carries[index]).carry
            times[index] = time.perf_counter() - start
    return tuple(np.median(seconds, axis=1).tolist())


def _expected_cost(trial: Samples, samples: int, decision: Decision, graph: Program) -> float:
    """The mean cost of a row if `samples` rows set the error bars. For a `value` model: the size of the errors."""
    errors = np.nan_to_num(trial[decision.deciding_error].astype(float), posinf=1e30)
    # The trial has too few rows to show the largest error of the samples, so its tail is continued exponentially.
    tail_start = np.quantile(errors, 1 - _TAIL_SHARE, axis=0)
    tail_scale = np.maximum(errors - tail_start, 0).mean(axis=0) / _TAIL_SHARE
    bounds = tail_start + tail_scale * math.log(max(samples * _TAIL_SHARE, 1))
    if decision.kind == "value":
        return float(bounds[-1] * bounds[0])
    noise = np.median(trial["noise"][:BASELINE_ROWS], axis=0).clip(1e-30)
    bars = tuple(ErrorBar(bound, bound, usual) for bound, usual in zip(bounds, noise, strict=True))
    settled = decision.rule(NO_OPTIONS, bars, classes=None).settled_samples(trial)
    assert settled is not None
    return cheapest_selection(settled, graph.traits.cost(USUAL_TOKENS), graph.traits.incremental).cost
