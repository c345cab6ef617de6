"""Running sample rows through every resolution, to see how far each is from exact."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.predict.loading import Converted
from sooner.predict.policy import ResolutionPlan
from sooner.predict.refinement import Refinement
from sooner.progress import progress_bar
from sooner.runtime.fitting import fit_planes, has_tokens, rows_to_fit_on
from sooner.runtime.program import Program, Step
from sooner.runtime.signature import Tensors
from sooner.stopping.calibration import BASELINE_ROWS, Calibration, ErrorBar, deciding_error, first_true, settled_rows
from sooner.stopping.decisions import Decision, per_row
from sooner.stopping.samples import Samples, fingerprints, measure
from sooner.stopping.skipping import cheapest_selection, selection_cost
from sooner.stopping.statistics import samples_for
from sooner.text.program import TextProgram
from sooner.text.tokenizer import TEXT
from sooner.weights.fitted import FittedPlanes

# The risks that advice names.
ROUND_RISKS = [float(f"{digit}e{power}") for power in range(-6, 0) for digit in (1, 2, 5)][:-1]

_ROWS_AT_A_TIME = 128
_SEQUENCES_AT_A_TIME = 8
_TIMED_ROWS = 30
# Fitted planes are tried on rows that neither the fit nor the error bars see.
_TRIAL_ROWS = 400
# Fitted planes are one more file to keep, and suffer more from unusual inputs, so a smaller gain is not worth it.
_MIN_GAIN = 0.02
_TAIL_SHARE = 0.05


@dataclass(frozen=True)
class ResolutionReport:
    resolution: int
    settled: float  # the share of the samples that stop here
    changed: int  # of those, how many are decided otherwise than exact
    changed_if_forced: int  # how many would be if every row stopped here
    error_bar: float  # on the scores of a row of usual size, before a final softmax or sigmoid
    milliseconds: float  # for one row to get this far
    time_saved: float  # by stopping here, as a share of the time for exact alone
    skipped: bool = False  # by `predict`, since it does not pay
    milliseconds_alone: float = 0.0  # without the resolutions that it does not build on
    settled_alone: float = 0.0  # the share that would stop here if no earlier resolution were tried


@dataclass(frozen=True)
class CalibrationReport:
    samples: int
    risk: float
    path: Path | None  # None if the calibration could not be stored
    resolutions: list[ResolutionReport]
    time_saved: float  # by `predict`, on average
    fitted: bool = False  # whether the planes were fitted to samples
    set_aside: int = 0  # further samples, used to fit planes and to try them


def samples_from_steps(
    inputs: Iterable[NDArray[Any]], steps: Sequence[Step], decision: Decision
) -> tuple[Samples, NDArray[np.bool_]]:
    """The rows' samples, and (rows, resolutions): whether each early decision differs from exact."""
    samples = measure(inputs, [step.scores for step in steps], [step.noise for step in steps], decision)
    changed = np.zeros((len(samples), len(steps) - 1), bool)
    if decision.kind != "value":
        exact = decision.choose(steps[-1].scores)
        for index, step in enumerate(steps[:-1]):
            early = decision.choose(step.scores)
            changed[:, index] = per_row(np.maximum, early != exact) if early.shape == exact.shape else True
    return samples, changed


class Measured(NamedTuple):
    program: Program  # of the graph, on the planes that were chosen
    fitted: FittedPlanes | None
    set_aside: int
    samples: Samples
    changed: NDArray[np.bool_]
    seconds: tuple[float, ...]

    @property
    def costs(self) -> tuple[float, ...] | None:
        """The times to store; None for one chain, whose bytes read predict its time on any machine."""
        traits = self.program.traits
        return None if traits.seconds is None and traits.incremental else self.seconds


@dataclass(frozen=True)
class Calibrator:
    name: str
    converted: Converted
    for_samples: Callable[[Program], Program]  # from a program of the graph to one that takes the samples
    plan: ResolutionPlan
    progress: bool

    def measure(self, requests: list[Tensors], risk: float, needed: int, fit: bool | None) -> Measured:
        """With samples to spare, planes are fitted to some. Those rows never set an error bar."""
        program = self.converted.program()
        if program.resolutions == 1:
            fault = f"{self.name} has no layered stage"
            raise SoonerError(f"{fault}, so it is always exact and needs no calibration", "bad_model")
        by_rows = self.for_samples(program).signature.independent_rows
        batches, count = _distinct(requests, by_rows)
        if count < needed:
            fault = f"risk {risk:g} needs {needed:,} different samples, and there are {count:,}"
            enough = (at for at in ROUND_RISKS if BASELINE_ROWS + samples_for(at, program.resolutions - 1) <= count)
            other = f", or accept risk {lowest:g}" if (lowest := next(enough, None)) else ""
            raise SoonerError(f"{fault}; give {needed - count:,} more{other}", "too_few_samples")

        wanted = 0 if fit is False or self.converted.paper else rows_to_fit_on(self.converted.plan)
        tried = 0 if fit else min(_TRIAL_ROWS, (count - needed) // 2)
        fitted, set_aside = None, min(wanted, count - needed - tried)
        if fit and wanted and 2 * set_aside < wanted:
            fault = f"fitting planes at risk {risk:g} needs {needed + wanted // 2:,} different samples"
            raise SoonerError(f"{fault}, and there are {count:,}; give more, or do without", "too_few_samples")
        if wanted and 2 * set_aside >= wanted:
            fitted = self._fit(program, _rows(batches, 0, set_aside), set_aside)
            with_fitted = self.converted.program(fitted)
            trial, set_aside = _rows(batches, set_aside, set_aside + tried), set_aside + tried
            if fit or self._pays(program, with_fitted, trial, count - set_aside):
                program = with_fitted
            else:
                fitted = None
            batches = _rows(batches, set_aside, count)
        else:
            set_aside = 0
        samples, changed = self._observe(program, batches, f"Calibrating {self.name}")
        return Measured(program, fitted, set_aside, samples, changed, _seconds_each(self.for_samples(program), batches))

    def _fit(self, program: Program, batches: list[Tensors], count: int) -> FittedPlanes:
        converted = self.converted
        if isinstance(texts := self.for_samples(program), TextProgram):
            batches = [tensors for batch in batches for _, tensors in texts.padded_groups(batch[TEXT], 1)]
        elif has_tokens(converted.plan):  # the inputs of many products are held for a whole batch
            batches = _rows(batches, 0, count, _SEQUENCES_AT_A_TIME)
        with progress_bar(f"Fitting planes to {count:,} samples", self.progress) as advance:
            layers = fit_planes(converted.plan, converted.archive, converted.bits, converted.threads, batches, advance)
            return FittedPlanes.of(converted.identity, count, layers)

    def _pays(self, plain: Program, fitted: Program, trial: list[Tensors], samples: int) -> bool:
        costs, seconds = [], None
        for program, title in ((plain, "Trying planes as they are"), (fitted, "Trying the fitted planes")):
            # Fitted rotated planes take just the same time, so timing them again would only add noise.
            if seconds is None or not self.converted.plan.regions:
                seconds = _seconds_each(self.for_samples(program), trial)
            observed_rows, _ = self._observe(program, trial, title)
            decision = self.plan.rule.decision
            costs.append(_expected_cost(observed_rows, samples, decision, seconds, program.traits.incremental))
        return _fit_pays(*costs)

    def _observe(self, program: Program, batches: list[Tensors], title: str) -> tuple[Samples, NDArray[np.bool_]]:
        program, results = self.for_samples(program), []

        def observer(inputs: Tensors, steps: list[Step]) -> None:
            results.append(samples_from_steps(inputs.values(), steps, self.plan.rule.decision))

        with progress_bar(title, self.progress) as advance:
            for inputs in batches:
                refinement = Refinement(self.name, program, self.plan, inputs, observer, None, 0)
                while not refinement.advance().final:
                    pass
                advance(1 / len(batches))
        samples, changed = (np.concatenate(column) for column in zip(*results, strict=True))
        return samples, changed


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


def _distinct(requests: list[Tensors], by_rows: bool) -> tuple[list[Tensors], int]:
    """The samples without duplicates, in batches; and their number."""
    if not by_rows or not requests:
        distinct = {fingerprints(inputs.values(), 1)[0]: inputs for inputs in requests}
        return list(distinct.values()), len(distinct)
    (inputs,) = requests
    _, firsts = np.unique(fingerprints(inputs.values(), len(next(iter(inputs.values())))), return_index=True)
    # In the order of their fingerprints, the rows are shuffled: a file sorted by class does no harm.
    batches = np.array_split(firsts, -(-len(firsts) // _ROWS_AT_A_TIME))
    return [{name: array[rows] for name, array in inputs.items()} for rows in batches], len(firsts)


def _seconds_each(program: Program, batches: list[Tensors]) -> tuple[float, ...]:
    """The median time of each resolution for one row, on top of the one before.

    Each goes through all rows before the next starts, since most rows find their first one's weights in the cache.
    """
    rows = [batches[index % len(batches)] for index in range(_TIMED_ROWS)]
    if program.signature.independent_rows:
        rows = [{name: x[index % len(x) :][:1] for name, x in batch.items()} for index, batch in enumerate(rows)]
    carries, medians = [None] * len(rows), []
    for resolution in range(1, program.resolutions + 1):
        marks = [time.perf_counter()]
        for index, inputs in enumerate(rows):
            carries[index] = program.run(inputs, resolution, carries[index]).carry
            marks.append(time.perf_counter())
        medians.append(float(np.median(np.diff(marks))))
    return tuple(medians)


def report(
    measured: Measured,
    calibration: Calibration,
    decision: Decision,
    risk: float,
    early: Sequence[int],
    path: Path | None,
) -> CalibrationReport:
    """`early` are the resolutions that `predict` tries before exact."""
    bars, seconds = calibration.bars(risk), measured.seconds
    assert bars is not None
    settled = settled_rows(calibration.samples, bars, decision)
    stops = first_true(settled)
    changed = np.pad(measured.changed, ((0, 0), (0, 1)))
    bounds = [*(bar.spread if decision.ignores_shifts else bar.distance for bar in bars), 0.0]
    resolutions = [
        ResolutionReport(
            resolution=index + 1,
            settled=float(np.mean(stops == index)),
            changed=int(changed[stops == index, index].sum()),
            changed_if_forced=int(changed[:, index].sum()),
            error_bar=bounds[index],
            milliseconds=1000 * so_far,
            time_saved=1 - so_far / seconds[-1],
            skipped=index < len(bars) and index + 1 not in early,
            milliseconds_alone=1000
            * (so_far if measured.program.traits.incremental and index < len(bars) else seconds[index]),
            settled_alone=float(settled[:, index].mean()) if index < len(bars) else 1.0,
        )
        for index, so_far in enumerate(np.cumsum(seconds).tolist())
    ]
    saved = 1 - selection_cost(settled, seconds, early) / seconds[-1]
    return CalibrationReport(
        len(stops), risk, path, resolutions, saved, measured.fitted is not None, measured.set_aside
    )


def _fit_pays(plain: float, fitted: float) -> bool:
    return fitted < (1 - _MIN_GAIN) * plain


def _expected_cost(
    trial: Samples, samples: int, decision: Decision, seconds: Sequence[float], incremental: bool
) -> float:
    """The mean time for a row if `samples` rows set the error bars. For a `value` model: the size of the errors."""
    errors = np.nan_to_num(trial[deciding_error(decision)].astype(float), posinf=1e30)
    # The trial has too few rows to show the largest error of the samples, so its tail is continued exponentially.
    start = np.quantile(errors, 1 - _TAIL_SHARE, axis=0)
    bounds = start + np.maximum(errors - start, 0).mean(axis=0) / _TAIL_SHARE * math.log(max(samples * _TAIL_SHARE, 1))
    if decision.kind == "value":
        return float(bounds[-1] * bounds[0])
    noise = np.median(trial["noise"][:BASELINE_ROWS], axis=0).clip(1e-30)
    bars = tuple(ErrorBar(bound, bound, usual) for bound, usual in zip(bounds, noise, strict=True))
    return cheapest_selection(settled_rows(trial, bars, decision), seconds, incremental).cost
