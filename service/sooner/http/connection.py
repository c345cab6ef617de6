"""What uvicorn's HTTP protocol lacks: limits on headers, connections and idle time, and word of a client leaving."""

import asyncio
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol

from sooner.errors import SoonerError
from sooner.http.errors import error_reply
from sooner.http.replies import Reply
from sooner.http.settings import Settings

if TYPE_CHECKING:
    from sooner.http.shortcut import Shortcut

ARRIVED = "sooner.arrived"
CONNECTION = "sooner.connection"
MAX_HEAD_BYTES = 1 << 16

_CHECKS_PER_IDLE_TIME = 4
_MOST_JOINED_BYTES = 1 << 16


def _response(reply: Reply, *more_headers: tuple[bytes, bytes]) -> bytes:
    headers = [b"%s: %s\r\n" % header for header in (*reply.raw_headers, *more_headers)]
    return b"".join([STATUS_LINE[reply.status_code], *headers, b"\r\n", reply.body])


class _HeadWithBody:
    """One response's transport. Sending the head with the start of the body saves a packet and a wake-up."""

    __slots__ = ("_head", "_transport")

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport = transport
        self._head: bytes | None = None

    def write(self, data: bytes) -> None:
        if self._head:
            head, self._head = self._head, b""
            if len(data) <= _MOST_JOINED_BYTES:
                data = head + data
            else:
                self._transport.write(head)
        elif self._head is None and data.startswith(b"HTTP/1.1 200") and data.endswith(b"\r\n\r\n"):
            self._head = data
            return
        self._transport.write(data)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)


class Connection(HttpToolsProtocol):
    """ASGI reports a disconnect only to a task that waits for it; `on_lost` saves each request that task."""

    def __init__(self, settings: Settings, shortcut: "Shortcut", **arguments: Any) -> None:
        super().__init__(**arguments)
        self.settings = settings
        self._shortcut = shortcut
        self._awaits_answer = self._is_last_answer = False
        self._unparsed = b""  # the start of a request for the shortcut, or what came behind one
        self._arrived = 0.0
        self.lost = False
        self.on_lost: Callable[[], object] | None = None
        self._received = 0
        self._received_outside_body = 0
        self._progress = (0, 0)
        self._idle_checks = 0
        self._timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._is_one_too_many = len(self.connections) > self.settings.max_connections
        self._check_later()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self.lost = True
        if self._timer is not None:
            self._timer.cancel()
        if self.on_lost is not None:
            self.on_lost()

    def data_received(self, data: bytes) -> None:
        if self._is_one_too_many:
            limit = self.settings.max_connections
            self._refuse(SoonerError(f"{limit} connections are open already (--max-connections)", "queue_full"))
            return
        self._received += len(data)
        if self._awaits_answer:
            self._unparsed += data
            self.flow.pause_reading()
            return
        if self._unparsed:
            data, self._unparsed = self._unparsed + data, b""
        else:
            self._arrived = time.monotonic()
        if not self._is_between_requests():
            self._parse(data)
        elif not (head := self._shortcut.recognise(data)):
            before = self.cycle
            self._parse(data)
            if (cycle := self.cycle) is not before and cycle.keep_alive and not self.pipeline:
                self._shortcut.remember(data, cycle.scope, len(cycle.body))
        elif len(data) > head.body_end or self.flow.write_paused:
            self._parse(data)
        else:
            self._unset_keepalive_if_required()  # _check_idle does its job
            if len(data) < head.body_end:
                self._unparsed = data
            elif not self._shortcut.answer(self, head, data, self._arrived):
                self._parse(data)

    def await_answer(self, on_lost: Callable[[], object]) -> None:
        """The shortcut has taken a request. Whatever follows it waits for `send_answer`."""
        self._awaits_answer, self.on_lost = True, on_lost

    def send_answer(self, reply: Reply, request_id: str) -> None:
        self._awaits_answer, self.on_lost = False, None
        if self.transport.is_closing():
            return
        id_header = (b"x-request-id", request_id.encode())
        self.transport.write(_response(reply, *self.server_state.default_headers, id_header))
        if self._is_last_answer:
            self.transport.close()
        elif self._unparsed:
            self.flow.resume_reading()
            self._parse_what_waits()

    def shutdown(self) -> None:
        if self._awaits_answer:
            self._is_last_answer = True
        else:
            self._parse_what_waits()
            super().shutdown()

    def _parse_what_waits(self) -> None:
        data, self._unparsed = self._unparsed, b""
        if data:
            self._parse(data)

    def _parse(self, data: bytes) -> None:
        self._received_outside_body += len(data)
        super().data_received(data)
        if self._received_outside_body > MAX_HEAD_BYTES:
            self._refuse(SoonerError(f"the URL and headers are longer than {MAX_HEAD_BYTES} bytes", "too_large"))

    def on_headers_complete(self) -> None:
        self._received_outside_body = 0
        self.scope[CONNECTION] = self  # type: ignore[literal-required]
        self.scope[ARRIVED] = time.monotonic()  # type: ignore[literal-required]
        super().on_headers_complete()
        if self.cycle is not None and self.cycle.scope is self.scope:
            self.cycle.transport = _HeadWithBody(self.transport)  # type: ignore[assignment]

    def on_body(self, body: bytes) -> None:
        self._received_outside_body = 0
        super().on_body(body)

    def _is_between_requests(self) -> bool:
        cycle = self.cycle
        if cycle is None:
            return self.scope is None
        return cycle.response_complete and not cycle.more_body and cycle.scope is self.scope

    def _check_later(self) -> None:
        self._timer = self.loop.call_later(self.settings.idle_seconds / _CHECKS_PER_IDLE_TIME, self._check_idle)

    def _check_idle(self) -> None:
        """Drop a client that we wait for in vain. This outlives an upgrade, to catch a stalled WebSocket too."""
        unsent = self.transport.get_write_buffer_size()
        if self.transport.is_closing() and not unsent:
            return
        if not self._awaits_answer:
            self._parse_what_waits()
        progress = (self._received, unsent)
        waiting = unsent > 0 or self._awaits_request()
        self._idle_checks = self._idle_checks + 1 if waiting and progress == self._progress else 0
        self._progress = progress
        if self._idle_checks < _CHECKS_PER_IDLE_TIME:
            self._check_later()
        elif unsent:
            self.transport.abort()
        elif self.cycle is None or self.cycle.response_started:
            self.transport.close()
        else:
            seconds = self.settings.idle_seconds
            self._refuse(SoonerError(f"the body stopped arriving for {seconds:g} s (--idle-seconds)", "idle"))

    def _awaits_request(self) -> bool:
        if self._awaits_answer or self.transport.get_protocol() is not self:
            return False
        return (
            self.cycle is None or self.cycle.response_complete or (self.cycle.more_body and not self.flow.read_paused)
        )

    def _refuse(self, error: SoonerError) -> None:
        if self.transport.is_closing():
            return
        if self.cycle is None or self.cycle.response_complete or not self.cycle.response_started:
            self.transport.write(_response(error_reply(error), (b"connection", b"close")))
        self.transport.close()
