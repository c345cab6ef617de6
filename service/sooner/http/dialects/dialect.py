"""What a wire protocol is made of."""

from collections.abc import Callable
from typing import Any, NamedTuple

from fastapi import APIRouter

from sooner.errors import SoonerError
from sooner.http.responses import Reply, RequestError, status_of
from sooner.http.schemas.common import ERRORS


class Dialect(NamedTuple):
    """A route decodes its body into a `PredictionRequest`, which also says how to encode the answer.

    Every error on one of the router's paths goes through `encode_error`, even one from before the route is reached.
    """

    router: APIRouter
    encode_error: Callable[[SoonerError], Reply]

    def has_path(self, path: str) -> bool:
        routes: list[Any] = self.router.routes
        return any(route.path_regex.match(path) for route in routes)


def usual_status(error: SoonerError) -> int:
    """Other servers keep 413 for the size of a body. Too many texts, or too long ones, are a bad request there."""
    is_about_texts = isinstance(error, RequestError) and not error.is_work_limit
    return 400 if error.code == "too_large" and is_about_texts else status_of(error.code)


def error_responses(**json_types: str) -> dict[int | str, dict[str, Any]]:
    """For the OpenAPI document: errors that have these fields."""
    properties = {name: {"type": json_type} for name, json_type in json_types.items()}
    content = {"application/json": {"schema": {"type": "object", "properties": properties}}}
    return {status: {"description": each["description"], "content": content} for status, each in ERRORS.items()}
