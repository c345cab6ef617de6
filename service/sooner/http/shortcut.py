"""Answering a small prediction straight from its bytes: no HTTP parser, no task and no ASGI, which together cost more
than all else that the event loop does for it.

A client sends the same head again and again. Only a head that has passed the parser and the access check before, byte
for byte, comes this way, and its answer is the one that the long way gives.
"""

import asyncio
import logging
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

from sooner.errors import SoonerError
from sooner.http.access import Access
from sooner.http.answers import Exchange, Reader, submit
from sooner.http.bodies import off_loop_if_large
from sooner.http.encoding import output_bytes
from sooner.http.errors import CLIENT_LEFT, RequestError, error_reply, internal_error
from sooner.http.predictions import read_prediction
from sooner.http.replies import Reply
from sooner.http.service import SMALL_BYTES, Service, request_id
from sooner.http.shedding import Shedder
from sooner.http.v2.messages import read_inference
from sooner.predict.events import Event
from sooner.serving.scheduler import crowded_out

if TYPE_CHECKING:
    from sooner.http.connection import Connection

_READERS: dict[str, Reader] = {
    "/v1/models/{name}/predict": read_prediction,
    "/v2/models/{name}/infer": read_inference,
}
_END_OF_HEAD = b"\r\n\r\n"
_MOST_HEADS, _LONGEST_HEAD = 2048, 1024
_NEED_THE_LONG_WAY = frozenset({b"origin", b"content-encoding", b"transfer-encoding", b"expect", b"upgrade"})
_CROWDED_OUT = crowded_out()
_CROWDED_OUT_REPLY = error_reply(_CROWDED_OUT)

logger = logging.getLogger(__name__)


class KnownHead(NamedTuple):
    """What the HTTP parser made of it."""

    body_start: int
    body_end: int
    headers: dict[bytes, bytes]
    raw_path: bytes
    query: bytes
    route: str
    model: str


class Shortcut:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._access = Access(service.settings)
        self._shedder = Shedder(service.runner)
        self._known: dict[bytes, KnownHead] = {}

    def recognise(self, data: bytes) -> KnownHead | None:
        end = data.find(_END_OF_HEAD, 0, _LONGEST_HEAD)
        return self._known.get(data[:end]) if end > 0 else None

    def remember(self, data: bytes, scope: Any, body_so_far: int) -> None:
        """`data` began the request of `scope`, holds no other, and keeps its connection open."""
        prefix, model, action = f"//{scope['path']}".rsplit("/", 2)
        route = f"{prefix[2:]}/{{name}}/{action}"
        if route not in _READERS or not data.startswith(b"POST "):
            return
        headers, end = dict(scope["headers"]), data.find(_END_OF_HEAD, 0, _LONGEST_HEAD)
        start, size = end + len(_END_OF_HEAD), int(headers.get(b"content-length", 0))
        if end < 0 or start + body_so_far != len(data) or not _NEED_THE_LONG_WAY.isdisjoint(headers):
            return
        if size > min(SMALL_BYTES, self._service.settings.max_body_bytes):
            return
        with suppress(SoonerError):
            self._access.check(scope, headers)
            if len(self._known) >= _MOST_HEADS:
                self._known.clear()
            path, query = scope["raw_path"], scope["query_string"]
            self._known[data[:end]] = KnownHead(start, start + size, headers, path, query, route, model)

    def answer(self, connection: "Connection", head: KnownHead, data: bytes, arrived: float) -> bool:
        """`data` is the whole request. False if it must go the long way after all, as every faulty one does."""
        service = self._service
        if self._shedder.has_no_chance(data):
            _Answer(service, connection, head, arrived).send(_CROWDED_OUT_REPLY, _CROWDED_OUT.code)
            return True
        body = data[head.body_start :]
        if body.startswith(b"PK"):  # a small .npz may unpack to a large array
            return False
        try:
            served = service.registry.find(head.model)
            service.check_intake()
            exchange = _READERS[head.route](served, service.settings, head.headers, head.query, body)
        except Exception:
            return False
        if exchange.asked.size > SMALL_BYTES:
            return False
        _Answer(service, connection, head, arrived).begin(exchange)
        return True


class _Answer:
    __slots__ = ("_arrived", "_connection", "_exchange", "_head", "_id", "_service")

    def __init__(self, service: Service, connection: "Connection", head: KnownHead, arrived: float) -> None:
        self._service, self._connection, self._head, self._arrived = service, connection, head, arrived
        self._id = request_id(head.headers)

    def begin(self, exchange: Exchange) -> None:
        self._exchange = exchange
        self._service.open_predictions += 1
        try:
            stream = submit(self._service, exchange.model, exchange.asked, self._arrived, last_only=True)
        except Exception as error:
            self._fail(error)
        else:
            self._connection.await_answer(stream.cancel)
            stream.when_ended(self._end)

    def send(self, reply: Reply, code: str | None = None) -> None:
        connection, head = self._connection, self._head
        status, code = (CLIENT_LEFT, None) if connection.lost else (reply.status_code, code)
        connection.send_answer(reply, self._id)
        scope = {"method": "POST", "raw_path": head.raw_path, "client": connection.client}
        self._service.recorder.request(scope, head.route, self._id, status, code, self._arrived)

    def _end(self, outcome: Event | SoonerError) -> None:
        if isinstance(outcome, SoonerError):
            self._fail(outcome)
        elif output_bytes(outcome) > SMALL_BYTES:
            tasks = self._connection.tasks  # uvicorn holds these, and waits for them at shutdown
            tasks.add(task := asyncio.create_task(self._end_off_loop(outcome)))
            task.add_done_callback(tasks.discard)
        else:
            try:
                reply = self._exchange.reply(outcome)
            except Exception as error:
                self._fail(error)
            else:
                self._succeed(outcome, reply)

    async def _end_off_loop(self, event: Event) -> None:
        try:
            reply = await off_loop_if_large(output_bytes(event), self._exchange.reply, event)
        except Exception as error:
            self._fail(error)
        else:
            self._succeed(event, reply)

    def _succeed(self, event: Event, reply: Reply) -> None:
        self.send(reply)
        self._service.open_predictions -= 1
        self._service.recorder.answer(event, event.elapsed_ms)

    def _fail(self, error: Exception) -> None:
        if isinstance(error, SoonerError):
            refusal: SoonerError = RequestError(error, self._exchange.asked.id)
        else:
            logger.error("request failed", exc_info=error, extra={"request_id": self._id})
            refusal = internal_error(self._id)
        self.send(error_reply(refusal), refusal.code)
        self._service.open_predictions -= 1
