"""What predictions and searches have besides their inputs: an id, a deadline, a query string, a format."""

import math
import re
from functools import lru_cache
from typing import Annotated, Any
from urllib.parse import parse_qs

import msgspec
import orjson

from sooner.errors import SoonerError
from sooner.http.call import SMALL_BYTES
from sooner.http.responses import RequestId
from sooner.http.schemas.common import MAX_ID_LENGTH
from sooner.stopping.options import StopOptions

_ID_FIELD = re.compile(rb'"id"\s*+:\s*+(-?\d{1,20}+|"(?>[^"\\]|\\.){0,2048}+")\s*+[,}]')
_Milliseconds = Annotated[float, msgspec.Meta(gt=0)] | None
_OPTION_TYPES = {name: each["anyOf"][0]["type"] for name, each in StopOptions.model_json_schema()["properties"].items()}
LIST_OPTIONS = {name for name, json_type in _OPTION_TYPES.items() if json_type == "array"} - {"gray_zone"}  # of names


class _Parameters(msgspec.Struct):
    deadline_ms: _Milliseconds = None


class Envelope(msgspec.Struct):
    id: Annotated[str, msgspec.Meta(max_length=MAX_ID_LENGTH)] | int | None = None
    deadline_ms: _Milliseconds = None
    parameters: _Parameters | None = None  # where /v2 has its options


_from_json = msgspec.json.Decoder(Envelope).decode
_from_msgpack = msgspec.msgpack.Decoder(Envelope).decode


def read_envelope(body: bytes, content_type: bytes, query: bytes) -> tuple[str | int | None, float]:
    """The id, and the deadline in milliseconds. That is infinite if in doubt: the full decoding then decides.

    Under overload most requests are refused, so a refusal must not cost the decoding of the inputs.
    """
    try:
        found = _from_msgpack(body) if b"msgpack" in content_type else _from_json(body) if body[:1] == b"{" else None
        found, in_query = found or Envelope(), msgspec.convert(query_fields(query), Envelope)
    except (ValueError, RecursionError):
        return None, math.inf
    milliseconds = (found.parameters or found).deadline_ms or in_query.deadline_ms
    return in_query.id if found.id is None else found.id, milliseconds or math.inf


def id_in_text(body: bytes) -> RequestId:
    """The id of JSON that was refused, as for a NaN: on a WebSocket, its sender would otherwise wait for ever."""
    found = _ID_FIELD.search(body, 0, SMALL_BYTES) or _ID_FIELD.search(body, max(0, len(body) - SMALL_BYTES))
    try:
        return checked_id(orjson.loads(found[1])) if found else None
    except ValueError:
        return None


def checked_id(id: object) -> RequestId:
    if id is None or (type(id) is int) or (type(id) is str and len(id) <= MAX_ID_LENGTH):
        return id
    raise SoonerError(f"id must be an integer, or a string of at most {MAX_ID_LENGTH} characters", "bad_option")


@lru_cache(maxsize=64)
def query_fields(query: bytes) -> dict[str, Any]:
    given = parse_qs(query.decode(errors="replace"), keep_blank_values=True)
    # A name that is given again and again makes a list, whose items may then hold commas.
    return {
        name: values if name in LIST_OPTIONS and len(values) > 1 else option_from_text(name, ",".join(values))
        for name, values in given.items()
    }


def option_from_text(name: str, text: str) -> Any:
    """What cannot be read stays text, for the options' own check to explain."""
    if name == "id" or _OPTION_TYPES.get(name) == "string":
        return text
    if name in ("drop", "text", *LIST_OPTIONS):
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
