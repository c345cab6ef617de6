"""Notes each request and answer, and hands the notes to the log and the metrics in batches.

In a batch, with its code warm in the cache, a note costs a small part of what it would in the middle of a request.
"""

import asyncio
import time

from starlette.types import Scope

from sooner.http.logs import RequestLine, log_requests
from sooner.http.metrics import Answer, Tally
from sooner.http.settings import Settings
from sooner.predict.events import Event

_FLUSH_SECONDS = 0.1


class Recorder:
    def __init__(self, settings: Settings) -> None:
        self.tally = Tally() if settings.metrics else None
        self._log_format = settings.log_format
        self._logs = settings.access_log and settings.log_level in ("debug", "info")
        self._requests: list[RequestLine] = []
        self._answers: list[Answer] = []
        self._flush_is_due = False

    def request(self, scope: Scope, route: str, id: str, status: int, code: str | None, arrived: float) -> None:
        if self._logs or self.tally:
            seconds = time.monotonic() - arrived
            method, path = scope.get("method", "WS"), scope.get("raw_path", b"")
            self._requests.append((time.time(), id, scope.get("client"), method, path, route, status, code, seconds))
            self._flush_soon()

    def answer(self, last: Event, first_ms: float) -> None:
        if self.tally:
            self._answers.append((last.model, first_ms, last.elapsed_ms, last.reason, last.row_resolutions))
            self._flush_soon()

    def socket_error(self, code: str) -> None:
        if self.tally:
            self.tally.errors[code] += 1

    def flush(self) -> None:
        self._flush_is_due = False
        requests, self._requests = self._requests, []
        answers, self._answers = self._answers, []
        if self.tally:
            self.tally.add(requests, answers)
        if self._logs and requests:
            log_requests(requests, self._log_format)

    def _flush_soon(self) -> None:
        if not self._flush_is_due:
            self._flush_is_due = True
            asyncio.get_running_loop().call_later(_FLUSH_SECONDS, self.flush)
