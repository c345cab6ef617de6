"""A pool of keep-alive HTTP/1.1 connections that send ready-made bytes. General clients cost ten times as much."""

import asyncio
import itertools
from collections import deque
from time import monotonic

import httptools
import msgspec

from sooner_loadtest.load.address import Address
from sooner_loadtest.load.tally import CountedEvent, Request, Tally

from_json = msgspec.json.Decoder(CountedEvent).decode
from_msgpack = msgspec.msgpack.Decoder(CountedEvent).decode

_request_numbers = itertools.count()
_MAX_OPENING = 64  # at once; more would overflow the server's backlog of connections


class Pool:
    """A response is one event, a stream of them, or a job's 202, whose events are then fetched."""

    def __init__(self, address: Address, requests: list[bytes], tally: Tally, limit: int) -> None:
        self.address, self.tally = address, tally
        self._requests, self._limit = requests, limit
        self._all: set[_Connection] = set()
        self._idle: list[_Connection] = []
        self._waiting: deque[Request] = deque()
        self._opening: set[asyncio.Task[None]] = set()

    async def open(self, connections: int) -> None:
        for _ in range(min(connections, self._limit)):
            await self._connect()

    def send(self, request: Request) -> None:
        if self._idle:
            self._idle.pop().send(request, self._requests[request.sample])
            return
        self._waiting.append(request)
        if len(self._all) >= self._limit:
            self.tally.waited_for_connection += 1
        self._grow()

    def close(self) -> None:
        self._waiting.clear()
        for task in self._opening:
            task.cancel()
        for connection in list(self._all):
            connection.transport.abort()

    def release(self, connection: "_Connection") -> None:
        self._all.add(connection)
        while self._waiting:
            request = self._waiting.popleft()
            if self.tally.is_late(request, monotonic()):
                self.tally.fail(request, "no_connection")
            elif not request.ended:
                connection.send(request, self._requests[request.sample])
                return
        self._idle.append(connection)

    def lose(self, connection: "_Connection") -> None:
        self._all.discard(connection)
        if connection in self._idle:
            self._idle.remove(connection)
        self._grow()

    def _grow(self) -> None:
        while len(self._opening) < min(len(self._waiting), self._limit - len(self._all), _MAX_OPENING):
            task = asyncio.create_task(self._connect())
            self._opening.add(task)
            task.add_done_callback(self._opened)

    def _opened(self, task: asyncio.Task[None]) -> None:
        self._opening.discard(task)
        if not task.cancelled() and task.exception() and self._waiting:
            self.tally.fail(self._waiting.popleft(), "connection_failed")
        self._grow()

    async def _connect(self) -> None:
        address, loop = self.address, asyncio.get_running_loop()
        await loop.create_connection(lambda: _Connection(self), address.host, address.port, ssl=address.secure or None)


class _Connection(asyncio.Protocol):
    transport: asyncio.Transport

    def __init__(self, pool: Pool) -> None:
        self._pool, self._tally = pool, pool.tally
        self._parser = httptools.HttpResponseParser(self)
        self._request: Request | None = None
        self._media_type = self._body = b""

    def send(self, request: Request, data: bytes) -> None:
        self._request, self._media_type, self._body = request, b"", b""
        # A unique id, as a proxy would add.
        self.transport.write(data.replace(b"\r\n", b"\r\nx-request-id: load-%d\r\n" % next(_request_numbers), 1))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport  # type: ignore[assignment]
        self._pool.release(self)

    def connection_lost(self, error: Exception | None) -> None:
        self._pool.lose(self)
        if self._request:
            self._tally.fail(self._request, "connection_lost")

    def data_received(self, data: bytes) -> None:
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserError:
            if self._request:
                self._tally.fail(self._request, "bad_response")
            self.transport.abort()

    def on_header(self, name: bytes, value: bytes) -> None:
        if name.lower() == b"content-type":
            self._media_type = value

    def on_body(self, chunk: bytes) -> None:
        self._body += chunk
        if self._request and self._media_type.startswith(b"text/event-stream"):
            *lines, self._body = self._body.split(b"\n")
            for line in lines:
                if line.startswith(b"data:"):
                    self._tally.event(self._request, from_json(line[5:]), monotonic())

    def on_message_complete(self) -> None:
        request, status, now = self._request, self._parser.get_status_code(), monotonic()
        if request is None:
            return
        if status == 202:
            self.send(request, self._pool.address.request("GET", f"/v1/jobs/{self._decoded().id}/events"))
            return
        event = None if self._media_type.startswith(b"text/event-stream") else self._decoded(status)
        # The connection is freed first, so that the client whose request ends here can use it again.
        self._request = None
        if self._parser.should_keep_alive():
            self._pool.release(self)
        else:
            self.transport.close()
        if event:
            self._tally.event(request, event, now)
        self._tally.fail(request, "no_final_event")

    def _decoded(self, status: int = 200) -> CountedEvent:
        try:
            event = (from_msgpack if b"msgpack" in self._media_type else from_json)(self._body)
        except msgspec.DecodeError:
            event = CountedEvent(error="", code="bad_response" if status == 200 else f"http_{status}")
        return CountedEvent(error="", code=f"http_{status}") if status != 200 and event.error is None else event
