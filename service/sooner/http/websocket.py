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
from sooner.http.call import Reservation, backend_of, call_of
from sooner.http.codecs.envelope import checked_id
from sooner.http.middleware import as_refusal
from sooner.http.responses import RequestError, RequestId, stream_error
from sooner.http.sse import Message
from sooner.http.submissions import Decoded, Intake, submit

_NORMAL_CLOSURE, _SERVICE_RESTART = 1000, 1012


class Cancel(NamedTuple):
    id: RequestId


def cancel_of(fields: dict[str, object]) -> Cancel:
    if len(fields) > 1:
        raise SoonerError('a cancel is {"cancel": ID} and nothing more', "bad_option")
    return Cancel(checked_id(fields["cancel"]))


# Takes a message, whether it is MessagePack rather than JSON, and the time of its arrival.
MessageDecoder = Callable[[bytes, bool, float], Decoded | Cancel]


class RequestSocket:
    """A request is in flight until its last event is sent, so a client that stops reading reaches --max-in-flight."""

    def __init__(self, websocket: WebSocket, decode: MessageDecoder) -> None:
        self._websocket, self._decode = websocket, decode
        self._call = call_of(websocket)
        self._backend = self._call.backend
        self._senders: set[asyncio.Task[None]] = set()
        self._cancels: dict[RequestId, Callable[[], None]] = {}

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
        id, arrived, memory = None, time.monotonic(), Reservation(self._backend)
        intake = Intake(self._backend, memory, arrived=arrived, size=len(message), last_only=False)

        def decode() -> Decoded | Cancel:
            asked = self._decode(message, binary, arrived)
            return asked if isinstance(asked, Cancel) else intake.begin_if_tensors(asked)

        try:
            asked = await off_loop_if_large(len(message), decode)
            id = asked.id
            if not isinstance(asked, Cancel):
                self._check_room(id)
                memory.grow_to(len(message))
                self._start(asked, intake, memory, binary)
            elif id in self._cancels:  # otherwise it has just ended, and its final event is on its way
                self._cancels[id]()
        except Exception as error:
            await self._send_error(error, error.id if isinstance(error, RequestError) else id)

    def _check_room(self, id: RequestId) -> None:
        if id in self._cancels:
            raise SoonerError(f"a request with the id {id!r} is in flight already", "duplicate_id")
        if len(self._senders) >= (limit := self._backend.settings.max_in_flight):
            fault = f"{limit} requests are in flight on this socket (--max-in-flight)"
            raise SoonerError(f"{fault}; wait for one to end", "queue_full")

    def _start(self, asked: Decoded, intake: Intake, memory: Reservation, binary: bool) -> None:
        """In a task of its own, so that later messages, a cancel among them, are read while it is tokenized."""
        if asked.id is not None:
            self._cancels[asked.id] = intake.cancel
        self._senders.add(task := asyncio.create_task(self._send_events(asked, intake, binary)))
        # Unlike a `finally`, this runs even if the task is cancelled before it begins.
        task.add_done_callback(partial(self._finish, asked.id, memory))

    async def _send_events(self, asked: Decoded, intake: Intake, binary: bool) -> None:
        try:
            submission = await intake.admit(asked)
            with submit(self._call, submission, last_only=False) as stream:
                if asked.id is not None:
                    self._cancels[asked.id] = stream.cancel
                async for event in stream:
                    await _send_frame(self._websocket, (await submission.encoded(event)).body, binary=binary)
        except Exception as error:
            await self._send_error(error, asked.id)

    def _finish(self, id: RequestId, memory: Reservation, task: asyncio.Task[None]) -> None:
        self._senders.remove(task)
        self._cancels.pop(id, None)
        memory.release()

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
