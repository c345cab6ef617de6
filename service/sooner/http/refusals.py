"""How a SoonerError looks over HTTP."""

import logging
from typing import Any

import orjson

from sooner.errors import SoonerError, out_of_memory
from sooner.http.exchange import Call, LimitError, Reply, RequestId

logger = logging.getLogger(__name__)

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
    "unsettled": 503,
    "deadline_exceeded": 504,
    "storage_full": 507,
    "bad_data_dir": 507,
    "data_dir_in_use": 507,
}
# Where a caller gives the option that an error names as its remedy. Any other is a flag of the server.
_SPELLINGS = {
    "encoding": "charset= in Content-Type",
    **{name: f"{name}= in the query string" for name in ("drop", "text", "header")},
}


def as_refusal(error: Exception, call: Call) -> SoonerError:
    """What the caller is told. An unexpected error goes to the log."""
    if isinstance(error, SoonerError):
        return error
    if isinstance(error, MemoryError):
        return out_of_memory()
    logger.error("request failed", exc_info=error, extra={"request_id": call.id})
    return SoonerError(f"the server failed; its log has the cause under request {call.id}", "internal")


def status_of(error: SoonerError) -> int:
    code = error.code
    if code.endswith("_not_found") or code.startswith("unknown_"):
        return 404
    return 409 if code.endswith("conflict") else _STATUSES.get(code, 400)


def status_on_other_servers(error: SoonerError) -> int:
    """There, too many texts, or too long ones, are a bad request."""
    return 400 if error.code == "too_large" and not isinstance(error, LimitError) else status_of(error)


def message_of(error: SoonerError) -> str:
    option = f" ({_SPELLINGS.get(error.option, '--' + error.option.replace('_', '-'))})" if error.option else ""
    # A message may quote the request, or a file name, which need not be valid Unicode.
    return (error.message + option).encode(errors="replace").decode()


def stream_error(error: SoonerError, id: RequestId) -> bytes:
    return orjson.dumps({"error": message_of(error), "code": error.code, "id": id})


def error_reply(error: SoonerError, id: RequestId = None) -> Reply:
    echoed = {} if id is None else {"id": id}
    return refusal(status_of(error), {"error": message_of(error), "code": error.code, **echoed})


def refusal(status: int, fields: dict[str, Any]) -> Reply:
    return Reply(orjson.dumps(fields), status=status, headers=[(b"retry-after", b"1")] if status in (429, 503) else ())
