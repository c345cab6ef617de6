"""Reads files and pasted numbers for the page, so that it sees them exactly as the other routes do.

These routes are the page's own, and may change with it.
"""

import json
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
from fastapi import APIRouter, Request, Response

from sooner.errors import SoonerError
from sooner.formats import KeptColumns, Selection, dump_json, read_array
from sooner.formats.texts import read_texts
from sooner.http.call import Reply, backend_of, call_of
from sooner.http.exchange import Decode, Exchange

router = APIRouter(prefix="/page", include_in_schema=False)


@router.post("/vector")
async def vector(request: Request) -> Response:
    """One row, or one column, of numbers."""
    return await _read(request, _vector_in)


@router.post("/texts")
async def texts(request: Request, text: str = "") -> Response:
    """A file's texts, and its other columns. `text` names the column of texts, or two for pairs."""
    return await _read(request, partial(_texts_in, _names(text)))


@router.post("/models/{name}/columns")
async def columns(request: Request, name: str, drop: str = "") -> Response:
    """The columns of a table that the model does not read."""
    selection = backend_of(request).registry.get(name).selection._replace(drop=_names(drop))
    return await _read(request, partial(_columns_in, selection))


async def _read(request: Request, read: Decode[bytes]) -> Reply:
    with closing(Exchange(call_of(request))) as exchange:
        return Reply(await exchange.decode(await exchange.call.read_body(), read))


def _names(listed: str) -> list[str]:
    return listed.split(",") if listed else []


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
