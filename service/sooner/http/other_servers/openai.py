"""OpenAI's embeddings."""

import base64
from typing import Any, Literal

import orjson
from fastapi import APIRouter
from pydantic import Field, SkipValidation

from sooner.errors import SoonerError
from sooner.formats import dump_json
from sooner.http.exchange import Reply, RequestId
from sooner.http.other_servers.incoming import MAX_TEXTS, Answer, Body, Incoming, Vectors, prediction_route
from sooner.http.refusals import message_of, refusal, status_on_other_servers
from sooner.http.routing import Dialect, DirectRoute, error_responses
from sooner.tasks.events import Event

router = APIRouter(tags=["OpenAI"], route_class=DirectRoute, responses=error_responses(error="object"))

_CODES = {"unknown_model": "model_not_found", "unauthorized": "invalid_api_key", "queue_full": "rate_limit_exceeded"}


class EmbeddingsBody(Body):
    input: SkipValidation[str | list[str]]
    model: str | None = Field(None, description="Needed only if several embedders are served.")
    encoding_format: Literal["float", "base64"] = "float"
    dimensions: int | None = Field(None, ge=1, description="Cut the vectors to this length.")


@prediction_route(router, "/v1/embeddings", "/embeddings", "/models/{name:path}/v1/embeddings", body=EmbeddingsBody)
def embeddings(incoming: Incoming) -> Answer:
    """A vector of length 1 for each text."""
    body, model = incoming.read(EmbeddingsBody), incoming.model("embedding")

    def to_json(vectors: Vectors, event: Event) -> dict[str, Any]:
        each = enumerate(encoded(vectors, body.encoding_format))
        data = [{"object": "embedding", "index": at, "embedding": vector} for at, vector in each]
        usage = {"prompt_tokens": event.tokens, "total_tokens": event.tokens}
        return {"object": "list", "model": event.model, "data": data, "usage": usage}

    texts = incoming.texts("input", body.input, most=MAX_TEXTS)
    return incoming.vectors(model, texts, to_json, normalize=incoming.fields.get("normalize", True))


def encoded(vectors: Vectors, format: str) -> list[Any]:
    """One at a time, so that other threads run in between."""
    if format == "base64":
        return [base64.b64encode(vector.tobytes()).decode() for vector in vectors]
    return [orjson.Fragment(dump_json(vector)) for vector in vectors]


def encode_error(error: SoonerError, id: RequestId) -> Reply:
    status, field = status_on_other_servers(error), error.message.partition(":")[0]
    details = {
        "message": message_of(error),
        "type": "server_error" if status >= 500 else "rate_limit_error" if status == 429 else "invalid_request_error",
        "param": field if field in EmbeddingsBody.model_fields else None,
        "code": _CODES.get(error.code, error.code),
    }
    reply = refusal(status, {"error": details})
    if error.code == "deadline_exceeded":  # or the client would send it twice more
        reply.raw_headers.append((b"x-should-retry", b"false"))
    return reply


DIALECT = Dialect(router, encode_error)
