"""What all dialects need to decode a request: JSON and rows within the limits, and the stop options."""

import itertools
import math
import struct
from functools import lru_cache, partial
from typing import Any

import numpy as np

from sooner.errors import SoonerError
from sooner.formats import parse_json
from sooner.formats.json_slices import Items, parse_in_slices
from sooner.http.call import SMALL_BYTES
from sooner.http.settings import Settings
from sooner.predict.model import Model
from sooner.stopping.options import NO_OPTIONS, StopOptions, validated

MAX_KEYS = 1 << 16


def takes_images(model: Model) -> bool:
    return model.task.name == "image-classification"


def task_inputs(model: Model, x: Any) -> Any:
    """A reranker's query and documents, or images, which the binary forms send as tensors of strings."""
    if isinstance(x, np.ndarray) and x.dtype.hasobject and takes_images(model):
        return x.ravel().tolist()
    if isinstance(x, dict) and x.keys() == {"query", "documents"} and model.task.takes_text:
        query, documents = x["query"], x["documents"]
        return {"query": query.item() if query.size == 1 else query.tolist(), "documents": documents.ravel().tolist()}
    return x


def parse_rows_json(model: Model, settings: Settings, body: bytes, *, flat: bool = False) -> Any:
    """Too many rows or columns are refused as they are met. With `flat`, one list may hold all rows' values."""
    inputs = model.selection.inputs
    if len(body) <= SMALL_BYTES:
        return parse_json(body, max_depth=settings.max_depth, inputs=inputs)
    float32 = all(spec.dtype == "float32" for spec in (*model.signature.inputs, *model.signature.optional_inputs))
    check = partial(check_length, model, settings, flat)
    return parse_in_slices(body, max_depth=settings.max_depth, float32=float32, inputs=inputs, check_length=check)


def check_length(model: Model, settings: Settings, flat: bool, items: Items, length: int) -> None:
    """Refuse a list or an object that no request within the limits can have."""
    if length <= settings.max_rows:
        return
    specs = (*model.signature.inputs, *model.signature.optional_inputs)
    width = max([math.prod(size or 1 for size in spec.shape) for spec in specs], default=1)
    free = [spec for spec in specs if spec.any_rank or None in spec.shape[1:]]
    if items == "other":  # texts or records; a row of a text model may be a pair
        width, free = max(width, 2 if model.task.takes_text else 1), [spec for spec in free if spec.dtype == "object"]
    most = settings.max_rows * width if flat else max(settings.max_rows, width)
    if items == "keys":
        if length > max(most, MAX_KEYS):
            raise SoonerError(f"an object has {length:,} keys or more; expected `inputs` and options", "bad_option")
    elif length > most and not free:
        if items == "numbers" and width > 1 and not flat:
            raise SoonerError(f"a row has over {most:,} values; the model takes {width:,}", "bad_shape")
        raise _too_many_rows(f"a list has over {most:,} items", settings)


def checked_inputs(model: Model, settings: Settings, x: Any) -> Any:
    """`x` as `Model.prepare` takes it. Too many texts are refused before any is tokenized."""
    check_rows(settings, model.policy_for(x).task.count_rows(x))
    specs = model.signature.inputs
    return _as_float32(x) if type(x) is list and specs and specs[0].plain_row_size else x


def check_rows(settings: Settings, rows: int) -> None:
    if rows > settings.max_rows:
        raise _too_many_rows(f"the request has {rows:,} rows or more", settings)


def _as_float32(x: list[Any]) -> Any:
    """Rows of plain numbers, without a look at each from Python. Anything else is left to the model's own check."""
    try:
        rows = x if type(x[0]) is list else [x]
        pack = struct.Struct(f"<{len(rows[0])}f").pack
        flat = np.frombuffer(b"".join([pack(*row) for row in rows]), np.float32)
    except (IndexError, TypeError, OverflowError, struct.error):
        return x
    return flat.reshape(len(x), len(rows[0])) if rows is x else flat


def _too_many_rows(finding: str, settings: Settings) -> SoonerError:
    return SoonerError(f"{finding}; send at most {settings.max_rows:,} rows at a time (--max-rows)", "too_large")


def stop_options(fields: dict[str, Any]) -> StopOptions:
    # Each stray field would become an error of its own, and there may be a million.
    most = len(StopOptions.model_fields) + 1
    if len(fields) > most:
        fields = dict(itertools.islice(fields.items(), most))
    if not fields:
        return NO_OPTIONS
    if all(type(value) in (bool, int, float) for value in fields.values()):
        return _known_options(tuple(fields), *fields.values())
    return validated(StopOptions, fields)


@lru_cache(maxsize=256, typed=True)
def _known_options(names: tuple[str, ...], *values: float) -> StopOptions:
    """Clients send the same few options again and again."""
    return validated(StopOptions, dict(zip(names, values, strict=True)))
