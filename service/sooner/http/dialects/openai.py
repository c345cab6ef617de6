"""OpenAI's embeddings."""

import base64
from typing import Any, Literal

import orjson
from fastapi import APIRouter
from pydantic import Field, SkipValidation

from sooner.errors import SoonerError
from sooner.formats import dump_json
from sooner.http.dialects.answers import Vectors, embedding_request, text_model_of
from sooner.http.dialects.dialect import Dialect, error_responses, usual_status
from sooner.http.dialects.incoming import Body, Incoming, prediction_route
from sooner.http.responses import Reply, error_fields, refusal
from sooner.http.routes.direct import DirectRoute
from sooner.http.submissions import PredictionRequest
from sooner.predict.model import Model
from sooner.tasks.events import Event

router = APIRouter(tags=["OpenAI"], route_class=DirectRoute, responses=error_responses(error="object"))

_MAX_INPUTS = 2048
_CODES = {"unknown_model": "model_not_found", "unauthorized": "invalid_api_key", "queue_full": "rate_limit_exceeded"}
# The names that models give their prompts, by what Jina's `task` and NVIDIA's `input_type` call a text.
_PROMPT_NAMES = {"query": ["query"], "passage": ["document", "passage", "corpus"]}


class EmbeddingsBody(Body):
    input: SkipValidation[str | list[str]]
    model: str | None = Field(None, description="Needed only if several embedders are served.")
    encoding_format: Literal["float", "base64"] = "float"
    dimensions: int | None = Field(None, ge=1, description="Cut the vectors to this length, and normalise them.")


@prediction_route(router, "/v1/embeddings", "/embeddings", "/models/{name:path}/v1/embeddings", body=EmbeddingsBody)
def embeddings(incoming: Incoming) -> PredictionRequest:
    """A vector for each text."""
    body = incoming.read(EmbeddingsBody)
    model = incoming.model("embedding")

    def encoded(vector: Vectors) -> Any:
        if body.encoding_format == "base64":
            return base64.b64encode(vector.tobytes()).decode()
        return orjson.Fragment(dump_json(vector))  # one at a time, so that other threads run in between

    def to_json(vectors: Vectors, event: Event) -> dict[str, Any]:
        data = [{"object": "embedding", "index": at, "embedding": encoded(each)} for at, each in enumerate(vectors)]
        usage = {"prompt_tokens": event.tokens, "total_tokens": event.tokens}
        return {"object": "list", "model": event.model, "data": data, "usage": usage}

    return embedding_request(
        incoming,
        model,
        incoming.texts("input", body.input, most=_MAX_INPUTS),
        to_json,
        dimensions=body.dimensions,
        normalize=body.dimensions is not None,
        prompt_name=_prompt_name(incoming, model),
    )


def _prompt_name(incoming: Incoming, model: Model) -> str | None:
    if "prompt_name" in incoming.fields:
        return None
    kind = str(incoming.fields.get("input_type") or incoming.fields.get("task")).removeprefix("retrieval.")
    prompts = text_model_of(model).tokenizer.prompts
    return next((name for name in _PROMPT_NAMES.get(kind, ()) if prompts.get(name)), None)


def encode_error(error: SoonerError) -> Reply:
    status, field = usual_status(error), error.message.partition(":")[0]
    details = {
        "message": error_fields(error)["error"],
        "type": "server_error" if status >= 500 else "rate_limit_error" if status == 429 else "invalid_request_error",
        "param": field if field in EmbeddingsBody.model_fields else None,
        "code": _CODES.get(error.code, error.code),
    }
    reply = refusal(status, {"error": details})
    if error.code == "deadline_exceeded":  # or the client would send it twice more
        reply.raw_headers.append((b"x-should-retry", b"false"))
    return reply


DIALECT = Dialect(router, encode_error)
