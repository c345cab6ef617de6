"""One model's calibration as it changes: read from its files, fed with served rows, audited, and saved."""

import copy
import logging
import threading
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

from sooner.predict.calibration import files
from sooner.predict.calibration.bars import FAMILY, Calibration
from sooner.predict.calibration.samples import merged, sample_type
from sooner.runtime.program import Program
from sooner.stopping.decisions.values import Decision, Samples
from sooner.stopping.options import DEFAULT_RISK, StopOptions
from sooner.stopping.skipping import first_true
from sooner.storage import remove_abandoned_partial_files
from sooner.text.rows import NO_TEXT

MAX_SAMPLES = 50_000  # or as many as `calibrate` was given; the oldest make room

_MERGE_EVERY_ROWS = 64
_SAVE_AFTER_SECONDS = 5
_WIDENING_HEADROOM = 1.5  # later errors may exceed the worst of the few misses seen
_MAX_WIDENING = 1e30

_log = logging.getLogger(__name__)


class Learner:
    """Any thread may call. `calibration` is replaced whole, so a request can keep the one that it began with."""

    calibration: Calibration

    def __init__(
        self,
        name: str,
        graph: Program,
        decision: Decision,
        *,
        measures: str,
        usual_request: tuple[Decision, StopOptions],
        risk: float | None,
        audit_share: float | None,
        own_path: Path,
        learnt_path: Path | None,
    ) -> None:
        """With no `audit_share`, nothing is learnt.

        `measures` is the task's. The share of rows that settle is told for the `usual_request`.
        With no `risk`, the one that the model was calibrated for holds.
        """
        self._name, self._identity, self.decision, self._set_risk = name, graph.identity, decision, risk
        resolutions = graph.resolutions - 1
        self._measures, self._usual_request, self._resolutions = measures, usual_request, resolutions
        self.learns, self.audit_share = audit_share is not None and resolutions > 0, audit_share or 0.0
        self._lock, self._saving = threading.Lock(), threading.Lock()
        self._timer: threading.Timer | None = None
        self._own_path, self._learnt_path = own_path, learnt_path
        self._has_warned = False  # of a data folder that cannot be written
        self._successor: Learner | None = None
        self.read_from: Path | None = None  # the file of the calibration that `opened` chose
        no_samples = np.zeros(0, sample_type(resolutions))
        self._start_from(Calibration(no_samples, threshold=decision.cut_off, measures=measures))

    def opened(self) -> "Learner":
        """Read the calibration: the one that a server learnt, unless `calibrate` has replaced the model's own since."""
        own_path, learnt_path = self._own_path, self._learnt_path
        for path in filter(None, (own_path, learnt_path)):
            remove_abandoned_partial_files(path)
        learnt = learnt_path and files.read(learnt_path, self._identity, self._resolutions)
        if learnt_path and learnt and not self._suits(learnt):  # it is kept, in case its pooling comes back
            learnt_path = learnt_path.with_stem(f"{learnt_path.stem}-{xxhash.xxh32_hexdigest(self._measures.encode())}")
            learnt = files.read(learnt_path, self._identity, self._resolutions)
        self._learnt_path = learnt_path
        own = files.read(own_path, self._identity, self._resolutions)
        if own and not self._suits(own):
            own = files.ignored(own_path, "was made for another pooling")
        origin = files.digest(own) if own else None
        if learnt and (own is None or learnt.origin == origin):
            self._start_from(replace(learnt, columns=(own or learnt).columns, at_least=own))
            self.read_from = learnt_path
        elif own:
            self._start_from(replace(own, origin=origin, at_least=own))
            self.read_from = own_path
        return self

    def take_over(self, old: "Learner") -> None:
        """After a reload. If both measure the same, go on from where `old` is, and get the rows that it still gets."""
        if old.learns and self.learns and old._subject == self._subject:
            with old._saving, old._lock, self._lock:
                old._merge_pending()
                self._start_from(old.calibration)
                old._successor, old._learnt_path = self, None
                self._save_soon()
        old.close()

    def start_over(self, calibration: Calibration) -> Path | None:
        """Serve by a new calibration, and return where it is stored: beside the model if it can be."""
        calibration = replace(calibration, threshold=self.decision.cut_off, measures=self._measures)
        calibration.audit.seen = len(calibration.samples)
        with self._lock:
            self._start_from(replace(calibration, origin=self.calibration.origin))
        return self._store()

    def add_stand_in(self, made_up: Samples, risk: float | None) -> Path | None:
        """Let these give the bars until the real samples are enough, and return where they are stored.

        A real calibration beside the model is left alone, even one that does not suit the model as it is loaded now.
        """
        with self._lock:
            if self.is_calibrated:  # by the rows that it served meanwhile
                return self._learnt_path
            self._merge_pending()
            asked = risk or self.calibration.risk
            self._start_from(
                replace(self.calibration, made_up=made_up, stands_in=True, risk=asked, measures=self._measures)
            )
        if files.holds_real_calibration(self._own_path):
            return self._store_as_learnt("it holds another calibration", "delete it, or give samples")
        return self._store()

    def add_floor(self, made_up: Samples) -> None:
        with self._lock:
            if self.calibration.made_up is None:
                self.calibration = replace(self.calibration, made_up=made_up)
                self._save_soon()

    def wants_floor(self, more_rows: int) -> bool:
        """Made-up texts are measured well before the samples are enough, and only where those are texts."""
        samples = self.calibration.samples
        is_half_way = 2 * (len(self._known) + more_rows) >= self.calibration.samples_needed(self.risk)
        return is_half_way and 2 * int(np.sum(samples["kind"] == NO_TEXT)) <= len(samples)

    @property
    def is_calibrated(self) -> bool:
        """Whether real rows support the model's risk."""
        return self.calibration.supports(self.risk)

    def risk_to_calibrate_for(self, asked: float | None) -> float:
        return asked or self._set_risk or DEFAULT_RISK

    def in_force(self, risk: float) -> Calibration:
        """Provisional bars stand in for the model's own risk, but never for a stricter one."""
        calibration = self.calibration
        if calibration.stand_in is None or risk < self.risk or calibration.supports(risk):
            return calibration
        return calibration.stand_in

    def lacks_bars(self, risk: float) -> bool:
        """Whether it has none for this risk, and could learn them."""
        return not self.in_force(risk).supports(risk) and self.calibration.samples_needed(risk) <= MAX_SAMPLES

    def observe(self, samples: Samples, changed: NDArray[np.bool_]) -> None:
        """Add rows that were computed at every resolution. `changed` (rows, resolutions) marks wrong decisions."""
        with self._lock:
            if self._successor:
                self._successor.observe(samples, changed)
                return
            keys = set(samples["fingerprint"].tolist())
            self.calibration.audit.seen += len(keys - self._known)
            self._known |= keys
            self._pending.append(samples)
            missed = self._audit_rows(samples, changed)
            if missed or sum(map(len, self._pending)) >= _MERGE_EVERY_ROWS:
                self._merge_pending()
            self._save_soon()

    def describe(self) -> dict[str, Any]:
        with self._lock:
            calibration, audit, samples = self.in_force(self.risk), copy.copy(self.calibration.audit), len(self._known)
        made_up = calibration.made_up if calibration.stands_in else None
        bars = calibration.bars(self.risk, calibration.usual_kind)
        has_zones = bars is not None and self.decision.kind != "value"
        return {
            "state": "calibrated" if bars else "learning" if self.learns else "uncalibrated",
            "provisional": calibration.provisional,
            "learning": self.learns,
            "risk": self.risk,
            "samples_seen": audit.seen,
            "samples": samples,
            "samples_needed": calibration.samples_needed(self.risk) if self._resolutions else 0,
            "made_up_samples": 0 if made_up is None else len(made_up),
            "settled": self._settled_shares(calibration),
            "gray_zones": [getattr(bar, self.decision.deciding_error) for bar in bars or ()] if has_zones else None,
            "audit": {
                "share": self.audit_share,
                "rows": audit.rows,
                "changed": audit.changed,
                "disagreement": audit.changed / audit.rows if audit.rows else None,
                "beyond_error_bar": audit.missed,
                "widenings": audit.alarms,
            },
        }

    def close(self) -> None:
        """Save what is unsaved, and write no more: a reloaded model has taken the file over."""
        if timer := self._timer:
            timer.cancel()
            self._save()
        with self._saving:
            self._learnt_path = None

    @property
    def _subject(self) -> tuple[Any, ...]:
        """What the samples depend on, and the stored calibration that they continue."""
        return self._identity, self._measures, type(self.decision), self.decision.cut_off, self.calibration.origin

    def _suits(self, stored: Calibration) -> bool:
        if stored.measures is None:
            return self.decision.deciding_error == "angle" or not stored.is_of_embeddings
        return stored.measures == self._measures

    def _snapshot(self) -> Calibration:
        with self._lock:
            self._merge_pending()
            return replace(self.calibration, audit=copy.copy(self.calibration.audit))

    def _store(self) -> Path | None:
        """As the model's own calibration if that can be, and otherwise with what it learns."""
        stored = replace(self._snapshot(), origin=None, at_least=None)
        try:
            files.write(self._own_path, self._identity, stored, compressed=True)
        except OSError as error:
            return self._store_as_learnt(str(error.strerror), "make the folder writable")
        with self._lock:
            self.calibration = replace(self.calibration, origin=files.digest(stored), at_least=stored)
        if self._learnt_path and self._learnt_path.exists():
            self._save()
        return self._own_path

    def _store_as_learnt(self, cause: str, remedy: str) -> Path | None:
        kept = self._learnt_path if self._save() else None
        outcome = f"it is in {kept} instead" if kept else f"it is not stored; {remedy}"
        _log.warning("cannot write the calibration %s (%s), so %s", self._own_path, cause, outcome)
        return kept

    def _start_from(self, calibration: Calibration) -> None:
        self.calibration = calibration
        self.risk = self._set_risk or calibration.risk or DEFAULT_RISK  # of requests that name none
        self._pending: list[Samples] = []
        fingerprints = calibration.samples["fingerprint"].tolist()
        self._known = set(fingerprints)
        self._rows_since_alarm = set(fingerprints[len(fingerprints) - calibration.audit.since_alarm :])

    def _stops(self, calibration: Calibration, samples: Samples) -> NDArray[Any]:
        """The index of the resolution at which each sample stops in the usual request."""
        return first_true(calibration.settled(samples, *self._usual_request, self.risk))

    def _settled_shares(self, calibration: Calibration) -> list[float] | None:
        if not self._resolutions:
            return [1.0]
        if not calibration.supports(self.risk) or calibration.threshold != self.decision.cut_off:
            return None
        stops = self._stops(calibration, calibration.typical_samples)
        return [float(np.mean(stops == index)) for index in range(self._resolutions + 1)]

    def _audit_rows(self, samples: Samples, changed: NDArray[np.bool_]) -> bool:
        """Count each row, repeats too, and widen the bars on an alarm. Returns whether a provisional bar was passed."""
        calibration = self.in_force(self.risk)
        if not calibration.supports(self.risk):
            return False
        ratios = np.zeros((len(samples), 2, self._resolutions))  # a row counts only for its family
        overshoots = calibration.overshoots(samples, self.risk, self.decision.audited_errors)
        ratios[np.arange(len(samples)), FAMILY[samples["kind"]]] = overshoots.clip(0, _MAX_WIDENING)
        worst = np.zeros(2 * self._resolutions)
        for row, stop in enumerate(self._stops(calibration, samples).tolist()):
            overshoot = ratios[row].ravel().tolist() if ratios[row].max() > 1 else None
            wrong = stop < self._resolutions and bool(changed[row, stop])
            # Provisional bars need no alarm: each error past them becomes the new bar.
            alarm = calibration.audit.record(overshoot, wrong, None if calibration.provisional else self.risk)
            worst = np.maximum(worst, alarm or 0)
        if worst.any():
            self._widen(np.maximum(1, worst * _WIDENING_HEADROOM))
        elif max(calibration.widening, default=1) > 1:
            self._rows_since_alarm.update(samples["fingerprint"].tolist())
        return calibration.provisional and bool(ratios.max() > 1)

    def _widen(self, factors: NDArray[np.float64]) -> None:
        widening = np.minimum(factors * (self.calibration.widening or 1), _MAX_WIDENING)
        self.calibration = replace(self.calibration, widening=tuple(widening.tolist()))
        self._rows_since_alarm = set()
        cause = f"the audit found more errors beyond their bars than the risk {self.risk:g} allows"
        _log.warning("%s: %s, so the gray zone widens up to %.3g×", self._name, cause, factors.max())

    def _merge_pending(self) -> None:
        if not self._pending:
            return
        old, widening = self.calibration, self.calibration.widening
        keep = max(MAX_SAMPLES, len(old.samples))
        if len(self._rows_since_alarm) >= old.samples_needed(self.risk):
            # The traffic since the alarm now supports the risk by itself.
            keep, widening = min(keep, len(self._rows_since_alarm)), ()
            self._rows_since_alarm = set()
        samples = merged([old.samples, *self._pending])
        self._known.difference_update(samples["fingerprint"][:-keep].tolist())
        self._pending = []
        threshold = old.threshold if old.threshold == self.decision.cut_off else None
        is_enough = len(samples) >= old.samples_needed(self.risk)
        old.audit.since_alarm, stands_in = len(self._rows_since_alarm), old.stands_in and not is_enough
        self.calibration = replace(
            old, samples=samples[-keep:], widening=widening, threshold=threshold, stands_in=stands_in
        )
        if is_enough and not old.supports(self.risk):
            _log.info("%s is calibrated at risk %g, from %d rows that it served", self._name, self.risk, len(samples))

    def _save_soon(self) -> None:
        if self._timer is None and self._learnt_path:
            self._timer = threading.Timer(_SAVE_AFTER_SECONDS, self._save)
            self._timer.daemon = True
            self._timer.start()

    def _save(self) -> bool:
        with self._saving:
            self._timer = None
            stored = self._snapshot()
            if self._learnt_path is None:
                return False
            try:
                self._learnt_path.parent.mkdir(parents=True, exist_ok=True)
                files.write(self._learnt_path, self._identity, stored, compressed=False)
            except OSError as error:
                if not self._has_warned:
                    _log.warning("cannot save %s (%s); it is lost at a restart", self._learnt_path, error.strerror)
                self._has_warned = True
                return False
        return True
