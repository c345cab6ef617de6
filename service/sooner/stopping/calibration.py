"""Error bars from a sample of rows. docs/stopping.md states the guarantee."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, get_args

import numpy as np
from numpy.typing import NDArray

from sooner.stopping.samples import Bars, ErrorBar, ErrorName, Samples
from sooner.stopping.skipping import Timings
from sooner.stopping.statistics import samples_for, shared_ranks

# The first rows only set the usual noise. Leaving them out of the ranks keeps the guarantee exact.
BASELINE_ROWS = 100
# Errors of rows beyond this multiple of the usual noise are scaled down before ranking, so no outlier sets every bar.
_OUTLIER_NOISE_RATIO = 4
_MAX_CACHED_RISKS = 64
# The audit widens a bar by multiplying it, so none may be zero.
_MIN_ERROR = 1e-20
# The ranks of more rows than this are taken in proportion, which errs towards wider bars.
_MAX_RANKED_ROWS = 1_000_000
# Made-up texts are closer calls than real ones, so this many real ones tell better how many rows will settle.
_MIN_REAL_ROWS_TO_PLAN_BY = 200
# A score's errors have a long tail, which a few hundred texts do not show; it is longest between close classes.
# An angle is an average over a whole vector, and has none.
_MADE_UP_HEADROOM = {"spread": 2.0, "distance": 1.5, "angle": 1.0}


def samples_needed(risk: float, resolutions: int) -> int:
    """The fewest different rows that support this risk. `resolutions` leaves out the exact one."""
    return BASELINE_ROWS + samples_for(risk, resolutions)


@dataclass(frozen=True)
class Calibration:
    samples: Samples  # different rows, oldest first
    widening: tuple[float, ...]  # for each resolution, what the audit has multiplied its bars by
    threshold: float | None  # where the samples' `threshold_gap` was measured from
    timings: Timings | None = None  # None where the bytes that each resolution reads tell as much
    made_up: Samples | None = None  # of made-up texts, which stand in until `samples` are enough
    _by_risk: dict[float, Bars | None] = field(default_factory=dict, init=False, repr=False)

    provisional: ClassVar[bool] = False

    def bars(self, risk: float) -> Bars | None:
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
        return samples_needed(risk, len(self.widening))

    @property
    def typical_samples(self) -> Samples:
        """Those from which to tell how many rows will settle."""
        return self.samples

    @property
    def is_of_embeddings(self) -> bool:
        """Whether most of the errors were measured after pooling, which release 0.2 did not do."""
        pooled = int(np.count_nonzero(~np.isnan(self.samples["angle"])))
        return self.made_up is not None or 2 * pooled > self.samples["angle"].size

    @cached_property
    def stand_in(self) -> "Calibration | None":
        if self.made_up is None:
            return None
        return ProvisionalCalibration(self.samples, self.widening, self.threshold, self.timings, self.made_up)

    def _bars(self, risk: float) -> Bars | None:
        """Each bar holds both over the different rows and over the rows as often as they came.

        The first keeps a few rows, sent again and again, from passing for a large sample. The second keeps a frequent
        row from being taken for a rare one.
        """
        once = (np.arange(len(self.samples)) >= BASELINE_ROWS).astype(np.int64)
        with_repeats = once + self.samples["count"] - 1
        if shared_ranks(int(once.sum()), risk, len(self.widening)) is None:
            return None
        bounds = {
            name: np.maximum(self._ranked(name, once, risk), self._ranked(name, with_repeats, risk))
            for name in get_args(ErrorName)
        }
        return self._widened(bounds)

    def _ranked(self, name: ErrorName, weights: NDArray[np.int64], risk: float) -> NDArray[np.float64]:
        """For each resolution, the error that few enough rows pass, if each counts `weights` times."""
        total = int(weights.sum())
        ranked_rows = min(total, max(_MAX_RANKED_ROWS, len(weights)))
        ranks = shared_ranks(ranked_rows, risk, len(self.widening))
        assert ranks is not None
        bounds = []
        for errors, rank in zip(self._scaled_errors(self.samples, name).T, ranks, strict=True):
            largest_first = np.argsort(-errors)
            place = np.searchsorted(weights[largest_first].cumsum(), rank * total // ranked_rows)
            bounds.append(errors[largest_first[place]])
        return np.array(bounds)

    def _scaled_errors(self, samples: Samples, name: ErrorName) -> NDArray[np.float64]:
        """(rows, resolutions). An error that was not measured counts as infinite."""
        errors = samples[name].astype(np.float64)
        if name != "angle":
            errors /= np.maximum(1, samples["noise"] / self._usual_noise / _OUTLIER_NOISE_RATIO)
        return np.where(np.isnan(errors), np.inf, errors).clip(_MIN_ERROR)

    def _widened(self, bounds: dict[str, NDArray[np.float64]]) -> Bars:
        return tuple(
            ErrorBar(
                usual_noise=float(self._usual_noise[index]),
                **{name: float(values[index]) * factor for name, values in bounds.items()},
            )
            for index, factor in enumerate(self.widening)
        )

    @property
    def _baseline(self) -> Samples:
        return self.samples[:BASELINE_ROWS]

    @cached_property
    def _usual_noise(self) -> NDArray[np.float64]:
        usable = [noise[(noise > 0) & np.isfinite(noise)] for noise in self._baseline["noise"].T]
        return np.array([float(np.median(noise)) if noise.size else 1.0 for noise in usable])


class ProvisionalCalibration(Calibration):
    """Its bars cover the worst errors seen, on made-up texts and on real rows. They guarantee nothing."""

    made_up: Samples
    provisional: ClassVar[bool] = True

    @property
    def typical_samples(self) -> Samples:
        return self.samples if len(self.samples) >= _MIN_REAL_ROWS_TO_PLAN_BY else self._all_samples

    def _bars(self, risk: float) -> Bars:
        return self._widened({name: self._worst(name) for name in get_args(ErrorName)})

    def _worst(self, name: ErrorName) -> NDArray[np.float64]:
        made_up = _MADE_UP_HEADROOM[name] * self._scaled_errors(self.made_up, name).max(axis=0)
        return np.asarray(np.maximum(made_up, self._scaled_errors(self.samples, name).max(axis=0, initial=0)))

    @property
    def _baseline(self) -> Samples:
        return self.made_up

    @cached_property
    def _all_samples(self) -> Samples:
        return np.concatenate([self.made_up, self.samples])
