"""Logs for people or as JSON, on standard error. A thread writes them, so that a stuck reader never stops serving."""

import asyncio
import atexit
import logging
import queue
import sys
import threading
import time
from contextlib import suppress
from functools import lru_cache

import orjson
from starlette.types import Scope

from sooner.http.settings import Settings

_FLUSH_SECONDS = 0.1
_MAX_WAITING_WRITES = 256
_waiting: queue.Queue[str] = queue.Queue(_MAX_WAITING_WRITES)

# Time, request id, client, method, raw path, status, error code, seconds. Never the query string, where
# callers put what they should not. A plain tuple is made in a tenth of the time of a named one.
_RequestLine = tuple[float, str, tuple[str, int] | None, str, bytes, int, str | None, float]


def configure_logs(settings: Settings) -> None:
    handler = _QueuedHandler()
    handler.setFormatter(_JsonFormatter() if settings.log_format == "json" else _TextFormatter())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    logging.getLogger("sooner").setLevel(settings.log_level.upper())
    # Below this level uvicorn logs query strings and WebSocket headers, the key among them.
    logging.getLogger("uvicorn.error").setLevel(logging.WARNING)
    threading.Thread(target=_write_forever, name="sooner-log", daemon=True).start()
    atexit.register(flush_logs)


def flush_logs() -> None:
    deadline = time.monotonic() + 0.5
    while _waiting.unfinished_tasks and time.monotonic() < deadline:
        time.sleep(0.005)


class AccessLog:
    """Collects lines on the event loop and writes many at once: `logging` would cost a tenth of a small request."""

    def __init__(self, settings: Settings) -> None:
        self._is_on = settings.access_log and settings.log_level in ("debug", "info")
        self._format = _request_as_json if settings.log_format == "json" else _request_as_text
        self._lines: list[_RequestLine] = []

    def add(self, scope: Scope, method: str, request_id: str, status: int, code: str | None, seconds: float) -> None:
        if self._is_on:
            if not self._lines:
                asyncio.get_running_loop().call_later(_FLUSH_SECONDS, self.flush)
            path = scope.get("raw_path", b"")
            self._lines.append((time.time(), request_id, scope.get("client"), method, path, status, code, seconds))

    def flush(self) -> None:
        lines, self._lines = self._lines, []
        if lines:
            _write("".join(map(self._format, lines)))


def _request_as_text(line: _RequestLine) -> str:
    when, request_id, client, method, raw_path, status, code, seconds = line
    return (
        f"{_timestamp(when)} INFO {client[0] if client else '-'} {method} {_printable(raw_path)} "
        f"{status}{' ' + code if code else ''} {seconds * 1000:.1f} ms [{request_id}]\n"
    )


def _request_as_json(line: _RequestLine) -> str:
    when, request_id, client, method, raw_path, status, code, seconds = line
    fields = {
        "time": _timestamp(when),
        "level": "info",
        "message": "request",
        "request_id": request_id,
        "client": client[0] if client else None,
        "method": method,
        "path": _printable(raw_path),
        "status": status,
        "code": code,
        "elapsed_ms": int(seconds * 1e6) / 1000,
    }
    return orjson.dumps(fields, option=orjson.OPT_APPEND_NEWLINE).decode()


@lru_cache(maxsize=64)
def _printable(raw_path: bytes) -> str:
    return repr(raw_path[:200])[2:-1]


def _timestamp(when: float) -> str:
    return f"{_whole_second(int(when))}.{int(when % 1 * 1000):03d}Z"


@lru_cache(maxsize=2)
def _whole_second(second: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(second))


class _TextFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        request = f" [{record.request_id}]" if hasattr(record, "request_id") else ""
        return f"{_timestamp(record.created)} {record.levelname} {record.message}{request}"


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = {"time": _timestamp(record.created), "level": record.levelname.lower(), "message": record.getMessage()}
        if hasattr(record, "request_id"):
            fields["request_id"] = record.request_id
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        return orjson.dumps({key: text.encode(errors="replace").decode() for key, text in fields.items()}).decode()


class _QueuedHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        try:
            _write(self.format(record) + "\n")
        except Exception:
            self.handleError(record)


def _write(text: str) -> None:
    with suppress(queue.Full):
        _waiting.put_nowait(text)


def _write_forever() -> None:
    # A file of its own: were this thread stuck inside sys.stderr, its lock would hold up the interpreter's exit.
    with open(sys.stderr.fileno(), "w", errors="replace", closefd=False) as stream:
        while True:
            text = _waiting.get()
            with suppress(OSError):
                stream.write(text)
                stream.flush()
            _waiting.task_done()
