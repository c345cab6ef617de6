"""What the master is told, and the actions that it answers with."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from sooner.jobs.split import Placement

Ending = Literal["done", "deadline", "cancelled", "failed"]


class JobSpec(NamedTuple):
    """All that the master knows of a job."""

    id: str
    mini_jobs: int
    needed: int  # results that suffice for a mini-job
    tasks: int  # with the redundant ones
    deadline: float | None = None  # a moment on the master's clock
    busy_deadline: float | None = None  # a length of computing time


class Report(NamedTuple):
    """A worker's answer for some of its tasks."""

    worker: str
    done: Sequence[int]
    dropped: int = 0  # tasks that it gave up after a purge
    work: float = 0.0  # done in `time`; if no task is done, what it had begun and not finished by then
    time: float = 0.0


class Start(NamedTuple):
    job: str


class Assign(NamedTuple):
    """A round's first Assign opens it; later ones make up for workers that stall or die."""

    round: int
    job: str
    mini_job: int
    placement: Placement


class Purge(NamedTuple):
    round: int


class Fuse(NamedTuple):
    """Enough results are in: decode the mini-job and release its resolution."""

    job: str
    mini_job: int


class End(NamedTuple):
    job: str
    ending: Ending


Action = Start | Assign | Purge | Fuse | End
