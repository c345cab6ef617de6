"""Running sample rows through every resolution, to see how far each is from exact."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.graph.program import Program, Step
from sooner.graph.signature import Tensors
from sooner.predict.policy import Course
from sooner.predict.refinement import Refinement
from sooner.progress import progress_bar
from sooner.stopping.calibration import Calibration, first_settled
from sooner.stopping.decisions import Decision, per_row
from sooner.stopping.learner import Learner
from sooner.stopping.samples import Samples, fingerprints, measure

_ROWS_AT_A_TIME = 128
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


@dataclass(frozen=True)
class CalibrationReport:
    samples: int
    risk: float
    path: Path | None  # None if the calibration could not be stored
    resolutions: list[ResolutionReport]
    time_saved: float  # by the default stop, on average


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


def calibrate(
    name: str,
    program: Program,
    course: Course,
    learner: Learner,
    requests: list[Tensors],
    asked_risk: float | None,
    columns: tuple[str, ...],
    progress: bool,
) -> CalibrationReport:
    if program.resolutions == 1:
        raise SoonerError(f"{name} has no layered stage, so it is always exact and needs no calibration", "bad_model")
    risk = learner.risk_to_calibrate_for(asked_risk)
    lots, count = _distinct(requests, program.signature.independent_rows)
    if count < (needed := learner.calibration.samples_needed(risk)):
        fault = f"risk {risk:g} needs {needed:,} different samples, and there are {count:,}"
        raise SoonerError(f"{fault}; give {needed - count:,} more, or a higher risk", "too_few_samples")

    decision, results = course.rule.decision, []
    with progress_bar(f"Calibrating {name}", progress) as advance:
        for inputs in lots:
            refinement = Refinement(
                name,
                program,
                course,
                inputs,
                lambda x, steps: results.append(observed(x.values(), steps, decision)),
                None,
                0,
            )
            while not refinement.advance().final:
                pass
            advance(1 / len(lots))
    samples, changed = (np.concatenate(column) for column in zip(*results, strict=True))
    path = learner.start_over(samples, asked_risk, columns)
    return _report(learner.calibration, changed, decision, risk, _seconds_each(program, lots), path)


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


def _seconds_each(program: Program, lots: list[Tensors]) -> list[float]:
    """The median time of each resolution for one row, on top of the one before."""
    times = []
    for index in range(_TIMED_ROWS):
        inputs = lots[index % len(lots)]
        if program.signature.independent_rows:
            inputs = {name: array[index % len(array) :][:1] for name, array in inputs.items()}
        marks, carry = [time.perf_counter()], None
        for resolution in range(1, program.resolutions + 1):
            carry = program.run(inputs, resolution, carry).carry
            marks.append(time.perf_counter())
        times.append(np.diff(marks))
    return [float(seconds) for seconds in np.median(times, axis=0)]


def _report(
    calibration: Calibration,
    changed: NDArray[np.bool_],
    decision: Decision,
    risk: float,
    seconds: Sequence[float],
    path: Path | None,
) -> CalibrationReport:
    bars = calibration.bars(risk)
    assert bars is not None
    stops = first_settled(calibration.samples, bars, decision)
    changed = np.pad(changed, ((0, 0), (0, 1)))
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
        )
        for index, so_far in enumerate(np.cumsum(seconds).tolist())
    ]
    saved = sum(each.settled * each.time_saved for each in resolutions)
    return CalibrationReport(len(stops), risk, path, resolutions, saved)
