"""The job stream's settings. The server offers each as a flag and as a SOONER_* variable."""

from pydantic import BaseModel, Field

GIB = 2**30
MAX_WORKERS = 64


class JobSettings(BaseModel):
    workers: int | None = Field(
        None, ge=1, le=MAX_WORKERS, description="Job workers. Default: one per core, or per CPU of the Ray cluster."
    )
    ray: str | None = Field(None, description="Run the job workers on the Ray cluster at this address.")
    redundancy: float = Field(0.25, ge=0, le=1, description="Redundant tasks, as a share of those a mini-job needs.")
    stall_ms: float = Field(1000, gt=0, description="A worker silent for this long has its tasks sent elsewhere.")
    job_queue_limit: int = Field(1024, ge=1, description="Jobs that may wait; one more gets 429.")
    job_retention_seconds: float = Field(86_400, gt=0, description="How long a finished job can still be read.")
    shard_min_bytes: int = Field(GIB // 4, ge=1, description="With --ray, a matrix this large is searched in shards.")
    max_matrix_bytes: int = Field(2 * GIB, ge=1, description="The largest matrix upload.")
    max_stored_bytes: int = Field(16 * GIB, ge=1, description="Matrices, jobs and results together; more gets 507.")
