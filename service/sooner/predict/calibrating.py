"""Running sample rows through every resolution, to see how far each is from exact and how long it takes."""

import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.predict.loading import Converted
from sooner.predict.policy import samples_from_steps
from sooner.progress import progress_bar
from sooner.runtime.fitting import fit_planes, has_tokens, rows_to_fit_on
from sooner.runtime.program import Carry, Program, Step
from sooner.runtime.signature import Tensors
from sooner.stopping.calibration import BASELINE_ROWS, samples_needed
from sooner.stopping.decisions.values import Decision
from sooner.stopping.options import NO_OPTIONS
from sooner.stopping.samples import ErrorBar, Samples, fingerprints
from sooner.stopping.skipping import Timings, cheapest_selection, length_class
from sooner.tasks.task import Task
from sooner.weights.fitted import FittedPlanes

# The risks that advice names.
ROUND_RISKS = [float(f"{digit}e{power}") for power in range(-6, 0) for digit in (1, 2, 5)][:-1]

_ROWS_AT_A_TIME = 128
_SEQUENCES_AT_A_TIME = 8
_MADE_UP_ROWS_AT_A_TIME = 32  # few, so that the progress bar moves
_TIMED_ROWS = 15
_TIMED_ROWS_OF_EACH_LENGTH = 3
# Fitted planes are tried on rows that neither the fit nor the error bars see.
_TRIAL_ROWS = 400
# Fitted planes are one more file to keep, and suffer more from unusual inputs, so a smaller gain is not worth it.
_MIN_GAIN = 0.02
_TAIL_SHARE = 0.05


class Measured(NamedTuple):
    graph: Program  # on the planes that were chosen
    fitted: FittedPlanes | None
    set_aside: int
    samples: Samples
    changed: NDArray[np.bool_]  # (samples, early resolutions): whether the decision differs from exact
    timings: Timings
    made_up: Samples | None = None  # their rows of `changed` come first

    @property
    def timings_to_store(self) -> Timings | None:
        """None for one chain, whose bytes read predict its time on any machine."""
        traits = self.graph.traits
        return None if traits.seconds is None and traits.incremental else self.timings


@dataclass(frozen=True)
class _Watched:
    """A program that makes a call before each pass."""

    program: Program
    before_pass: Callable[[], None]

    def __getattr__(self, name: str) -> Any:
        return getattr(self.program, name)

    def run(self, inputs: Tensors, resolution: int, carry: Carry | None) -> Step:
        self.before_pass()
        return self.program.run(inputs, resolution, carry)


@dataclass(frozen=True)
class Calibrator:
    name: str
    converted: Converted
    task: Task  # that prepared the samples
    decision: Decision
    progress: bool
    before_pass: Callable[[], None] | None = None  # it may raise, but must take no time

    def measure(self, requests: list[Tensors], risk: float, *, fit: bool | None, provisional: bool) -> Measured:
        """With samples to spare, planes are fitted to some. Those rows never set an error bar."""
        graph = self.converted.program()
        self._check_layered(graph)
        batches, repeats = _distinct(requests, self.task.program_on(graph).signature.independent_rows)
        count, needed = len(repeats), samples_needed(risk, graph.resolutions - 1)
        if count < needed and provisional:
            return self.measure_made_up(graph, self.task.made_up_samples(), batches, repeats)
        if count < needed:
            raise self._too_few(count, risk, graph.resolutions - 1)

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
        samples, changed = self._observe(graph, batches, f"Calibrating {self.name}")
        samples["count"] = repeats[set_aside:]
        return Measured(graph, fitted, set_aside, samples, changed, self._timings(graph, batches))

    def measure_made_up(
        self, graph: Program, made_up: Tensors, real: Sequence[Tensors] = (), repeats: Sequence[int] = ()
    ) -> Measured:
        """No planes are fitted: they would flatter the made-up rows, and do worse on real ones."""
        self._check_layered(graph)
        batches, made_up_repeats = _distinct([made_up], by_rows=True)
        count = len(made_up_repeats)
        batches = [*_rows(batches, 0, count, _MADE_UP_ROWS_AT_A_TIME), *real]
        samples, changed = self._observe(graph, batches, f"Calibrating {self.name} on made-up texts")
        samples["count"][count:] = repeats
        return Measured(graph, None, 0, samples[count:], changed, self._timings(graph, batches), samples[:count])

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
            layers = fit_planes(converted.plan, converted.archive, converted.bits, converted.threads, batches, advance)
            return FittedPlanes.of(converted.identity, count, layers)

    def _pays(self, plain: Program, fitted: Program, trial: list[Tensors], samples: int) -> bool:
        costs, seconds = [], None
        for graph, title in ((plain, "Trying planes as they are"), (fitted, "Trying the fitted planes")):
            # Fitted rotated planes take just the same time, so timing them again would only add noise.
            if seconds is None or not self.converted.plan.regions:
                program = self.task.program_on(graph)
                seconds = _seconds_each(program, _lone_rows(program, trial))
            observed, _ = self._observe(graph, trial, title)
            costs.append(_expected_cost(observed, samples, self.decision, seconds, graph.traits.incremental))
        return _fit_pays(*costs)

    def _program_on(self, graph: Program) -> Program:
        return self.task.program_on(_Watched(graph, self.before_pass) if self.before_pass else graph)

    def _observe(self, graph: Program, batches: list[Tensors], title: str) -> tuple[Samples, NDArray[np.bool_]]:
        program, results = self._program_on(graph), []
        with progress_bar(title, self.progress) as advance:
            for inputs in batches:
                steps = _every_resolution(program, inputs)
                results.append(samples_from_steps(self.task, self.decision, inputs, steps))
                advance(1 / len(batches))
        samples, changed = (np.concatenate(column) for column in zip(*results, strict=True))
        return samples, changed

    def _timings(self, graph: Program, batches: list[Tensors]) -> Timings:
        program = self._program_on(graph)
        by_length: dict[int, list[Tensors]] = {}
        for batch in batches:
            tokens = self.task.tokens_of(batch)
            for row, count in enumerate(() if tokens is None else tokens.tolist()):
                rows = by_length.setdefault(length_class(count), [])
                if len(rows) < _TIMED_ROWS_OF_EACH_LENGTH:
                    rows.append({name: array[row : row + 1] for name, array in batch.items()})
        timed = []
        for length, rows in sorted(by_length.items()):
            enough = [rows[index % len(rows)] for index in range(_TIMED_ROWS_OF_EACH_LENGTH)]
            timed.append((length, _seconds_each(program, enough)))
        return Timings(_seconds_each(program, _lone_rows(program, batches)), tuple(timed))


def one_in(risk: float) -> str:
    """1,000 for a risk of 0.001. It is rounded down, so that the promise holds."""
    return f"{math.floor(1 / risk + 1e-6):,}"


def _every_resolution(program: Program, inputs: Tensors) -> list[Step]:
    """Rows that affect each other are one sample."""
    steps, carry, divisible = [], None, program.signature.divisible(inputs)
    for resolution in range(1, program.resolutions + 1):
        _, scores, noise, carry = program.run(inputs, resolution, carry)
        steps.append(Step({}, scores if divisible else scores[None], noise, None))
    return steps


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


def _lone_rows(program: Program, batches: list[Tensors]) -> list[Tensors]:
    """Requests to time: single rows, unless the rows affect each other."""
    chosen = [batches[index % len(batches)] for index in range(_TIMED_ROWS)]
    if not program.signature.independent_rows:
        return chosen
    return [{name: x[index % len(x) :][:1] for name, x in batch.items()} for index, batch in enumerate(chosen)]


def _seconds_each(program: Program, requests: list[Tensors]) -> tuple[float, ...]:
    """The median time of each resolution for one request, on top of the one before.

    Each goes through all requests before the next starts, since most find their first one's weights in the cache.
    A request counts with the better of two rounds, since other work on the machine only ever adds time.
    """
    seconds = np.full((program.resolutions, len(requests)), np.inf)
    for _ in range(2):
        carries = [None] * len(requests)
        for resolution, best in enumerate(seconds, start=1):
            for index, inputs in enumerate(requests):
                step, taken = _timed_run(program, inputs, resolution, carries[index])
                carries[index], best[index] = step.carry, min(best[index], taken)
    return tuple(np.median(seconds, axis=1).tolist())


def _timed_run(program: Program, inputs: Tensors, resolution: int, carry: Carry | None) -> tuple[Step, float]:
    """The time leaves out waiting for a core, as a calibration does for most of its time on a busy server."""
    start, start_on_core = time.perf_counter(), time.thread_time()
    step = program.run(inputs, resolution, carry)
    on_core, on_clock = time.thread_time() - start_on_core, time.perf_counter() - start
    # Some systems count a thread's time in coarse ticks, so it is used only where it clearly differs.
    # Next to none means that another thread computed: onnxruntime's pool takes a run that overlaps a request's.
    has_waited = 0.1 * on_clock < on_core < 0.8 * on_clock
    return step, on_core if has_waited else on_clock


def _fit_pays(plain: float, fitted: float) -> bool:
    return fitted < (1 - _MIN_GAIN) * plain


def _expected_cost(
    trial: Samples, samples: int, decision: Decision, seconds: Sequence[float], incremental: bool
) -> float:
    """The mean time for a row if `samples` rows set the error bars. For a `value` model: the size of the errors."""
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
    return cheapest_selection(settled, seconds, incremental).cost
