"""The job stream's settings. The server offers each as a flag and as a SOONER_* variable."""

from pydantic import Field

from sooner.matrices.settings import MatrixSettings

MAX_WORKERS = 64


class JobSettings(MatrixSettings):
    workers: int | None = Field(
        None, ge=1, le=MAX_WORKERS, description="Job workers. Default: one per core, or per CPU of the Ray cluster."
    )
    ray: str | None = Field(None, description="Run the job workers on the Ray cluster at this address.")
    redundancy: float = Field(0.25, ge=0, le=1, description="Redundant tasks, as a share of those a mini-job needs.")
    stall_ms: float = Field(1000, gt=0, description="A worker silent for this long has its tasks sent elsewhere.")
    job_queue_limit: int = Field(1024, ge=1, description="Jobs that may wait; one more gets 429.")
    job_retention_seconds: float = Field(86_400, gt=0, description="How long a finished job can still be read.")
