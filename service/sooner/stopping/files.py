"""The calibration file: an .npz of the samples and a JSON header. docs/stopping.md describes it."""

import io
import json
import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xxhash
from numpy.lib.recfunctions import repack_fields
from pydantic import BaseModel, ConfigDict, Field

from sooner.stopping.audit import Audit
from sooner.stopping.calibration import Calibration
from sooner.stopping.samples import Samples, sample_type
from sooner.stopping.skipping import Timings
from sooner.storage import atomic_write

VERSION = 3
# Version 1 has no `seconds`, so it goes on choosing its resolutions by the bytes that they read.
_READABLE = (1, 2, VERSION)
# The fields of a sample that came with version 3, and their values in the samples of older files.
_ADDED_FIELDS = {"angle": np.nan, "tokens": 0, "count": 1}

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
    seconds_by_length_class: tuple[tuple[int, tuple[float, ...]], ...] = ()
    audit: Audit
    seen: int = Field(ge=0)
    origin: str | None
    risk: float | None = Field(None, gt=0, lt=1)
    columns: tuple[str, ...] = ()


def write(path: Path, identity: str, stored: StoredCalibration, *, compressed: bool) -> None:
    calibration, timings = stored.calibration, stored.calibration.timings
    header = {
        "version": VERSION,
        "model": identity,
        "widening": calibration.widening,
        "threshold": calibration.threshold,
        "seconds": timings and timings.usual,
        "seconds_by_length_class": timings.by_length_class if timings else (),
        "audit": asdict(stored.audit),
        "seen": stored.seen,
        "origin": stored.origin,
        "risk": stored.risk,
        "columns": stored.columns,
    }
    arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    arrays["samples"] = calibration.samples
    if calibration.made_up is not None:
        arrays["made_up"] = calibration.made_up
    with atomic_write(path) as file:
        save = np.savez_compressed if compressed else np.savez
        save(file, **arrays)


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
            made_up = arrays.get("made_up")
            if fields["version"] < VERSION:
                samples = _with_added_fields(samples, resolutions)
    except FileNotFoundError:
        return None
    except OSError as error:
        return _ignored(path, f"cannot be read ({error.strerror or error})")
    except Exception:  # a damaged archive fails in many ways; its checksums see to it that it does fail
        return _ignored(path, "is damaged")
    timings = None if header.seconds is None else Timings(header.seconds, header.seconds_by_length_class)
    calibration = Calibration(samples, header.widening, header.threshold, timings, made_up)
    if not _suits(calibration, resolutions):
        return _ignored(path, "is damaged")
    return StoredCalibration(calibration, header.audit, header.seen, header.origin, header.risk, header.columns)


def identity_in(path: Path) -> str | None:
    """The identity of the program that the calibration was made for; None if there is no such file."""
    try:
        with np.load(path) as arrays:
            return str(json.loads(arrays["header"].tobytes())["model"])
    except Exception:  # `read` says what is wrong
        return None


def holds_real_calibration(path: Path) -> bool:
    """Whether the file is a calibration, of any model and any version, and not a provisional one."""
    try:
        with np.load(path) as arrays:
            return "header" in arrays and "made_up" not in arrays
    except Exception:
        return False


def digest(stored: StoredCalibration) -> str:
    """It leaves out the added fields, since what a server of release 0.2 has learnt holds the digest without them."""
    samples, made_up = stored.calibration.samples, stored.calibration.made_up
    older_fields = [name for name in samples.dtype.names or () if name not in _ADDED_FIELDS]
    content = repack_fields(samples[older_fields]).tobytes() + repr(stored.risk).encode()
    return xxhash.xxh3_64_hexdigest(content if made_up is None else content + made_up.tobytes())


def _with_added_fields(older: Samples, resolutions: int) -> Samples:
    samples = np.zeros(older.shape, sample_type(resolutions))
    for name in samples.dtype.names or ():
        samples[name] = _ADDED_FIELDS[name] if name in _ADDED_FIELDS else older[name]
    return samples


def _suits(calibration: Calibration, resolutions: int) -> bool:
    made_up, timings = calibration.made_up, calibration.timings
    arrays = [calibration.samples] if made_up is None else [calibration.samples, made_up]
    seconds = [timings.usual, *dict(timings.by_length_class).values()] if timings else []
    return (
        all(array.dtype == sample_type(resolutions) and array.ndim == 1 for array in arrays)
        and all(len(each) == resolutions + 1 for each in seconds)
        and len(calibration.widening) == resolutions
        and (made_up is None or len(made_up) > 0)
    )


def _ignored(path: Path, fault: str) -> StoredCalibration | None:
    _log.warning("ignoring the calibration %s, which %s; `sooner calibrate` makes a new one", path, fault)
    return None
