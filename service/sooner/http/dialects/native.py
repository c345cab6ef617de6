"""Sooner's own protocol: JSON, MessagePack or a file in, and events out."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import msgspec
from fastapi import APIRouter, Request, Response, WebSocket

from sooner.errors import SoonerError
from sooner.formats import read_array
from sooner.formats.guessing import guess_format
from sooner.formats.texts import read_texts, texts_in
from sooner.http.call import backend_of, call_of
from sooner.http.codecs.envelope import checked_id, id_in_text, query_fields
from sooner.http.codecs.events import json_reply, json_size, msgpack_reply, msgpack_size
from sooner.http.codecs.msgpack import unpack_inputs, unpack_request
from sooner.http.codecs.requests import (
    check_length,
    check_rows,
    parse_rows_json,
    stop_options,
    takes_images,
    task_inputs,
)
from sooner.http.dialects.dialect import Dialect
from sooner.http.responses import Reply, RequestError, error_reply
from sooner.http.routes.direct import DirectRoute
from sooner.http.schemas import predictions as schemas
from sooner.http.schemas.common import BINARY, EVENT_STREAM, json_body
from sooner.http.settings import Settings
from sooner.http.sse import every_event
from sooner.http.submissions import PredictionRequest, answer
from sooner.http.websocket import Cancel, RequestSocket, cancel_of
from sooner.predict.model import Model
from sooner.stopping.options import OPTIONS_OF_EVERY_MODEL
from sooner.tasks.events import Event
from sooner.tasks.tables import is_table, table_rows
from sooner.text.loading import takes_tokens

router = APIRouter(prefix="/v1/models", tags=["predictions"], route_class=DirectRoute)
DIALECT = Dialect(router, error_reply)

_CHARSET = re.compile(r'charset="?([\w.-]+)')
# An object with one of these is a request. The names of the other options may as well be those of a table's columns.
_REQUEST_FIELDS = {"id", "cancel", *OPTIONS_OF_EVERY_MODEL} - {"outputs"}


def _request_document() -> dict[str, Any]:
    files = ("application/msgpack", "application/x-npy", "application/x-npz", "text/csv", "text/plain")
    images = ("image/jpeg", "image/png", "image/webp")
    options = schemas.PredictionBody.model_json_schema()["properties"]
    in_query = {name: schema["anyOf"][0] for name, schema in options.items() if name != "inputs"}
    in_query["drop"] = {"type": "string", "description": "Columns of a file to leave out, with commas between them."}
    in_query["text"] = {"type": "string", "description": "The column of a file that holds texts; two for pairs."}
    parameters = [{"name": name, "in": "query", "schema": schema} for name, schema in in_query.items()]
    return {**json_body(schemas.PredictionBody, *files, *images), "parameters": parameters}


@router.post(
    "/{name}/predict",
    response_model=schemas.Event,
    responses={200: {"content": {"application/msgpack": BINARY}}},
    openapi_extra=_request_document(),
)
async def predict(request: Request, name: str) -> Response:
    """The last event. Options may stand in the query string, as they must for a file."""
    model = backend_of(request).registry.get(name)
    encode = msgpack_reply if b"msgpack" in call_of(request).headers.get(b"accept", b"") else json_reply
    return await answer(request, partial(_decode_body, request, model, encode), model)


@router.post("/{name}/stream", response_class=Response, responses=EVENT_STREAM, openapi_extra=_request_document())
async def stream(request: Request, name: str) -> Response:
    """Every event, as soon as it exists. `/v1/models/{name}/ws` does the same for many requests on one WebSocket."""
    model = backend_of(request).registry.get(name)
    dtypes: list[str] = []

    def decode(body: bytes) -> PredictionRequest:
        asked = _decode_body(request, model, json_reply, body)
        dtypes.extend(_output_dtypes(asked))
        return asked

    response = await every_event(request, decode, queue=model.name)
    response.headers["x-output-dtypes"] = ",".join(dtypes)
    return response


@router.websocket("/{name}/ws")
async def socket(websocket: WebSocket, name: str) -> None:
    backend = backend_of(websocket)

    def decode(message: bytes, binary: bool, arrived: float) -> PredictionRequest | Cancel:
        model = backend.registry.get(name)  # again for each message, since the model may be reloaded
        fields = unpack_request(message) if binary else _json_fields(model, backend.settings, message)
        if "cancel" in fields:
            return cancel_of(fields)
        return _prediction(model, backend.settings, fields, msgpack_reply if binary else json_reply)

    backend.registry.get(name)
    await RequestSocket(websocket, decode).serve()


def _output_dtypes(asked: PredictionRequest) -> list[str]:
    """Of the outputs that will be sent, in their order."""
    policy = asked.model.policy_for(asked.inputs)
    dtypes = {spec.name: spec.dtype for spec in policy.program.signature.outputs}
    names = policy.options_for(asked.options).outputs
    return [dtypes.get(name, "") for name in dict.fromkeys(dtypes if names is None else names)]


def _decode_body(request: Request, model: Model, encode: Callable[[Event], Reply], body: bytes) -> PredictionRequest:
    call, query = call_of(request), request.scope["query_string"]
    settings, content_type = call.backend.settings, call.headers.get(b"content-type", b"")
    fields = dict(query_fields(query)) if query else {}
    media_type = content_type.decode("latin-1").lower()
    names = [spec.name for spec in model.signature.inputs]
    is_for_text = takes_tokens(model.signature)
    format = guess_format(body, media_type, texts=is_for_text, columns=fields.get("text", ()), tensors=names)
    if format == "msgpack":
        fields.update(unpack_request(body))
    elif format == "image" and takes_images(model):
        fields["inputs"] = body
    elif format == "json" or not body:
        fields.update(_json_fields(model, settings, body))
        x, columns = fields.get("inputs"), _text_columns(fields) if model.task.takes_text else []
        has_other_columns = model.task.takes_text and is_table(x, model.selection) and not model.task.accepts(x)
        if x is not None and (columns or has_other_columns):
            fields["inputs"] = texts_in(x, columns, names) or x
    else:
        fields["inputs"] = _file_rows(model, settings, body, media_type, fields)
    return _prediction(model, settings, fields, encode)


def _text_columns(fields: dict[str, Any]) -> list[str]:
    columns = fields.pop("text", [])
    return list(map(str, columns)) if isinstance(columns, list) else [str(columns)]


def _file_rows(model: Model, settings: Settings, body: bytes, media_type: str, fields: dict[str, Any]) -> Any:
    """A body that is read as `sooner predict` reads a file."""
    if takes_tokens(model.signature):
        charset = _CHARSET.search(media_type)
        texts = read_texts(
            body,
            media_type,
            columns=_text_columns(fields),
            encoding=charset[1] if charset else None,
            tensors=[spec.name for spec in model.signature.inputs],
            unpacked_limit=settings.max_body_bytes,
        )
        if texts is not None:
            return texts
    return read_array(
        body,
        model.selection,
        media_type=media_type,
        drop=fields.pop("drop", ()),
        unpacked_limit=settings.max_body_bytes,
        count_rows=partial(check_rows, settings),
    )


def _json_fields(model: Model, settings: Settings, body: bytes) -> dict[str, Any]:
    try:
        value = parse_rows_json(model, settings, body)
    except SoonerError as error:
        raise RequestError(error, id_in_text(body)) from None
    if not isinstance(value, dict):
        return {"inputs": value}
    if "inputs" in value:
        return value
    if model.task.takes_text and "documents" in value:
        value["inputs"] = {"query": value.pop("query", None), "documents": value.pop("documents")}
        return value
    return {"inputs": value} if _is_bare_rows(model, value) else value


def _is_bare_rows(model: Model, value: dict[str, Any]) -> bool:
    """Whether an object is a table or tensors by name, as a file may hold them, and not a request."""
    selection = model.selection
    if model.task.takes_text and "text" in value and value.keys() <= {"text", "text_pair"}:
        return True
    if not value.keys().isdisjoint(set(selection.names) - _REQUEST_FIELDS):
        return True
    return value.keys().isdisjoint(_REQUEST_FIELDS) and is_table(value, selection)


def _prediction(
    model: Model, settings: Settings, fields: dict[str, Any], encode: Callable[[Event], Reply]
) -> PredictionRequest:
    id = checked_id(fields.pop("id", None))
    takes_strings = takes_tokens(model.signature) or takes_images(model)
    try:
        if (task := fields.pop("task", None)) is not None:
            model.task.require(str(task)[:80])
        x = fields.pop("inputs", None)
        if isinstance(x, msgspec.Raw):
            x = task_inputs(model, unpack_inputs(x, partial(check_length, model, settings, True, "other")))
        elif x is None or isinstance(x, int | float) or (isinstance(x, str) and not takes_strings):
            names = ", ".join(repr(spec.name) for spec in model.signature.inputs)
            texts = "a list of texts, " if model.task.takes_text else ""
            rows = f"{texts}a nested list or an object of them by name ({names})"
            raise SoonerError(f'expected {{"inputs": ROWS}}, with {rows}', "bad_shape")
        if "drop" in fields and is_table(x, model.selection) and isinstance(fields["drop"], list):
            x = table_rows(x, model.selection._replace(drop=fields.pop("drop")))
        answer_size = msgpack_size if encode is msgpack_reply else json_size
        options = model.embedding_options(stop_options(fields)) if task == "embedding" else stop_options(fields)
        return PredictionRequest(model, x, options, encode, id, answer_size)
    except SoonerError as error:
        raise RequestError(error, id) from None
