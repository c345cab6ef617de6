"""What `calibrate` tells of its result."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sooner.predict.calibration.bars import Calibration
from sooner.predict.calibration.calibrator import Measured, one_in
from sooner.predict.prediction import ResolutionPlan
from sooner.stopping.skipping import first_true, selection_cost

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


def report(
    measured: Measured, calibration: Calibration, plan: ResolutionPlan, risk: float, path: Path | None
) -> CalibrationReport:
    """`plan` is that of the usual request, by the `calibration` that was measured."""
    rule, early, seconds = plan.rule, plan.resolutions[:-1], measured.seconds
    assert rule.bars is not None
    parts = [measured.made_up, measured.real] if measured.made_up and measured.provisional else [measured.real]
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
        builds_on_earlier = is_early and measured.graph.traits.incremental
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
        fitted=measured.fitted is not None,
        set_aside=measured.set_aside,
        made_up=len(samples) - len(measured.real.samples),
        promise=_NO_PROMISE if measured.provisional else guarantee,
    )
