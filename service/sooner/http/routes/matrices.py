"""Storing, describing and deleting matrices."""

from pathlib import Path as FilePath
from typing import Annotated, Any

from fastapi import APIRouter, Path, Query, Request, Response
from pydantic import TypeAdapter
from starlette.concurrency import run_in_threadpool

from sooner.errors import SoonerError
from sooner.formats import dump_json
from sooner.http.call import call_of
from sooner.http.responses import Reply
from sooner.http.routes.jobs import Jobs
from sooner.http.schemas import jobs as schemas
from sooner.http.schemas.common import BINARY
from sooner.jobs.matrices import StoredMatrix, Use
from sooner.jobs.request import NAME_PATTERN, checked_name, given_partition
from sooner.jobs.service import JobService
from sooner.method.digits import Partition

router = APIRouter(prefix="/v1", tags=["jobs"])

_WRITE_BYTES = 1 << 20
# The routes match slashes too, so that a path is refused as a name and not as an unknown route.
_Name = Annotated[str, Path(json_schema_extra={"pattern": NAME_PATTERN}, examples=["weights"])]
_ROWS = {"schema": TypeAdapter(schemas.Rows).json_schema(), "example": [[1.5, 2], [3, -4]]}
_CONTENT = {"application/json": _ROWS, "application/x-npy": BINARY, "text/csv": {"schema": {"type": "string"}}}


@router.get("/matrices", response_model=schemas.MatrixList)
async def list_matrices(jobs: Jobs) -> Response:
    stored = sorted(jobs.matrices.by_name.copy().items())
    return Reply(dump_json({"matrices": [_described(matrix) for _, matrix in stored]}))


@router.put(
    "/matrices/{name:path}",
    response_model=schemas.Matrix,
    openapi_extra={"requestBody": {"required": True, "content": _CONTENT}},
)
async def put_matrix(
    request: Request,
    name: _Name,
    jobs: Jobs,
    partition: Annotated[str, Query(description="Falling bit positions, as in 8,4,0.")] = "",
    prepare: Annotated[
        list[Use] | None, Query(description="Make the planes for jobs or for search now, not on first use.")
    ] = None,
) -> Response:
    """Store a matrix, or replace one. Jobs and searches that have been accepted keep the old one."""
    checked_name(name)
    positions = _partition(partition)
    with jobs.matrices.upload() as path:
        await _receive(request, jobs, path)
        media_type = request.headers.get("content-type")
        matrix = await run_in_threadpool(jobs.put_matrix, name, path, media_type, positions, prepare or ())
    return Reply(dump_json(_described(matrix)))


@router.get("/matrices/{name}/rows/{row}", response_model=list[float])
def matrix_row(name: _Name, row: int, jobs: Jobs) -> Response:
    """One row, numbered from 0: to search for the rows that are like it."""
    return Reply(dump_json(jobs.matrices.row(checked_name(name), row)))


@router.get("/matrices/{name:path}", response_model=schemas.Matrix)
async def describe_matrix(name: _Name, jobs: Jobs) -> Response:
    return Reply(dump_json(_described(jobs.matrices.get(checked_name(name)))))


@router.delete("/matrices/{name:path}", status_code=204)
def delete_matrix(name: _Name, jobs: Jobs) -> None:
    """Jobs that have been accepted for it still run."""
    jobs.delete_matrix(checked_name(name))


def _partition(text: str) -> Partition | None:
    try:
        return given_partition([int(word) for word in text.strip("[]").split(",")] if text else None, "partition")
    except SoonerError:
        raise
    except ValueError:
        raise SoonerError("partition must be whole bit positions, as in ?partition=8,4,0", "bad_partition") from None


async def _receive(request: Request, jobs: JobService, path: FilePath) -> None:
    limit = jobs.settings.max_matrix_bytes
    too_large = SoonerError(f"the upload is larger than {limit:,} bytes (--max-matrix-bytes)", "too_large")
    headers = call_of(request).headers
    if headers.get(b"content-encoding", b"identity").lower() != b"identity":
        raise SoonerError(
            "a matrix is read without Content-Encoding; to compress it, send .npz", "unsupported_encoding"
        )
    if (announced := int(headers.get(b"content-length", 0))) > limit:
        raise too_large
    await run_in_threadpool(jobs.check_room, announced)
    size, unwritten = 0, bytearray()
    with path.open("xb") as file:

        def write() -> None:
            jobs.check_room(size, written=True)
            file.write(unwritten)

        async for chunk in request.stream():
            if (size := size + len(chunk)) > limit:
                raise too_large
            unwritten += chunk
            if len(unwritten) >= _WRITE_BYTES:
                await run_in_threadpool(write)
                unwritten.clear()
        await run_in_threadpool(write)


def _described(matrix: StoredMatrix) -> dict[str, Any]:
    shape = matrix.rows, matrix.columns
    return {
        "name": matrix.name,
        "shape": shape,
        "dtype": matrix.dtype,
        "partition": matrix.partition,
        "bytes": matrix.bytes,
        "search_progress": matrix.search.progress if matrix.search else None,
    }
