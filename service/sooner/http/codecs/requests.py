"""From a body or a WebSocket message to a prediction."""

import itertools
import math
import re
import struct
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import msgspec
import numpy as np

from sooner.errors import SoonerError
from sooner.formats import parse_json, read_array
from sooner.formats.guessing import guess_format
from sooner.formats.json_slices import Items, parse_in_slices
from sooner.formats.texts import read_texts, texts_in
from sooner.http.call import SMALL_BYTES
from sooner.http.codecs.envelope import checked_id, id_in_text, query_fields
from sooner.http.codecs.events import output_bytes
from sooner.http.codecs.msgpack import unpack_inputs, unpack_request
from sooner.http.responses import Reply, RequestError, RequestId
from sooner.http.settings import Settings
from sooner.http.submissions import Submission
from sooner.http.websocket import Cancel
from sooner.predict.model import Model
from sooner.predict.tables import is_table, table_rows
from sooner.runtime.signature import Tensors
from sooner.serving.predictions import PredictionWork
from sooner.stopping.options import NO_OPTIONS, StopOptions, validated
from sooner.tasks.events import Event
from sooner.text.padding import takes_tokens
from sooner.text.tokenizer import count_texts, is_text

_MAX_KEYS = 1 << 16
_TOKENIZING_COST = 64
_CHARSET = re.compile(r'charset="?([\w.-]+)')
_REQUEST_FIELDS = {"id", "cancel", *StopOptions.model_fields}


class Prediction(NamedTuple):
    id: RequestId
    inputs: Tensors
    options: StopOptions

    def begin(self, model: Model, encode: Callable[[Event], Reply], arrived: float, *, last_only: bool) -> Submission:
        try:
            work = PredictionWork(model, model._begin(self.inputs, self.options, self.id, arrived, last_only))
        except SoonerError as error:
            raise RequestError(error, self.id) from None
        return Submission(self.id, work, encode, output_bytes)


def decode_body(model: Model, settings: Settings, body: bytes, content_type: bytes, query: bytes) -> Prediction:
    fields = dict(query_fields(query)) if query else {}
    media_type = content_type.decode("latin-1").lower()
    names = [spec.name for spec in model.signature.inputs]
    is_for_text = takes_tokens(model.signature)
    format = guess_format(body, media_type, texts=is_for_text, columns=fields.get("text", ()), tensors=names)
    if format == "msgpack":
        fields.update(unpack_request(body))
    elif format == "json" or not body:
        fields.update(_json_fields(model, settings, body))
        x, columns = fields.get("inputs"), _text_columns(fields) if model._text else []
        if model._text and x is not None and (columns or (is_table(x, model._selection) and not is_text(x))):
            fields["inputs"] = texts_in(x, columns, names) or x
    else:
        fields["inputs"] = _file_rows(model, settings, body, media_type, fields)
    return _prediction(model, settings, fields)


def _text_columns(fields: dict[str, Any]) -> list[str]:
    columns = fields.pop("text", [])
    return list(map(str, columns)) if isinstance(columns, list) else [str(columns)]


def _file_rows(model: Model, settings: Settings, body: bytes, media_type: str, fields: dict[str, Any]) -> Any:
    """A body that is read as `sooner predict` reads a file."""
    if (texts := _texts_in(model, body, media_type, fields)) is not None:
        return texts
    return read_array(
        body,
        model._selection,
        media_type=media_type,
        drop=fields.pop("drop", ()),
        unpacked_limit=settings.max_body_bytes,
        count_rows=partial(_check_rows, settings),
    )


def decoding_cost(model: Model) -> int:
    """How much longer a byte of a body may take to decode than one of plain numbers."""
    return _TOKENIZING_COST if model._text else 1


def _texts_in(model: Model, body: bytes, media_type: str, fields: dict[str, Any]) -> list[Any] | None:
    if not takes_tokens(model.signature):
        return None
    charset, names = _CHARSET.search(media_type), [spec.name for spec in model.signature.inputs]
    encoding = charset[1] if charset else None
    return read_texts(body, media_type, columns=fields.pop("text", ()), encoding=encoding, tensors=names)


def decode_message(model: Model, settings: Settings, message: bytes, binary: bool) -> Prediction | Cancel:
    fields = unpack_request(message) if binary else _json_fields(model, settings, message)
    if "cancel" not in fields:
        return _prediction(model, settings, fields)
    if len(fields) > 1:
        raise SoonerError('a cancel is {"cancel": ID} and nothing more', "bad_option")
    return Cancel(checked_id(fields["cancel"]))


def parse_rows_json(model: Model, settings: Settings, body: bytes, *, flat: bool = False) -> Any:
    """Too many rows or columns are refused as they are met. With `flat`, one list may hold all rows' values."""
    inputs = model._selection.inputs
    if len(body) <= SMALL_BYTES:
        return parse_json(body, max_depth=settings.max_depth, inputs=inputs)
    float32 = all(spec.dtype == "float32" for spec in (*model.signature.inputs, *model.signature.optional_inputs))
    check = partial(_check_length, model, settings, flat)
    return parse_in_slices(body, max_depth=settings.max_depth, float32=float32, inputs=inputs, check_length=check)


def _check_length(model: Model, settings: Settings, flat: bool, items: Items, length: int) -> None:
    """Refuse a list or an object that no request within the limits can have."""
    if length <= settings.max_rows:
        return
    specs = (*model.signature.inputs, *model.signature.optional_inputs)
    width = max([math.prod(size or 1 for size in spec.shape) for spec in specs], default=1)
    free = [spec for spec in specs if spec.any_rank or None in spec.shape[1:]]
    if items == "other":  # texts or records; a row of a text model may be a pair
        width, free = max(width, 2 if model._text else 1), [spec for spec in free if spec.dtype == "object"]
    most = settings.max_rows * width if flat else max(settings.max_rows, width)
    if items == "keys":
        if length > max(most, _MAX_KEYS):
            raise SoonerError(f"an object has {length:,} keys or more; expected `inputs` and options", "bad_option")
    elif length > most and not free:
        if items == "numbers" and width > 1 and not flat:
            raise SoonerError(f"a row has over {most:,} values; the model takes {width:,}", "bad_shape")
        raise _too_many_rows(f"a list has over {most:,} items", settings)


def prepared(model: Model, settings: Settings, x: Any) -> Tensors:
    specs = model.signature.inputs
    if model._text and is_text(x):
        _check_rows(settings, count_texts(x))
    inputs = model.prepare(_as_float32(x) if type(x) is list and specs and specs[0].plain_row_size else x)
    for tensor in inputs.values():
        if tensor.ndim and len(tensor) > settings.max_rows:
            _check_rows(settings, len(tensor))
    return inputs


def _check_rows(settings: Settings, rows: int) -> None:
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


def _json_fields(model: Model, settings: Settings, body: bytes) -> dict[str, Any]:
    try:
        value = parse_rows_json(model, settings, body)
    except SoonerError as error:
        raise RequestError(error, id_in_text(body)) from None
    if not isinstance(value, dict) or ("inputs" not in value and _is_bare_rows(model, value)):
        return {"inputs": value}
    return value


def _is_bare_rows(model: Model, value: dict[str, Any]) -> bool:
    """Whether an object is a table or tensors by name, as a file may hold them, and not a request."""
    selection = model._selection
    if model._text and "text" in value and value.keys() <= {"text", "text_pair"}:
        return True
    if not value.keys().isdisjoint(set(selection.names) - _REQUEST_FIELDS):
        return True
    return value.keys().isdisjoint(_REQUEST_FIELDS) and is_table(value, selection)


def _prediction(model: Model, settings: Settings, fields: dict[str, Any]) -> Prediction:
    id = checked_id(fields.pop("id", None))
    try:
        x = fields.pop("inputs", None)
        if isinstance(x, msgspec.Raw):
            x = unpack_inputs(x, partial(_check_length, model, settings, True, "other"))
        elif x is None or isinstance(x, int | float) or (isinstance(x, str) and not takes_tokens(model.signature)):
            names = ", ".join(repr(spec.name) for spec in model.signature.inputs)
            rows = f"{'a list of texts, ' if model._text else ''}a nested list or an object of them by name ({names})"
            raise SoonerError(f'expected {{"inputs": ROWS}}, with {rows}', "bad_shape")
        if "drop" in fields and is_table(x, model._selection) and isinstance(fields["drop"], list):
            x = table_rows(x, model._selection._replace(drop=fields.pop("drop")))
        options = stop_options(fields)
        return Prediction(id, prepared(model, settings, x), options)
    except SoonerError as error:
        raise RequestError(error, id) from None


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
