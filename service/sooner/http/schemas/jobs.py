"""The routes for jobs and matrices."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from sooner.jobs.events import Reason, State
from sooner.jobs.request import JobRequestOptions
from sooner.jobs.workers.health import WorkerState
from sooner.matrices.store import NAME_PATTERN

Numbers = Annotated[list[float], Field(min_length=1)]
Rows = Annotated[list[Numbers], Field(min_length=1)]


class _Closed(BaseModel):
    model_config = ConfigDict(extra="forbid")


class NewJob(JobRequestOptions):
    model_config = ConfigDict(json_schema_extra={"examples": [{"matrix": [[1.5, 2], [3, -4]], "vector": [0.1, 7]}]})

    matrix: Annotated[str, Field(pattern=NAME_PATTERN)] | Rows = Field(description="A stored matrix's name, or rows.")
    vector: Numbers
    bias: Numbers | None = Field(None, description="Added to the product: one number a row.")


class JobEvent(_Closed):
    id: str
    resolution: int = Field(description="0 if the job ended before its first resolution.")
    resolutions: int
    result: list[float] | None = Field(description="null at resolution 0.")
    bound: float | None = Field(description="No entry of `result` is further than this from the true product.")
    exact: bool = Field(description="The last resolution, and within float32 rounding of the true product.")
    final: bool
    reason: Reason | None = Field(description="Why the job ended; only the final event has one.")
    elapsed_ms: float = Field(description="Since the job arrived.")
    computing_ms: float = Field(description="Since it left the queue.")
    detail: str | None = Field(description="In words, where a job failed or reached no resolution.")


class AcceptedJob(_Closed):
    id: str
    state: State


class _Known(AcceptedJob):
    matrix: str | None = Field(description="null if the matrix came with the job.")
    created: float = Field(description="Unix time.")


class Job(_Known):
    last: JobEvent | None = Field(description="Its latest event.")


class JobSummary(_Known):
    resolution: int
    resolutions: int | None
    bound: float | None


class JobList(_Closed):
    jobs: list[JobSummary] = Field(description="The running job, the queue in order, then the latest that ended.")
    queued: int = Field(description="How many jobs wait, listed or not.")
    stored_bytes: int


class Worker(_Closed):
    name: str
    state: WorkerState
    speed: float | None = Field(description="Bytes of digits a second; null until it has been measured.")
    tasks_done: int
    host: str | None


class WorkerList(_Closed):
    workers: list[Worker]


class Matrix(_Closed):
    name: str
    shape: list[int] = Field(min_length=2, max_length=2)
    dtype: str
    partition: list[int] | None = Field(description="null: chosen by the server, row by row.")
    bytes: int
    search_progress: float | None = Field(description="Of its search planes, from 0 to 1; null until they are needed.")


class MatrixList(_Closed):
    matrices: list[Matrix]
