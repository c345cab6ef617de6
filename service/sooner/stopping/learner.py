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
from sooner.stopping.audit import Audit
from sooner.stopping.calibration import Calibration, ErrorBar, bounds_for, deciding_error, first_settled
from sooner.stopping.decisions import Decision, per_row
from sooner.stopping.options import DEFAULT_RISK
from sooner.stopping.samples import Samples, sample_type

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

    def __init__(
        self,
        name: str,
        identity: str,
        resolutions: int,
        decision: Decision,
        risk: float | None,
        audit_share: float | None,
        seconds: tuple[float, ...] | None = None,
    ) -> None:
        """`resolutions` leaves out the exact one. With no `audit_share`, nothing is learnt.

        `seconds` estimates each resolution's time, for use until a stored calibration gives it.
        With no `risk`, the one that the model was calibrated for holds.
        """
        self._name, self._identity, self._decision, self._set_risk = name, identity, decision, risk
        self._audit_share = audit_share
        self.learns = audit_share is not None and resolutions > 0
        self._threshold = decision.threshold if decision.kind == "threshold" else None
        self._lock, self._saving = threading.Lock(), threading.Lock()
        self._timer: threading.Timer | None = None
        self._own_path: Path | None = None
        self._learnt_path: Path | None = None
        self._random = np.random.default_rng()
        self._rows_to_next_audit = self._rows_until_audit()
        self._resolutions = resolutions
        self._set_state(self._fresh(np.zeros(0, sample_type(resolutions)), seconds))

    def open(self, own_path: Path, learnt_path: Path | None, read: bool = True) -> None:
        """Read the calibration: the one that a server learnt, unless `calibrate` has replaced the model's own since."""
        self._own_path, self._learnt_path = own_path, learnt_path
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
        elif own:
            self._set_state(own._replace(origin=origin))

    def start_over(
        self,
        samples: Samples,
        risk: float | None,
        columns: tuple[str, ...] = (),
        seconds: tuple[float, ...] | None = None,
    ) -> Path | None:
        """Calibrate on these samples alone, and return where they are stored: beside the model if it can be."""
        stored = self._fresh(samples, seconds)._replace(risk=risk, columns=columns)
        try:
            assert self._own_path is not None
            files.write(self._own_path, self._identity, stored, compressed=True)
        except OSError as error:
            with self._lock:
                self._set_state(stored._replace(origin=self._origin))
            kept = self._learnt_path if self._save() else None
            outcome = f"it is in {kept} instead" if kept else "it is not stored; make the folder writable"
            _log.warning("cannot write the calibration %s (%s), so %s", self._own_path, error.strerror, outcome)
            return kept
        with self._lock:
            self._set_state(stored._replace(origin=files.digest(stored)))
        if self._learnt_path and self._learnt_path.exists():
            self._save()
        return self._own_path

    def risk_to_calibrate_for(self, asked: float | None) -> float:
        return asked or self._set_risk or DEFAULT_RISK

    def wants_every_row(self, risk: float) -> bool:
        calibration = self.calibration
        return self.learns and calibration.bars(risk) is None and calibration.samples_needed(risk) <= MAX_SAMPLES

    def choose_for_audit(self, rows: int) -> list[int]:
        """Each row has the same chance, whatever its scores."""
        chosen = []
        while self._rows_to_next_audit < rows:
            chosen.append(self._rows_to_next_audit)
            self._rows_to_next_audit += 1 + self._rows_until_audit()
        self._rows_to_next_audit -= rows
        return chosen

    def observe(self, samples: Samples, changed: NDArray[np.bool_]) -> None:
        """Add rows that were computed at every resolution. `changed` (rows, resolutions) marks wrong decisions."""
        with self._lock:
            fresh = [row for row, key in enumerate(samples["fingerprint"].tolist()) if self._is_new(key)]
            if not fresh:
                return
            samples = samples[fresh]
            self._seen += len(samples)
            self._pending.append(samples)
            if bars := self.calibration.bars(self.risk):
                self._check(samples, changed[fresh], bars)
            if sum(map(len, self._pending)) >= _MERGE_EVERY_ROWS:
                self._merge_pending()
            if self._timer is None and self._learnt_path:
                self._timer = threading.Timer(_SAVE_AFTER_SECONDS, self._save)
                self._timer.daemon = True
                self._timer.start()

    def describe(self) -> dict[str, Any]:
        with self._lock:
            calibration, audit, seen = self.calibration, copy.copy(self._audit), self._seen
            samples = len(calibration.samples) + sum(map(len, self._pending))
        shares = calibration.settled_shares(self._decision, self.risk) if self._resolutions else []
        bars = calibration.bars(self.risk) if self._resolutions else None
        zones = bars and [getattr(bar, deciding_error(self._decision)) for bar in bars]
        return {
            "state": "calibrated" if bars else "learning" if self.learns else "uncalibrated",
            "learning": self.learns,
            "risk": self.risk,
            "samples_seen": seen,
            "samples": samples,
            "samples_needed": calibration.samples_needed(self.risk) if self._resolutions else 0,
            "settled": None if shares is None else [*shares, max(0.0, 1 - sum(shares))],
            "gray_zones": None if self._decision.kind == "value" else zones,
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

    def _fresh(self, samples: Samples, seconds: tuple[float, ...] | None) -> files.StoredCalibration:
        calibration = Calibration(samples, (1.0,) * self._resolutions, self._threshold, seconds)
        return files.StoredCalibration(calibration, Audit(), len(samples), None)

    def _set_state(self, stored: files.StoredCalibration) -> None:
        self.risk = self._set_risk or stored.risk or DEFAULT_RISK
        self.calibration, self._audit, self._seen, self._origin, self._asked_risk, self.columns = stored
        self._pending: list[Samples] = []
        self._known = set(self.calibration.samples["fingerprint"].tolist())

    def _rows_until_audit(self) -> int:
        return int(self._random.geometric(self._audit_share)) - 1 if self.learns and self._audit_share else 1 << 62

    def _is_new(self, fingerprint: int) -> bool:
        new = fingerprint not in self._known
        self._known.add(fingerprint)
        return new

    def _check(self, samples: Samples, changed: NDArray[np.bool_], bars: tuple[ErrorBar, ...]) -> None:
        errors, bounds = samples[deciding_error(self._decision)], bounds_for(samples, bars, self._decision)
        stops = first_settled(samples, bars, self._decision).tolist()
        worst = np.zeros(len(bars))
        for row, missed in enumerate(per_row(np.maximum, errors > bounds).tolist()):
            overshoot = None
            if missed:
                with np.errstate(all="ignore"):
                    overshoot = np.nan_to_num(errors[row] / bounds[row]).clip(0, _MAX_WIDENING).tolist()
            wrong = stops[row] < len(bars) and bool(changed[row, stops[row]])
            worst = np.maximum(worst, self._audit.record(overshoot, wrong, self.risk) or 0)
        if worst.any():
            self._widen(np.maximum(1, worst * _WIDENING_HEADROOM))

    def _widen(self, factors: NDArray[np.float64]) -> None:
        widening = np.minimum(factors * self.calibration.widening, _MAX_WIDENING)
        self.calibration = replace(self.calibration, widening=tuple(widening.tolist()))
        _log.warning(
            "%s: the audit found more errors beyond their bars than the risk %g allows, so the gray zone widens %s",
            self._name,
            self.risk,
            " and ".join(f"{factor:.3g}× at resolution {at}" for at, factor in enumerate(factors, 1) if factor > 1),
        )

    def _merge_pending(self) -> None:
        old, widening = self.calibration, self.calibration.widening
        keep = max(MAX_SAMPLES, len(old.samples))
        since_alarm = self._audit.rows - self._audit.rows_at_alarm
        if max(widening) > 1 and since_alarm >= old.samples_needed(self.risk):
            # The traffic since the alarm now supports the risk by itself.
            keep, widening = min(keep, since_alarm), (1.0,) * self._resolutions
        samples = np.concatenate([old.samples, *self._pending])
        self._known.difference_update(samples["fingerprint"][:-keep].tolist())
        self._pending = []
        threshold = old.threshold if old.threshold == self._threshold else None
        self.calibration = Calibration(samples[-keep:], widening, threshold, old.seconds)
        if old.bars(self.risk) is None and self.calibration.bars(self.risk):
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
                stored = files.StoredCalibration(
                    self.calibration, copy.copy(self._audit), self._seen, self._origin, self._asked_risk, self.columns
                )
            if self._learnt_path is None:
                return False
            try:
                self._learnt_path.parent.mkdir(parents=True, exist_ok=True)
                files.write(self._learnt_path, self._identity, stored, compressed=False)
            except OSError as error:
                _log.warning("cannot save %s (%s); it is lost at a restart", self._learnt_path, error.strerror)
                return False
        return True
