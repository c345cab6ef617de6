"""What a job asks for, and the checks that it passes before anything is stored."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import xxhash
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, Strict

from sooner.errors import SoonerError
from sooner.matrices.store import checked_name
from sooner.method.digits import Partition, Reals, checked_partition
from sooner.search.rows import checked_numbers

MAX_DIGITS = 64

_Number = Annotated[float, Strict()]
_Positions = list[Annotated[int, Strict()]]


class JobRequestOptions(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    matrix_partition: _Positions | None = Field(None, description="Falling bit positions, as in [8, 4, 0].")
    vector_partition: _Positions | None = Field(None, description="The same for the vector.")
    tolerance: _Number | None = Field(None, ge=0, description="Stop once the bound is this small.")
    deadline_ms: _Number | None = Field(None, gt=0, description="From arrival; the last resolution stands.")
    busy_deadline_ms: _Number | None = Field(None, gt=0, description="Of computing time, only while another job waits.")


@dataclass(frozen=True)
class JobRequest:
    matrix: str | NDArray[Any]  # a stored one's name, or the matrix itself
    vector: Reals
    bias: Reals | None
    options: JobRequestOptions

    @staticmethod
    def of(matrix: Any, vector: Any, bias: Any = None, options: JobRequestOptions | None = None) -> "JobRequest":
        return JobRequest(
            checked_name(matrix) if isinstance(matrix, str) else checked_numbers(matrix, "matrix", 2),
            checked_numbers(vector, "vector", 1).astype(np.float64),
            None if bias is None else checked_numbers(bias, "bias", 1).astype(np.float64),
            options or JobRequestOptions(),
        )

    def check_sizes(self, rows: int, columns: int) -> None:
        for name, values, size in ("vector", self.vector, columns), ("bias", self.bias, rows):
            if values is not None and len(values) != size:
                problem = f"{name} has {len(values)} entries, but the matrix is {rows} × {columns}; give {size}"
                raise SoonerError(problem, "bad_shape")

    def fingerprint(self) -> str:
        digest = xxhash.xxh3_128(self.options.model_dump_json(exclude_none=True).encode())
        for part in self.matrix, self.vector, self.bias:
            if isinstance(part, np.ndarray):
                digest.update(str(part.shape).encode() + part.astype(np.float64).tobytes())
            else:
                digest.update(repr(part).encode())
        return digest.hexdigest()


def given_partition(positions: Sequence[int] | None, name: str) -> Partition | None:
    if positions is not None and len(positions) > MAX_DIGITS + 1:
        raise SoonerError(f"{name} has {len(positions) - 1} digits; the most is {MAX_DIGITS}", "bad_partition")
    return None if positions is None else checked_partition(positions, name)
