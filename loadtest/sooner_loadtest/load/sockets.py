"""A few WebSockets, each with many requests in flight."""

import asyncio
import itertools
from time import monotonic

import msgspec
from websockets.client import ClientProtocol
from websockets.frames import Frame, Opcode
from websockets.uri import parse_uri

from sooner import SoonerError
from sooner_loadtest.load.address import Address
from sooner_loadtest.load.http import from_json, from_msgpack
from sooner_loadtest.load.tally import Request, Tally

# A message is encoded once, with this as its id; a request's own id, of the same length, then takes its place.
BLANK_ID = "\x00" * 12
_SOCKETS = 8


class Sockets:
    def __init__(
        self, address: Address, path: str, messages: list[bytes], binary: bool, tally: Tally, limit: int
    ) -> None:
        self._address, self._binary, self._tally = address, binary, tally
        self._uri = f"ws{address.url.removeprefix('http')}{path}"
        blank = BLANK_ID.encode() if binary else msgspec.json.encode(BLANK_ID)[1:-1]
        self._halves = [message.split(blank, 1) for message in messages]
        self._count = min(_SOCKETS, limit)
        self._sockets: list[_SocketProtocol] = []
        self._numbers = itertools.count()

    async def open(self, connections: int) -> None:
        address, loop = self._address, asyncio.get_running_loop()
        for _ in range(min(connections, self._count)):
            self._sockets.append(socket := _SocketProtocol(self._uri, address.headers, self._tally))
            await loop.create_connection(
                lambda: self._sockets[-1], address.host, address.port, ssl=address.secure or None
            )
            await socket.opened

    def send(self, request: Request) -> None:
        number = next(self._numbers)
        name = f"{number:012d}"
        message = name.encode().join(self._halves[request.sample])
        self._sockets[number % len(self._sockets)].send(request, name, message, self._binary)

    def close(self) -> None:
        for socket in self._sockets:
            if socket.transport:
                socket.transport.abort()


class _SocketProtocol(asyncio.Protocol):
    def __init__(self, uri: str, headers: dict[str, str], tally: Tally) -> None:
        self._protocol = ClientProtocol(parse_uri(uri), max_size=None)
        self._headers, self._tally = headers, tally
        self._requests: dict[object, Request] = {}
        self._fragments: list[Frame] = []
        self.transport: asyncio.Transport | None = None
        self.opened = asyncio.get_running_loop().create_future()

    def send(self, request: Request, name: str, message: bytes, binary: bool) -> None:
        if self.transport is None or self._protocol.close_expected():
            asyncio.get_running_loop().call_later(0.01, self._tally.fail, request, "connection_lost")
            return
        self._requests[name] = request
        (self._protocol.send_binary if binary else self._protocol.send_text)(message)
        self._flush()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport  # type: ignore[assignment]
        handshake = self._protocol.connect()
        handshake.headers.update(self._headers)
        self._protocol.send_request(handshake)
        self._flush()

    def connection_lost(self, error: Exception | None) -> None:
        self.transport = None
        self._finish_handshake("it closed the connection")
        for request in self._requests.values():
            self._tally.fail(request, "connection_lost")

    def data_received(self, data: bytes) -> None:
        self._protocol.receive_data(data)
        for frame in self._protocol.events_received():
            if not isinstance(frame, Frame):
                self._finish_handshake(self._protocol.handshake_exc)
            elif frame.opcode in (Opcode.TEXT, Opcode.BINARY, Opcode.CONT):
                self._fragments.append(frame)
                if frame.fin:
                    self._receive()
        self._flush()

    def _receive(self) -> None:
        frames, self._fragments = self._fragments, []
        decode = from_msgpack if frames[0].opcode is Opcode.BINARY else from_json
        event = decode(b"".join(frame.data for frame in frames))
        if request := self._requests.get(event.id):
            self._tally.event(request, event, monotonic())
            if request.ended:
                del self._requests[event.id]

    def _finish_handshake(self, fault: object) -> None:
        if self.opened.done():
            return
        if fault:
            self.opened.set_exception(SoonerError(f"the server refused the WebSocket: {fault}", "connection_failed"))
        else:
            self.opened.set_result(None)

    def _flush(self) -> None:
        for data in self._protocol.data_to_send():
            if self.transport and data:
                self.transport.write(data)
