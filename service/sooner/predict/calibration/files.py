"""The calibration file: an .npz of the samples and a JSON header. docs/stopping.md describes it."""

import io
import json
import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import xxhash
from numpy.lib.recfunctions import repack_fields
from pydantic import BaseModel, ConfigDict, Field

from sooner.predict.calibration.bars import Calibration
from sooner.predict.calibration.samples import sample_type
from sooner.predict.calibration.statistics import Audit
from sooner.stopping.decisions.values import Samples
from sooner.storage import atomic_write
from sooner.text.rows import NO_TEXT, kind_of

VERSION = 4
# The fields of a sample that came with version 3, and their values in the samples of older files.
_SINCE_VERSION_3 = {"angle": np.nan, "tokens": 0, "count": 1}

_log = logging.getLogger(__name__)


class _Header(BaseModel):
    """The fields of a `Calibration` that are not arrays."""

    model_config = ConfigDict(allow_inf_nan=False)

    stands_in: bool
    threshold: float | None
    measures: str | None = None
    risk: float | None = Field(None, gt=0, lt=1)
    columns: tuple[str, ...] = ()
    origin: str | None
    audit: Audit
    widening: tuple[float, ...]


def write(path: Path, identity: str, calibration: Calibration, *, compressed: bool) -> None:
    fields = {name: getattr(calibration, name) for name in _Header.model_fields}
    header = json.dumps({"version": VERSION, "model": identity, **fields}, default=asdict)
    arrays: dict[str, Any] = {"header": np.frombuffer(header.encode(), np.uint8), "samples": calibration.samples}
    if calibration.made_up is not None:
        arrays["made_up"] = calibration.made_up
    with atomic_write(path) as file:
        save = np.savez_compressed if compressed else np.savez
        save(file, **arrays)


def read(path: Path, identity: str, resolutions: int) -> Calibration | None:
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
    except FileNotFoundError:
        return None
    except OSError as error:
        return ignored(path, f"cannot be read ({error.strerror or error})")
    except Exception:  # a damaged archive fails in many ways; its checksums see to it that it does fail
        return ignored(path, "is damaged")
    lacks_made_up = header.stands_in if made_up is None else not len(made_up)
    if lacks_made_up or len(header.widening) not in (0, 2 * resolutions):
        return ignored(path, "is damaged")
    return Calibration(samples, made_up, **dict(header))


def identity_in(path: Path) -> str:
    """The identity of the program that the calibration was made for; empty if there is no such file."""
    return str(_fields_in(path).get("model", ""))


def holds_real_calibration(path: Path) -> bool:
    """Whether the file is a calibration, of any model and any version, and not a provisional one."""
    return not _fields_in(path).get("stands_in", True)


def digest(calibration: Calibration) -> str:
    """It leaves out the later fields, since what a server learnt holds the digest without them."""
    samples, made_up = calibration.samples, calibration.made_up
    content = _bytes_without(samples, *_SINCE_VERSION_3, "kind") + repr(calibration.risk).encode()
    return xxhash.xxh3_64_hexdigest(content if made_up is None else content + _bytes_without(made_up, "kind"))


def ignored(path: Path, fault: str) -> Calibration | None:
    _log.warning("ignoring the calibration %s, which %s; `sooner calibrate` makes a new one", path, fault)
    return None


def _fields(arrays: Any) -> dict[str, Any]:
    """The header, in the form of the present version."""
    fields: dict[str, Any] = json.loads(arrays["header"].tobytes())
    if fields["version"] < 4:
        # There was one family of rows, so what was known of it counts for both.
        recent = [(row, errors * 2) for row, errors in fields["audit"]["recent"]]
        audit = fields["audit"] | {"seen": fields["seen"], "recent": recent}
        fields |= {"widening": fields["widening"] * 2, "audit": audit, "stands_in": "made_up" in arrays}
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
