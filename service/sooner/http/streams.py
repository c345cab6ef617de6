"""Sending a stream of JSON messages as SSE or over a WebSocket, with keep-alives and an orderly end."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import aclosing, asynccontextmanager, suppress
from typing import NamedTuple

from fastapi.sse import KEEPALIVE_COMMENT, format_sse_event
from starlette.requests import HTTPConnection
from starlette.responses import Response
from starlette.types import Receive, Scope, Send
from starlette.websockets import WebSocket, WebSocketDisconnect

from sooner.errors import SoonerError
from sooner.http.access import SUBPROTOCOL
from sooner.http.errors import RequestError, RequestId, shutting_down, stream_error
from sooner.http.service import Call, call_of

NORMAL_CLOSURE = 1000
SERVICE_RESTART = 1012


class Message(NamedTuple):
    data: bytes  # JSON
    id: str | None = None  # what Last-Event-ID sends back


@asynccontextmanager
async def until_interrupted(call: Call, *, ends_by_itself: bool = True) -> AsyncIterator[Callable[[], None]]:
    """Cut the block short when the client leaves or the yielded function is called, and raise if by shutdown."""
    timeout = asyncio.timeout(None)

    def interrupt() -> None:
        if not timeout.expired():
            timeout.reschedule(0)

    try:
        async with timeout:
            with call.service.stream(interrupt, ends_by_itself=ends_by_itself):
                call.when_client_leaves(interrupt)
                try:
                    yield interrupt
                finally:
                    call.when_client_leaves(None)
    except TimeoutError:
        if not timeout.expired():
            raise
        if call.service.stopping:
            raise shutting_down() from None


class EventStream(Response):
    """Server-sent events. With `late_start` the status waits for the first of them, so that an error can set it."""

    media_type = "text/event-stream"

    def __init__(
        self, messages: AsyncGenerator[Message, None], *, id: RequestId = None, late_start: bool = False
    ) -> None:
        self.status_code = 200
        self.background = None
        self.raw_headers = [
            (b"content-type", b"text/event-stream; charset=utf-8"),
            (b"cache-control", b"no-cache, no-transform"),
            (b"x-accel-buffering", b"no"),
        ]
        self._messages = messages
        self._id = id
        self._late_start = late_start
        self._started = False
        self._ping: asyncio.Task[None] | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        call = call_of(HTTPConnection(scope))
        self._send = send
        self._ping_later(call.service.settings.keep_alive_seconds)
        last = b""
        try:
            async with aclosing(self._messages), until_interrupted(call):
                if not self._late_start:
                    await self._write(b"")
                async for message in self._messages:
                    await self._write(format_sse_event(data_str=message.data.decode(), id=message.id))
        except SoonerError as error:
            if not self._started:
                raise RequestError(error, self._id) from None
            call.code = error.code
            last = format_sse_event(data_str=stream_error(error, self._id).decode(), event="error")
        finally:
            self._timer.cancel()
            if self._ping is not None:
                self._ping.cancel()
        if not call.client_left:
            await self._write(last, more=False)

    async def _write(self, chunk: bytes, more: bool = True) -> None:
        if not self._started:
            self._started = True
            await self._send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
        await self._send({"type": "http.response.body", "body": chunk, "more_body": more})

    def _ping_later(self, seconds: float) -> None:
        self._timer = asyncio.get_running_loop().call_later(seconds, self._start_ping, seconds)

    def _start_ping(self, seconds: float) -> None:
        if self._ping is None or self._ping.done():
            self._ping = asyncio.create_task(self._write(KEEPALIVE_COMMENT))
        self._ping_later(seconds)


async def accept(websocket: WebSocket) -> None:
    await websocket.accept(SUBPROTOCOL if SUBPROTOCOL in websocket.scope.get("subprotocols", ()) else None)


async def send_frame(websocket: WebSocket, frame: bytes, *, binary: bool = False) -> None:
    """Sending to a client that has left is no fault: whoever reads the socket learns of it and cleans up."""
    with suppress(WebSocketDisconnect, RuntimeError):
        await (websocket.send_bytes(frame) if binary else websocket.send_text(frame.decode()))


async def close(websocket: WebSocket) -> None:
    with suppress(WebSocketDisconnect, RuntimeError):
        await websocket.close(SERVICE_RESTART if call_of(websocket).service.stopping else NORMAL_CLOSURE)


async def relay(websocket: WebSocket, messages: AsyncGenerator[Message, None], *, id: RequestId = None) -> None:
    """Accept the socket, send each message as text, and close."""

    async def notice_leaving() -> None:
        while (await websocket.receive())["type"] != "websocket.disconnect":
            pass
        interrupt()

    await accept(websocket)
    try:
        async with aclosing(messages), until_interrupted(call_of(websocket)) as interrupt:
            listener = asyncio.create_task(notice_leaving())
            try:
                async for message in messages:
                    await send_frame(websocket, message.data)
            finally:
                listener.cancel()
    except SoonerError as error:
        await send_frame(websocket, stream_error(error, id))
    await close(websocket)
