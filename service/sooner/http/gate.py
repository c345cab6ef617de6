"""The one layer that every request passes: its id, access, errors, and its line in the log and metrics."""

import logging
from collections.abc import Awaitable, Callable, Mapping

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send
from starlette.websockets import WebSocketDisconnect

from sooner.errors import SoonerError
from sooner.http.access import Access, is_public
from sooner.http.errors import CLIENT_LEFT, error_reply, internal_error, shutting_down
from sooner.http.service import Call, Service

Handler = Callable[[Request, str], Awaitable[Response]]

logger = logging.getLogger(__name__)


class Gate:
    """POSTs to the `direct` routes, of the form /PREFIX/models/{name}/ACTION, skip FastAPI's layers and routing."""

    def __init__(self, app: ASGIApp, service: Service, direct: Mapping[str, Handler]) -> None:
        self._app = app
        self._service = service
        self._access = Access(service.settings)
        self._direct = {tuple(route.split("/{name}/")): (route, handler) for route, handler in direct.items()}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self._app(scope, receive, send)
            return
        service = self._service
        call = Call(service, scope, send)
        route = None
        try:
            self._access.check(scope, call.headers)
            if service.stopping and not is_public(scope["path"]):
                raise shutting_down()
            parts = scope["path"].rsplit("/", 2)
            if scope.get("method") == "POST" and (found := self._direct.get((parts[0], parts[-1]))):
                route, handler = found
                response = await handler(Request(scope, receive), parts[1])
                await response(scope, receive, call.send)
            else:
                await self._app(scope, receive, call.send)
        except (ClientDisconnect, WebSocketDisconnect):
            pass
        except SoonerError as error:
            await self._refuse(call, scope, receive, error)
        except Exception:
            logger.exception("request failed", extra={"request_id": call.id})
            await self._refuse(call, scope, receive, internal_error(call.id))
        finally:
            call.when_client_leaves(None)
            service.release(call.held)
            status = call.status or CLIENT_LEFT
            service.recorder.request(scope, route or _route_of(scope), call.id, status, call.code, call.arrived)

    async def _refuse(self, call: Call, scope: Scope, receive: Receive, error: SoonerError) -> None:
        if call.client_left:
            return
        call.code = error.code
        if call.status:
            return
        reply = error_reply(error)
        if error.code == "unauthorized":
            # Only Basic makes a browser ask for the key, and only /docs is opened in one.
            challenge = b'Basic realm="Sooner"' if scope["path"] == "/docs" else b"Bearer"
            reply.raw_headers.append((b"www-authenticate", challenge))
        await reply(scope, receive, call.send)


def _route_of(scope: Scope) -> str:
    """Where routers are nested, only FastAPI's context has the path with all its prefixes."""
    matched = scope.get("fastapi", {}).get("effective_route_context")
    return getattr(matched, "path", None) or getattr(scope.get("route"), "path", "other")
