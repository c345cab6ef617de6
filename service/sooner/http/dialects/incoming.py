"""Reading a request on another server's route, where callers send nulls and fields that are not ours."""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, ConfigDict

from sooner.errors import SoonerError
from sooner.formats.guessing import guess_format
from sooner.formats.json_slices import Items, parse_in_slices
from sooner.formats.selection import shown
from sooner.http.call import call_of
from sooner.http.codecs.envelope import query_fields
from sooner.http.codecs.requests import MAX_KEYS, stop_options
from sooner.http.responses import RequestError
from sooner.http.schemas.common import json_body
from sooner.http.submissions import PredictionRequest, answer
from sooner.predict.model import Model
from sooner.predict.policy import options_of
from sooner.stopping.options import StopOptions, validated

_Body = TypeVar("_Body", bound="Body")
Endpoint = Callable[[Request], Awaitable[Response]]
Decode = Callable[["Incoming"], PredictionRequest]

# These callers read the scores themselves, and not only the decision.
PROBABILITY_TOLERANCE = 0.02
_OUR_OPTIONS = StopOptions.model_fields.keys() - {"outputs"}  # the protocol says what is sent
_TOKEN_IDS = (
    "token ids are refused, since they may be another tokenizer's; send the texts. "
    "In LangChain, give OpenAIEmbeddings check_embedding_ctx_length=False"
)


class Body(BaseModel):
    """Sooner's stop options may stand beside these fields, or in the query string."""

    model_config = ConfigDict(strict=True)


class Incoming:
    """`fields` are those of the query string, the body and the body's `parameters`, without the nulls."""

    def __init__(self, request: Request, body: bytes) -> None:
        self.call = call_of(request)
        self._request = request
        self.fields = dict(query_fields(request.scope["query_string"]))
        if body and guess_format(body[:64], "json") == "image":
            self.fields["inputs"] = body
            return
        settings = self.call.backend.settings
        try:
            document = parse_in_slices(body, max_depth=settings.max_depth, check_length=self._check_length)
        except SoonerError as error:
            # Long lists of numbers that differ in length are refused before their length is checked.
            raise SoonerError(_TOKEN_IDS, "bad_value") if error.code == "bad_shape" else error from None
        if not isinstance(document, dict):
            raise SoonerError("expected a JSON object; /docs lists its fields", "bad_option")
        for given in (document, document.get("parameters")):
            if isinstance(given, dict):
                self.fields |= {name: value for name, value in given.items() if value is not None}

    def read(self, schema: type[_Body]) -> _Body:
        return validated(schema, self.fields)

    @property
    def names_model(self) -> bool:
        return "name" in self._request.path_params or "model" in self.fields

    def model(self, *tasks: str) -> Model:
        return find_model(self._request, tasks, self.fields.get("model"))

    def options(self, model: Model, **set_by_protocol: Any) -> StopOptions:
        """Sooner's own options among the fields. The model's settings come before the default tolerance."""
        fields = {name: self.fields[name] for name in _OUR_OPTIONS if name in self.fields}
        fields |= {name: value for name, value in set_by_protocol.items() if value is not None}
        if "probability_tolerance" in options_of(model.task) and model.settings.probability_tolerance is None:
            fields.setdefault("probability_tolerance", PROBABILITY_TOLERANCE)
        if model.task.takes_text and str(self.fields.get("truncation_direction")).lower() == "left":
            remedy = "leave it out, and cut long texts before sending them"
            raise SoonerError(f"truncation_direction: texts are cut as their tokenizer says; {remedy}", "bad_option")
        return stop_options(fields)

    def items(self, name: str, given: Any, *, most: int | None = None) -> list[Any]:
        """A list that is neither empty nor too long. `most` is the protocol's own limit."""
        first = given[0] if isinstance(given, list) and given else None
        leaf = first[0] if isinstance(first, list) and first else first
        if isinstance(leaf, int):
            raise SoonerError(f"{name}: {_TOKEN_IDS}", "bad_value")
        if not isinstance(given, list):
            raise SoonerError(f"{name}: expected a list of texts, not {shown(given)}", "bad_value")
        if not given:
            raise SoonerError(f"{name}: the list is empty; give at least one text", "empty_input")
        max_rows = self.call.backend.settings.max_rows
        if len(given) > min(max_rows, most or max_rows):
            raise _too_many(name, min(max_rows, most or max_rows))
        return given

    def texts(self, name: str, given: Any, *, most: int | None = None, may_be_empty: bool = False) -> list[str]:
        """A text, or a list of them."""
        texts = self.items(name, [given] if isinstance(given, str) else given, most=most)
        for index, text in enumerate(texts):
            if not isinstance(text, str):
                raise SoonerError(f"{name}: item {index} is {shown(text)}; expected a string", "bad_value")
            if not text and not may_be_empty:
                raise SoonerError(f"{name}: text {index} is empty; leave empty texts out", "empty_input")
        return texts

    def _check_length(self, items: Items, length: int) -> None:
        max_rows = self.call.backend.settings.max_rows
        if items in ("numbers", "rows"):
            raise SoonerError(_TOKEN_IDS, "bad_value")
        if items == "other" and length > max_rows:
            raise _too_many("a list", max_rows)
        if items == "keys" and length > MAX_KEYS:
            raise SoonerError(f"an object has {length:,} keys or more; /docs lists the fields", "bad_option")


def find_model(request: Request, tasks: Sequence[str], name_in_body: object = None) -> Model:
    """The one that the path names, or else the body, or else the only one that has one of `tasks`."""
    registry, name = call_of(request).backend.registry, request.path_params.get("name") or name_in_body
    if not name:
        try:
            return registry.only(*tasks)
        except SoonerError as error:
            how = ". Give it as `model`, or on text-embeddings-inference's routes put /models/NAME before the path"
            raise SoonerError(error.message + how * (error.code == "bad_option"), error.code) from None
    model = registry.get(str(name))
    if model.task.name not in tasks:
        fault = f"this route needs a model for {' or '.join(tasks)}, and the task of {model.name!r} is"
        raise SoonerError(f"{fault} {model.task.name}; /v1/models lists the models", "wrong_task")
    return model


def _too_many(name: str, limit: int) -> SoonerError:
    error = SoonerError(f"{name}: there are too many texts; send at most {limit:,} at a time", "too_large")
    return RequestError(error, None)


def route(router: APIRouter, *paths: str, body: type[Body] | None = None) -> Callable[[Endpoint], Endpoint]:
    """A POST if it has a `body`, or else a GET. A path may hold `{name:path}`: a model's name, or its ORG/NAME."""

    def add(endpoint: Endpoint) -> Endpoint:
        # FastAPI documents a path's parameters from the endpoint's own.
        async def named(request: Request, name: str) -> Response:
            return await endpoint(request)

        for path in paths:
            router.add_api_route(
                path,
                named if "{name" in path else endpoint,
                methods=["POST" if body else "GET"],
                name=endpoint.__name__,
                description=endpoint.__doc__,
                openapi_extra=json_body(body) if body else None,
            )
        return endpoint

    return add


def prediction_route(router: APIRouter, *paths: str, body: type[Body]) -> Callable[[Decode], Decode]:
    """Makes a route of a function that decodes a request."""

    def add(decode: Decode) -> Decode:
        def decode_body(request: Request, data: bytes) -> PredictionRequest:
            return decode(Incoming(request, data))

        async def endpoint(request: Request) -> Response:
            return await answer(request, partial(decode_body, request))

        endpoint.__name__, endpoint.__doc__ = decode.__name__, decode.__doc__
        route(router, *paths, body=body)(endpoint)
        return decode

    return add
