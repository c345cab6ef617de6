"""Error bars from a sample of rows. docs/stopping.md states the guarantee."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.stopping.decisions import Decision
from sooner.stopping.samples import Samples
from sooner.stopping.statistics import samples_for, shared_ranks

# The first rows only set the usual noise. Leaving them out of the ranks keeps the guarantee exact.
BASELINE_ROWS = 100
# Errors of rows beyond this multiple of the usual noise are scaled down before ranking, so no outlier sets every bar.
_OUTLIER_NOISE_RATIO = 4
_MAX_CACHED_RISKS = 64
# The audit widens a bar by multiplying it, so none may be zero.
_MIN_ERROR = 1e-20


class ErrorBar(NamedTuple):
    """One resolution's error bounds, for a row of usual noise or less. They grow in proportion for a noisier one."""

    distance: float
    spread: float
    usual_noise: float


@dataclass(frozen=True)
class Calibration:
    samples: Samples  # oldest first
    widening: tuple[float, ...]  # for each resolution, what the audit has multiplied its bars by
    threshold: float | None  # where the samples' `threshold_gap` was measured from
    seconds: tuple[float, ...] | None = None  # for one row at each resolution, if their bytes would mislead
    _by_risk: dict[float, tuple[ErrorBar, ...] | None] = field(default_factory=dict, init=False, repr=False)

    def bars(self, risk: float) -> tuple[ErrorBar, ...] | None:
        """None if the samples are too few for this risk."""
        try:
            return self._by_risk[risk]
        except KeyError:
            bars = self._bars(risk)
        if len(self._by_risk) >= _MAX_CACHED_RISKS:
            self._by_risk.clear()
        self._by_risk[risk] = bars
        return bars

    def samples_needed(self, risk: float) -> int:
        return BASELINE_ROWS + samples_for(risk, len(self.widening))

    def settled_shares(self, decision: Decision, risk: float) -> list[float] | None:
        """The share of the samples that stop at each resolution before exact; None where that is not known."""
        if (settled := self.settled(decision, risk)) is None:
            return None
        return [float(np.mean(first_true(settled) == index)) for index in range(settled.shape[1])]

    def settled(self, decision: Decision, risk: float) -> NDArray[np.bool_] | None:
        """`settled_rows` of the samples; None where that is not known."""
        bars = self.bars(risk)
        if bars is None or (decision.kind == "threshold" and decision.threshold != self.threshold):
            return None
        return settled_rows(self.samples, bars, decision)

    def _bars(self, risk: float) -> tuple[ErrorBar, ...] | None:
        ranks = shared_ranks(len(self.samples) - BASELINE_ROWS, risk, len(self.widening))
        if ranks is None:
            return None
        distances, spreads = self._ranked
        return tuple(
            ErrorBar(float(distances[-rank, at]) * wider, float(spreads[-rank, at]) * wider, self._usual_noise[at])
            for at, (rank, wider) in enumerate(zip(ranks, self.widening, strict=True))
        )

    @cached_property
    def _usual_noise(self) -> list[float]:
        usable = [noise[(noise > 0) & np.isfinite(noise)] for noise in self.samples["noise"][:BASELINE_ROWS].T]
        return [float(np.median(noise)) if noise.size else 1.0 for noise in usable]

    @cached_property
    def _ranked(self) -> list[NDArray[np.float64]]:
        samples = self.samples[BASELINE_ROWS:]
        excess = np.maximum(1, samples["noise"] / np.array(self._usual_noise) / _OUTLIER_NOISE_RATIO)
        return [np.sort(samples[name] / excess, axis=0).clip(_MIN_ERROR) for name in ("distance", "spread")]


def deciding_error(decision: Decision) -> str:
    """Which of a sample's errors, and of a bar's bounds, can change the decision."""
    return "spread" if decision.kind == "argmax" or decision.ignores_shifts else "distance"


def bounds_for(samples: Samples, bars: tuple[ErrorBar, ...], decision: Decision) -> NDArray[np.float64]:
    """(rows, resolutions): the bound on each sample's deciding error."""
    growth = np.maximum(1, samples["noise"] / np.array([bar.usual_noise for bar in bars]))
    with np.errstate(invalid="ignore"):
        return np.asarray(growth * [getattr(bar, deciding_error(decision)) for bar in bars])


def settled_rows(samples: Samples, bars: tuple[ErrorBar, ...], decision: Decision) -> NDArray[np.bool_]:
    """(rows, resolutions): whether a sample would stop there by default, if it got there."""
    if decision.kind == "value":
        return np.zeros((len(samples), len(bars)), bool)
    clearances = samples["margin" if decision.kind == "argmax" else "threshold_gap"]
    return np.asarray(clearances > bounds_for(samples, bars, decision))


def first_settled(samples: Samples, bars: tuple[ErrorBar, ...], decision: Decision) -> NDArray[Any]:
    """The index of the resolution at which each sample stops by default; len(bars) is exact."""
    return first_true(settled_rows(samples, bars, decision))


def first_true(settled: NDArray[np.bool_]) -> NDArray[Any]:
    return np.asarray(np.where(settled.any(axis=1), settled.argmax(axis=1), settled.shape[1]))
