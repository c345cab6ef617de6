"""The calibration file: an .npz of the samples and a JSON header. docs/stopping.md describes it."""

import io
import json
import logging
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xxhash
from numpy.lib.recfunctions import repack_fields
from pydantic import BaseModel, ConfigDict, Field

from sooner.predict.calibration.audit import Audit
from sooner.predict.calibration.bars import Calibration
from sooner.predict.calibration.samples import sample_type
from sooner.stopping.decisions.values import Samples
from sooner.storage import atomic_write
from sooner.text.made_up import NO_TEXT, kind_of

VERSION = 4
# The fields of a sample that came with version 3, and their values in the samples of older files.
_SINCE_VERSION_3 = {"angle": np.nan, "tokens": 0, "count": 1}

_log = logging.getLogger(__name__)


class StoredCalibration(NamedTuple):
    calibration: Calibration
    audit: Audit
    seen: int
    origin: str | None  # the digest of the model's own calibration file when this one was learnt
    risk: float | None = None  # the one that `calibrate` was asked for
    columns: tuple[str, ...] = ()  # the names of the samples' columns, if they had any
    measures: str | None = None  # as the task has it; not known before version 4


class _Header(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    widening: tuple[tuple[float, ...], tuple[float, ...]]
    threshold: float | None
    provisional: bool
    audit: Audit
    seen: int = Field(ge=0)
    origin: str | None
    risk: float | None = Field(None, gt=0, lt=1)
    columns: tuple[str, ...] = ()
    measures: str | None = None


def write(path: Path, identity: str, stored: StoredCalibration, *, compressed: bool) -> None:
    calibration = stored.calibration
    header = {
        "version": VERSION,
        "model": identity,
        "measures": stored.measures,
        "widening": calibration.widening.tolist(),
        "threshold": calibration.threshold,
        "provisional": calibration.stands_in,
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
            fields = _fields(arrays)
            if fields["version"] > VERSION:
                return ignored(path, f"has format version {fields['version']}, and this release reads up to {VERSION}")
            if fields["model"] != identity:
                return ignored(path, "was made for other weights or other plane settings")
            header = _Header.model_validate(fields)
            samples = _checked(arrays["samples"], fields["version"], resolutions)
            made_up = _checked(arrays["made_up"], fields["version"], resolutions) if "made_up" in arrays else None
            widening = np.reshape(header.widening, (2, resolutions))
    except FileNotFoundError:
        return None
    except OSError as error:
        return ignored(path, f"cannot be read ({error.strerror or error})")
    except Exception:  # a damaged archive fails in many ways; its checksums see to it that it does fail
        return ignored(path, "is damaged")
    if header.provisional if made_up is None else not len(made_up):
        return ignored(path, "is damaged")
    calibration = Calibration(samples, widening, header.threshold, made_up, stands_in=header.provisional)
    # Before version 4 a miss had no family, and so counts for both.
    recent = [(row, np.resize(errors, widening.size).tolist()) for row, errors in header.audit.recent]
    audit = replace(header.audit, recent=recent)
    return StoredCalibration(
        calibration, audit, header.seen, header.origin, header.risk, header.columns, header.measures
    )


def identity_in(path: Path) -> str:
    """The identity of the program that the calibration was made for; empty if there is no such file."""
    return str(_fields_in(path).get("model", ""))


def holds_real_calibration(path: Path) -> bool:
    """Whether the file is a calibration, of any model and any version, and not a provisional one."""
    return not _fields_in(path).get("provisional", True)


def digest(stored: StoredCalibration) -> str:
    """It leaves out the later fields, since what a server learnt holds the digest without them."""
    samples, made_up = stored.calibration.samples, stored.calibration.made_up
    content = _bytes_without(samples, *_SINCE_VERSION_3, "kind") + repr(stored.risk).encode()
    return xxhash.xxh3_64_hexdigest(content if made_up is None else content + _bytes_without(made_up, "kind"))


def ignored(path: Path, fault: str) -> StoredCalibration | None:
    _log.warning("ignoring the calibration %s, which %s; `sooner calibrate` makes a new one", path, fault)
    return None


def _fields(arrays: Any) -> dict[str, Any]:
    """The header, in the form of the present version."""
    fields: dict[str, Any] = json.loads(arrays["header"].tobytes())
    if fields["version"] < 4:
        fields |= {"widening": [fields["widening"]] * 2, "provisional": "made_up" in arrays}
    return fields


def _fields_in(path: Path) -> dict[str, Any]:
    try:
        with np.load(path) as arrays:
            return _fields(arrays)
    except Exception:  # `read` says what is wrong
        return {}


def _checked(stored: Samples, version: int, resolutions: int) -> Samples:
    """In the form of the present version. Raises if a field is missing, or has another shape."""
    samples = np.zeros(len(stored), sample_type(resolutions))
    for name in samples.dtype.names or ():
        if version < 4 and name == "kind":  # most texts repeat few of their tokens
            samples[name] = [kind_of(tokens, tokens) if tokens else NO_TEXT for tokens in samples["tokens"].tolist()]
        elif version < 3 and name in _SINCE_VERSION_3:
            samples[name] = _SINCE_VERSION_3[name]
        else:
            samples[name] = stored[name].reshape(samples[name].shape)
    if samples["kind"].max(initial=0) > NO_TEXT:
        raise ValueError("unknown kind of text")
    return samples


def _bytes_without(samples: Samples, *left_out: str) -> bytes:
    return repack_fields(samples[[name for name in samples.dtype.names or () if name not in left_out]]).tobytes()
