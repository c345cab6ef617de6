"""One model's calibration as it changes: read from its files, fed with served rows, audited, and saved."""

import copy
import logging
import threading
from dataclasses import replace
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from sooner.stopping import files
from sooner.stopping.audit import Audit, overshoots
from sooner.stopping.calibration import Calibration
from sooner.stopping.decisions.values import Decision
from sooner.stopping.options import DEFAULT_RISK, StopOptions
from sooner.stopping.samples import Bars, Samples, merged, sample_type
from sooner.stopping.skipping import Timings, first_true
from sooner.storage import remove_abandoned_partial_files

MAX_SAMPLES = 50_000  # or as many as `calibrate` was given; the oldest make room

_MERGE_EVERY_ROWS = 64
_SAVE_AFTER_SECONDS = 5
_WIDENING_HEADROOM = 1.5  # later errors may exceed the worst of the few misses seen
_MAX_WIDENING = 1e30

_log = logging.getLogger(__name__)
# On a reload, the old model's learner must save its samples before the new one reads the same file.
_writers: "WeakValueDictionary[Path, Learner]" = WeakValueDictionary()


class Learner:
    """Any thread may call. `calibration` is replaced whole, so a request can keep the one that it began with."""

    calibration: Calibration
    risk: float  # of requests that name none
    columns: tuple[str, ...]
    _origin: str | None
    _asked_risk: float | None

    def __init__(
        self,
        name: str,
        identity: str,
        decision: Decision,
        *,
        usual_request: tuple[Decision, StopOptions],
        resolutions: int,
        risk: float | None,
        audit_share: float | None,
        timings: Timings | None,
    ) -> None:
        """`resolutions` leaves out the exact one. With no `audit_share`, nothing is learnt.

        The share of rows that settle is told for the `usual_request`.
        `timings` are estimates, for use until a stored calibration gives them.
        With no `risk`, the one that the model was calibrated for holds.
        """
        self._name, self._identity, self.decision, self._set_risk = name, identity, decision, risk
        self._usual_request, self._audit_share = usual_request, audit_share
        self.learns = audit_share is not None and resolutions > 0
        self._lock, self._saving, self._choosing = threading.Lock(), threading.Lock(), threading.Lock()
        self._timer: threading.Timer | None = None
        self._own_path: Path | None = None
        self._learnt_path: Path | None = None
        self.read_from: Path | None = None  # the file of the calibration that `open` chose
        self._random = np.random.default_rng()
        self._rows_to_next_audit = self._rows_until_audit()
        self._resolutions = resolutions
        self._set_state(self._fresh(np.zeros(0, sample_type(resolutions)), timings))

    def open(self, own_path: Path, learnt_path: Path | None, read: bool = True) -> None:
        """Read the calibration: the one that a server learnt, unless `calibrate` has replaced the model's own since."""
        self._own_path, self._learnt_path = own_path, learnt_path
        for path in filter(None, (own_path, learnt_path)):
            remove_abandoned_partial_files(path)
        if learnt_path and self.learns:
            if earlier := _writers.get(learnt_path):
                earlier._save_now()
            _writers[learnt_path] = self
        if not read:
            return
        own = files.read(own_path, self._identity, self._resolutions)
        origin = own and files.digest(own)
        learnt = learnt_path and files.read(learnt_path, self._identity, self._resolutions)
        if learnt and (own is None or learnt.origin == origin):
            self._set_state(learnt._replace(columns=(own or learnt).columns))
            self.read_from = learnt_path
        elif own:
            self._set_state(own._replace(origin=origin))
            self.read_from = own_path

    def start_over(
        self,
        samples: Samples,
        *,
        risk: float | None,
        columns: tuple[str, ...],
        timings: Timings | None,
        made_up: Samples | None = None,
    ) -> Path | None:
        """Calibrate on these samples alone, and return where they are stored: beside the model if it can be."""
        stored = self._fresh(samples, timings, made_up)._replace(risk=risk, columns=columns)
        with self._lock:
            self._set_state(stored._replace(origin=self._origin))
        return self._store(stored)

    def add_made_up(self, made_up: Samples, *, risk: float | None, timings: Timings | None) -> Path | None:
        """Let these stand in until the real samples are enough, and return where they are stored.

        A real calibration beside the model is left alone, even one that does not suit the model as it is loaded now.
        """
        with self._lock:
            if self.is_calibrated:  # by the rows that it served meanwhile
                return self._learnt_path
            self._merge_pending()
            self._asked_risk = risk or self._asked_risk
            self.risk = self._set_risk or self._asked_risk or DEFAULT_RISK
            self.calibration = replace(self.calibration, made_up=made_up, timings=timings)
            stored = self._stored()
        assert self._own_path is not None
        if files.holds_real_calibration(self._own_path):
            return self._store_as_learnt("it holds another calibration", "delete it, or give samples")
        return self._store(stored._replace(origin=None))

    @property
    def is_calibrated(self) -> bool:
        """Whether real rows support the model's risk."""
        return self._resolutions > 0 and self.calibration.bars(self.risk) is not None

    def risk_to_calibrate_for(self, asked: float | None) -> float:
        return asked or self._set_risk or DEFAULT_RISK

    def in_force(self, risk: float) -> Calibration:
        """Provisional bars stand in for the model's own risk, but never for a stricter one."""
        calibration = self.calibration
        if calibration.stand_in is None or risk < self.risk or calibration.bars(risk) is not None:
            return calibration
        return calibration.stand_in

    def wants_every_row(self, risk: float) -> bool:
        calibration = self.calibration
        return self.learns and calibration.bars(risk) is None and calibration.samples_needed(risk) <= MAX_SAMPLES

    def choose_for_audit(self, rows: int) -> list[int]:
        """Each row has the same chance, whatever its scores."""
        chosen = []
        with self._choosing:
            while self._rows_to_next_audit < rows:
                chosen.append(self._rows_to_next_audit)
                self._rows_to_next_audit += 1 + self._rows_until_audit()
            self._rows_to_next_audit -= rows
        return chosen

    def observe(self, samples: Samples, changed: NDArray[np.bool_]) -> None:
        """Add rows that were computed at every resolution. `changed` (rows, resolutions) marks wrong decisions."""
        with self._lock:
            keys = set(samples["fingerprint"].tolist())
            self._seen += len(keys - self._known)
            self._known |= keys
            self._pending.append(samples)
            missed = self._audit_rows(samples, changed)
            if missed or sum(map(len, self._pending)) >= _MERGE_EVERY_ROWS:
                self._merge_pending()
            if self._timer is None and self._learnt_path:
                self._timer = threading.Timer(_SAVE_AFTER_SECONDS, self._save)
                self._timer.daemon = True
                self._timer.start()

    def describe(self) -> dict[str, Any]:
        with self._lock:
            calibration, audit = self.in_force(self.risk), copy.copy(self._audit)
            seen, samples = self._seen, len(self._known)
        bars = calibration.bars(self.risk) if self._resolutions else None
        has_zones = bars is not None and self.decision.kind != "value"
        return {
            "state": "calibrated" if bars else "learning" if self.learns else "uncalibrated",
            "provisional": calibration.provisional,
            "learning": self.learns,
            "risk": self.risk,
            "samples_seen": seen,
            "samples": samples,
            "samples_needed": calibration.samples_needed(self.risk) if self._resolutions else 0,
            "made_up_samples": 0 if calibration.made_up is None else len(calibration.made_up),
            "settled": self._settled_shares(calibration, bars),
            "gray_zones": [getattr(bar, self.decision.deciding_error) for bar in bars or ()] if has_zones else None,
            "audit": {
                "share": self._audit_share or 0.0,
                "rows": audit.rows,
                "changed": audit.changed,
                "disagreement": audit.changed / audit.rows if audit.rows else None,
                "beyond_error_bar": audit.missed,
                "widenings": audit.alarms,
            },
        }

    def close(self) -> None:
        """Save what is unsaved, and write no more: a reloaded model has taken the file over."""
        self._save_now()
        with self._saving:
            self._learnt_path = None

    def _stored(self) -> files.StoredCalibration:
        return files.StoredCalibration(
            calibration=self.calibration,
            audit=copy.copy(self._audit),
            seen=self._seen,
            origin=self._origin,
            risk=self._asked_risk,
            columns=self.columns,
        )

    def _store(self, stored: files.StoredCalibration) -> Path | None:
        """As the model's own calibration if that can be, and otherwise with what it learns."""
        assert self._own_path is not None
        try:
            files.write(self._own_path, self._identity, stored, compressed=True)
        except OSError as error:
            return self._store_as_learnt(str(error.strerror), "make the folder writable")
        self._origin = files.digest(stored)
        if self._learnt_path and self._learnt_path.exists():
            self._save()
        return self._own_path

    def _store_as_learnt(self, cause: str, remedy: str) -> Path | None:
        kept = self._learnt_path if self._save() else None
        outcome = f"it is in {kept} instead" if kept else f"it is not stored; {remedy}"
        _log.warning("cannot write the calibration %s (%s), so %s", self._own_path, cause, outcome)
        return kept

    def _fresh(
        self, samples: Samples, timings: Timings | None, made_up: Samples | None = None
    ) -> files.StoredCalibration:
        calibration = Calibration(samples, (1.0,) * self._resolutions, self.decision.cut_off, timings, made_up)
        return files.StoredCalibration(calibration, Audit(), len(samples), None)

    def _set_state(self, stored: files.StoredCalibration) -> None:
        self.risk = self._set_risk or stored.risk or DEFAULT_RISK
        self.calibration, self._audit, self._seen, self._origin, self._asked_risk, self.columns = stored
        self._pending: list[Samples] = []
        self._known = set(self.calibration.samples["fingerprint"].tolist())
        self._rows_since_alarm: set[int] = set()  # their fingerprints

    def _rows_until_audit(self) -> int:
        return int(self._random.geometric(self._audit_share)) - 1 if self.learns and self._audit_share else 1 << 62

    def _stops(self, samples: Samples, bars: Bars) -> NDArray[Any]:
        """The index of the resolution at which each sample stops in the usual request."""
        decision, options = self._usual_request
        settled = decision.rule(options, bars, classes=None).settled_samples(samples)
        assert settled is not None
        return first_true(settled)

    def _settled_shares(self, calibration: Calibration, bars: Bars | None) -> list[float] | None:
        if not self._resolutions:
            return [1.0]
        if bars is None or calibration.threshold != self.decision.cut_off:
            return None
        stops = self._stops(calibration.typical_samples, bars)
        return [float(np.mean(stops == index)) for index in range(self._resolutions + 1)]

    def _audit_rows(self, samples: Samples, changed: NDArray[np.bool_]) -> bool:
        """Count each row, repeats too, and widen the bars on an alarm. Returns whether any error was past its bar."""
        calibration = self.in_force(self.risk)
        if (bars := calibration.bars(self.risk)) is None:
            return False
        ratios = overshoots(samples, bars, self.decision.audited_errors).clip(0, _MAX_WIDENING)
        worst = np.zeros(len(bars))
        for row, stop in enumerate(self._stops(samples, bars).tolist()):
            overshoot = ratios[row].tolist() if ratios[row].max() > 1 else None
            wrong = stop < len(bars) and bool(changed[row, stop])
            # Provisional bars need no alarm: each error past them becomes the new bar.
            alarm = self._audit.record(overshoot, wrong, None if calibration.provisional else self.risk)
            worst = np.maximum(worst, alarm or 0)
        if worst.any():
            self._widen(np.maximum(1, worst * _WIDENING_HEADROOM))
        elif max(calibration.widening) > 1:
            self._rows_since_alarm.update(samples["fingerprint"].tolist())
        return calibration.provisional and bool(ratios.max() > 1)

    def _widen(self, factors: NDArray[np.float64]) -> None:
        widening = np.minimum(factors * self.calibration.widening, _MAX_WIDENING)
        self.calibration = replace(self.calibration, widening=tuple(widening.tolist()))
        self._rows_since_alarm = set()
        _log.warning(
            "%s: the audit found more errors beyond their bars than the risk %g allows, so the gray zone widens %s",
            self._name,
            self.risk,
            " and ".join(f"{factor:.3g}× at resolution {at}" for at, factor in enumerate(factors, 1) if factor > 1),
        )

    def _merge_pending(self) -> None:
        old, widening = self.calibration, self.calibration.widening
        keep = max(MAX_SAMPLES, len(old.samples))
        if len(self._rows_since_alarm) >= old.samples_needed(self.risk):
            # The traffic since the alarm now supports the risk by itself.
            keep, widening = min(keep, len(self._rows_since_alarm)), (1.0,) * self._resolutions
            self._rows_since_alarm = set()
        samples = merged([old.samples, *self._pending])
        self._known.difference_update(samples["fingerprint"][:-keep].tolist())
        self._pending = []
        threshold = old.threshold if old.threshold == self.decision.cut_off else None
        is_enough = len(samples) >= old.samples_needed(self.risk)
        made_up = None if is_enough else old.made_up
        self.calibration = Calibration(samples[-keep:], widening, threshold, old.timings, made_up)
        if is_enough and old.bars(self.risk) is None:
            _log.info("%s is calibrated at risk %g, from %d rows that it served", self._name, self.risk, len(samples))

    def _save_now(self) -> None:
        if timer := self._timer:
            timer.cancel()
            self._save()

    def _save(self) -> bool:
        with self._saving:
            with self._lock:
                self._timer = None
                if self._pending:
                    self._merge_pending()
                stored = self._stored()
            if self._learnt_path is None:
                return False
            try:
                self._learnt_path.parent.mkdir(parents=True, exist_ok=True)
                files.write(self._learnt_path, self._identity, stored, compressed=False)
            except OSError as error:
                _log.warning("cannot save %s (%s); it is lost at a restart", self._learnt_path, error.strerror)
                return False
        return True
