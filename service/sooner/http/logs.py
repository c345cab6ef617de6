"""Logs for people or as JSON, on standard error. A thread writes them, so that a stuck reader never stops serving."""

import atexit
import json
import logging
import queue
import sys
import threading
import time
from contextlib import suppress
from functools import lru_cache

import orjson

from sooner.http.settings import Settings

_MAX_WAITING_WRITES = 256
_waiting: queue.Queue[str] = queue.Queue(_MAX_WAITING_WRITES)

# Time, request id, client, method, raw path, status, error code, seconds. Never the query string, where
# callers put what they should not. A plain tuple is made in a tenth of the time of a named one.
RequestLine = tuple[float, str, tuple[str, int] | None, str, bytes, int, str | None, float]


def configure_logs(settings: Settings) -> None:
    logging.basicConfig(handlers=[_Handler(settings.log_format == "json")], level=logging.WARNING, force=True)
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


def log_requests(lines: list[RequestLine], *, as_json: bool) -> None:
    """Many at once, since `logging` would cost a tenth of a small request."""
    _write("".join(map(_request_as_json if as_json else _request_as_text, lines)))


def _request_as_text(line: RequestLine) -> str:
    when, request_id, client, method, raw_path, status, code, seconds = line
    return (
        f"{_timestamp(when)} INFO {client[0] if client else '-'} {method} {_printable(raw_path)} "
        f"{status}{' ' + code if code else ''} {seconds * 1000:.1f} ms [{request_id}]\n"
    )


def _request_as_json(line: RequestLine) -> str:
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


def _printable(raw_path: bytes) -> str:
    return repr(raw_path[:200])[2:-1]


def _timestamp(when: float) -> str:
    return f"{_whole_seconds(int(when))}.{int(when % 1 * 1000):03d}Z"


@lru_cache(maxsize=2)
def _whole_seconds(when: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(when))


class _Handler(logging.Handler):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def emit(self, record: logging.LogRecord) -> None:
        fields = {"time": _timestamp(record.created), "level": record.levelname.lower(), "message": record.getMessage()}
        line = f"{fields['time']} {record.levelname} {fields['message']}"
        if request_id := getattr(record, "request_id", None):
            fields["request_id"], line = request_id, f"{line} [{request_id}]"
        if record.exc_info:
            fields["traceback"] = logging.Formatter().formatException(record.exc_info)
            line += "\n" + fields["traceback"]
        _write((json.dumps(fields, separators=(",", ":")) if self._as_json else line) + "\n")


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
