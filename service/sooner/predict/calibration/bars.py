"""Error bars from a sample of rows. docs/stopping.md states the guarantee.

Each kind of text has bars of its own. Made-up texts give their floor, and the real samples say by what factor it must
be raised. Odd texts and ordinary rows are two families, each with its own factor, so that neither slows the other.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from sooner.predict.calibration.statistics import Audit, samples_for, shared_ranks
from sooner.stopping.decisions.values import Bars, Decision, ErrorBar, ErrorName, Samples
from sooner.stopping.options import StopOptions
from sooner.text.rows import NO_TEXT, ODD_TEXT

Table = NDArray[np.float64]  # (kinds of text or rows, early resolutions)

_KINDS = np.arange(NO_TEXT + 1)
FAMILY = (_KINDS == ODD_TEXT).astype(np.intp)  # of each kind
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
# A kind with fewer samples than this borrows its neighbours'.
_MIN_SAMPLES_OF_A_KIND = 40
# A score's errors have a long tail, which a few hundred texts do not show; it is longest between close classes.
_HEADROOM = {"spread": 2.0, "distance": 1.5}
# A score's bar that is ten times narrower than the first resolution's can afford more, and it judges the closest calls.
_SHARP_HEADROOM = 1.5
# An angle's tail is short where a vector is an average over tokens, and long where it is one token's, as in a decoder.
# The scatter of the made-up angles' logarithms tells which: it is about 0.1 in the first case, and 0.2 in the second.
_ANGLE_HEADROOM = ((0.125, 0.21), (1.4, 3.0))
# Nothing averages out in an odd text, and real samples seldom hold one, so its headroom is larger and never goes.
_ODD_HEADROOM = 2.0


def samples_needed(risk: float, resolutions: int) -> int:
    """The fewest different rows that support this risk. `resolutions` leaves out the exact one."""
    return BASELINE_ROWS + samples_for(risk, resolutions)


def samples_like(samples: Samples, kind: int) -> NDArray[np.bool_]:
    """Those that stand for a kind of text. All do for a row that is no text."""
    if kind == NO_TEXT:
        return np.ones(len(samples), bool)
    distances = np.abs(samples["kind"].astype(int) - kind)
    return np.asarray(distances <= np.sort(distances)[:_MIN_SAMPLES_OF_A_KIND][-1])


@dataclass(frozen=True, eq=False)
class Calibration:
    samples: Samples  # different rows, oldest first
    made_up: Samples | None = None
    stands_in: bool = False  # the made-up texts give bars by themselves, until the samples are enough
    threshold: float | None = None  # where the samples' `threshold_gap` was measured from
    measures: str | None = None  # as the task has it; None in a file before format 4
    risk: float | None = None  # the one that `calibrate` was asked for
    columns: tuple[str, ...] = ()  # the names of the samples' columns, if they had any
    origin: str | None = None  # the digest of the model's own calibration file, which this one continues
    audit: Audit = field(default_factory=Audit)
    widening: tuple[float, ...] = ()  # what the audit has multiplied the bars by: by family, and then by resolution
    at_least: "Calibration | None" = None  # the model's own, whose bars no served rows can narrow
    provisional: bool = False  # this is the `stand_in`
    _by_risk: dict[float, list[Bars]] = field(default_factory=dict, init=False, repr=False)

    @property
    def resolutions(self) -> int:
        return int(self.samples.dtype["noise"].shape[0])

    def supports(self, risk: float) -> bool:
        return self.resolutions > 0 and (self.provisional or len(self.samples) >= self.samples_needed(risk))

    def samples_needed(self, risk: float) -> int:
        return samples_needed(risk, self.resolutions)

    def bars(self, risk: float, kind: int = NO_TEXT) -> Bars | None:
        """None if the samples are too few for this risk."""
        if (by_kind := self._by_risk.get(risk)) is None:
            if not self.supports(risk):
                return None
            if len(self._by_risk) >= _MAX_CACHED_RISKS:
                self._by_risk.clear()
            by_kind = self._by_risk[risk] = self._bars(risk)
        return by_kind[kind]

    @cached_property
    def stand_in(self) -> "Calibration | None":
        """Its bars cover the worst errors seen, on made-up texts and on real rows. They guarantee nothing."""
        return replace(self, provisional=True) if self.stands_in else None

    @cached_property
    def typical_samples(self) -> Samples:
        """Those from which to tell how many rows will settle."""
        if self.made_up is None or not self.provisional or len(self.samples) >= _MIN_REAL_ROWS_TO_PLAN_BY:
            return self.samples
        return np.concatenate([self.made_up, self.samples])

    @cached_property
    def usual_kind(self) -> int:
        return int(np.bincount(self.typical_samples["kind"], minlength=1).argmax())

    @cached_property
    def is_of_embeddings(self) -> bool:
        """Whether most of the errors were measured after pooling. Format 2 measured none there."""
        angles = (self.samples if self.made_up is None else self.made_up)["angle"]
        return 2 * int(np.count_nonzero(~np.isnan(angles))) > angles.size

    def settled(self, samples: Samples, decision: Decision, options: StopOptions, risk: float) -> NDArray[np.bool_]:
        """(rows, resolutions): whether each sample would stop there, by the bars of its kind."""
        settled = np.zeros((len(samples), self.resolutions), bool)
        for kind in np.unique(samples["kind"]).tolist():
            rows, rule = samples["kind"] == kind, decision.rule(options, self.bars(risk, kind), classes=None)
            settled[rows] = rule.settled_samples(samples[rows])
        return settled

    @np.errstate(all="ignore")
    def overshoots(self, samples: Samples, risk: float, errors: tuple[ErrorName, ...]) -> Table:
        """The worst of each sample's errors, as a multiple of its bar."""
        bars = [self.bars(risk, kind) or () for kind in _KINDS.tolist()]
        worst = np.zeros(samples["noise"].shape)
        for name in errors:
            bounds = np.array([[getattr(bar, name) for bar in each] for each in bars])[samples["kind"]]
            growth = 1 if name == "angle" else np.maximum(1, samples["noise"] / self._usual_noise)
            worst = np.fmax(worst, samples[name] / (bounds * growth))
        return worst

    def _bars(self, risk: float) -> list[Bars]:
        widening = np.reshape(self.widening, (-1, self.resolutions))[FAMILY] if self.widening else 1
        bounds = {name: self._bounds(name, risk) * widening for name in get_args(ErrorName)}
        return [
            tuple(
                ErrorBar(usual_noise=noise, **{name: float(table[kind, index]) for name, table in bounds.items()})
                for index, noise in enumerate(self._usual_noise.tolist())
            )
            for kind in _KINDS
        ]

    def _bounds(self, name: ErrorName, risk: float) -> Table:
        if self.provisional:
            bounds = self._floor(name, risk=0)
            if name != "angle":
                bounds[bounds < bounds[:, :1] / 10] *= _SHARP_HEADROOM
            np.maximum.at(bounds, self.samples["kind"], self._errors(self.samples, name))
            return bounds
        bounds, own = self._guaranteed(name, risk), self.at_least
        return np.maximum(bounds, own._guaranteed(name, risk)) if own and own.supports(risk) else bounds

    @np.errstate(invalid="ignore")
    def _guaranteed(self, name: ErrorName, risk: float) -> Table:
        floor, kinds = self._floor(name, risk), self.samples["kind"]
        factors = np.nan_to_num(self._errors(self.samples, name) / floor[kinds], nan=1, posinf=np.inf)
        if self.made_up is None:  # the resolutions share the risk
            return floor * self._ranked(factors, risk)
        # The floor tells how the resolutions compare, so the families can share the risk in their place.
        families = min(2, self.resolutions)
        family = np.minimum(FAMILY, families - 1)
        by_family = np.where(family[kinds, None] == np.arange(families), factors.max(axis=1, keepdims=True), 0)
        return floor * np.maximum(1, self._ranked(by_family, risk))[family, None]

    def _floor(self, name: ErrorName, risk: float) -> Table:
        """For each kind, the error that few enough of its made-up texts pass; without any, just a scale."""
        floor = np.ones((len(_KINDS), self.resolutions))
        if self.made_up is not None:
            for kind in _KINDS.tolist():
                like = samples_like(self.made_up, kind)
                if name != "angle":  # a score's tail shows only in many texts, so all ordinary ones count
                    like |= self.made_up["kind"] != ODD_TEXT
                errors = self._errors(self.made_up[like], name)
                floor[kind] = np.quantile(errors, 1 - risk, axis=0, method="higher")
                if self.provisional and kind != ODD_TEXT:
                    scatter = np.log(errors.clip(max=np.pi)).std(axis=0)
                    floor[kind] *= np.interp(scatter, *_ANGLE_HEADROOM) if name == "angle" else _HEADROOM[name]
        floor[ODD_TEXT] *= _ODD_HEADROOM
        return floor

    def _ranked(self, errors: Table, risk: float) -> NDArray[np.float64]:
        """For each column, the error that few enough samples pass. The columns share the risk.

        It holds both over the different rows and over the rows as often as they came. The first keeps a few rows, sent
        again and again, from passing for a large sample. The second keeps a frequent row from passing for a rare one.
        """
        once = (np.arange(len(errors)) >= BASELINE_ROWS).astype(np.int64)
        largest_first = np.argsort(-errors, axis=0)
        bounds = np.zeros(errors.shape[1])
        for weights in (once, once + self.samples["count"] - 1):
            total = int(weights.sum())
            ranked_rows = min(total, max(_MAX_RANKED_ROWS, len(weights)))
            ranks = shared_ranks(ranked_rows, risk, len(bounds))
            assert ranks is not None
            for column, (order, rank) in enumerate(zip(largest_first.T, ranks, strict=True)):
                place = np.searchsorted(weights[order].cumsum(), rank * total // ranked_rows)
                bounds[column] = max(bounds[column], errors[order[place], column])
        return bounds

    def _errors(self, samples: Samples, name: ErrorName) -> Table:
        """An error that was not measured counts as infinite."""
        errors: NDArray[Any] = samples[name].astype(np.float64)
        if name != "angle":
            errors /= np.maximum(1, samples["noise"] / self._usual_noise / _OUTLIER_NOISE_RATIO)
        return np.where(np.isnan(errors), np.inf, errors).clip(_MIN_ERROR)

    @cached_property
    def _usual_noise(self) -> NDArray[np.float64]:
        baseline = (self.at_least or self).samples[:BASELINE_ROWS] if self.made_up is None else self.made_up
        usable = [noise[(noise > 0) & np.isfinite(noise)] for noise in baseline["noise"].T]
        return np.array([float(np.median(noise)) if noise.size else 1.0 for noise in usable])
