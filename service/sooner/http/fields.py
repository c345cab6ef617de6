"""What the protocols share in decoding: a query string, an id, and a model's rows in JSON or as bytes."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any
from urllib.parse import parse_qs

import numpy as np
import orjson
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.formats.json_slices import Items
from sooner.http.exchange import MAX_KEYS, Exchange, RequestId, too_many_rows
from sooner.http.pool import SMALL_BYTES
from sooner.predict.model import Model
from sooner.stopping.options import StopOptions, as_names

MAX_ID_LENGTH = 256

_ID_FIELD = re.compile(rb'"id"\s*+:\s*+(-?\d{1,20}+|"(?>[^"\\]|\\.){0,2048}+")\s*+[,}]')
_OPTION_TYPES = {name: each["anyOf"][0]["type"] for name, each in StopOptions.model_json_schema()["properties"].items()}
LIST_OPTIONS = {name for name, json_type in _OPTION_TYPES.items() if json_type == "array"} - {"gray_zone"}  # of names


@lru_cache(maxsize=64)
def query_fields(query: bytes) -> dict[str, Any]:
    """Do not change what this returns."""
    try:
        given = parse_qs(query.decode(), keep_blank_values=True, errors="strict")
    except UnicodeDecodeError:
        raise SoonerError("the query string is not UTF-8; percent-encode its texts as that", "bad_option") from None
    # A name that is given again and again makes a list, whose items may then hold commas.
    return {
        name: values if name in LIST_OPTIONS and len(values) > 1 else option_from_text(name, ",".join(values))
        for name, values in given.items()
    }


def option_from_text(name: str, text: str) -> Any:
    """What cannot be read stays text, for the options' own check to explain."""
    if name == "id" or _OPTION_TYPES.get(name) == "string":
        return text
    if name in ("drop", "text"):
        return as_names(text)
    if name in LIST_OPTIONS:
        return text.split(",")
    if name == "gray_zone":
        return [option_from_text("", part) for part in text.strip("[]() ").split(",")]
    if _OPTION_TYPES.get(name) == "boolean" and text in ("0", "1"):
        return text == "1"
    try:
        return orjson.loads(text.lower())
    except orjson.JSONDecodeError:
        try:
            return float(text)
        except ValueError:
            return text


def take_id(exchange: Exchange, fields: dict[str, Any]) -> None:
    """From here on, events and errors echo the id among these fields."""
    if "id" in fields:
        exchange.id = checked_id(fields.pop("id"))


def checked_id(id: object) -> RequestId:
    if id is None or (type(id) is int) or (type(id) is str and len(id) <= MAX_ID_LENGTH):
        return id
    raise SoonerError(f"id must be an integer, or a string of at most {MAX_ID_LENGTH} characters", "bad_option")


def parse_identified_json(exchange: Exchange, body: bytes, **how: Any) -> Any:
    """Even JSON that is refused, as for a NaN, has its id echoed: on a WebSocket, its sender would wait for ever."""
    try:
        return exchange.parse_json(body, **how)
    except SoonerError:
        found = _ID_FIELD.search(body, 0, SMALL_BYTES) or _ID_FIELD.search(body, max(0, len(body) - SMALL_BYTES))
        with suppress(ValueError):
            take_id(exchange, {"id": orjson.loads(found[1])} if found else {})
        raise


def parse_rows_json(exchange: Exchange, model: Model, body: bytes, *, flat: bool = False) -> Any:
    """Too many rows or columns are refused as they are met. With `flat`, one list may hold all rows' values."""
    float32 = all(spec.dtype == "float32" for spec in (*model.signature.inputs, *model.signature.optional_inputs))
    check = length_check(exchange, model, flat=flat)
    return parse_identified_json(exchange, body, float32=float32, inputs=model.selection.inputs, check_length=check)


def length_check(exchange: Exchange, model: Model, *, flat: bool) -> Callable[[Items, int], None]:
    """It refuses a list or an object that no request within the limits can have."""
    return partial(_check_length, model, exchange.settings.max_rows, flat)


def _check_length(model: Model, max_rows: int, flat: bool, items: Items, length: int) -> None:
    if length <= max_rows:
        return
    specs = (*model.signature.inputs, *model.signature.optional_inputs)
    width = max([math.prod(size or 1 for size in spec.shape) for spec in specs], default=1)
    free = [spec for spec in specs if spec.any_rank or None in spec.shape[1:]]
    if items == "other":  # texts or records; a row of a text model may be a pair
        width, free = max(width, 2 if model.task.takes_text else 1), [spec for spec in free if spec.dtype == "object"]
    most = max_rows * width if flat else max(max_rows, width)
    if items == "keys":
        if length > max(most, MAX_KEYS):
            raise SoonerError(f"an object has {length:,} keys or more; expected `inputs` and options", "bad_option")
    elif length > most and not free:
        if items == "numbers" and width > 1 and not flat:
            raise SoonerError(f"a row has over {most:,} values; the model takes {width:,}", "bad_shape")
        raise too_many_rows(f"a list has over {most:,} items", max_rows)


def task_inputs(model: Model, x: Any) -> Any:
    """A reranker's query and documents, or images, which the binary forms send as tensors of strings."""
    if isinstance(x, np.ndarray) and x.dtype.hasobject and model.task.takes_images:
        return x.ravel().tolist()
    if isinstance(x, dict) and x.keys() == {"query", "documents"} and model.task.takes_text:
        query, documents = x["query"], x["documents"]
        return {"query": query.item() if query.size == 1 else query.tolist(), "documents": documents.ravel().tolist()}
    return x


def from_bytes(data: bytes, dtype: np.dtype[Any], shape: Sequence[int]) -> NDArray[Any]:
    if len(data) % dtype.itemsize:
        raise SoonerError(f"{len(data)} bytes are not a whole number of {dtype.name} values", "bad_shape")
    return shaped(np.frombuffer(data, dtype), shape)


def shaped(flat: NDArray[Any], shape: Sequence[int]) -> NDArray[Any]:
    if shape and min(shape) < 0:
        raise SoonerError(f"the shape {list(shape)} must give each axis its real size, of 0 or more", "bad_shape")
    if math.prod(shape) != flat.size:
        raise SoonerError(
            f"the shape {list(shape)} holds {math.prod(shape)} values, but the data has {flat.size}", "bad_shape"
        )
    try:
        return flat.reshape(shape)
    except ValueError:  # only one with an axis of length 0 gets this far
        raise SoonerError(f"the shape {list(shape)} is too large; give each axis its real size", "bad_shape") from None
