"""What a wire protocol is made of, and how its routes appear in the OpenAPI document.

FastAPI's layers and dependency injection would add half again to the event loop's time for a small prediction. So it
only documents a `DirectRoute`, and the middleware calls it. Arrays never pass through the documented schemas.
"""

import dataclasses
from collections.abc import Awaitable, Callable
from typing import Annotated, Any, NamedTuple, get_args, get_origin

from fastapi import APIRouter
from fastapi.routing import APIRoute
from pydantic import BaseModel, ConfigDict, Field, create_model

from sooner.errors import SoonerError
from sooner.http.exchange import Call, CurrentCall, Reply, RequestId
from sooner.http.refusals import error_reply
from sooner.tasks.events import Doc

Responses = dict[int | str, dict[str, Any]]
Endpoint = Callable[[Call], Awaitable[Any]]


class Dialect(NamedTuple):
    """Every error on one of the router's paths goes through `encode_error`, even one from before the route."""

    router: APIRouter
    encode_error: Callable[[SoonerError, RequestId], Reply] = error_reply


class DirectRoute(APIRoute):
    """Its endpoint is `async def endpoint(call, **path_parameters)`. It returns a response, or has sent one."""


class Closed(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Error(BaseModel):
    error: str = Field(description="What is wrong, and what would be right.")
    code: str = Field(description="A stable name for programs.", examples=["bad_shape"])
    id: str | int | None = Field(None, description="The request's id, where it had one.")


ERRORS: Responses = {
    "4XX": {"model": Error, "description": "The request is at fault, or past a limit"},
    "5XX": {"model": Error, "description": "Not ready, shutting down, out of time or out of storage"},
}
EVENT_STREAM: Responses = {
    200: {
        "description": "Server-sent events, each with one JSON object as its data",
        "content": {"text/event-stream": {"schema": {"type": "object", "properties": {"data": {"type": "string"}}}}},
    }
}
BINARY = {"schema": {"type": "string", "format": "binary"}}


def documented(cls: Any, **changed: Any) -> type[BaseModel]:
    """The schema of a dataclass. `changed` has the types in JSON of arrays that lack a `Doc`, and further fields."""
    schema: dict[str, Any] = {}
    for field in dataclasses.fields(cls):
        python_type, doc = get_args(field.type) if get_origin(field.type) is Annotated else (field.type, Doc(""))
        default = ... if field.default is dataclasses.MISSING else None
        schema[field.name] = doc.json_type or python_type, Field(default, description=doc.text or None)
    return create_model(cls.__name__, __doc__=cls.__doc__, __base__=Closed, **schema | changed)


def error_responses(**json_types: str) -> Responses:
    """Errors that have these fields."""
    properties = {name: {"type": json_type} for name, json_type in json_types.items()}
    content = {"application/json": {"schema": {"type": "object", "properties": properties}}}
    return {status: {"description": each["description"], "content": content} for status, each in ERRORS.items()}


def json_body(schema: type[BaseModel], *other_media_types: str) -> dict[str, Any]:
    """`openapi_extra` for a route that reads its body by itself."""
    document = schema.model_json_schema()
    content = {"application/json": {"schema": _inlined(document, document.pop("$defs", {}))}}
    return {"requestBody": {"required": True, "content": content | dict.fromkeys(other_media_types, BINARY)}}


def _inlined(node: Any, definitions: dict[str, Any]) -> Any:
    if isinstance(node, list):
        return [_inlined(item, definitions) for item in node]
    if not isinstance(node, dict):
        return node
    if "$ref" in node:
        return _inlined(definitions[node["$ref"].rpartition("/")[2]], definitions)
    return {key: _inlined(value, definitions) for key, value in node.items()}


def route(router: APIRouter, *paths: str, **document: Any) -> Callable[[Endpoint], Endpoint]:
    """One endpoint on several paths, which may hold a model's `name` and `version`. It reads them from the call."""

    document.setdefault("response_model", None)

    def add(endpoint: Endpoint) -> Endpoint:
        # FastAPI documents a path's parameters from the endpoint's own.
        async def named(call: CurrentCall, name: str) -> Any:
            return await endpoint(call)

        async def versioned(call: CurrentCall, name: str, version: str) -> Any:
            return await endpoint(call)

        for path in paths:
            router.add_api_route(
                path,
                versioned if "{version" in path else named if "{name" in path else endpoint,
                methods=["POST" if "openapi_extra" in document else "GET"],
                name=endpoint.__name__,
                description=endpoint.__doc__,
                **document,
            )
        return endpoint

    return add
