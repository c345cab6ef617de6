"""The prediction calls, sync and async."""

from collections.abc import AsyncGenerator, AsyncIterator, Generator, Iterator, Sequence
from contextlib import aclosing, asynccontextmanager, closing, contextmanager
from typing import Any, Unpack

import httpx
import numpy as np
from numpy.typing import NDArray

from sooner_client.errors import Unavailable
from sooner_client.events import Event, Options, RerankOptions, SparseVector
from sooner_client.jobs import AsyncJobCalls, JobCalls
from sooner_client.search import AsyncSearchCalls, SearchCalls
from sooner_client.sockets import AsyncSocket, Socket
from sooner_client.transport import segment, stream_ended_early
from sooner_client.wire import (
    MSGPACK,
    Inputs,
    binary_event,
    encode_request,
    json_event,
    query_with,
    sparse_vectors_in,
    unpack,
    vectors_in,
)

_BINARY_BOTH_WAYS = {"content-type": MSGPACK, "accept": MSGPACK}
_BINARY_THEN_SSE = {"content-type": MSGPACK, "accept": "text/event-stream"}


def _model_path(name: str) -> str:
    return f"/v1/models/{segment(name)}"


def _sse_event(fields: dict[str, Any], headers: httpx.Headers) -> Event:
    return json_event(fields, headers.get("x-output-dtypes", "").split(","))


class Client(JobCalls, SearchCalls):
    """Keeps its connections open, and may be shared by threads."""

    def ready(self) -> bool:
        try:
            self._request("GET", "/v2/health/ready")
        except Unavailable:
            return False
        return True

    def models(self) -> list[dict[str, Any]]:
        return list(self._request("GET", "/v1/models").json()["models"])

    def model(self, name: str) -> dict[str, Any]:
        """What `sooner inspect` shows, and the state of calibration."""
        return dict(self._request("GET", _model_path(name)).json())

    def predict(self, name: str, x: Inputs, **options: Unpack[Options]) -> Event:
        """The last event only. `x` is an array, a dict of them by name, texts or pairs, or photographs."""
        body = encode_request(x, options)
        response = self._request("POST", f"{_model_path(name)}/predict", content=body, headers=_BINARY_BOTH_WAYS)
        return binary_event(unpack(response.content))

    def embed(self, name: str, texts: Inputs, **options: Unpack[Options]) -> NDArray[np.float32]:
        """The vectors, (texts, width). `min_cosine` is 0.99, unless the options or the model's settings give one."""
        options["task"] = "embedding"
        return vectors_in(self.predict(name, texts, **options), options)

    def embed_sparse(self, name: str, texts: Inputs, **options: Unpack[Options]) -> list[SparseVector]:
        """For each text, the `indices` of the tokens that have a weight, and their `values`."""
        options["task"] = "sparse-embedding"
        return sparse_vectors_in(self.predict(name, texts, **options), options)

    def rerank(
        self,
        name: str,
        query: str,
        documents: Sequence[str],
        top_n: int | None = None,
        **options: Unpack[RerankOptions],
    ) -> Event:
        """The last event. Its `ranking` holds the indices of the `top_n` best documents, and `scores` every score."""
        return self.predict(name, query_with(query, documents), task="reranking", top_n=top_n, **options)

    def refine(self, name: str, x: Inputs, **options: Unpack[Options]) -> Generator[Event, None, None]:
        """Every event, over SSE. Leaving the loop early stops the work."""
        path, body, event = f"{_model_path(name)}/stream", encode_request(x, options), None
        with closing(self._sse_with_headers("POST", path, content=body, headers=_BINARY_THEN_SSE)) as stream:
            for fields, headers in stream:
                yield (event := _sse_event(fields, headers))
        if event is None or not event.final:
            raise stream_ended_early()

    @contextmanager
    def connect(self, name: str) -> Iterator[Socket]:
        """A WebSocket to one model."""
        with self._open_socket(f"{_model_path(name)}/ws") as socket:
            yield Socket(socket, self.url, self._timeout)


class AsyncClient(AsyncJobCalls, AsyncSearchCalls):
    """`Client` for asyncio."""

    async def ready(self) -> bool:
        try:
            await self._request("GET", "/v2/health/ready")
        except Unavailable:
            return False
        return True

    async def models(self) -> list[dict[str, Any]]:
        return list((await self._request("GET", "/v1/models")).json()["models"])

    async def model(self, name: str) -> dict[str, Any]:
        """What `sooner inspect` shows, and the state of calibration."""
        return dict((await self._request("GET", _model_path(name))).json())

    async def predict(self, name: str, x: Inputs, **options: Unpack[Options]) -> Event:
        """The last event only. `x` is an array, a dict of them by name, texts or pairs, or photographs."""
        body = encode_request(x, options)
        response = await self._request("POST", f"{_model_path(name)}/predict", content=body, headers=_BINARY_BOTH_WAYS)
        return binary_event(unpack(response.content))

    async def embed(self, name: str, texts: Inputs, **options: Unpack[Options]) -> NDArray[np.float32]:
        """The vectors, (texts, width). `min_cosine` is 0.99, unless the options or the model's settings give one."""
        options["task"] = "embedding"
        return vectors_in(await self.predict(name, texts, **options), options)

    async def embed_sparse(self, name: str, texts: Inputs, **options: Unpack[Options]) -> list[SparseVector]:
        """For each text, the `indices` of the tokens that have a weight, and their `values`."""
        options["task"] = "sparse-embedding"
        return sparse_vectors_in(await self.predict(name, texts, **options), options)

    async def rerank(
        self,
        name: str,
        query: str,
        documents: Sequence[str],
        top_n: int | None = None,
        **options: Unpack[RerankOptions],
    ) -> Event:
        """The last event. Its `ranking` holds the indices of the `top_n` best documents, and `scores` every score."""
        return await self.predict(name, query_with(query, documents), task="reranking", top_n=top_n, **options)

    async def refine(self, name: str, x: Inputs, **options: Unpack[Options]) -> AsyncGenerator[Event, None]:
        """Every event, over SSE. Leaving the loop early stops the work."""
        path, body, event = f"{_model_path(name)}/stream", encode_request(x, options), None
        async with aclosing(self._sse_with_headers("POST", path, content=body, headers=_BINARY_THEN_SSE)) as stream:
            async for fields, headers in stream:
                yield (event := _sse_event(fields, headers))
        if event is None or not event.final:
            raise stream_ended_early()

    @asynccontextmanager
    async def connect(self, name: str) -> AsyncIterator[AsyncSocket]:
        """A WebSocket to one model."""
        async with self._open_socket(f"{_model_path(name)}/ws") as socket:
            yield AsyncSocket(socket, self.url, self._timeout)
