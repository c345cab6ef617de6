"""From a body or a WebSocket message to a search, and its events as JSON."""

import itertools
from functools import partial
from typing import Any

from sooner.errors import SoonerError
from sooner.formats import dump_json, read_array
from sooner.formats.guessing import guess_format
from sooner.formats.json_slices import dumped_in_slices, parse_in_slices
from sooner.http.call import Backend
from sooner.http.codecs.envelope import checked_id, id_in_text, query_fields
from sooner.http.responses import Reply, RequestError
from sooner.http.settings import Settings
from sooner.http.submissions import Submission
from sooner.http.websocket import Cancel
from sooner.matrices.store import queue_name
from sooner.search.request import Search, SearchEvent, SearchRequestOptions

_MAX_RESULTS = 1_000_000  # queries times k
_BYTES_PER_RESULT = 28  # a row's number and its score, in JSON


def body_fields(settings: Settings, body: bytes, content_type: bytes, query_string: bytes) -> dict[str, Any]:
    """A body is JSON, or a file of queries with the options in the query string."""
    fields = dict(query_fields(query_string))
    for name in {"among", "exclude"} & fields.keys():
        if not isinstance(fields[name], list):  # 1,2,3
            fields[name] = [_row_number(word) for word in str(fields[name]).split(",")]
    media_type, count_rows = content_type.decode("latin-1"), partial(_check_queries, settings)
    if not body or guess_format(body, media_type) == "json":
        return fields | _json_fields(settings, body)
    vectors = read_array(body, media_type=media_type, unpacked_limit=settings.max_body_bytes, count_rows=count_rows)
    return fields | {"query": vectors}


def message_fields(settings: Settings, message: bytes, binary: bool) -> dict[str, Any] | Cancel:
    if binary:
        raise SoonerError('a search on a WebSocket is JSON, as in {"query": [0.1, 7]}', "bad_json")
    if "cancel" not in (fields := _json_fields(settings, message)):
        return fields
    if len(fields) > 1:
        raise SoonerError('a cancel is {"cancel": ID} and nothing more', "bad_option")
    return Cancel(checked_id(fields["cancel"]))


def submission(backend: Backend, name: str, fields: dict[str, Any], arrived: float, *, last_only: bool) -> Submission:
    id, query = checked_id(fields.pop("id", None)), fields.pop("query", None)
    # Each stray field would become an error of its own, and there may be a million.
    options = dict(itertools.islice(fields.items(), len(SearchRequestOptions.model_fields) + 1))
    try:
        search = Search(
            backend.matrices.searchable(name),
            query,
            options,
            name=queue_name(name),
            id=id,
            arrived=arrived,
            last_only=last_only,
            limit=partial(_check, backend),
        )
    except SoonerError as error:
        raise RequestError(error, id) from None
    return Submission(id, search, _json_reply, _event_bytes, answer_bytes=search.results * _BYTES_PER_RESULT)


def _row_number(word: str) -> int | str:
    """What is no row number stays text, for the search's own check to refuse."""
    return int(word) if word.isdecimal() and len(word) < 20 else word


def _check(backend: Backend, queries: int, k: int) -> None:
    _check_queries(backend.settings, queries)
    if queries * k > _MAX_RESULTS:
        problem = f"{queries:,} queries with k = {k:,} would give over {_MAX_RESULTS:,} rows"
        raise SoonerError(f"{problem}; send fewer queries at a time", "too_large")


def _check_queries(settings: Settings, count: int) -> None:
    if count > settings.max_rows:
        raise SoonerError(f"send at most {settings.max_rows:,} queries at a time (--max-rows)", "too_large")


def _json_fields(settings: Settings, body: bytes) -> dict[str, Any]:
    try:
        value = parse_in_slices(body, max_depth=settings.max_depth)
    except SoonerError as error:
        raise RequestError(error, id_in_text(body)) from None
    return value if isinstance(value, dict) else {"query": value}


def _json_reply(event: SearchEvent) -> Reply:
    fields = {name: getattr(event, name) for name in SearchEvent.__slots__}
    return Reply(dump_json(fields | {"rows": dumped_in_slices(event.rows), "scores": dumped_in_slices(event.scores)}))


def _event_bytes(event: SearchEvent) -> int:
    return event.rows.nbytes + event.scores.nbytes
