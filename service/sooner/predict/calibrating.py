"""Running sample rows through every resolution, to see how far each is from exact."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.graph.fitting import fit_planes, has_tokens, rows_to_fit_on
from sooner.graph.program import Program, Step
from sooner.graph.signature import Tensors
from sooner.predict.loading import Converted
from sooner.predict.policy import Course
from sooner.predict.refinement import Refinement
from sooner.predict.text.program import TextProgram
from sooner.predict.text.tokenizer import TEXT
from sooner.predict.trial import TRIAL_ROWS, expected_cost, pays
from sooner.progress import progress_bar
from sooner.stopping.calibration import YARDSTICK_ROWS, Calibration, first_true, settled_rows
from sooner.stopping.decisions import Decision, per_row
from sooner.stopping.routes import route_cost
from sooner.stopping.samples import Samples, fingerprints, measure
from sooner.stopping.statistics import samples_for
from sooner.weights.fitted import FittedPlanes

# The risks that advice names.
ROUND_RISKS = [float(f"{digit}e{power}") for power in range(-6, 0) for digit in (1, 2, 5)][:-1]

_ROWS_AT_A_TIME = 128
_SEQUENCES_AT_A_TIME = 8
_TIMED_ROWS = 30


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


def observed(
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
        """What the calibration keeps. One chain's bytes tell its time, and are the same on every machine."""
        traits = self.program.traits
        return None if traits.seconds is None and traits.incremental else self.seconds


@dataclass(frozen=True)
class Calibrator:
    name: str
    converted: Converted
    for_samples: Callable[[Program], Program]  # from a program of the graph to one that takes the samples
    course: Course
    progress: bool

    def measure(self, requests: list[Tensors], risk: float, needed: int, fit: bool | None) -> Measured:
        """With samples to spare, planes are fitted to some. Those rows never set an error bar."""
        program = self.converted.program()
        if program.resolutions == 1:
            fault = f"{self.name} has no layered stage"
            raise SoonerError(f"{fault}, so it is always exact and needs no calibration", "bad_model")
        by_rows = self.for_samples(program).signature.independent_rows
        lots, count = _distinct(requests, by_rows)
        if count < needed:
            fault = f"risk {risk:g} needs {needed:,} different samples, and there are {count:,}"
            enough = (at for at in ROUND_RISKS if YARDSTICK_ROWS + samples_for(at, program.resolutions - 1) <= count)
            other = f", or accept risk {lowest:g}" if (lowest := next(enough, None)) else ""
            raise SoonerError(f"{fault}; give {needed - count:,} more{other}", "too_few_samples")

        wanted = 0 if fit is False or self.converted.paper else rows_to_fit_on(self.converted.plan)
        tried = 0 if fit else min(TRIAL_ROWS, (count - needed) // 2)
        fitted, aside = None, min(wanted, count - needed - tried)
        if fit and wanted and 2 * aside < wanted:
            fault = f"fitting planes at risk {risk:g} needs {needed + wanted // 2:,} different samples"
            raise SoonerError(f"{fault}, and there are {count:,}; give more, or do without", "too_few_samples")
        if wanted and 2 * aside >= wanted:
            fitted = self._fit(program, _rows(lots, 0, aside), aside)
            with_fitted = self.converted.program(fitted)
            trial, aside = _rows(lots, aside, aside + tried), aside + tried
            if fit or self._pays(program, with_fitted, trial, count - aside):
                program = with_fitted
            else:
                fitted = None
            lots = _rows(lots, aside, count)
        else:
            aside = 0
        samples, changed = self._observe(program, lots, f"Calibrating {self.name}")
        return Measured(program, fitted, aside, samples, changed, _seconds_each(self.for_samples(program), lots))

    def _fit(self, program: Program, lots: list[Tensors], count: int) -> FittedPlanes:
        converted = self.converted
        if isinstance(texts := self.for_samples(program), TextProgram):
            lots = [tensors for lot in lots for _, tensors in texts.padded_groups(lot[TEXT], 1)]
        elif has_tokens(converted.plan):  # the inputs of many products are held for a whole lot
            lots = _rows(lots, 0, count, _SEQUENCES_AT_A_TIME)
        with progress_bar(f"Fitting planes to {count:,} samples", self.progress) as advance:
            layers = fit_planes(converted.plan, converted.archive, converted.bits, converted.threads, lots, advance)
            return FittedPlanes.of(converted.identity, count, layers)

    def _pays(self, plain: Program, fitted: Program, trial: list[Tensors], samples: int) -> bool:
        costs, seconds = [], None
        for program, title in ((plain, "Trying planes as they are"), (fitted, "Trying the fitted planes")):
            # Fitted rotated planes take just the same time, so timing them again would only add noise.
            if seconds is None or not self.converted.plan.regions:
                seconds = _seconds_each(self.for_samples(program), trial)
            observed_rows, _ = self._observe(program, trial, title)
            decision = self.course.rule.decision
            costs.append(expected_cost(observed_rows, samples, decision, seconds, program.traits.incremental))
        return pays(*costs)

    def _observe(self, program: Program, lots: list[Tensors], title: str) -> tuple[Samples, NDArray[np.bool_]]:
        program, results = self.for_samples(program), []

        def observer(inputs: Tensors, steps: list[Step]) -> None:
            results.append(observed(inputs.values(), steps, self.course.rule.decision))

        with progress_bar(title, self.progress) as advance:
            for inputs in lots:
                refinement = Refinement(self.name, program, self.course, inputs, observer, None, 0)
                while not refinement.advance().final:
                    pass
                advance(1 / len(lots))
        samples, changed = (np.concatenate(column) for column in zip(*results, strict=True))
        return samples, changed


def _rows(lots: list[Tensors], start: int, end: int, size: int = _ROWS_AT_A_TIME) -> list[Tensors]:
    """These rows of all lots together, in lots of at most `size`."""
    result, first = [], 0
    for lot in lots:
        count = len(next(iter(lot.values())))
        stop = min(end - first, count)
        for at in range(max(start - first, 0), stop, size):
            result.append({name: array[at : min(at + size, stop)] for name, array in lot.items()})
        first += count
    return result


def _distinct(requests: list[Tensors], by_rows: bool) -> tuple[list[Tensors], int]:
    """The samples without their repeats, in lots; and their number."""
    if not by_rows or not requests:
        distinct = {fingerprints(inputs.values(), 1)[0]: inputs for inputs in requests}
        return list(distinct.values()), len(distinct)
    (inputs,) = requests
    _, firsts = np.unique(fingerprints(inputs.values(), len(next(iter(inputs.values())))), return_index=True)
    # In the order of their fingerprints, the rows are shuffled: a file sorted by class does no harm.
    lots = np.array_split(firsts, -(-len(firsts) // _ROWS_AT_A_TIME))
    return [{name: array[rows] for name, array in inputs.items()} for rows in lots], len(firsts)


def _seconds_each(program: Program, lots: list[Tensors]) -> tuple[float, ...]:
    """The median time of each resolution for one row, on top of the one before.

    Each goes through all rows before the next starts, since most rows find their first one's weights in the cache.
    """
    rows = [lots[index % len(lots)] for index in range(_TIMED_ROWS)]
    if program.signature.independent_rows:
        rows = [{name: x[index % len(x) :][:1] for name, x in lot.items()} for index, lot in enumerate(rows)]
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
    saved = 1 - route_cost(settled, seconds, early) / seconds[-1]
    return CalibrationReport(
        len(stops), risk, path, resolutions, saved, measured.fitted is not None, measured.set_aside
    )
