"""What all requests share, and what each one carries."""

import asyncio
import itertools
import secrets
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass

from starlette.requests import HTTPConnection
from starlette.types import Message, Receive, Scope, Send
from starlette.websockets import WebSocketDisconnect

from sooner.errors import SoonerError
from sooner.http.settings import Settings
from sooner.jobs.service import JobService
from sooner.matrices.store import MatrixStore
from sooner.serving.registry import Registry, still_loading
from sooner.serving.service import Service, shutting_down

# Up to here a request is decoded on the event loop, where it costs less than a hand-off to a thread, and is not
# counted against max_buffered_bytes.
SMALL_BYTES = 1 << 16
# Waiting for a disconnect takes a task, which a request that is answered sooner than this never needs.
_WATCH_AFTER_SECONDS = 0.02

_CALL = "sooner.call"
_RUN = secrets.token_hex(4)
_numbers = itertools.count(1)


@dataclass
class Backend:
    settings: Settings
    registry: Registry
    service: Service
    matrices: MatrixStore
    jobs: JobService
    buffered_bytes: int = 0
    tokenizing: int = 0  # requests whose texts wait for a tokenizer's thread, or have one

    @property
    def ready(self) -> bool:
        return self.why_not_ready() is None

    def why_not_ready(self) -> SoonerError | None:
        """Anyone may ask, so the message names no model."""
        if self.service.stopping:
            return shutting_down()
        if not self.registry.loaded:
            return still_loading()
        if missing := self.registry.missing:
            return SoonerError(
                f"{len(missing)} of the models that were named cannot be served; see the log", "not_ready"
            )
        return None


class Reservation:
    """The memory that one request keeps until it is answered, as counted against max_buffered_bytes."""

    __slots__ = ("_backend", "_size")

    def __init__(self, backend: Backend) -> None:
        self._backend, self._size = backend, 0

    def grow_to(self, size: int) -> None:
        """A lone request is always let in."""
        if size <= SMALL_BYTES or size <= self._size:
            return
        backend = self._backend
        of_others = backend.buffered_bytes - self._size
        if of_others and of_others + size > backend.settings.max_buffered_bytes:
            fault = "other large requests fill the memory set aside for them (--max-buffered-bytes)"
            raise SoonerError(f"{fault}; try again shortly", "queue_full")
        backend.buffered_bytes, self._size = of_others + size, size

    def release(self) -> None:
        self._backend.buffered_bytes -= self._size
        self._size = 0


class Call:
    """One HTTP request or WebSocket, from the middleware to its line in the log."""

    def __init__(self, backend: Backend, scope: Scope, receive: Receive, send: Send) -> None:
        self.backend = backend
        self.headers: dict[bytes, bytes] = dict(scope["headers"])
        self.id = _request_id(self.headers)
        self.arrived = time.monotonic()
        self.status = 0
        self.code: str | None = None
        self.client_left = False
        self.memory = Reservation(backend)
        self._scope, self._receive, self._send = scope, receive, send
        self._watch: asyncio.TimerHandle | asyncio.Task[None] | None = None
        scope[_CALL] = self

    @property
    def announced_bytes(self) -> int:
        """The Content-Length. The HTTP parser has bounded it, but not its leading zeros, which `int` counts."""
        return int(self.headers.get(b"content-length", b"").strip().lstrip(b"0") or 0)

    async def send(self, message: Message) -> None:
        if not self.status and message["type"] != "websocket.close":
            self.status = message.get("status", 101)
            message["headers"] = [*message.get("headers", ()), (b"x-request-id", self.id.encode())]
        try:
            await self._send(message)
        except OSError:  # how ASGI reports a client that has left
            raise WebSocketDisconnect from None

    def on_disconnect(self, react: Callable[[], object] | None) -> None:
        """Set or clear what happens if an HTTP client leaves. Call it only once the body has been read."""
        if self._watch is not None:
            self._watch.cancel()
            self._watch = None
        if react is not None and self._scope["type"] == "http":
            self._watch = asyncio.get_running_loop().call_later(_WATCH_AFTER_SECONDS, self._start_watching, react)

    @contextmanager
    def if_client_leaves(self, react: Callable[[], object]) -> Iterator[None]:
        """`on_disconnect`, for the length of a block."""
        self.on_disconnect(react)
        try:
            yield
        finally:
            self.on_disconnect(None)

    @asynccontextmanager
    async def streaming(self, *, ends_by_itself: bool = True) -> AsyncIterator[Callable[[], None]]:
        """Cut the block short when the client leaves or the yielded function is called. At shutdown, also raise."""
        timeout, service = asyncio.timeout(None), self.backend.service

        def interrupt() -> None:
            if not timeout.expired():
                timeout.reschedule(0)

        try:
            async with timeout:
                with service.streaming(interrupt, ends_by_itself=ends_by_itself), self.if_client_leaves(interrupt):
                    yield interrupt
        except TimeoutError:
            if not timeout.expired():
                raise
            if service.stopping:
                raise shutting_down() from None

    def close(self) -> None:
        self.on_disconnect(None)
        self.memory.release()
        del self._scope[_CALL]  # or this cycle would keep the request's memory until the next collection

    def _start_watching(self, react: Callable[[], object]) -> None:
        async def watch() -> None:
            while (await self._receive())["type"] != "http.disconnect":
                pass
            self.client_left = True
            react()

        self._watch = asyncio.create_task(watch())


def call_of(request: HTTPConnection) -> Call:
    call: Call = request.scope[_CALL]
    return call


def backend_of(request: HTTPConnection) -> Backend:
    return call_of(request).backend


def _request_id(headers: dict[bytes, bytes]) -> str:
    given = headers.get(b"x-request-id", b"")
    is_safe = given and len(given) <= 128 and given.translate(None, b"-_.:").isalnum()
    return given.decode() if is_safe else f"{_RUN}-{next(_numbers)}"
