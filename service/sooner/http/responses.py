"""Responses, and how a SoonerError looks in one."""

from typing import Any

import orjson
from starlette.responses import Response

from sooner.errors import SoonerError

RequestId = str | int | None

JSON = b"application/json"
MSGPACK = b"application/msgpack"
CLIENT_LEFT = 499  # never sent; as nginx logs it

_STATUSES = {
    "unauthorized": 401,
    "forbidden_origin": 403,
    "not_found": 404,
    "method_not_allowed": 405,
    "idle": 408,
    "too_large": 413,
    "unsupported_encoding": 415,
    "queue_full": 429,
    "internal": 500,
    "cancelled": 503,
    "not_ready": 503,
    "out_of_memory": 503,
    "shutting_down": 503,
    "deadline_exceeded": 504,
    "storage_full": 507,
    "bad_data_dir": 507,
    "data_dir_in_use": 507,
}


class Reply(Response):
    """Skips Starlette's constructor, whose work on the headers is noticeable beside a model of 0.1 ms."""

    body: bytes

    def __init__(self, body: bytes, content_type: bytes = JSON, status: int = 200) -> None:
        self.body = body
        self.status_code = status
        self.background = None
        self.raw_headers = [(b"content-type", content_type), (b"content-length", b"%d" % len(body))]


class WorkLimitError(SoonerError):
    """Too many tokens, or too large an answer. These limits are ours alone, so every protocol answers with 413."""

    def __init__(self, fault: str, remedy: str = "send fewer rows at a time") -> None:
        super().__init__(f"{fault}; {remedy}", "too_large")


class RequestError(SoonerError):
    """An error whose request has an `id` to echo."""

    def __init__(self, error: SoonerError, id: RequestId) -> None:
        super().__init__(error.message, error.code)
        self.id = id
        self.is_work_limit: bool = (
            error.is_work_limit if isinstance(error, RequestError) else isinstance(error, WorkLimitError)
        )


def internal_error(request_id: str) -> SoonerError:
    return SoonerError(f"the server failed; its log has the cause under request {request_id}", "internal")


def status_of(code: str) -> int:
    if code.endswith("_not_found") or code.startswith("unknown_"):
        return 404
    return 409 if code.endswith("conflict") else _STATUSES.get(code, 400)


def error_fields(error: SoonerError) -> dict[str, object]:
    # A message may quote the request, or a file name, which need not be valid Unicode.
    return {"error": error.message.encode(errors="replace").decode(), "code": error.code}


def stream_error(error: SoonerError, id: RequestId) -> bytes:
    return orjson.dumps({**error_fields(error), "id": id})


def error_reply(error: SoonerError) -> Reply:
    fields = error_fields(error)
    if isinstance(error, RequestError) and error.id is not None:
        fields["id"] = error.id
    return refusal(status_of(error.code), fields)


def refusal(status: int, fields: dict[str, Any]) -> Reply:
    reply = Reply(orjson.dumps(fields), status=status)
    if status in (429, 503):
        reply.raw_headers.append((b"retry-after", b"1"))
    return reply
