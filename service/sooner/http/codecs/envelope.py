"""A request's id and deadline, read without its inputs.

Under overload most requests are refused. If a refusal cost as much as an answer, the server would do nothing else.
"""

import math
from functools import lru_cache
from typing import Annotated
from urllib.parse import parse_qs

import msgspec

from sooner.http.schemas.common import MAX_ID_LENGTH

_Milliseconds = Annotated[float, msgspec.Meta(gt=0)] | None


class _Parameters(msgspec.Struct):
    deadline_ms: _Milliseconds = None


class Envelope(msgspec.Struct):
    id: Annotated[str, msgspec.Meta(max_length=MAX_ID_LENGTH)] | int | None = None
    deadline_ms: _Milliseconds = None
    parameters: _Parameters | None = None  # where /v2 has its options


_from_json = msgspec.json.Decoder(Envelope).decode
_from_msgpack = msgspec.msgpack.Decoder(Envelope).decode


def read_envelope(body: bytes, content_type: bytes, query: bytes) -> tuple[str | int | None, float]:
    """The id, and the deadline in milliseconds. That is infinite if in doubt: the full decoding then decides."""
    try:
        found = _from_msgpack(body) if b"msgpack" in content_type else _from_json(body) if body[:1] == b"{" else None
        found, in_query = found or Envelope(), _from_query(query)
    except (ValueError, RecursionError):
        return None, math.inf
    milliseconds = (found.parameters or found).deadline_ms or in_query.deadline_ms
    return in_query.id if found.id is None else found.id, milliseconds or math.inf


@lru_cache(maxsize=64)
def _from_query(query: bytes) -> Envelope:
    fields = {name: values[0] for name, values in parse_qs(query.decode()).items()}
    return Envelope(fields.get("id", "")[:MAX_ID_LENGTH] or None, max(float(fields.get("deadline_ms", 0)), 0) or None)
