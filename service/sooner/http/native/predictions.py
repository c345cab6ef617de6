"""The served models, and their predictions: JSON, MessagePack or a file in, and events out."""

import time
from functools import partial
from typing import Any

import msgspec
import numpy as np
import orjson
from fastapi import APIRouter, Response, WebSocket
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field
from starlette.convertors import StringConvertor, register_url_convertor

from sooner.errors import SoonerError
from sooner.formats import dump_json, read_array
from sooner.formats.guessing import guess_format
from sooner.formats.json_slices import dumped_in_slices
from sooner.formats.texts import read_texts, texts_in
from sooner.http.exchange import CurrentCall, Exchange, PredictionRequest, Reply, call_of, is_ragged, stop_options
from sooner.http.fields import length_check, parse_rows_json, query_fields, take_id, task_inputs
from sooner.http.native.msgpack import pack, packed_tensor, unpack_inputs, unpack_request
from sooner.http.routing import BINARY, EVENT_STREAM, DirectRoute, documented, json_body
from sooner.http.streams import Cancel, RequestSocket, cancel_of, exchange_over_sse
from sooner.predict.model import Model
from sooner.predict.prediction import Prediction
from sooner.stopping.options import OPTIONS_OF_EVERY_MODEL, StopOptions
from sooner.tasks.events import Event
from sooner.tasks.tensors import is_table, table_rows
from sooner.text.loading import takes_tokens

router = APIRouter(prefix="/v1/models", tags=["predictions"], route_class=DirectRoute)

_STARTED = int(time.time())
# An object with one of these is a request. The names of the other options may as well be those of a table's columns.
_REQUEST_FIELDS = {"id", "cancel", *OPTIONS_OF_EVERY_MODEL} - {"outputs"}
_INFINITIES = Field(None, description="By output, the flat indices of any `positive` and `negative` infinities.")
_FILE_OPTIONS = {
    "drop": {"type": "string", "description": "Columns of a file to leave out, with commas between them."},
    "text": {"type": "string", "description": "The column of a file that holds texts; two for pairs."},
    "header": {"type": "boolean", "description": "Whether a table's first row names its columns."},
}


class _HubId(StringConvertor):
    regex = "[^/]+/(?!(?:predict|stream|ws)$)[^/]+"


register_url_convertor("hub_id", _HubId())


class ModelDescription(BaseModel):
    """What `sooner inspect` shows, with the state of calibration."""

    model_config = ConfigDict(extra="allow")

    name: str


class ModelList(BaseModel):
    models: list[ModelDescription]
    object: str
    data: list[dict[str, Any]] = Field(description="The models as OpenAI lists them.")


@router.get("", response_model=ModelList)
async def list_models(call: CurrentCall) -> Response:
    """`object` and `data` are for OpenAI's clients."""
    backend = call.backend
    models = backend.registry.models
    described = await backend.pool.wait_for(lambda: list(map(_described, models)))
    return Reply(dump_json({"models": described, "object": "list", "data": list(map(_for_openai, models))}))


@router.get("/{name:hub_id}", include_in_schema=False)
@router.get("/{name}", response_model=ModelDescription)
async def describe_model(call: CurrentCall, name: str) -> Response:
    backend = call.backend
    return Reply(dump_json(await backend.pool.wait_for(_described, backend.registry.get(name))))


def _described(model: Model) -> dict[str, Any]:
    return model.describe() | _for_openai(model)


def _for_openai(model: Model) -> dict[str, Any]:
    return {"id": model.name, "object": "model", "created": _STARTED, "owned_by": "sooner"}


class PredictionBody(StopOptions):
    inputs: list[Any] | dict[str, Any] | str = Field(
        description="A nested list, or an object of them by input name. One row may come without its batch axis. "
        "A text model also takes a text, or a list of texts or of pairs; a reranker an object with `query` and "
        "`documents`; an image classifier an image in base64, or a list of them."
    )
    id: str | int | None = Field(None, description="Echoed in every event.")
    task: str | None = Field(
        None, description="Refuse a model of another task. An embedder then answers as `embed` does in Python."
    )


def _request_document() -> dict[str, Any]:
    files = ("application/msgpack", "application/x-npy", "application/x-npz", "text/csv", "text/plain")
    images = ("image/jpeg", "image/png", "image/webp")
    options = PredictionBody.model_json_schema()["properties"]
    in_query = {name: schema["anyOf"][0] for name, schema in options.items() if name != "inputs"} | _FILE_OPTIONS
    parameters = [{"name": name, "in": "query", "schema": schema} for name, schema in in_query.items()]
    return {**json_body(PredictionBody, *files, *images), "parameters": parameters}


@router.post(
    "/{name}/predict",
    response_model=documented(Event, infinities=(dict[str, dict[str, list[int]]], _INFINITIES)),
    responses={200: {"content": {"application/msgpack": BINARY}}},
    openapi_extra=_request_document(),
)
async def predict(call: CurrentCall, name: str) -> None:
    """The last event. Options may stand in the query string, as they must for a file."""
    answer = _InMessagePack if b"msgpack" in call.headers.get(b"accept", b"") else _InJson
    await Exchange(call).run(partial(_decode_body, call.backend.registry.get(name), answer))


@router.post("/{name}/stream", response_class=Response, responses=EVENT_STREAM, openapi_extra=_request_document())
async def stream(call: CurrentCall, name: str) -> None:
    """Every event, as soon as it exists. `/v1/models/{name}/ws` does the same for many requests on one WebSocket."""
    await exchange_over_sse(call).run(partial(_decode_body, call.backend.registry.get(name), _OverSse))


@router.websocket("/{name}/ws")
async def socket(websocket: WebSocket, name: str) -> None:
    registry = call_of(websocket).backend.registry

    def decode(binary: bool, exchange: Exchange, message: bytes) -> PredictionRequest | Cancel:
        model = registry.get(name)  # again for each message, since the model may be reloaded
        fields = unpack_request(exchange, message) if binary else _json_fields(exchange, model, message)
        if "cancel" in fields:
            return cancel_of(fields)
        return _request(exchange, model, fields, _InMessagePack if binary else _InJson)

    registry.get(name)
    await RequestSocket(websocket, decode).serve()


def _decode_body(model: Model, answer: type[PredictionRequest], exchange: Exchange, body: bytes) -> PredictionRequest:
    fields = dict(query_fields(exchange.call.scope["query_string"]))
    take_id(exchange, fields)
    names, is_for_text = [spec.name for spec in model.signature.inputs], takes_tokens(model.signature)
    columns = fields.get("text", ())
    format = guess_format(body, exchange.call.media_type, texts=is_for_text, columns=columns, tensors=names)
    if format == "msgpack":
        fields.update(unpack_request(exchange, body))
    elif format == "image" and model.task.takes_images:
        fields["inputs"] = body
    elif format == "json" or not body:
        fields.update(_json_fields(exchange, model, body))
        x, columns = fields.get("inputs"), _text_columns(fields) if model.task.takes_text else []
        has_other_columns = model.task.takes_text and is_table(x, model.selection) and not model.task.accepts(x)
        if x is not None and (columns or has_other_columns):
            take_id(exchange, fields)
            fields["inputs"] = texts_in(x, columns, names) or x
    else:
        fields["inputs"] = _file_rows(exchange, model, body, fields)
    return _request(exchange, model, fields, answer)


def _text_columns(fields: dict[str, Any]) -> list[str]:
    columns = fields.pop("text", [])
    return list(map(str, columns)) if isinstance(columns, list) else [str(columns)]


def _file_rows(exchange: Exchange, model: Model, body: bytes, fields: dict[str, Any]) -> Any:
    """A body that is read as `sooner predict` reads a file."""
    media_type, header = exchange.call.media_type, fields.pop("header", None)
    if header not in (None, True, False):
        raise SoonerError("header: give true or false", "bad_option")
    reading: dict[str, Any] = {"header": header, "unpacked_limit": exchange.settings.max_body_bytes}
    if takes_tokens(model.signature):
        names = [spec.name for spec in model.signature.inputs]
        if (texts := read_texts(body, media_type, columns=_text_columns(fields), tensors=names, **reading)) is not None:
            return texts
    selection = model.selection._replace(drop=fields.pop("drop", ()))
    return read_array(body, selection, media_type=media_type, count_rows=exchange.check_rows, **reading)


def _json_fields(exchange: Exchange, model: Model, body: bytes) -> dict[str, Any]:
    value = parse_rows_json(exchange, model, body)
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


def _request(
    exchange: Exchange, model: Model, fields: dict[str, Any], answer: type[PredictionRequest]
) -> PredictionRequest:
    take_id(exchange, fields)
    if (task := fields.pop("task", None)) is not None:
        model.task.require(str(task)[:80])
    x, specs = fields.pop("inputs", None), model.signature.inputs
    takes_strings = takes_tokens(model.signature) or model.task.takes_images
    if isinstance(x, msgspec.Raw):
        x = task_inputs(model, unpack_inputs(x, partial(length_check(exchange, model, flat=True), "other")))
    elif x is None or isinstance(x, int | float) or (isinstance(x, str) and not takes_strings):
        texts = "a list of texts, " if model.task.takes_text else ""
        rows = f"{texts}a nested list or an object of them by name ({', '.join(repr(spec.name) for spec in specs)})"
        raise SoonerError(f'expected {{"inputs": ROWS}}, with {rows}', "bad_shape")
    if isinstance(fields.get("drop"), list) and is_table(x, model.selection):
        x = table_rows(x, model.selection._replace(drop=fields.pop("drop")))
    options = stop_options(fields)
    wants_vectors = task is not None and (model.task.vector_output or model.task.gives_sparse)
    return answer(model, x, model.embedding_options(options) if wants_vectors else options)


class _InMessagePack(PredictionRequest):
    growth = 1

    def encode(self, event: Event) -> Reply:
        outputs = {
            name: list(map(packed_tensor, output)) if is_ragged(output) else packed_tensor(output)
            for name, output in event.outputs.items()
        }
        return Reply(pack(event.as_dict() | {"outputs": outputs}), b"application/msgpack")


class _InJson(PredictionRequest):
    def encode(self, event: Event) -> Reply:
        fields = event.as_dict() | {"outputs": {name: _json_output(each) for name, each in event.outputs.items()}}
        if infinities := {name: found for name, output in event.outputs.items() if (found := _infinities(output))}:
            fields["infinities"] = infinities
        return Reply(dump_json(fields))


class _OverSse(_InJson):
    def prepare(self, exchange: Exchange) -> Prediction:
        """JSON does not carry the outputs' types, so a header does."""
        prediction = super().prepare(exchange)
        dtypes = {spec.name: spec.dtype for spec in prediction.program.signature.outputs}
        names = dtypes if prediction.options.outputs is None else dict.fromkeys(prediction.options.outputs)
        exchange.call.reply_headers.append((b"x-output-dtypes", ",".join(dtypes.get(at, "") for at in names).encode()))
        return prediction


def _json_output(output: NDArray[Any]) -> Any:
    """Rows of different lengths are written one by one. All at once, they would hold the GIL for long."""
    if not is_ragged(output):
        return dumped_in_slices(output)
    return [orjson.Fragment(dump_json(dumped_in_slices(row))) for row in output]


def _infinities(output: NDArray[Any]) -> dict[str, Any] | None:
    """JSON has only null for NaN and both infinities. These flat indices tell them apart."""
    if is_ragged(output):
        output = np.concatenate([row.ravel() for row in output])
    if output.dtype.kind != "f" or not np.count_nonzero(np.isinf(output)):
        return None
    return {"positive": np.flatnonzero(output == np.inf), "negative": np.flatnonzero(output == -np.inf)}
