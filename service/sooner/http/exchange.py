"""A request's way from its bytes to its answer, whatever its protocol and transport. `Exchange.run` shows all of it.

A `Call` is an HTTP request or a WebSocket. An `Exchange` is one prediction or search, of which a WebSocket has many.
"""

import asyncio
import io
import itertools
import math
import secrets
import threading
import time
import zlib
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Annotated, Any, TypeVar, TypeVarTuple

import numpy as np
from fastapi import Depends
from numpy.typing import NDArray
from starlette.requests import ClientDisconnect, HTTPConnection
from starlette.responses import Response
from starlette.types import Message, Receive, Scope, Send
from starlette.websockets import WebSocketDisconnect

from sooner.errors import SoonerError
from sooner.formats import Input, parse_json
from sooner.formats.decoding import charset_of, decode
from sooner.formats.json_slices import parse_in_slices
from sooner.http.pool import SMALL_BYTES, Pool
from sooner.http.settings import Settings
from sooner.jobs.service import JobService
from sooner.matrices.store import MatrixStore
from sooner.predict.model import Model
from sooner.predict.prediction import Prediction
from sooner.serving.registry import Registry, still_loading
from sooner.serving.service import EventStream, Service, shutting_down
from sooner.stopping.options import NO_OPTIONS, StopOptions, validated
from sooner.tasks.events import Event
from sooner.tasks.task import Task
from sooner.work import Work

_Result = TypeVar("_Result")
_Arguments = TypeVarTuple("_Arguments")

RequestId = str | int | None  # the caller's own, which events and errors echo
Header = tuple[bytes, bytes]

CALL, WRITE_REPLY = "sooner.call", "sooner.write_reply"  # keys in the ASGI scope
_UNPACK_STEP = 1 << 20
_RUN = secrets.token_hex(4)
_numbers = itertools.count(1)
MAX_KEYS = 1 << 16  # of a JSON object that is no table
JSON_GROWTH = 3  # a float32's four bytes become twelve characters
# Texts this short are tokenized on the event loop, where that costs less than a hand-off to a thread.
_SHORT_BYTES = 1 << 10
_OPTION_COUNT = len(StopOptions.model_fields)
_SCALARS = frozenset({bool, int, float, type(None)})
_CANCELLED = SoonerError("the request was cancelled before its first resolution", "cancelled")  # only ever copied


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
        self._check_size(self.announced_bytes, "the body")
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

    def _check_size(self, size: int, what: str) -> None:
        if size > (limit := self.backend.settings.max_body_bytes):
            raise LimitError(f"{what} is larger than {limit:,} bytes (--max-body-bytes)")

    def _append(self, body: io.BytesIO, chunk: bytes, what: str) -> None:
        size = body.tell() + len(chunk)
        self._check_size(size, what)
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


class Asked(ABC):
    """What a dialect decodes from a body: the work to do, and how to encode its events."""

    queue: str  # the work's name
    deadline_ms: float | None = None
    growth: float = JSON_GROWTH  # of an event's arrays, when they are encoded
    answer_bytes = 0  # about how large those arrays will be; `prepare` sets it
    remedy = "send fewer rows at a time"  # for too large an answer

    def is_quick(self, size: int) -> bool:
        """Whether `prepare` may run on the event loop, after a body of this size."""
        return size <= SMALL_BYTES

    @abstractmethod
    def prepare(self, exchange: "Exchange") -> Work: ...

    @abstractmethod
    def event_bytes(self, event: Any) -> int: ...

    @abstractmethod
    def encode(self, event: Any) -> Reply: ...


Decode = Callable[["Exchange", bytes], _Result]
Messages = AsyncGenerator[tuple[bytes, int | None], None]  # encoded events, with the number that a job's have
Stream = Callable[[Messages], Awaitable[None]]  # sends them


class Exchange:
    """One request. Make it and call it on the event loop; only decoding, preparing and encoding may leave that."""

    def __init__(self, call: Call, stream: Stream | None = None, memory: Reservation | None = None) -> None:
        """Without a `stream`, the last event alone is the reply. A WebSocket's message has `memory` of its own."""
        self.call, self.settings, self.last_only = call, call.backend.settings, stream is None
        self.memory, self.arrived = (memory, time.monotonic()) if memory else (call.memory, call.arrived)
        self.id: RequestId = None
        self._stream = stream
        self._size = self._body_bytes = self._tokens = 0
        self.bytes_per_token = Task.bytes_per_token
        self._deadline = math.inf
        self._turn: asyncio.Semaphore | None = None
        self._timeout: asyncio.Timeout | None = None
        self._stopped_by: SoonerError | None = None
        self._events: EventStream | None = None

    async def run(self, request: Decode[Asked] | Asked) -> None:
        """The whole way. `request` decodes the call's body; a WebSocket has decoded its message already."""
        call, service = self.call, self.call.backend.service
        try:
            service.scheduler.check_room()  # before any time is spent on reading
            asked = await self.decode(await call.read_body(), request) if callable(request) else request
            if asked.deadline_ms is not None:
                self._deadline = self.arrived + asked.deadline_ms / 1000
                service.check_time(asked.queue, self._deadline)  # under overload, before anything is tokenized
            work = asked.prepare(self) if asked.is_quick(self._size) else await self.prepare(asked.prepare)
            self._admit(asked, work)
            with service.submit(work, last_only=self.last_only) as self._events:
                call.on_leaving(self.cancel)
                if self._stream:
                    await self._stream(self._each_encoded(asked, self._events))
                else:
                    await call.reply(await self._encoded(asked, await self._events.last()))
        finally:
            call.request_id = self.id
            self.close()

    async def decode(self, body: bytes, read: Decode[_Result]) -> _Result:
        # A small .npz or Parquet file may unpack to a large table.
        self._size = self.settings.max_body_bytes if body.startswith((b"PK", b"PAR1")) else len(body)
        self._body_bytes = len(body)
        return read(self, body) if self._size <= SMALL_BYTES else await self._in_pool(read, self, body)

    async def read(self, decode: Decode[_Result]) -> _Result:
        """The whole way of a call that needs only its body decoded."""
        with closing(self):
            return await self.decode(await self.call.read_body(), decode)

    async def prepare(self, step: Callable[["Exchange"], _Result]) -> _Result:
        """In the pool. `step` calls `count_tokens` as it goes, and can be stopped there."""
        backend = self.call.backend
        self.call.on_leaving(self.cancel)
        self._raise_if_stopped()
        if backend.tokenizing >= self.settings.queue_limit:
            fault = f"{self.settings.queue_limit} requests are being tokenized already (--queue-limit)"
            raise SoonerError(f"{fault}; try again shortly", "queue_full")
        backend.tokenizing += 1
        try:
            return await self._in_pool(step, self)
        finally:
            backend.tokenizing -= 1
            self._end_turn()

    def cancel(self) -> None:
        if self._events:
            self._events.cancel()
        else:
            self._stop(_CANCELLED)

    def close(self) -> None:
        self._stopped_by = self._stopped_by or _CANCELLED  # a thread may still be at work
        self._stream = self._events = None
        self._end_turn()

    def parse_json(self, body: bytes, inputs: Sequence[Input] = (), **slicing: Any) -> Any:
        """The body may have declared another charset than UTF-8. `slicing` is for `parse_in_slices`."""
        media_type, max_depth = self.call.media_type, self.settings.max_depth
        if ";" in media_type and (charset := charset_of(media_type)) not in (None, "utf-8"):
            body = decode(body, charset).encode(errors="replace")
        if len(body) <= SMALL_BYTES:
            return parse_json(body, max_depth=max_depth, inputs=inputs)
        return parse_in_slices(body, max_depth=max_depth, inputs=inputs, **slicing)

    def check_rows(self, rows: int) -> None:
        if rows > self.settings.max_rows:
            raise too_many_rows(f"the request has {rows:,} rows or more", self.settings.max_rows)

    def count_tokens(self, tokens: int) -> None:
        """After each step of tokenizing, on the thread that does it."""
        self._raise_if_stopped()
        self._tokens += tokens
        settings, size = self.settings, self._tokens * self.bytes_per_token
        if self._tokens > settings.max_tokens:
            raise LimitError(f"the request has more than {settings.max_tokens:,} tokens (--max-tokens)")
        # An image's tokens are far larger than a text's, so their number does not bound them.
        if self.bytes_per_token > Task.bytes_per_token and size > (limit := settings.max_buffered_bytes):
            raise LimitError(f"the decoded inputs take more than {limit:,} bytes (--max-buffered-bytes)")
        self.memory.grow_to(self._body_bytes + size)

    def _admit(self, asked: Asked, work: Work) -> None:
        answer_bytes, limit = round(asked.answer_bytes * asked.growth), self.settings.max_answer_bytes
        if answer_bytes > limit:
            fault = f"the answer would take about {answer_bytes:,} bytes, over {limit:,} (--max-answer-bytes)"
            raise LimitError(fault, asked.remedy)
        self.memory.grow_to(work.input_bytes + answer_bytes)
        self._raise_if_stopped()

    async def _encoded(self, asked: Asked, event: Any) -> Reply:
        size = asked.event_bytes(event)
        if size * asked.growth > self.settings.max_answer_bytes:  # a graph need not declare its outputs' sizes
            raise LimitError(f"the outputs take {size:,} bytes, too many for an answer (--max-answer-bytes)")
        if size <= SMALL_BYTES:
            return asked.encode(event)
        return await self.call.backend.pool.compute(size, asked.encode, event)

    async def _each_encoded(self, asked: Asked, events: EventStream) -> Messages:
        async for event in events:
            yield (await self._encoded(asked, event)).body, None

    async def _in_pool(self, step: Callable[[*_Arguments], _Result], *arguments: *_Arguments) -> _Result:
        """The turn is kept from decoding to preparing, so that what was parsed is freed before the next is."""
        pool = self.call.backend.pool
        seconds = None if self._deadline == math.inf else self._deadline - time.monotonic()
        try:
            async with asyncio.timeout(seconds) as self._timeout:
                if self._turn is None:
                    await pool.turn_for(self._size).acquire()
                    self._turn = pool.turn_for(self._size)
                return await pool.call(step, *arguments)
        except TimeoutError:
            fault = "deadline_ms passed before the inputs were tokenized"
            self._stop(SoonerError(f"{fault}; allow more time, or send fewer rows", "deadline_exceeded"))
            self._raise_if_stopped()
            raise
        finally:
            self._timeout = None

    def _end_turn(self) -> None:
        if self._turn:
            self._turn.release()
            self._turn = None

    def _stop(self, error: SoonerError) -> None:
        """The caller is told at once, and the thread ends after its current step."""
        self._stopped_by = self._stopped_by or error
        if self._timeout and not self._timeout.expired():
            self._timeout.reschedule(0)

    def _raise_if_stopped(self) -> None:
        if self._stopped_by:
            raise SoonerError(self._stopped_by.message, self._stopped_by.code)
        if self.call.backend.service.stopping:
            raise shutting_down()


class PredictionRequest(Asked):
    """Each dialect's own says how to encode an event."""

    def __init__(self, model: Model, inputs: Any, options: StopOptions) -> None:
        self.model, self.inputs, self.options = model, inputs, options
        self.queue, self.deadline_ms = model.name, options.deadline_ms or model.settings.deadline_ms

    def is_quick(self, size: int) -> bool:
        """Even a small request may take long: an image to decode, many labels to pair, or a chat template to run."""
        task = self.model.task
        if task.text is None:
            return size <= SMALL_BYTES and not task.takes_images
        has_labels = self.options.labels or self.model.settings.labels
        return size <= _SHORT_BYTES and not has_labels and not task.text.tokenizer.has_chat_template

    def prepare(self, exchange: Exchange) -> Prediction:
        model, inputs, self.inputs = self.model, self.inputs, None
        exchange.bytes_per_token = model.task.bytes_per_token
        prediction = model.prepare(
            inputs,
            self.options,
            request_id=exchange.id,
            arrived=exchange.arrived,
            last_only=exchange.last_only,
            check_rows=exchange.check_rows,
            on_tokens=exchange.count_tokens,
        )
        self.answer_bytes = prediction.answer_bytes
        if len(prediction.program.signature.outputs) > 1:
            self.remedy = f"{Asked.remedy}, or name only the outputs that you need in `outputs`"
        if not exchange.call.status:  # a WebSocket has sent its headers
            exchange.call.reply_headers.append((b"x-sooner-fingerprint", model.fingerprint.encode()))
        return prediction

    def event_bytes(self, event: Event) -> int:
        size = 0
        for array in (*event.outputs.values(), event.indices, event.values):
            if array is not None:
                size += sum(row.nbytes for row in array) if is_ragged(array) else array.nbytes
        return size

    def require_settled(self, event: Event) -> None:
        """For callers that do not read `reason`: only a limit that they set themselves may leave an answer rough."""
        if event.reason in ("settled", "exact"):
            return
        if event.reason == "cancelled":  # or the client has left, and gets nothing
            raise shutting_down()
        limit = "deadline_ms" if event.reason == "deadline" else "max_resolution"
        if getattr(self.options, limit) is None:
            fault = f"the model's setting {limit} ended this request before its answer was settled"
            raise SoonerError(
                f"{fault}; try again, or give {limit} yourself to get the best answer so far", "unsettled"
            )


def is_ragged(output: NDArray[Any]) -> bool:
    """Texts of different lengths give an array for each row."""
    return output.dtype.hasobject and output.size > 0 and isinstance(output.flat[0], np.ndarray)


def too_many_rows(finding: str, max_rows: int) -> SoonerError:
    return SoonerError(f"{finding}; send at most {max_rows:,} rows at a time (--max-rows)", "too_large")


def first_fields(fields: dict[str, Any], count: int) -> dict[str, Any]:
    """Enough to hold a stray one among `count` known fields. Each would become an error, and there may be a million."""
    return dict(itertools.islice(fields.items(), count + 1))


def stop_options(fields: dict[str, Any]) -> StopOptions:
    if not fields:
        return NO_OPTIONS
    if len(fields) <= _OPTION_COUNT and _SCALARS.issuperset(map(type, fields.values())):
        return _known_options(tuple(fields), *fields.values())
    return validated(StopOptions, first_fields(fields, _OPTION_COUNT))


@lru_cache(maxsize=256, typed=True)
def _known_options(names: tuple[str, ...], *values: float) -> StopOptions:
    """Clients send the same few options again and again."""
    return validated(StopOptions, dict(zip(names, values, strict=True)))
