"""The errors that calls raise. Catch SoonerError for all of them."""

from collections.abc import Mapping
from typing import Any


class SoonerError(Exception):
    """`code` is the server's stable name for the cause; `status` is None on a stream, `id` where there is none."""

    def __init__(
        self,
        message: str,
        code: str,
        status: int | None = None,
        id: str | int | None = None,
        retry_after: float | None = None,
    ) -> None:
        super().__init__(message, code, status, id, retry_after)
        self.message = message
        self.code = code
        self.status = status
        self.id = id
        self.retry_after = retry_after

    def __str__(self) -> str:
        return self.message


class BadRequest(SoonerError):
    """The request is at fault, and would fail again."""


class Unauthorized(SoonerError):
    """The key is missing or wrong."""


class NotFound(SoonerError):
    """There is no such model, matrix or job."""


class Overloaded(SoonerError):
    """The server has no room now. Try again after `retry_after` seconds."""


class DeadlineExceeded(SoonerError):
    """The deadline passed before the first resolution."""


class Cancelled(SoonerError):
    """The request was cancelled before the first resolution."""


class Unavailable(SoonerError):
    """The server cannot be reached, is still loading, is shutting down, or broke off its answer."""


_BY_CODE: dict[str, type[SoonerError]] = {
    "unauthorized": Unauthorized,
    "forbidden_origin": Unauthorized,
    "queue_full": Overloaded,
    "deadline_exceeded": DeadlineExceeded,
    "cancelled": Cancelled,
    "not_ready": Unavailable,
    "shutting_down": Unavailable,
    "unsettled": Unavailable,
    "internal": SoonerError,
    "storage_full": SoonerError,
}


def error_from(fields: Mapping[str, Any], status: int | None = None, retry_after: float | None = None) -> SoonerError:
    code = fields["code"]
    kind: type[SoonerError]
    if code in _BY_CODE:
        kind = _BY_CODE[code]
    elif code.endswith("not_found") or code.startswith("unknown_"):
        kind = NotFound
    elif status is not None and status >= 500:
        kind = Unavailable
    else:
        kind = BadRequest
    return kind(fields["error"], code, status, fields.get("id"), retry_after)
