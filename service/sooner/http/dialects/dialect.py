"""What a wire protocol is made of."""

from collections.abc import Callable
from typing import Any, NamedTuple

from fastapi import APIRouter

from sooner.errors import SoonerError
from sooner.http.responses import Reply


class Dialect(NamedTuple):
    """A route decodes its body into a `PredictionRequest`, which also says how to encode the answer.

    Every error on one of the router's paths goes through `encode_error`, even one from before the route is reached.
    """

    router: APIRouter
    encode_error: Callable[[SoonerError], Reply]

    def has_path(self, path: str) -> bool:
        routes: list[Any] = self.router.routes
        return any(route.path_regex.match(path) for route in routes)
