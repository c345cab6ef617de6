"""The /v1 routes for models."""

from collections.abc import Callable
from typing import Any

from fastapi import APIRouter, Request, Response, WebSocket
from starlette.concurrency import run_in_threadpool

from sooner.formats import dump_json
from sooner.http.call import backend_of, call_of
from sooner.http.codecs.events import json_reply, msgpack_reply
from sooner.http.codecs.requests import decode_body, decode_message, decoding_cost
from sooner.http.responses import Reply
from sooner.http.routes.direct import DirectRoute
from sooner.http.schemas import predictions as schemas
from sooner.http.schemas.common import BINARY, EVENT_STREAM, json_body
from sooner.http.sse import every_event
from sooner.http.submissions import Submission, last_event
from sooner.http.websocket import Cancel, RequestSocket
from sooner.predict.model import Model

router = APIRouter(prefix="/v1/models", tags=["predictions"], route_class=DirectRoute)


def _request_document() -> dict[str, Any]:
    files = ("application/msgpack", "application/x-npy", "application/x-npz", "text/csv", "text/plain")
    options = schemas.PredictionRequest.model_json_schema()["properties"]
    in_query = {name: schema["anyOf"][0] for name, schema in options.items() if name != "inputs"}
    in_query["drop"] = {"type": "string", "description": "Columns of a file to leave out, with commas between them."}
    in_query["text"] = {"type": "string", "description": "The column of a file that holds texts; two for pairs."}
    parameters = [{"name": name, "in": "query", "schema": schema} for name, schema in in_query.items()]
    return {**json_body(schemas.PredictionRequest, *files), "parameters": parameters}


@router.post(
    "/{name}/predict",
    response_model=schemas.Event,
    responses={200: {"content": {"application/msgpack": BINARY}}},
    openapi_extra=_request_document(),
)
async def predict(request: Request, name: str) -> Response:
    """The last event. Options may stand in the query string, as they must for a file."""
    model = backend_of(request).registry.get(name)
    return await last_event(request, _decoder(request, model, last_only=True), decoding_cost(model))


@router.post("/{name}/stream", response_class=Response, responses=EVENT_STREAM, openapi_extra=_request_document())
async def stream(request: Request, name: str) -> Response:
    """Every event, as soon as it exists. `/v1/models/{name}/ws` does the same for many requests on one WebSocket."""
    model = backend_of(request).registry.get(name)
    response = await every_event(request, _decoder(request, model, last_only=False), decoding_cost(model))
    response.headers["x-output-dtypes"] = ",".join([spec.dtype for spec in model.signature.outputs])
    return response


@router.websocket("/{name}/ws")
async def socket(websocket: WebSocket, name: str) -> None:
    backend = backend_of(websocket)

    def decode(message: bytes, binary: bool, arrived: float) -> Submission | Cancel:
        model = backend.registry.get(name)  # again for each message, since the model may be reloaded
        if isinstance(asked := decode_message(model, backend.settings, message, binary), Cancel):
            return asked
        return asked.begin(model, msgpack_reply if binary else json_reply, arrived, last_only=False)

    await RequestSocket(websocket, decode, decoding_cost(backend.registry.get(name))).serve()


@router.get("", response_model=schemas.ModelList)
async def list_models(request: Request) -> Response:
    models = backend_of(request).registry.models
    return Reply(dump_json({"models": await run_in_threadpool(lambda: [model.describe() for model in models])}))


@router.get("/{name}", response_model=schemas.ModelDescription)
async def describe_model(request: Request, name: str) -> Response:
    return Reply(dump_json(await run_in_threadpool(backend_of(request).registry.get(name).describe)))


def _decoder(request: Request, model: Model, *, last_only: bool) -> Callable[[bytes], Submission]:
    call, query = call_of(request), request.scope["query_string"]
    encode = msgpack_reply if last_only and b"msgpack" in call.headers.get(b"accept", b"") else json_reply

    def decode(body: bytes) -> Submission:
        asked = decode_body(model, call.backend.settings, body, call.headers.get(b"content-type", b""), query)
        return asked.begin(model, encode, call.arrived, last_only=last_only)

    return decode
