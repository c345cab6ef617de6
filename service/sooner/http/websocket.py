"""WebSockets: many predictions or searches in flight on one, or the events of one job."""

import asyncio
import time
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, suppress
from functools import partial
from typing import NamedTuple

from starlette.websockets import WebSocket, WebSocketDisconnect

from sooner.errors import SoonerError
from sooner.http.access import SUBPROTOCOL
from sooner.http.bodies import off_loop_if_large
from sooner.http.call import SMALL_BYTES, backend_of, call_of
from sooner.http.codecs.envelope import checked_id
from sooner.http.middleware import as_refusal
from sooner.http.responses import RequestError, RequestId, stream_error
from sooner.http.sse import Message
from sooner.http.submissions import Submission, submit
from sooner.serving.stream import EventStream

_NORMAL_CLOSURE, _SERVICE_RESTART = 1000, 1012


class Cancel(NamedTuple):
    id: RequestId


def cancel_of(fields: dict[str, object]) -> Cancel:
    if len(fields) > 1:
        raise SoonerError('a cancel is {"cancel": ID} and nothing more', "bad_option")
    return Cancel(checked_id(fields["cancel"]))


# Takes a message, whether it is MessagePack rather than JSON, and the time of its arrival.
MessageDecoder = Callable[[bytes, bool, float], Submission | Cancel]


class RequestSocket:
    """A request is in flight until its last event is sent, so a client that stops reading reaches --max-in-flight."""

    def __init__(self, websocket: WebSocket, decode: MessageDecoder, cost: int = 1) -> None:
        """A message is decoded on another thread if its size times `cost` is large."""
        self._websocket, self._decode, self._cost = websocket, decode, cost
        self._call = call_of(websocket)
        self._backend = self._call.backend
        self._senders: set[asyncio.Task[None]] = set()
        self._by_id: dict[RequestId, EventStream] = {}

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
            for task in self._senders:
                task.cancel()
        await _close(self._websocket)

    async def _take(self, message: bytes, binary: bool) -> None:
        id = None
        try:
            asked = await off_loop_if_large(len(message) * self._cost, self._decode, message, binary, time.monotonic())
            id = asked.id
            if isinstance(asked, Submission):
                self._start(asked, binary)
            elif id in self._by_id:  # otherwise it has just ended, and its final event is on its way
                self._by_id[id].cancel()
        except Exception as error:
            await self._send_error(error, error.id if isinstance(error, RequestError) else id)

    def _start(self, submission: Submission, binary: bool) -> None:
        if submission.id in self._by_id:
            raise SoonerError(f"a request with the id {submission.id!r} is in flight already", "duplicate_id")
        if len(self._senders) >= (limit := self._backend.settings.max_in_flight):
            fault = f"{limit} requests are in flight on this socket (--max-in-flight)"
            raise SoonerError(f"{fault}; wait for one to end", "queue_full")
        if held := (size if (size := submission.work.input_bytes) > SMALL_BYTES else 0):
            self._backend.hold(held)
        try:
            stream = submit(self._call, submission, last_only=False)
        except SoonerError:
            self._backend.release(held)
            raise
        if submission.id is not None:
            self._by_id[submission.id] = stream
        self._senders.add(task := asyncio.create_task(self._send_events(submission, stream, binary)))
        # Unlike a `finally`, this runs even if the task is cancelled before it begins.
        task.add_done_callback(partial(self._finish, submission.id, stream, held))

    async def _send_events(self, submission: Submission, stream: EventStream, binary: bool) -> None:
        try:
            async for event in stream:
                await _send_frame(self._websocket, (await submission.encoded(event)).body, binary=binary)
        except Exception as error:
            await self._send_error(error, submission.id)

    def _finish(self, id: RequestId, stream: EventStream, held: int, task: asyncio.Task[None]) -> None:
        self._senders.remove(task)
        self._by_id.pop(id, None)
        self._backend.release(held)
        stream.close()

    async def _send_error(self, error: Exception, id: RequestId) -> None:
        refusal = as_refusal(error, self._call)
        if metrics := self._backend.service.metrics:
            metrics.count_error(refusal.code)
        await _send_frame(self._websocket, stream_error(refusal, id))


async def relay(websocket: WebSocket, messages: AsyncGenerator[Message, None], *, id: RequestId = None) -> None:
    """Accept the socket, send each message as text, and close."""

    async def notice_leaving() -> None:
        while (await websocket.receive())["type"] != "websocket.disconnect":
            pass
        interrupt()

    await _accept(websocket)
    try:
        async with aclosing(messages), call_of(websocket).streaming() as interrupt:
            listener = asyncio.create_task(notice_leaving())
            try:
                async for message in messages:
                    await _send_frame(websocket, message.data)
            finally:
                listener.cancel()
    except SoonerError as error:
        await _send_frame(websocket, stream_error(error, id))
    await _close(websocket)


async def _accept(websocket: WebSocket) -> None:
    await websocket.accept(SUBPROTOCOL if SUBPROTOCOL in websocket.scope.get("subprotocols", ()) else None)


async def _send_frame(websocket: WebSocket, frame: bytes, *, binary: bool = False) -> None:
    """A client that has left is ignored here: the task that reads the socket notices it and cleans up."""
    with suppress(WebSocketDisconnect, RuntimeError):
        await (websocket.send_bytes(frame) if binary else websocket.send_text(frame.decode()))


async def _close(websocket: WebSocket) -> None:
    with suppress(WebSocketDisconnect, RuntimeError):
        await websocket.close(_SERVICE_RESTART if backend_of(websocket).service.stopping else _NORMAL_CLOSURE)
