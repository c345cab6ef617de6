"""One HTTP request or WebSocket: the server that it reaches, its body, the memory that it holds, and its reply."""

import asyncio
import io
import itertools
import secrets
import threading
import time
import zlib
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Annotated

from fastapi import Depends
from starlette.requests import ClientDisconnect, HTTPConnection
from starlette.responses import Response
from starlette.types import Message, Receive, Scope, Send
from starlette.websockets import WebSocketDisconnect

from sooner.errors import SoonerError
from sooner.http.pool import SMALL_BYTES, Pool
from sooner.http.settings import Settings
from sooner.jobs.service import JobService
from sooner.matrices.store import MatrixStore
from sooner.serving.registry import Registry, still_loading
from sooner.serving.service import Service, shutting_down

RequestId = str | int | None  # the caller's own, which events and errors echo
Header = tuple[bytes, bytes]

CALL, WRITE_REPLY = "sooner.call", "sooner.write_reply"  # keys in the ASGI scope
_UNPACK_STEP = 1 << 20
_RUN = secrets.token_hex(4)
_numbers = itertools.count(1)


@dataclass
class Backend:
    settings: Settings
    registry: Registry
    service: Service
    matrices: MatrixStore
    jobs: JobService
    pool: Pool = field(default_factory=Pool)
    buffered_bytes: int = 0
    tokenizing: int = 0  # requests that are being prepared in the pool, or wait for that

    def why_not_ready(self) -> SoonerError | None:
        """Anyone may ask, so the message names no model."""
        if self.service.stopping:
            return shutting_down()
        if not self.registry.loaded:
            return still_loading()
        if missing := self.registry.missing:
            fault = f"{len(missing)} of the models that were named cannot be served"
            return SoonerError(f"{fault}; see the log", "not_ready")
        return None


class LimitError(SoonerError):
    """Too many bytes or tokens. Every protocol answers these with 413, whatever it does about too many rows."""

    def __init__(self, fault: str, remedy: str = "send fewer rows at a time") -> None:
        super().__init__(f"{fault}; {remedy}", "too_large")


class Reply(Response):
    """Skips Starlette's constructor, whose work on the headers is noticeable beside a model of 0.1 ms."""

    body: bytes

    def __init__(
        self, body: bytes, content_type: bytes = b"application/json", status: int = 200, headers: Iterable[Header] = ()
    ) -> None:
        self.body = body
        self.status_code = status
        self.background = None
        self.raw_headers = [(b"content-type", content_type), (b"content-length", b"%d" % len(body)), *headers]


class Reservation:
    """The memory that one request keeps until it is answered, as counted against max_buffered_bytes."""

    _lock = threading.Lock()  # it also grows on the pool's threads

    def __init__(self, backend: Backend) -> None:
        self._backend, self._size, self._is_released = backend, 0, False

    def grow_to(self, size: int) -> None:
        """A lone request is always let in."""
        if size <= SMALL_BYTES:
            return
        backend = self._backend
        with self._lock:
            if size <= self._size or self._is_released:  # a thread may still be ending its step
                return
            of_others = backend.buffered_bytes - self._size
            if of_others and of_others + size > backend.settings.max_buffered_bytes:
                fault = "other large requests fill the memory set aside for them (--max-buffered-bytes)"
                raise SoonerError(f"{fault}; try again shortly", "queue_full")
            backend.buffered_bytes, self._size = of_others + size, size

    def release(self) -> None:
        with self._lock:
            self._backend.buffered_bytes -= self._size
            self._size, self._is_released = 0, True


class Call:
    """It lasts from the middleware to its line in the log."""

    def __init__(self, backend: Backend, scope: Scope, receive: Receive, send: Send) -> None:
        self.backend, self.scope = backend, scope
        self.headers: dict[bytes, bytes] = dict(scope["headers"])
        given_id = self.headers.get(b"x-request-id")
        is_safe = given_id and len(given_id) <= 128 and given_id.translate(None, b"-_.:").isalnum()
        self.id = given_id.decode() if given_id and is_safe else f"{_RUN}-{next(_numbers)}"
        # A WebSocket's handshake says nothing of its messages.
        content_type = self.headers.get(b"content-type", b"") if scope["type"] == "http" else b""
        self.media_type = content_type.decode("latin-1").lower()
        self.arrived = time.monotonic()
        self.memory = Reservation(backend)
        self.path_parameters: dict[str, str] = {}
        self.status = 0
        self.code: str | None = None
        self.request_id: RequestId = None
        self.reply_headers: list[Header] = [(b"x-request-id", self.id.encode())]  # for whatever is sent
        self.client_left = False
        self._on_leaving: Callable[[], object] | None = None
        self._receive, self._send = receive, send
        scope[CALL] = self

    @property
    def announced_bytes(self) -> int:
        """The Content-Length. The HTTP parser has bounded it, but not its leading zeros, which `int` counts."""
        return int(self.headers.get(b"content-length", b"").strip().lstrip(b"0") or 0)

    async def read_body(self) -> bytes:
        """The whole body, unpacked. A large one counts against max_buffered_bytes until the call ends."""
        limit = self.backend.settings.max_body_bytes
        if self.announced_bytes > limit:
            raise _too_large("the body", limit)
        body = io.BytesIO()  # unlike a bytearray, it gives up its bytes without a copy
        while (message := await self._receive())["type"] == "http.request":
            self._append(body, message["body"], "the body")
            if not message.get("more_body"):
                is_packed = self.headers.get(b"content-encoding", b"").lower() not in (b"", b"identity")
                return await self._unpacked(body.getvalue()) if is_packed else body.getvalue()
        raise ClientDisconnect

    async def send(self, message: Message) -> None:
        if not self.status and message["type"] != "websocket.close":
            self.status = message.get("status", 101)
            message["headers"] = [*message.get("headers", ()), *self.reply_headers]
        try:
            await self._send(message)
        except OSError:  # how ASGI reports a client that has left
            raise WebSocketDisconnect from None

    async def reply(self, reply: Reply) -> None:
        # The answer to a page must pass the layer that adds CORS headers.
        write = None if b"origin" in self.headers else self.scope.get(WRITE_REPLY)
        if write and write(self.scope, reply, self.reply_headers):
            self.status = reply.status_code
        else:
            await reply(self.scope, self._receive, self.send)

    def on_leaving(self, react: Callable[[], object]) -> None:
        """Set what happens when an HTTP client leaves."""
        self._on_leaving = react
        if self.client_left:
            react()

    def leave(self) -> None:
        """The connection has closed."""
        self.client_left = True
        if self._on_leaving:
            self._on_leaving()

    @asynccontextmanager
    async def streaming(self, *, ends_by_itself: bool = True) -> AsyncIterator[Callable[[], None]]:
        """Cut the block short when the client leaves or the yielded function is called. At shutdown, also raise."""
        timeout, service = asyncio.timeout(None), self.backend.service

        def interrupt() -> None:
            if not timeout.expired():
                timeout.reschedule(0)

        try:
            async with timeout:
                with service.streaming(interrupt, ends_by_itself=ends_by_itself):
                    self.on_leaving(interrupt)
                    yield interrupt
        except TimeoutError:
            if not timeout.expired():
                raise
            if service.stopping:
                raise shutting_down() from None
        finally:
            self._on_leaving = None

    def close(self) -> None:
        self.memory.release()
        # Or these cycles would keep the request's memory until the next collection.
        self._on_leaving = None
        del self.scope[CALL]

    def _append(self, body: io.BytesIO, chunk: bytes, what: str) -> None:
        size, limit = body.tell() + len(chunk), self.backend.settings.max_body_bytes
        if size > limit:
            raise _too_large(what, limit)
        self.memory.grow_to(size)
        body.write(chunk)

    async def _unpacked(self, packed: bytes) -> bytes:
        encoding = self.headers[b"content-encoding"].decode("latin-1").lower()
        if encoding not in ("gzip", "x-gzip", "deflate"):
            fault = f"Content-Encoding {encoding[:40]!r} is not read"
            raise SoonerError(f"{fault}; use gzip or deflate", "unsupported_encoding")
        unpacker = zlib.decompressobj(zlib.MAX_WBITS | 32)  # either header
        body, rest = io.BytesIO(), packed
        try:
            while not unpacker.eof:
                step = _UNPACK_STEP if body.tell() else SMALL_BYTES
                chunk = await self.backend.pool.compute(step, unpacker.decompress, rest, step)
                rest = unpacker.unconsumed_tail
                if not chunk and not unpacker.eof:
                    raise zlib.error("it is cut short")
                self._append(body, chunk, "the unpacked body")
            if unpacker.unused_data:
                raise zlib.error("more data follows its end")
        except zlib.error as error:
            raise SoonerError(f"the body is not valid {encoding}: {error}", "bad_encoding") from None
        return body.getvalue()


def call_of(request: HTTPConnection) -> Call:
    call: Call = request.scope[CALL]
    return call


async def _current(request: HTTPConnection) -> Call:
    return call_of(request)


CurrentCall = Annotated[Call, Depends(_current)]  # a route's parameter


def _too_large(what: str, limit: int) -> LimitError:
    return LimitError(f"{what} is larger than {limit:,} bytes (--max-body-bytes)")
