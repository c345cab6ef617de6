"""The search calls, sync and async."""

from collections.abc import AsyncGenerator, Collection, Generator
from contextlib import aclosing, closing
from dataclasses import dataclass
from typing import Any, Literal, TypedDict, Unpack

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from sooner_client.errors import BadRequest
from sooner_client.events import RequestId
from sooner_client.job_wire import finite_numbers
from sooner_client.transport import AsyncTransport, SyncTransport, segment, stream_ended_early

Metric = Literal["dot", "cosine", "l2"]


@dataclass(frozen=True, slots=True, eq=False)
class SearchEvent:
    """The best rows so far. Exactly one event of a search is `final`, and only that one has a `reason`."""

    id: RequestId | None
    resolution: int
    resolutions: int
    rows: NDArray[np.int64]  # (queries, k), best first
    scores: NDArray[np.float64]  # (queries, k), exact for those rows
    bound: NDArray[np.float64]  # (queries,): no row left out scores better than the k-th by more than this
    candidates: NDArray[np.int64]  # (queries,): rows not ruled out, the k included
    exact: bool
    final: bool
    reason: Literal["exact", "deadline", "max_resolution", "cancelled"] | None
    elapsed_ms: float


class SearchOptions(TypedDict, total=False):
    """The server checks these."""

    among: Collection[int] | NDArray[np.integer[Any]] | None
    exclude: Collection[int] | NDArray[np.integer[Any]] | None
    deadline_ms: float | None
    max_resolution: int | None
    id: RequestId | None


def _path(name: str) -> str:
    return f"/v1/matrices/{segment(name)}/search"


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Collection):
        return list(value)
    raise BadRequest(f"an option cannot be of type {type(value).__name__}", "bad_option")


def _arguments(query: ArrayLike, k: int, metric: Metric, options: SearchOptions) -> dict[str, Any]:
    body = {"query": finite_numbers(query, "query"), "k": k, "metric": metric, **options}
    content = msgspec.json.encode(body, enc_hook=_plain)
    return {"content": content, "headers": {"content-type": "application/json"}}


def _event(fields: dict[str, Any]) -> SearchEvent:
    values = {name: fields[name] for name in SearchEvent.__slots__}  # a later server may send more
    for name, dtype in ("rows", np.int64), ("scores", np.float64), ("bound", np.float64), ("candidates", np.int64):
        values[name] = np.array(values[name], dtype)
    return SearchEvent(**values)


class SearchCalls(SyncTransport):
    def search(
        self, name: str, query: ArrayLike, k: int = 10, metric: Metric = "dot", **options: Unpack[SearchOptions]
    ) -> SearchEvent:
        """The best rows of a stored matrix for one query or several. The last event only."""
        return _event(self._request("POST", _path(name), **_arguments(query, k, metric, options)).json())

    def refine_search(
        self, name: str, query: ArrayLike, k: int = 10, metric: Metric = "dot", **options: Unpack[SearchOptions]
    ) -> Generator[SearchEvent, None, None]:
        """Every event, over SSE. Leaving the loop early stops the work."""
        event = None
        with closing(self._sse("POST", f"{_path(name)}/stream", **_arguments(query, k, metric, options))) as stream:
            for fields in stream:
                yield (event := _event(fields))
        if event is None or not event.final:
            raise stream_ended_early()


class AsyncSearchCalls(AsyncTransport):
    async def search(
        self, name: str, query: ArrayLike, k: int = 10, metric: Metric = "dot", **options: Unpack[SearchOptions]
    ) -> SearchEvent:
        """The best rows of a stored matrix for one query or several. The last event only."""
        return _event((await self._request("POST", _path(name), **_arguments(query, k, metric, options))).json())

    async def refine_search(
        self, name: str, query: ArrayLike, k: int = 10, metric: Metric = "dot", **options: Unpack[SearchOptions]
    ) -> AsyncGenerator[SearchEvent, None]:
        """Every event, over SSE. Leaving the loop early stops the work."""
        event, arguments = None, _arguments(query, k, metric, options)
        async with aclosing(self._sse("POST", f"{_path(name)}/stream", **arguments)) as stream:
            async for fields in stream:
                yield (event := _event(fields))
        if event is None or not event.final:
            raise stream_ended_early()
