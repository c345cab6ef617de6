"""The routes that search a stored matrix."""

from collections.abc import Callable

from fastapi import APIRouter, Request, Response, WebSocket

from sooner.http.call import backend_of, call_of
from sooner.http.codecs.searches import body_fields, message_fields, submission
from sooner.http.routes.direct import DirectRoute
from sooner.http.schemas.common import EVENT_STREAM, json_body
from sooner.http.schemas.searches import SearchRequest, SearchResult
from sooner.http.sse import every_event
from sooner.http.submissions import Submission, last_event
from sooner.http.websocket import Cancel, RequestSocket
from sooner.matrices.store import queue_name

router = APIRouter(prefix="/v1/matrices", tags=["search"], route_class=DirectRoute)

_REQUEST = json_body(SearchRequest, "application/x-npy", "text/csv")


@router.post("/{name}/search", response_model=SearchResult, openapi_extra=_REQUEST)
async def search(request: Request, name: str) -> Response:
    """The last event. Options may stand in the query string, as they must for a file of queries."""
    return await last_event(request, _decoder(request, name, last_only=True), queue=queue_name(name))


@router.post("/{name}/search/stream", response_class=Response, responses=EVENT_STREAM, openapi_extra=_REQUEST)
async def search_stream(request: Request, name: str) -> Response:
    """Every event, as soon as it exists. `/v1/matrices/{name}/search/ws` does the same for many searches."""
    return await every_event(request, _decoder(request, name, last_only=False), queue=queue_name(name))


@router.websocket("/{name}/search/ws")
async def search_socket(websocket: WebSocket, name: str) -> None:
    backend = backend_of(websocket)

    def decode(message: bytes, binary: bool, arrived: float) -> Submission | Cancel:
        fields = message_fields(backend.settings, message, binary)
        return fields if isinstance(fields, Cancel) else submission(backend, name, fields, arrived, last_only=False)

    backend.matrices.get(name)
    await RequestSocket(websocket, decode).serve()


def _decoder(request: Request, name: str, *, last_only: bool) -> Callable[[bytes], Submission]:
    call, query_string = call_of(request), request.scope["query_string"]
    call.backend.matrices.get(name)  # before the body is read

    def decode(body: bytes) -> Submission:
        fields = body_fields(call.backend.settings, body, call.headers.get(b"content-type", b""), query_string)
        return submission(call.backend, name, fields, call.arrived, last_only=last_only)

    return decode
