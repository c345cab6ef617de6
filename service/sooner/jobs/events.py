"""A job's events and status."""

from dataclasses import dataclass
from typing import Literal

from sooner.method.digits import Reals

State = Literal["queued", "running", "done", "terminated", "cancelled", "failed"]
Reason = Literal["exact", "settled", "max_resolution", "deadline", "cancelled", "failed"]

STATE_AFTER: dict[Reason, State] = {
    "exact": "done",
    "settled": "done",
    "max_resolution": "done",
    "deadline": "terminated",
    "cancelled": "cancelled",
    "failed": "failed",
}


@dataclass(frozen=True, slots=True)
class JobUpdate:
    """A job that is cut short repeats its last resolution as its final event; with none, `resolution` is 0."""

    id: str
    resolution: int
    resolutions: int
    result: Reals | None
    bound: float | None
    exact: bool
    final: bool
    reason: Reason | None
    elapsed_ms: float  # since it arrived
    computing_ms: float  # since it left the queue
    detail: str | None = None


@dataclass(frozen=True, slots=True)
class JobStatus:
    id: str
    state: State
    matrix: str | None  # None if it came with the job
    created: float  # Unix time
    last: JobUpdate | None
