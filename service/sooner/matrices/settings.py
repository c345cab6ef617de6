"""The matrix store's settings. The server offers each as a flag and as a SOONER_* variable."""

from pydantic import BaseModel, Field

GIB = 2**30


class MatrixSettings(BaseModel):
    max_matrix_bytes: int = Field(2 * GIB, ge=1, description="The largest matrix upload.")
    max_stored_bytes: int = Field(16 * GIB, ge=1, description="Matrices, planes, jobs and results; more gets 507.")
    shard_min_bytes: int = Field(GIB // 4, ge=1, description="With --ray, a matrix this large is searched in shards.")
