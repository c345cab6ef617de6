"""Storing, describing and deleting matrices."""

from collections.abc import AsyncIterator
from functools import partial
from pathlib import Path as FilePath
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Path, Query, Request, Response
from pydantic import Field, TypeAdapter

from sooner.errors import SoonerError
from sooner.formats import dump_json
from sooner.http.exchange import Call, CurrentCall, Reply
from sooner.http.routing import BINARY, Closed
from sooner.jobs.request import given_partition
from sooner.matrices.store import NAME_PATTERN, StoredMatrix, Use, checked_name, queue_name
from sooner.method.digits import Partition

router = APIRouter(prefix="/v1", tags=["jobs"])

Numbers = Annotated[list[float], Field(min_length=1)]
Rows = Annotated[list[Numbers], Field(min_length=1)]

_WRITE_BYTES = 1 << 20
# The routes match slashes too, so that a path is refused as a name and not as an unknown route.
_Name = Annotated[str, Path(json_schema_extra={"pattern": NAME_PATTERN}, examples=["weights"])]
_ROWS = {"schema": TypeAdapter(Rows).json_schema(), "example": [[1.5, 2], [3, -4]]}
_CONTENT = {"application/json": _ROWS, "application/x-npy": BINARY, "text/csv": {"schema": {"type": "string"}}}


class Matrix(Closed):
    name: str
    shape: list[int] = Field(min_length=2, max_length=2)
    dtype: str
    partition: list[int] | None = Field(description="null: chosen by the server, row by row.")
    bytes: int
    version: str = Field(description="It changes when the matrix is replaced.")
    search_progress: float | None = Field(description="Of its search planes, from 0 to 1; null until they are needed.")


@router.get("/matrices", response_model=dict[Literal["matrices"], list[Matrix]])
async def list_matrices(call: CurrentCall) -> Response:
    stored = sorted(call.backend.matrices.by_name.copy().items())
    return Reply(dump_json({"matrices": [_described(matrix) for _, matrix in stored]}))


@router.put(
    "/matrices/{name:path}",
    response_model=Matrix,
    openapi_extra={"requestBody": {"required": True, "content": _CONTENT}},
)
async def put_matrix(
    request: Request,
    call: CurrentCall,
    name: _Name,
    partition: Annotated[str, Query(description="Falling bit positions, as in 8,4,0.")] = "",
    prepare: Annotated[
        list[Use] | None, Query(description="Make the planes for jobs or for search now, not on first use.")
    ] = None,
) -> Response:
    """Store a matrix, or replace one. Jobs and searches that have been accepted keep the old one."""
    checked_name(name)
    positions = _partition(partition)
    matrices, pool = call.backend.matrices, call.backend.pool
    await pool.wait_for(matrices.open)
    with matrices.upload() as path:
        await _receive(call, request.stream(), path)
        put = partial(matrices.put, name, path, media_type=call.media_type, partition=positions, uses=prepare or ())
        matrix = await pool.wait_for(put)
    return Reply(dump_json(_described(matrix)))


@router.get("/matrices/{name}/rows/{row}", response_model=list[float])
async def matrix_row(name: _Name, row: int, call: CurrentCall) -> Response:
    """One row, numbered from 0: to search for the rows that are like it."""
    backend = call.backend
    return Reply(dump_json(await backend.pool.wait_for(backend.matrices.row, checked_name(name), row)))


@router.get("/matrices/{name:path}", response_model=Matrix)
async def describe_matrix(name: _Name, call: CurrentCall) -> Response:
    return Reply(dump_json(_described(call.backend.matrices.get(checked_name(name)))))


@router.delete("/matrices/{name:path}", status_code=204)
async def delete_matrix(name: _Name, call: CurrentCall) -> None:
    """Jobs that have been accepted for it still run."""
    backend = call.backend
    await backend.pool.wait_for(backend.matrices.delete, checked_name(name))
    backend.service.forget(queue_name(name))


def _partition(text: str) -> Partition | None:
    try:
        return given_partition([int(word) for word in text.strip("[]").split(",")] if text else None, "partition")
    except SoonerError:
        raise
    except ValueError:
        raise SoonerError("partition must be whole bit positions, as in ?partition=8,4,0", "bad_partition") from None


async def _receive(call: Call, chunks: AsyncIterator[bytes], path: FilePath) -> None:
    backend = call.backend
    limit, database = backend.settings.max_matrix_bytes, backend.matrices.database
    too_large = SoonerError(f"the upload is larger than {limit:,} bytes (--max-matrix-bytes)", "too_large")
    if call.headers.get(b"content-encoding", b"identity").lower() != b"identity":
        raise SoonerError(
            "a matrix is read without Content-Encoding; to compress it, send .npz", "unsupported_encoding"
        )
    if call.announced_bytes > limit:
        raise too_large
    await backend.pool.wait_for(database.check_room, call.announced_bytes)
    size, unwritten = 0, bytearray()
    with path.open("xb") as file:

        def write() -> None:
            database.check_room(size, written=True)
            file.write(unwritten)

        async for chunk in chunks:
            if (size := size + len(chunk)) > limit:
                raise too_large
            unwritten += chunk
            if len(unwritten) >= _WRITE_BYTES:
                await backend.pool.wait_for(write)
                unwritten.clear()
        await backend.pool.wait_for(write)


def _described(matrix: StoredMatrix) -> dict[str, Any]:
    return {
        "name": matrix.name,
        "shape": matrix.shape,
        "dtype": matrix.dtype,
        "partition": matrix.partition,
        "bytes": matrix.bytes,
        "version": matrix.file.path.stem,
        "search_progress": matrix.search.progress if matrix.search else None,
    }
