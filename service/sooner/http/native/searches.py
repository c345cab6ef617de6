"""Searching a stored matrix."""

from functools import partial
from typing import Any

from fastapi import APIRouter, Response, WebSocket
from pydantic import ConfigDict, Field, NonNegativeInt

from sooner.errors import SoonerError
from sooner.formats import dump_json, read_array
from sooner.formats.guessing import guess_format
from sooner.formats.json_slices import dumped_in_slices
from sooner.http.exchange import Asked, CurrentCall, Exchange, Reply, call_of, first_fields
from sooner.http.fields import MAX_ID_LENGTH, parse_identified_json, query_fields, take_id
from sooner.http.native.matrices import Numbers, Rows
from sooner.http.routing import EVENT_STREAM, DirectRoute, documented, json_body
from sooner.http.streams import Cancel, RequestSocket, cancel_of, exchange_over_sse
from sooner.matrices.store import queue_name
from sooner.search.request import Search, SearchEvent, SearchRequestOptions

router = APIRouter(prefix="/v1/matrices", tags=["search"], route_class=DirectRoute)

_MAX_RESULTS = 1_000_000  # queries times k
_BYTES_PER_RESULT = 16  # a row's number and its score


class SearchRequest(SearchRequestOptions):
    model_config = ConfigDict(json_schema_extra={"examples": [{"query": [0.1, 7], "k": 1}]})

    query: Numbers | Rows = Field(description="One vector, or several.")
    among: list[NonNegativeInt] | None = Field(None, description="Search only these rows, numbered from 0.")
    exclude: list[NonNegativeInt] | None = Field(None, description="Leave out these rows.")
    id: str | int | None = Field(None, description=f"Echoed in every event; at most {MAX_ID_LENGTH} characters.")


_RESULT = documented(
    SearchEvent, rows=list[list[int]], scores=list[list[float]], bound=list[float], candidates=list[int]
)
_REQUEST = json_body(SearchRequest, "application/x-npy", "text/csv")


@router.post("/{name}/search", response_model=_RESULT, openapi_extra=_REQUEST)
async def search(call: CurrentCall, name: str) -> None:
    """The last event. Options may stand in the query string, as they must for a file of queries."""
    call.backend.matrices.get(name)  # before the body is read
    await Exchange(call).run(partial(_decode_body, name))


@router.post("/{name}/search/stream", response_class=Response, responses=EVENT_STREAM, openapi_extra=_REQUEST)
async def search_stream(call: CurrentCall, name: str) -> None:
    """Every event, as soon as it exists. `/v1/matrices/{name}/search/ws` does the same for many searches."""
    call.backend.matrices.get(name)
    await exchange_over_sse(call).run(partial(_decode_body, name))


@router.websocket("/{name}/search/ws")
async def search_socket(websocket: WebSocket, name: str) -> None:
    def decode(binary: bool, exchange: Exchange, message: bytes) -> Asked | Cancel:
        if binary:
            raise SoonerError('a search on a WebSocket is JSON, as in {"query": [0.1, 7]}', "bad_json")
        fields = _json_fields(exchange, message)
        return cancel_of(fields) if "cancel" in fields else _AskedSearch(exchange, name, fields)

    call_of(websocket).backend.matrices.get(name)
    await RequestSocket(websocket, decode).serve()


def _decode_body(name: str, exchange: Exchange, body: bytes) -> Asked:
    """A body is JSON, or a file of queries with the options in the query string."""
    fields, media_type = dict(query_fields(exchange.call.scope["query_string"])), exchange.call.media_type
    take_id(exchange, fields)
    for option in {"among", "exclude"} & fields.keys():
        if not isinstance(fields[option], list):  # 1,2,3
            fields[option] = [_row_number(word) for word in str(fields[option]).split(",")]
    if not body or guess_format(body, media_type) == "json":
        fields |= _json_fields(exchange, body)
    else:
        limit = exchange.settings.max_body_bytes
        fields["query"] = read_array(body, media_type=media_type, unpacked_limit=limit, count_rows=exchange.check_rows)
    return _AskedSearch(exchange, name, fields)


def _row_number(word: str) -> int | str:
    """What is no row number stays text, for the search's own check to refuse."""
    return int(word) if word.isdecimal() and len(word) < 20 else word


def _json_fields(exchange: Exchange, body: bytes) -> dict[str, Any]:
    value = parse_identified_json(exchange, body)
    return value if isinstance(value, dict) else {"query": value}


class _AskedSearch(Asked):
    growth = 1.75

    def __init__(self, exchange: Exchange, name: str, fields: dict[str, Any]) -> None:
        take_id(exchange, fields)
        self._matrix, self._query, self.queue = name, fields.pop("query", None), queue_name(name)
        self._options = first_fields(fields, len(SearchRequestOptions.model_fields))
        if type(deadline_ms := fields.get("deadline_ms")) in (int, float) and fields["deadline_ms"] > 0:
            self.deadline_ms = deadline_ms

    def prepare(self, exchange: Exchange) -> Search:
        def check(queries: int, k: int) -> None:
            exchange.check_rows(queries)
            if queries * k > _MAX_RESULTS:
                problem = f"{queries:,} queries with k = {k:,} would give over {_MAX_RESULTS:,} rows"
                raise SoonerError(f"{problem}; send fewer queries at a time", "too_large")

        search = Search(
            exchange.call.backend.matrices.searchable(self._matrix),
            self._query,
            self._options,
            name=self.queue,
            id=exchange.id,
            arrived=exchange.arrived,
            last_only=exchange.last_only,
            limit=check,
        )
        self._query, self._options, self.answer_bytes = None, {}, search.results * _BYTES_PER_RESULT
        return search

    def event_bytes(self, event: SearchEvent) -> int:
        return event.rows.nbytes + event.scores.nbytes

    def encode(self, event: SearchEvent) -> Reply:
        fields = {name: getattr(event, name) for name in SearchEvent.__slots__}
        arrays = {"rows": dumped_in_slices(event.rows), "scores": dumped_in_slices(event.scores)}
        return Reply(dump_json(fields | arrays))
