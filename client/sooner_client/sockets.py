"""Many predictions in flight on one WebSocket, told apart by their ids."""

import asyncio
import itertools
import secrets
from collections import deque
from collections.abc import AsyncGenerator, Generator, Sequence
from contextlib import aclosing, suppress
from typing import Unpack

import numpy as np
import websockets.asyncio.client
import websockets.sync.client
from numpy.typing import NDArray

from sooner_client.errors import BadRequest, SoonerError
from sooner_client.events import Event, Options, RequestId, RerankOptions, SparseVector
from sooner_client.transport import translated_errors
from sooner_client.wire import Inputs, encode_request, pack, query_with, socket_message, sparse_vectors_in, vectors_in

_Message = Event | SoonerError


class _MessageRouter:
    """Routes each incoming message to the `refine` that waits for its id, or else to `receive`."""

    def __init__(self, url: str, timeout: float | None) -> None:
        self._url = url
        self._timeout = timeout
        self._numbers = itertools.count(1)
        self._prefix = secrets.token_hex(2)
        self._unclaimed: deque[_Message] = deque()
        self._claimed: dict[RequestId | None, deque[_Message]] = {}

    def _id_for(self, options: Options) -> RequestId:
        id = options.get("id")
        if id is None:
            return f"{self._prefix}-{next(self._numbers)}"
        if isinstance(id, bool) or not isinstance(id, str | int) or len(str(id)) > 256:
            raise BadRequest("id must be an integer, or a string of at most 256 characters", "bad_option")
        if id in self._claimed:
            raise BadRequest(f"a request with the id {id!r} is in flight already", "duplicate_id")
        return id

    def _route(self, frame: str | bytes) -> None:
        message = socket_message(frame)
        self._claimed.get(message.id, self._unclaimed).append(message)
        if isinstance(message, SoonerError) or message.final:
            self._claimed.pop(message.id, None)


def _event_or_raise(message: _Message) -> Event:
    if isinstance(message, SoonerError):
        raise message
    return message


class Socket(_MessageRouter):
    """From `Client.connect`. For one thread at a time."""

    def __init__(self, socket: websockets.sync.client.ClientConnection, url: str, timeout: float | None) -> None:
        super().__init__(url, timeout)
        self._socket = socket

    def send(self, x: Inputs, **options: Unpack[Options]) -> RequestId:
        """Start a request whose events `receive` returns, and give its id."""
        id = self._id_for(options)
        self._write(encode_request(x, {**options, "id": id}))
        return id

    def receive(self) -> Event:
        """The next event of any request that was sent. A request's error is raised, and the socket stays usable."""
        return self._take(self._unclaimed)

    def cancel(self, id: RequestId) -> None:
        self._write(pack({"cancel": id}))

    def refine(self, x: Inputs, **options: Unpack[Options]) -> Generator[Event, None, None]:
        """One request's events. Leaving the loop early cancels it."""
        id = self.send(x, **options)
        mailbox = self._claimed[id] = deque()
        try:
            while not (event := self._take(mailbox)).final:
                yield event
            yield event
        finally:
            if self._claimed.get(id) is mailbox:
                with suppress(SoonerError):
                    self.cancel(id)

    def predict(self, x: Inputs, **options: Unpack[Options]) -> Event:
        *_, last = self.refine(x, **options)
        return last

    def embed(self, texts: Inputs, **options: Unpack[Options]) -> NDArray[np.float32]:
        options["task"] = "embedding"
        return vectors_in(self.predict(texts, **options), options)

    def embed_sparse(self, texts: Inputs, **options: Unpack[Options]) -> list[SparseVector]:
        options["task"] = "sparse-embedding"
        return sparse_vectors_in(self.predict(texts, **options), options)

    def rerank(
        self, query: str, documents: Sequence[str], top_n: int | None = None, **options: Unpack[RerankOptions]
    ) -> Event:
        return self.predict(query_with(query, documents), task="reranking", top_n=top_n, **options)

    def _write(self, frame: bytes) -> None:
        with translated_errors(self._url):
            self._socket.send(frame)

    def _take(self, mailbox: deque[_Message]) -> Event:
        while not mailbox:
            with translated_errors(self._url):
                self._route(self._socket.recv(self._timeout))
        return _event_or_raise(mailbox.popleft())


class AsyncSocket(_MessageRouter):
    """From `AsyncClient.connect`. Many tasks may use it at once."""

    def __init__(self, socket: websockets.asyncio.client.ClientConnection, url: str, timeout: float | None) -> None:
        super().__init__(url, timeout)
        self._socket = socket
        self._reading: asyncio.Event | None = None

    async def send(self, x: Inputs, **options: Unpack[Options]) -> RequestId:
        """Start a request whose events `receive` returns, and give its id."""
        id = self._id_for(options)
        await self._write(encode_request(x, {**options, "id": id}))
        return id

    async def receive(self) -> Event:
        """The next event of any request that was sent. A request's error is raised, and the socket stays usable."""
        return await self._take(self._unclaimed)

    async def cancel(self, id: RequestId) -> None:
        await self._write(pack({"cancel": id}))

    async def refine(self, x: Inputs, **options: Unpack[Options]) -> AsyncGenerator[Event, None]:
        """One request's events. Leaving the loop early cancels it."""
        id = self._id_for(options)
        request = encode_request(x, {**options, "id": id})
        mailbox = self._claimed[id] = deque()
        try:
            await self._write(request)
            while not (event := await self._take(mailbox)).final:
                yield event
            yield event
        finally:
            if self._claimed.get(id) is mailbox:
                with suppress(SoonerError):
                    await self.cancel(id)

    async def predict(self, x: Inputs, **options: Unpack[Options]) -> Event:
        async with aclosing(self.refine(x, **options)) as events:
            return [event async for event in events][-1]

    async def embed(self, texts: Inputs, **options: Unpack[Options]) -> NDArray[np.float32]:
        options["task"] = "embedding"
        return vectors_in(await self.predict(texts, **options), options)

    async def embed_sparse(self, texts: Inputs, **options: Unpack[Options]) -> list[SparseVector]:
        options["task"] = "sparse-embedding"
        return sparse_vectors_in(await self.predict(texts, **options), options)

    async def rerank(
        self, query: str, documents: Sequence[str], top_n: int | None = None, **options: Unpack[RerankOptions]
    ) -> Event:
        return await self.predict(query_with(query, documents), task="reranking", top_n=top_n, **options)

    async def _write(self, frame: bytes) -> None:
        with translated_errors(self._url):
            await self._socket.send(frame)

    async def _take(self, mailbox: deque[_Message]) -> Event:
        """One task reads for all. The others check their queues after each message."""
        while not mailbox:
            if self._reading is not None:
                await self._reading.wait()
                continue
            reading = self._reading = asyncio.Event()
            try:
                with translated_errors(self._url):
                    async with asyncio.timeout(self._timeout):
                        self._route(await self._socket.recv())
            finally:
                self._reading = None
                reading.set()
        return _event_or_raise(mailbox.popleft())
