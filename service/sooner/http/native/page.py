"""The page, its files, the sample digits that it offers, and reading what is given to it."""

import json
from functools import cache, partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Query, Response
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles
from numpy.typing import NDArray
from pydantic import BaseModel, Field
from starlette.types import Scope

from sooner.errors import SoonerError
from sooner.formats import KeptColumns, Selection, dump_json, read_array
from sooner.formats.texts import read_texts
from sooner.http.exchange import CurrentCall, Exchange, Reply
from sooner.stopping.options import as_names
from sooner.storage import SHIPPED

STATIC = Path(__file__).parents[1] / "static"

_PAGE_HEADERS = {
    "content-security-policy": "default-src 'self'; img-src 'self' data: blob:; frame-ancestors 'none'",
    "x-content-type-options": "nosniff",
    "cache-control": "no-cache",
}

router = APIRouter()


class PageFiles(StaticFiles):
    """A browser must ask before it uses its copy, or after an upgrade it would mix the scripts of two releases."""

    async def get_response(self, path: str, scope: Scope) -> Response:
        response = await super().get_response(path, scope)
        response.headers["cache-control"] = "no-cache"
        return response


class Samples(BaseModel):
    total: int
    pixels: list[list[float]] = Field(description="784 values for each digit, from 0 (paper) to 1 (ink).")
    labels: list[int]
    credit: str


@cache
def sample_digits() -> tuple[NDArray[np.float32], list[int]]:
    with np.load(SHIPPED / "samples.npz") as archive:
        return archive["pixels"], [int(label) for label in (SHIPPED / "sample-labels.txt").read_text().split()]


@router.get("/", include_in_schema=False)
async def page() -> Response:
    return FileResponse(STATIC / "index.html", headers=_PAGE_HEADERS)


@router.get("/v1/samples", response_model=Samples, tags=["predictions"])
async def samples(
    call: CurrentCall, start: Annotated[int, Query(ge=0)] = 0, count: Annotated[int, Query(ge=1, le=1500)] = 24
) -> Response:
    """Real digits for the shipped models."""
    pixels, labels = await call.backend.pool.wait_for(sample_digits)
    chosen = slice(start, start + count)
    credit = "MNIST, by Yann LeCun, Corinna Cortes and Christopher J. C. Burges; CC BY-SA 3.0"
    return Reply(
        dump_json({"total": len(labels), "pixels": pixels[chosen], "labels": labels[chosen], "credit": credit})
    )


# The routes under /page read files and pasted numbers exactly as the other routes do. They may change with the page.
@router.post("/page/vector", include_in_schema=False)
async def vector(call: CurrentCall) -> Response:
    """One row, or one column, of numbers."""
    return Reply(await Exchange(call).read(_vector_in))


@router.post("/page/texts", include_in_schema=False)
async def texts(call: CurrentCall, text: str = "") -> Response:
    """A file's texts, and its other columns. `text` names the column of texts, or two for pairs."""
    return Reply(await Exchange(call).read(partial(_texts_in, as_names(text))))


@router.post("/page/models/{name}/columns", include_in_schema=False)
async def columns(call: CurrentCall, name: str, drop: str = "") -> Response:
    """The columns of a table that the model does not read."""
    selection = call.backend.registry.get(name).selection._replace(drop=as_names(drop))
    return Reply(await Exchange(call).read(partial(_columns_in, selection)))


def _vector_in(exchange: Exchange, body: bytes) -> bytes:
    numbers = read_array(body, unpacked_limit=exchange.settings.max_body_bytes)
    if isinstance(numbers, dict):
        raise SoonerError("these are several named arrays; give one row of numbers", "bad_shape")
    if numbers.squeeze().ndim > 1:
        shape = " × ".join(map(str, numbers.shape))
        raise SoonerError(f"these are {shape} numbers; give one row, or one column", "bad_shape")
    return dump_json(np.ravel(numbers))


def _texts_in(text_columns: list[str], exchange: Exchange, body: bytes) -> bytes:
    kept, limit = KeptColumns(), exchange.settings.max_body_bytes
    rows = read_texts(body, exchange.call.media_type, columns=text_columns, keep=kept, unpacked_limit=limit)
    if rows is None:
        raise SoonerError("this file holds no texts; give a text a line, CSV, TSV or JSON", "bad_file")
    exchange.check_rows(len(rows))
    read = [_text_or_pair(row, number) for number, row in enumerate(rows, 1)]
    return _as_json({"texts": read, "columns": _listed(kept)})


def _text_or_pair(row: Any, number: int) -> str | list[str]:
    parts = list(row) if isinstance(row, tuple | list) else [row]
    if len(parts) not in (1, 2) or not all(isinstance(part, str) for part in parts):
        raise SoonerError(f"row {number} is neither a text nor a pair of texts; correct it", "bad_value")
    return parts if len(parts) == 2 else str(parts[0])


def _columns_in(selection: Selection, exchange: Exchange, body: bytes) -> bytes:
    kept = KeptColumns()
    read_array(
        body,
        selection._replace(keep=kept),
        media_type=exchange.call.media_type,
        unpacked_limit=exchange.settings.max_body_bytes,
        count_rows=exchange.check_rows,
    )
    return _as_json({"columns": _listed(kept)})


def _listed(kept: KeptColumns) -> list[dict[str, Any]]:
    """As text, since JavaScript would round a long id."""
    return [{"name": name, "values": list(map(_as_text, cells))} for name, cells in kept.cells.items()]


def _as_text(cell: Any) -> str:
    if cell is None:
        return ""
    return json.dumps(cell, ensure_ascii=False, default=str) if isinstance(cell, list | dict) else str(cell)


def _as_json(value: Any) -> bytes:
    """Unlike `dump_json`, it can write half of a surrogate pair, which a JSON file may hold."""
    return json.dumps(value).encode()
