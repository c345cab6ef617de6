"""What uvicorn's HTTP protocol lacks: limits on headers, connections and idle time, and ignoring `Upgrade: h2c`.

It also saves what ASGI would cost each request: a task to notice that the client has left, and a second write.
This file alone depends on uvicorn's internals, so pyproject.toml bounds uvicorn's version.
"""

import asyncio
from typing import Any

import httptools
from starlette.types import Scope
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol

from sooner.errors import SoonerError
from sooner.http.exchange import CALL, WRITE_REPLY, Header, Reply
from sooner.http.pool import SMALL_BYTES
from sooner.http.refusals import error_reply
from sooner.http.settings import Settings

MAX_HEAD_BYTES = 1 << 16

_CHECKS_PER_IDLE_TIME = 4


class LimitedProtocol(HttpToolsProtocol):
    scope: Any  # with keys of our own
    cycle: Any

    def __init__(self, settings: Settings, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._settings = settings
        self._received = self._received_outside_body = 0
        self._progress, self._idle_checks = (0, 0), 0
        self._head_without_upgrade = b""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._is_over_limit = len(self.connections) > self._settings.max_connections
        self._check_idle_later()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._idle_timer.cancel()
        if self.cycle and (call := self.cycle.scope.get(CALL)):
            call.leave()

    def data_received(self, data: bytes) -> None:
        if self._is_over_limit:
            limit = self._settings.max_connections
            self._refuse(SoonerError(f"{limit} connections are open already (--max-connections)", "queue_full"))
            return
        self._received += len(data)
        self._received_outside_body += len(data)
        while data:
            data = self._parse(data)
        if self._received_outside_body > MAX_HEAD_BYTES:
            self._refuse(SoonerError(f"the URL and headers are longer than {MAX_HEAD_BYTES} bytes", "too_large"))

    def _parse(self, data: bytes) -> bytes:
        """Returns what must be parsed again.

        The parser skips the body of a request that offers an upgrade. For any offer but WebSocket, a new parser gets
        the same request without the offer.
        """
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserError:
            self.send_400_response("Invalid HTTP request received.")
        except httptools.HttpParserUpgrade as upgrade:
            if head := self._head_without_upgrade:
                self._head_without_upgrade, self.parser = b"", httptools.HttpRequestParser(self)
                return head + data[upgrade.args[0] :]
            if self._should_upgrade():
                self.handle_websocket_upgrade()
        return b""

    def on_headers_complete(self) -> None:
        self._received_outside_body = 0
        if self.parser.should_upgrade() and self._get_upgrade() and not self._should_upgrade():
            start = b"%s %s HTTP/%s" % (self.parser.get_method(), self.url, self.parser.get_http_version().encode())
            headers = [b"%s: %s" % header for header in self.headers if header[0] != b"upgrade"]
            self._head_without_upgrade = b"\r\n".join([start, *headers, b"", b""])
        else:
            super().on_headers_complete()
            self.scope[WRITE_REPLY] = self._write_reply

    def on_body(self, body: bytes) -> None:
        self._received_outside_body = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        if not self._head_without_upgrade:
            super().on_message_complete()
            if self.flow.read_paused and not self.pipeline:  # as after a large body; a close would go unnoticed
                self.flow.resume_reading()

    def on_response_complete(self) -> None:
        """uvicorn would also set a timer, but `_check_idle` closes idle connections."""
        if self.pipeline:
            super().on_response_complete()
        elif self.flow.read_paused and not self.transport.is_closing():
            self.flow.resume_reading()

    def _write_reply(self, scope: Scope, reply: Reply, headers: list[Header]) -> bool:
        """Head and body in one write. False in all but the usual case, and ASGI then sends them."""
        cycle = self.cycle
        is_usual = cycle.scope is scope and scope["method"] == "POST" and cycle.keep_alive
        if not is_usual or self.flow.write_paused or self.transport.is_closing() or len(reply.body) > SMALL_BYTES:
            return False
        self.transport.write(_response(reply, [*cycle.default_headers, *headers]))
        cycle.response_started = cycle.response_complete = True
        self.on_response_complete()
        return True

    def _check_idle_later(self) -> None:
        self._idle_timer = self.loop.call_later(self._settings.idle_seconds / _CHECKS_PER_IDLE_TIME, self._check_idle)

    def _check_idle(self) -> None:
        """Drop a client that neither sends nor reads while we wait for it. This goes on after a WebSocket upgrade."""
        unsent = self.transport.get_write_buffer_size()
        if self.transport.is_closing() and not unsent:
            return
        progress = (self._received, unsent)
        waiting = unsent > 0 or self._awaits_request()
        self._idle_checks = self._idle_checks + 1 if waiting and progress == self._progress else 0
        self._progress = progress
        if self._idle_checks < _CHECKS_PER_IDLE_TIME:
            self._check_idle_later()
        elif unsent:
            self.transport.abort()
        elif self.cycle is None or self.cycle.response_started:
            self.transport.close()
        else:
            seconds = self._settings.idle_seconds
            self._refuse(SoonerError(f"the body stopped arriving for {seconds:g} s (--idle-seconds)", "idle"))

    def _awaits_request(self) -> bool:
        if self.transport.get_protocol() is not self:
            return False
        cycle = self.cycle
        return cycle is None or cycle.response_complete or (cycle.more_body and not self.flow.read_paused)

    def _refuse(self, error: SoonerError) -> None:
        if self.transport.is_closing():
            return
        if self.cycle is None or self.cycle.response_complete or not self.cycle.response_started:
            self.transport.write(_response(error_reply(error), [(b"connection", b"close")]))
        self.transport.close()


def _response(reply: Reply, more_headers: list[Header]) -> bytes:
    headers = b"\r\n".join(map(b": ".join, reply.raw_headers + more_headers))
    return b"".join([STATUS_LINE[reply.status_code], headers, b"\r\n\r\n", reply.body])
