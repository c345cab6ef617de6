"""Routing for the endpoints whose own work takes well under a millisecond.

FastAPI's layers and dependency injection would add half again to the event loop's time for a small prediction, so it
only documents these endpoints, and `DirectRouter` calls them.
"""

from collections.abc import Iterable

from fastapi import APIRouter, Request
from fastapi.routing import APIRoute
from starlette.types import ASGIApp, Receive, Scope, Send


class DirectRoute(APIRoute):
    """Its endpoint is `async def endpoint(request, **path_parameters) -> Response`."""


class DirectRouter:
    """Every other request goes on to `rest`."""

    def __init__(self, routers: Iterable[APIRouter], rest: ASGIApp) -> None:
        self._routes = [route for router in routers for route in router.routes if isinstance(route, DirectRoute)]
        self._rest = rest

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        method, path = scope.get("method"), scope["path"].removeprefix(scope["root_path"])
        for route in self._routes:
            if method in (route.methods or ()) and (found := route.path_regex.match(path)):
                scope["route"], scope["path_params"] = route, found.groupdict()
                response = await route.endpoint(Request(scope, receive), **scope["path_params"])
                await response(scope, receive, send)
                return
        await self._rest(scope, receive, send)
