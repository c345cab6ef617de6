"""What all requests share, and what each one carries."""

import asyncio
import itertools
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from starlette.requests import HTTPConnection
from starlette.types import Message, Scope, Send
from starlette.websockets import WebSocketDisconnect

from sooner.errors import SoonerError
from sooner.http.connection import ARRIVED, CONNECTION, Connection
from sooner.http.errors import shutting_down
from sooner.http.recorder import Recorder
from sooner.http.settings import Settings
from sooner.serving.registry import Registry
from sooner.serving.runner import Runner

# Up to here a request is decoded on the event loop, where it costs less than a hand-off to a thread, and is not
# counted against max_buffered_bytes.
SMALL_BYTES = 1 << 16

_CALL = "sooner.call"
_RUN = secrets.token_hex(4)
_numbers = itertools.count(1)


class Service:
    """Made and used on the event loop."""

    def __init__(self, settings: Settings, registry: Registry) -> None:
        self.settings = settings
        self.registry = registry
        self.runner = Runner(queue_limit=settings.queue_limit)
        self.recorder = Recorder(settings)
        self.stopping = False
        self.buffered_bytes = 0
        self.open_predictions = 0
        self._streams: dict[Callable[[], object], bool] = {}

    @property
    def ready(self) -> bool:
        return self.registry.loaded and not self.stopping

    @property
    def open_streams(self) -> int:
        return len(self._streams)

    def check_intake(self) -> None:
        """Refuse a prediction before any work is spent on it."""
        if self.stopping:
            raise shutting_down()
        if self.runner.queue_depth >= self.settings.queue_limit:
            raise SoonerError(
                f"{self.settings.queue_limit} requests are waiting already (--queue-limit); try again shortly",
                "queue_full",
            )

    def hold(self, size: int, held_already: int = 0) -> None:
        """Count memory that a request keeps until `release`. One that is alone is let in, or it never would be."""
        if self.buffered_bytes + size > self.settings.max_buffered_bytes and self.buffered_bytes > held_already:
            raise SoonerError(
                "other large requests fill the memory set aside for them (--max-buffered-bytes); try again shortly",
                "queue_full",
            )
        self.buffered_bytes += size

    def release(self, size: int) -> None:
        self.buffered_bytes -= size

    @contextmanager
    def stream(self, end: Callable[[], object], *, ends_by_itself: bool) -> Iterator[None]:
        """While a stream is open, shutdown calls `end`, after a time of grace if it may yet end by itself."""
        self._streams[end] = ends_by_itself
        try:
            yield
        finally:
            del self._streams[end]

    async def drain(self, seconds: float) -> None:
        """Stop intake and give every request its last word, within `seconds`."""
        self.stopping = True
        await _wait_until(lambda: not self.open_predictions and not any(self._streams.values()), seconds / 2)
        self.runner.cancel_all()
        await _wait_until(lambda: not self.open_predictions, seconds / 4)
        for end in list(self._streams):
            end()
        await _wait_until(lambda: not self._streams, seconds / 4)


async def _wait_until(condition: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        await asyncio.sleep(0.01)


def request_id(headers: dict[bytes, bytes]) -> str:
    given = headers.get(b"x-request-id", b"")
    is_safe = given and len(given) <= 128 and given.translate(None, b"-_.:").isalnum()
    return given.decode() if is_safe else f"{_RUN}-{next(_numbers)}"


class Call:
    """One HTTP request or WebSocket, from the gate to its line in the log."""

    __slots__ = ("_connection", "_send", "arrived", "code", "headers", "held", "id", "service", "status")

    def __init__(self, service: Service, scope: Scope, send: Send) -> None:
        self.service = service
        self.headers: dict[bytes, bytes] = dict(scope["headers"])
        self.id = request_id(self.headers)
        self.status = 0
        self.code: str | None = None
        self.held = 0
        self._connection: Connection | None = scope.get(CONNECTION)
        self.arrived: float = scope.get(ARRIVED) or time.monotonic()
        self._send = send
        scope[_CALL] = self

    async def send(self, message: Message) -> None:
        if not self.status and message["type"] != "websocket.close":
            self.status = message.get("status", 101)
            message["headers"] = [*message.get("headers", ()), (b"x-request-id", self.id.encode())]
        try:
            await self._send(message)
        except OSError:  # how ASGI tells of a client that has left
            raise WebSocketDisconnect from None

    def hold_at_least(self, size: int) -> None:
        if size > SMALL_BYTES and size > self.held:
            self.service.hold(size - self.held, held_already=self.held)
            self.held = size

    @property
    def client_left(self) -> bool:
        return self._connection is not None and self._connection.lost

    def when_client_leaves(self, react: Callable[[], object] | None) -> None:
        if self._connection is not None:
            self._connection.on_lost = react
            if react is not None and self._connection.lost:
                react()


def call_of(request: HTTPConnection) -> Call:
    call: Call = request.scope[_CALL]
    return call
