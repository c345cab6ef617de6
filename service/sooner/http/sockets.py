"""Many predictions in flight on one WebSocket."""

import asyncio
import logging
import time
from contextlib import aclosing, suppress
from typing import NamedTuple

from starlette.websockets import WebSocket

from sooner.errors import SoonerError
from sooner.http.answers import every_event, submit
from sooner.http.bodies import off_loop_if_large
from sooner.http.decoding import Cancel, Prediction, decode_message
from sooner.http.encoding import encode_event
from sooner.http.errors import RequestError, RequestId, internal_error, stream_error
from sooner.http.service import SMALL_BYTES, call_of
from sooner.http.streams import accept, close, send_frame, until_interrupted
from sooner.predict.model import Model
from sooner.serving.runner import EventStream

logger = logging.getLogger(__name__)


class _Flight(NamedTuple):
    id: RequestId
    stream: EventStream
    held: int


class PredictionSocket:
    """A request keeps its place until its last event is sent, so a client that does not read soon cannot write."""

    def __init__(self, websocket: WebSocket, name: str) -> None:
        self._websocket = websocket
        self._name = name
        self._call = call_of(websocket)
        self._service = self._call.service
        self._flights: dict[asyncio.Task[None], _Flight] = {}
        self._by_id: dict[RequestId, EventStream] = {}

    async def serve(self) -> None:
        self._service.registry.get(self._name)
        await accept(self._websocket)
        try:
            with suppress(SoonerError):  # shutdown, which the closing code tells of
                async with until_interrupted(self._call, ends_by_itself=False):
                    while (message := await self._websocket.receive())["type"] == "websocket.receive":
                        text = message.get("text")
                        await self._take(message["bytes"] if text is None else text)
        finally:
            for task in self._flights:
                task.cancel()
        await close(self._websocket)

    async def _take(self, message: str | bytes) -> None:
        arrived = time.monotonic()
        try:
            model = self._service.registry.get(self._name)
            asked = await off_loop_if_large(len(message), decode_message, model, self._service.settings, message)
            if not isinstance(asked, Cancel):
                self._start(model, asked, arrived, binary=isinstance(message, bytes) and not message.startswith(b"{"))
            elif asked.id in self._by_id:  # otherwise it has just ended, and its final event is on its way
                self._by_id[asked.id].cancel()
        except Exception as error:
            await self._send_error(error, error.id if isinstance(error, RequestError) else None)

    def _start(self, model: Model, asked: Prediction, arrived: float, binary: bool) -> None:
        limit = self._service.settings.max_in_flight
        held = 0
        try:
            if asked.id in self._by_id:
                raise SoonerError(f"a request with the id {asked.id!r} is in flight already", "duplicate_id")
            if len(self._flights) >= limit:
                raise SoonerError(
                    f"{limit} requests are in flight on this socket (--max-in-flight); wait for one to end",
                    "queue_full",
                )
            if (size := asked.size) > SMALL_BYTES:
                self._service.hold(size)
                held = size
            stream = submit(self._service, model, asked, arrived, last_only=False)
        except SoonerError as error:
            self._service.release(held)
            raise RequestError(error, asked.id) from None
        if asked.id is not None:
            self._by_id[asked.id] = stream
        task = asyncio.create_task(self._answer(asked.id, stream, binary))
        self._flights[task] = _Flight(asked.id, stream, held)
        task.add_done_callback(self._land)  # runs even for a task that was cancelled before it began

    async def _answer(self, id: RequestId, stream: EventStream, binary: bool) -> None:
        try:
            async with aclosing(every_event(self._service, stream)) as events:
                async for event in events:
                    await send_frame(self._websocket, await encode_event(event, binary=binary), binary=binary)
        except Exception as error:
            await self._send_error(error, id)

    def _land(self, task: asyncio.Task[None]) -> None:
        flight = self._flights.pop(task)
        flight.stream.cancel()
        self._by_id.pop(flight.id, None)
        self._service.release(flight.held)

    async def _send_error(self, error: Exception, id: RequestId) -> None:
        if not isinstance(error, SoonerError):
            logger.error("request failed", exc_info=error, extra={"request_id": self._call.id})
            error = internal_error(self._call.id)
        self._service.recorder.socket_error(error.code)
        await send_frame(self._websocket, stream_error(error, id))
