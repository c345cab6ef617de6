"""What the routes' documents share."""

from typing import Any

from pydantic import BaseModel, Field

MAX_ID_LENGTH = 256


class Error(BaseModel):
    error: str = Field(description="What is wrong, and what would be right.")
    code: str = Field(description="A stable name for programs.", examples=["bad_shape"])
    id: str | int | None = Field(None, description="The request's id, where it had one.")


ERRORS: dict[int | str, dict[str, Any]] = {
    "4XX": {"model": Error, "description": "The request is at fault, or past a limit"},
    "5XX": {"model": Error, "description": "Not ready, shutting down, out of time or out of storage"},
}
EVENT_STREAM: dict[int | str, dict[str, Any]] = {
    200: {
        "description": "Server-sent events, each with one JSON object as its data",
        "content": {"text/event-stream": {"schema": {"type": "object", "properties": {"data": {"type": "string"}}}}},
    }
}
BINARY = {"schema": {"type": "string", "format": "binary"}}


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
