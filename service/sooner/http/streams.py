"""The transports that send every event: SSE, and WebSockets with many requests in flight or with one job's events."""

import asyncio
from collections.abc import Callable
from contextlib import aclosing, suppress
from functools import partial
from typing import Any, NamedTuple

from fastapi.sse import KEEPALIVE_COMMENT, format_sse_event
from starlette.websockets import WebSocket, WebSocketDisconnect

from sooner.errors import SoonerError
from sooner.http.exchange import Asked, Call, Exchange, Messages, RequestId, Reservation, call_of
from sooner.http.fields import checked_id
from sooner.http.middleware import SUBPROTOCOL
from sooner.http.refusals import as_refusal, stream_error

_NORMAL_CLOSURE, _SERVICE_RESTART = 1000, 1012
_SSE_HEADERS = [
    (b"content-type", b"text/event-stream; charset=utf-8"),
    (b"cache-control", b"no-cache, no-transform"),
    (b"x-accel-buffering", b"no"),
]


async def send_sse(call: Call, events: Messages, id: RequestId, *, starts_at_once: bool = False) -> None:
    """The events are JSON. By default the status waits for the first of them, so that an error can set it."""

    async def write(chunk: bytes, more: bool = True) -> None:
        if not call.status:
            await call.send({"type": "http.response.start", "status": 200, "headers": _SSE_HEADERS})
        await call.send({"type": "http.response.body", "body": chunk, "more_body": more})

    async def keep_alive() -> None:
        while True:
            await asyncio.sleep(call.backend.settings.keep_alive_seconds)
            await write(KEEPALIVE_COMMENT)

    pings, last = asyncio.create_task(keep_alive()), b""
    try:
        async with aclosing(events), call.streaming():
            if starts_at_once:
                await write(b"")
            async for event, number in events:
                await write(format_sse_event(data_str=event.decode(), id=None if number is None else str(number)))
    except SoonerError as error:
        if not call.status:
            raise
        call.code = error.code
        last = format_sse_event(data_str=stream_error(error, id).decode(), event="error")
    finally:
        pings.cancel()
    if not call.client_left:
        await write(last, more=False)


def exchange_over_sse(call: Call) -> Exchange:
    exchange: Exchange = Exchange(call, lambda events: send_sse(call, events, exchange.id))
    return exchange


class Cancel(NamedTuple):
    id: RequestId


def cancel_of(fields: dict[str, Any]) -> Cancel:
    if len(fields) > 1:
        raise SoonerError('a cancel is {"cancel": ID} and nothing more', "bad_option")
    return Cancel(checked_id(fields["cancel"]))


# Takes whether a message is MessagePack rather than JSON, and then its exchange and its bytes.
DecodeMessage = Callable[[bool, Exchange, bytes], Asked | Cancel]


class RequestSocket:
    """A request is in flight until its last event is sent, so a client that stops reading reaches --max-in-flight."""

    def __init__(self, websocket: WebSocket, decode: DecodeMessage) -> None:
        self._websocket, self._decode = websocket, decode
        self._call = call_of(websocket)
        self._tasks: set[asyncio.Task[None]] = set()
        self._by_id: dict[RequestId, Exchange] = {}

    async def serve(self) -> None:
        await _accept(self._websocket)
        try:
            with suppress(SoonerError):  # shutdown, which the closing code reports
                async with self._call.streaming(ends_by_itself=False):
                    while (message := await self._websocket.receive())["type"] == "websocket.receive":
                        if (text := message.get("text")) is not None:
                            await self._take(text.encode(), binary=False)
                        else:
                            await self._take(message["bytes"], binary=not message["bytes"].startswith(b"{"))
        finally:
            for task in self._tasks:
                task.cancel()
        await _close(self._websocket)

    async def _take(self, message: bytes, binary: bool) -> None:
        """Messages are decoded in order. The rest is a task's, so that a cancel is read while a text is tokenized."""
        stream = partial(_send_frames, self._websocket, binary=binary)
        exchange, task = Exchange(self._call, stream, Reservation(self._call.backend)), None
        try:
            exchange.memory.grow_to(len(message))
            asked = await exchange.decode(message, partial(self._decode, binary))
            if not isinstance(asked, Cancel):
                self._check_room(exchange.id)
                self._tasks.add(task := asyncio.create_task(self._answer(exchange, asked)))
                if exchange.id is not None:
                    self._by_id[exchange.id] = exchange
                # Unlike a `finally`, this runs even if the task is cancelled before it begins.
                task.add_done_callback(partial(self._finish, exchange))
            elif asked.id in self._by_id:  # otherwise it has just ended, and its final event is on its way
                self._by_id[asked.id].cancel()
        except Exception as error:
            _release(exchange)  # now, since a client that does not read would hold up the error
            await self._send_error(error, exchange.id)
        finally:
            if task is None:
                _release(exchange)

    def _check_room(self, id: RequestId) -> None:
        if id in self._by_id:
            raise SoonerError(f"a request with the id {id!r} is in flight already", "duplicate_id")
        if len(self._tasks) >= (limit := self._call.backend.settings.max_in_flight):
            fault = f"{limit} requests are in flight on this socket (--max-in-flight)"
            raise SoonerError(f"{fault}; wait for one to end", "queue_full")

    async def _answer(self, exchange: Exchange, asked: Asked) -> None:
        try:
            await exchange.run(asked)
        except Exception as error:
            await self._send_error(error, exchange.id)

    def _finish(self, exchange: Exchange, task: asyncio.Task[None]) -> None:
        self._tasks.remove(task)
        self._by_id.pop(exchange.id, None)
        _release(exchange)

    async def _send_error(self, error: Exception, id: RequestId) -> None:
        refusal = as_refusal(error, self._call)
        if metrics := self._call.backend.service.metrics:
            metrics.errors[refusal.code] += 1
        await _send_frame(self._websocket, stream_error(refusal, id))


def _release(exchange: Exchange) -> None:
    exchange.close()
    exchange.memory.release()


async def relay(websocket: WebSocket, events: Messages, id: RequestId) -> None:
    """Accept the socket, send each event as text, and close."""

    async def notice_leaving() -> None:
        while (await websocket.receive())["type"] != "websocket.disconnect":
            pass
        call_of(websocket).leave()

    await _accept(websocket)
    listener = asyncio.create_task(notice_leaving())
    try:
        async with call_of(websocket).streaming():
            await _send_frames(websocket, events)
    except SoonerError as error:
        await _send_frame(websocket, stream_error(error, id))
    finally:
        listener.cancel()
    await _close(websocket)


async def _accept(websocket: WebSocket) -> None:
    await websocket.accept(SUBPROTOCOL if SUBPROTOCOL in websocket.scope.get("subprotocols", ()) else None)


async def _send_frames(websocket: WebSocket, frames: Messages, *, binary: bool = False) -> None:
    async with aclosing(frames):
        async for frame, _ in frames:
            await _send_frame(websocket, frame, binary=binary)


async def _send_frame(websocket: WebSocket, frame: bytes, *, binary: bool = False) -> None:
    """A client that has left is ignored here: the task that reads the socket notices it and cleans up."""
    with suppress(WebSocketDisconnect, RuntimeError):
        await (websocket.send_bytes(frame) if binary else websocket.send_text(frame.decode()))


async def _close(websocket: WebSocket) -> None:
    with suppress(WebSocketDisconnect, RuntimeError):
        await websocket.close(_SERVICE_RESTART if call_of(websocket).backend.service.stopping else _NORMAL_CLOSURE)
