"""A route class for the routes whose own work takes well under a millisecond."""

from collections.abc import Callable, Coroutine
from typing import Any

from fastapi import Request, Response
from fastapi.routing import APIRoute


class DirectRoute(APIRoute):
    """Calls `async def endpoint(request, **path_parameters) -> Response` without FastAPI's dependency injection."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        async def handler(request: Request) -> Response:
            response: Response = await self.endpoint(request, **request.path_params)
            return response

        return handler
