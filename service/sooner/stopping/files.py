"""The calibration file: an .npz of the samples and a JSON header. docs/stopping.md describes it."""

import io
import json
import logging
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xxhash
from pydantic import BaseModel, ConfigDict, Field

from sooner.stopping.audit import Audit
from sooner.stopping.calibration import Calibration
from sooner.stopping.samples import sample_type
from sooner.storage import atomic_write

VERSION = 2
# Version 1 has no `seconds`, so it goes on choosing its resolutions by the bytes that they read.
_READABLE = (1, VERSION)

_log = logging.getLogger(__name__)


class StoredCalibration(NamedTuple):
    calibration: Calibration
    audit: Audit
    seen: int
    origin: str | None  # the digest of the model's own calibration file when this one was learnt
    risk: float | None = None  # the one that `calibrate` was asked for
    columns: tuple[str, ...] = ()  # the names of the samples' columns, if they had any


class _CalibrationHeader(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    widening: tuple[float, ...]
    threshold: float | None
    seconds: tuple[float, ...] | None = None
    audit: Audit
    seen: int = Field(ge=0)
    origin: str | None
    risk: float | None = Field(None, gt=0, lt=1)
    columns: tuple[str, ...] = ()


def write(path: Path, identity: str, stored: StoredCalibration, *, compressed: bool) -> None:
    calibration = stored.calibration
    header = {
        "version": VERSION,
        "model": identity,
        "widening": calibration.widening,
        "threshold": calibration.threshold,
        "seconds": calibration.seconds,
        "audit": asdict(stored.audit),
        "seen": stored.seen,
        "origin": stored.origin,
        "risk": stored.risk,
        "columns": stored.columns,
    }
    with atomic_write(path) as file:
        save = np.savez_compressed if compressed else np.savez
        save(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), samples=calibration.samples)


def read(path: Path, identity: str, resolutions: int) -> StoredCalibration | None:
    """None if there is no such file, or, with a warning, if it cannot be trusted."""
    try:
        with np.load(io.BytesIO(path.read_bytes())) as arrays:
            fields = json.loads(arrays["header"].tobytes())
            if fields["version"] not in _READABLE:
                return _ignored(path, f"has format version {fields['version']}, and this release reads up to {VERSION}")
            if fields["model"] != identity:
                return _ignored(path, "was made for other weights or other plane settings")
            header, samples = _CalibrationHeader.model_validate(fields), arrays["samples"]
    except FileNotFoundError:
        return None
    except OSError as error:
        return _ignored(path, f"cannot be read ({error.strerror or error})")
    except Exception:  # a damaged archive fails in many ways; its checksums see to it that it does fail
        return _ignored(path, "is damaged")
    if samples.dtype != sample_type(resolutions) or samples.ndim != 1 or len(header.widening) != resolutions:
        return _ignored(path, "is damaged")
    if header.seconds is not None and len(header.seconds) != resolutions + 1:
        return _ignored(path, "is damaged")
    calibration = Calibration(samples, header.widening, header.threshold, header.seconds)
    return StoredCalibration(calibration, header.audit, header.seen, header.origin, header.risk, header.columns)


def identity_in(path: Path) -> str | None:
    """The identity of the program that the calibration was made for; None if there is no such file."""
    try:
        with np.load(path) as arrays:
            return str(json.loads(arrays["header"].tobytes())["model"])
    except Exception:  # `read` says what is wrong
        return None


def digest(stored: StoredCalibration) -> str:
    return xxhash.xxh3_64_hexdigest(stored.calibration.samples.tobytes() + repr(stored.risk).encode())


def _ignored(path: Path, fault: str) -> StoredCalibration | None:
    _log.warning("ignoring the calibration %s, which %s; `sooner calibrate` makes a new one", path, fault)
    return None
