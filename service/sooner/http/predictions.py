"""The /v1 routes for models."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Any

from fastapi import APIRouter, Request, Response, WebSocket

from sooner.formats import dump_json
from sooner.http import schemas
from sooner.http.answers import Exchange, answer_once, every_event, read_exchange, submit
from sooner.http.decoding import decode_body
from sooner.http.encoding import encode_event, json_reply, msgpack_reply
from sooner.http.replies import Reply
from sooner.http.service import call_of
from sooner.http.settings import Settings
from sooner.http.sockets import PredictionSocket
from sooner.http.streams import EventStream, Message
from sooner.serving.registry import Served

router = APIRouter(prefix="/v1/models", tags=["predictions"])


def _request_document() -> dict[str, Any]:
    files = ("application/msgpack", "application/x-npy", "application/x-npz", "text/csv")
    options = schemas.PredictionRequest.model_json_schema()["properties"]
    in_query = {name: schema["anyOf"][0] for name, schema in options.items() if name != "inputs"}
    in_query["drop"] = {"type": "string", "description": "Columns of a file to leave out, with commas between them."}
    parameters = [{"name": name, "in": "query", "schema": schema} for name, schema in in_query.items()]
    return {**schemas.json_body(schemas.PredictionRequest, *files), "parameters": parameters}


@router.get("", response_model=schemas.ModelList)
def list_models(request: Request) -> Response:
    return Reply(dump_json({"models": [model.describe() for model in call_of(request).service.registry.models]}))


@router.get("/{name}", response_model=schemas.ModelDescription)
def describe_model(request: Request, name: str) -> Response:
    return Reply(dump_json(call_of(request).service.registry.get(name).describe()))


@router.post(
    "/{name}/predict",
    response_model=schemas.Event,
    responses={200: {"content": {"application/msgpack": schemas.BINARY}}},
    openapi_extra=_request_document(),
)
async def predict(request: Request, name: str) -> Response:
    """The last event. Options may stand in the query string, as they must for a file."""
    return await answer_once(request, name, read_prediction)


@router.post(
    "/{name}/stream", response_class=Response, responses=schemas.EVENT_STREAM, openapi_extra=_request_document()
)
async def stream(request: Request, name: str) -> Response:
    """Every event, as soon as it exists. `/v1/models/{name}/ws` does the same for many requests on one WebSocket."""
    call = call_of(request)
    model, asked, _ = await read_exchange(request, name, read_prediction)

    async def messages() -> AsyncGenerator[Message, None]:
        source = submit(call.service, model, asked, call.arrived, last_only=False)
        async with aclosing(every_event(call.service, source)) as events:
            async for event in events:
                yield Message(await encode_event(event, binary=False))

    response = EventStream(messages(), id=asked.id, late_start=True)
    dtypes = ",".join([spec.dtype for spec in model.signature.outputs])
    response.raw_headers.append((b"x-output-dtypes", dtypes.encode()))
    return response


@router.websocket("/{name}/ws")
async def socket(websocket: WebSocket, name: str) -> None:
    await PredictionSocket(websocket, name).serve()


def read_prediction(
    served: Served, settings: Settings, headers: dict[bytes, bytes], query: bytes, body: bytes
) -> Exchange:
    asked = decode_body(served.model, settings, body, headers.get(b"content-type", b""), query)
    return Exchange(served.model, asked, msgpack_reply if b"msgpack" in headers.get(b"accept", b"") else json_reply)
