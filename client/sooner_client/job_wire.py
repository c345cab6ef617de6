"""The job calls' types, and their requests and answers as bytes. No network."""

import hashlib
import io
import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, TypedDict, TypeVar

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from sooner_client.errors import BadRequest, Unavailable, error_from

MatrixSource = ArrayLike | os.PathLike[str]
_Record = TypeVar("_Record", "JobEvent", "Job", "JobSummary", "Matrix", "Worker")
_State = Literal["queued", "running", "done", "terminated", "cancelled", "failed"]
Prepare = Literal["jobs", "search"] | Sequence[Literal["jobs", "search"]] | None

_CHUNK_BYTES = 1 << 20
PAST_EVERY_EVENT = 2**31  # as `after`, this gets only the final event


@dataclass(frozen=True, slots=True, eq=False)
class JobEvent:
    """No entry of `result` is further than `bound` from the true product. Both are None at resolution 0."""

    id: str
    resolution: int
    resolutions: int
    result: NDArray[np.float64] | None
    bound: float | None
    exact: bool
    final: bool
    reason: Literal["exact", "settled", "max_resolution", "deadline", "cancelled", "failed"] | None
    elapsed_ms: float
    computing_ms: float
    detail: str | None


@dataclass(frozen=True, slots=True, eq=False)
class Job:
    id: str
    state: _State
    matrix: str | None
    created: float
    last: JobEvent | None


@dataclass(frozen=True, slots=True)
class JobSummary:
    id: str
    state: _State
    matrix: str | None
    created: float
    resolution: int
    resolutions: int | None
    bound: float | None


@dataclass(frozen=True, slots=True)
class Matrix:
    name: str
    shape: tuple[int, int]
    dtype: str
    partition: list[int] | None
    bytes: int
    search_progress: float | None = None
    version: str | None = None  # changes when the matrix is replaced


@dataclass(frozen=True, slots=True)
class Worker:
    name: str
    state: Literal["idle", "busy", "stalled", "down"]
    speed: float | None
    tasks_done: int
    host: str | None


class JobOptions(TypedDict, total=False):
    """The server checks these."""

    bias: ArrayLike | None
    matrix_partition: Sequence[int] | None
    vector_partition: Sequence[int] | None
    tolerance: float | None
    deadline_ms: float | None
    busy_deadline_ms: float | None


def record(kind: type[_Record], values: dict[str, Any]) -> _Record:
    known = {field.name: values[field.name] for field in fields(kind) if field.name in values}  # servers may differ
    if known.get("result") is not None:
        known["result"] = np.array(known["result"], np.float64)
    if known.get("last"):
        known["last"] = record(JobEvent, known["last"])
    if "shape" in known:
        known["shape"] = tuple(known["shape"])
    return kind(**known)


def socket_fields(frame: str | bytes) -> dict[str, Any]:
    values: dict[str, Any] = msgspec.json.decode(frame)
    if "error" in values:
        raise error_from(values)
    return values


def job_arguments(matrix: str | ArrayLike, vector: ArrayLike, key: str | None, options: JobOptions) -> dict[str, Any]:
    given = {
        name: value for name, value in {"matrix": matrix, "vector": vector, **options}.items() if value is not None
    }
    body = {name: value if isinstance(value, str) else finite_numbers(value, name) for name, value in given.items()}
    headers = {"content-type": "application/json"} | ({"idempotency-key": _header_safe(key)} if key else {})
    return {"content": msgspec.json.encode(body), "headers": headers}


def finite_numbers(value: Any, name: str) -> Any:
    """As nested lists, for JSON."""
    array = _numbers(value, name)
    if not np.isfinite(array).all():  # JSON would turn it into null
        raise BadRequest(f"{name} holds NaN or infinity; every value must be finite", "not_finite")
    return array.tolist()


def _header_safe(key: str) -> str:
    """A key that a header cannot carry as it is goes as its digest."""
    if key.isascii() and key.isprintable() and key == key.strip():
        return key
    return f"sha256-{hashlib.sha256(key.encode(errors='surrogatepass')).hexdigest()}"


def upload_arguments(partition: Sequence[int] | None, prepare: Prepare) -> dict[str, Any]:
    """There is no timeout, since the server may make planes before it answers."""
    params: dict[str, Any] = {"prepare": prepare or ()}
    if partition is not None:
        params["partition"] = ",".join(map(str, partition))
    return {"params": params, "timeout": None}


def matrix_chunks(matrix: MatrixSource) -> Iterator[bytes]:
    """A file as it is, or an array as .npy, without a copy of the whole."""
    if isinstance(matrix, os.PathLike):
        os.stat(matrix)  # a missing file is the caller's fault, not the connection's
        return _file_chunks(matrix)
    return _array_chunks(_numbers(matrix, "the matrix"))


def _file_chunks(path: os.PathLike[str]) -> Iterator[bytes]:
    with open(path, "rb") as file:
        while chunk := file.read(_CHUNK_BYTES):
            yield chunk


def _array_chunks(array: NDArray[Any]) -> Iterator[bytes]:
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
    )
    yield header.getvalue()
    rows = np.atleast_1d(array)
    step = max(1, _CHUNK_BYTES // max(rows[:1].nbytes, 1))
    for start in range(0, len(rows), step):
        yield rows[start : start + step].tobytes()


def _numbers(value: Any, name: str) -> NDArray[Any]:
    try:
        array = np.asarray(value)
    except ValueError:
        raise BadRequest(f"{name} is ragged; its rows must all have one length", "bad_shape") from None
    if array.dtype.kind not in "biuf":
        raise BadRequest(f"{name} must hold only real numbers", "bad_value")
    return array


class StreamPosition:
    """The position in a job's stream of events, from which to resume after a lost connection."""

    def __init__(self, after: int, reconnect_seconds: float) -> None:
        self.after = self._seen = after
        self._reconnect_seconds = reconnect_seconds
        self._tried_at = time.monotonic()
        self._lost_at: float | None = None

    def new_event(self, values: dict[str, Any]) -> JobEvent | None:
        self._lost_at = None
        if not values["final"]:
            if values["resolution"] <= self._seen:
                return None
            # Ask for the last event again: if a crash lost it, the final event may now have its number.
            self._seen, self.after = values["resolution"], values["resolution"] - 1
        return record(JobEvent, values)

    def check_end(self) -> None:
        """A stream may end without the final event only if the caller's `after` left that out."""
        if self.after != self._seen or self.after in (0, PAST_EVERY_EVENT):
            raise Unavailable("the stream ended before its final event", "connection_failed")

    def pause_after(self, error: Unavailable) -> float:
        """How long to wait before trying again; raises `error` once the time for that is up."""
        now = time.monotonic()
        was_connected = error.code != "timeout" and now - self._tried_at > 5
        if self._lost_at is None or was_connected:
            self._lost_at = now
        if now >= self._lost_at + self._reconnect_seconds:
            raise error
        self._tried_at = now
        return 0.2
