"""The one layer that every request passes: its id, access, errors, and its line in the log and metrics."""

import logging
import time
from collections.abc import Callable

from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Receive, Scope, Send
from starlette.websockets import WebSocketDisconnect

from sooner.errors import SoonerError, out_of_memory
from sooner.http.access import Access, is_public
from sooner.http.call import Backend, Call
from sooner.http.logs import AccessLog
from sooner.http.responses import CLIENT_LEFT, Reply, internal_error
from sooner.serving.service import shutting_down

logger = logging.getLogger(__name__)


class Middleware:
    def __init__(
        self, app: ASGIApp, backend: Backend, access_log: AccessLog, encode_error: Callable[[str, SoonerError], Reply]
    ) -> None:
        """`encode_error` gives an error the shape that the callers of a path expect."""
        self._encode_error = encode_error
        self._app, self._backend, self._access_log = app, backend, access_log
        self._access = Access(backend.settings)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        method = scope.get("method", "WS")
        if method == "HEAD":  # every GET route answers it; uvicorn leaves out the body
            scope = {**scope, "method": "GET"}
        service, call = self._backend.service, Call(self._backend, scope, receive, send)
        path = scope["path"].removeprefix(scope["root_path"])
        try:
            if not is_public(method, path):
                self._access.check(scope, call.headers)
                if service.stopping:
                    raise shutting_down()
            await self._app(scope, receive, call.send)
        except (ClientDisconnect, WebSocketDisconnect):
            pass
        except Exception as error:
            refusal = as_refusal(error, call)
            if not call.client_left:
                call.code = refusal.code
                if not call.status:
                    reply = self._encode_error(path, refusal)
                    if refusal.code == "unauthorized":
                        # Only Basic makes a browser ask for the key, and only /docs is opened in one.
                        reply.headers["www-authenticate"] = 'Basic realm="Sooner"' if path == "/docs" else "Bearer"
                    await reply(scope, receive, call.send)
            del refusal  # or its traceback and this frame would hold the body until the next collection
        finally:
            call.close()
            status = call.status or CLIENT_LEFT
            if service.metrics:
                service.metrics.count_request(getattr(scope.get("route"), "path", "other"), status, call.code)
            self._access_log.add(scope, method, call.id, status, call.code, time.monotonic() - call.arrived)


def as_refusal(error: Exception, call: Call) -> SoonerError:
    """What the caller is told. An unexpected error goes to the log."""
    if isinstance(error, SoonerError):
        return error
    if isinstance(error, MemoryError):
        return out_of_memory()
    logger.error("request failed", exc_info=error, extra={"request_id": call.id})
    return internal_error(call.id)
