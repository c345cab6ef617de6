"""Text Embeddings Inference (TEI). It serves one model, so each route is also under /models/NAME."""

from functools import partial
from itertools import pairwise
from typing import Any

from fastapi import APIRouter, Request, Response
from pydantic import Field, SkipValidation

from sooner.errors import SoonerError
from sooner.formats import dump_json
from sooner.formats.json_slices import dumped_in_slices
from sooner.http.bodies import off_loop_if_large, read_body
from sooner.http.call import backend_of
from sooner.http.dialects import cohere
from sooner.http.dialects.answers import (
    classification_request,
    embedding_request,
    ranked,
    request_for,
    similarity_request,
    text_model_of,
)
from sooner.http.dialects.dialect import Dialect, error_responses, usual_status
from sooner.http.dialects.incoming import Body, Incoming, find_model, prediction_route, route
from sooner.http.responses import Reply, RequestError, WorkLimitError, error_fields, refusal
from sooner.http.routes.direct import DirectRoute
from sooner.http.routes.v2 import VERSION
from sooner.http.submissions import PredictionRequest
from sooner.http.tokenizing import tokenize_in_steps
from sooner.predict.model import Model
from sooner.tasks.events import Event
from sooner.tasks.task import OnTokens
from sooner.text.tokenizer import Token

router = APIRouter(
    tags=["Text Embeddings Inference"],
    route_class=DirectRoute,
    responses=error_responses(error="string", error_type="string"),
)

_TASKS = ("embedding", "reranking", "classification")
_BYTES_PER_TOKEN = 80  # in the answer of /tokenize
_TEXT_TASKS = (*_TASKS, "tagging")
# What TEI calls the faults of a request that are not of validation, by our code; and its other errors, by status.
_REQUEST_FAULTS = {
    "empty_input": (400, "Empty"),
    "bad_json": (400, "Validation"),
    "wrong_task": (424, "Backend"),
}
_ERROR_TYPES = {429: "Overloaded", 500: "Backend", 503: "Unhealthy", 504: "Overloaded"}


class _Inputs(Body):
    inputs: SkipValidation[str | list[Any] | dict[str, Any]]


class EmbedBody(_Inputs):
    normalize: bool = Field(True, description="false: as the model gives them.")
    dimensions: int | None = Field(None, ge=1)


class PredictBody(_Inputs):
    raw_scores: bool = False


class TokenizeBody(_Inputs):
    add_special_tokens: bool = True
    prompt_name: str | None = None


class RerankBody(Body):
    query: str
    texts: SkipValidation[list[str]]
    raw_scores: bool = False
    return_text: bool = False


def _paths(path: str) -> tuple[str, str]:
    return path, "/models/{name:path}" + path


@prediction_route(router, *_paths("/embed"), body=EmbedBody)
def embed(incoming: Incoming) -> PredictionRequest:
    """A list of vectors, even for one text."""
    body = incoming.read(EmbedBody)
    return embedding_request(
        incoming,
        incoming.model("embedding"),
        incoming.texts("inputs", body.inputs),
        lambda vectors, event: dumped_in_slices(vectors),
        dimensions=body.dimensions,
        normalize=body.normalize,
    )


@prediction_route(router, *_paths("/similarity"), body=_Inputs)
def similarity(incoming: Incoming) -> PredictionRequest:
    """The cosine of each of `inputs.sentences` to `inputs.source_sentence`."""
    return similarity_request(incoming, incoming.model("embedding"), incoming.read(_Inputs).inputs)


@prediction_route(router, *_paths("/rerank"), body=RerankBody)
def rerank(incoming: Incoming) -> PredictionRequest:
    """Every text's score, best first. A body with `documents` in place of `texts` gets Cohere's answer."""
    if "documents" in incoming.fields and "texts" not in incoming.fields:
        return cohere.rerank(incoming, version="1")
    body, model = incoming.read(RerankBody), incoming.model("reranking")
    (query,) = incoming.texts("query", body.query)
    texts = incoming.texts("texts", incoming.items("texts", body.texts), may_be_empty=True)

    def to_json(event: Event) -> list[dict[str, Any]]:
        results: list[dict[str, Any]] = []
        for index, score in ranked(event, raw=body.raw_scores):
            results.append({"index": index, "score": score})
            if body.return_text:
                results[-1]["text"] = texts[index]
        return results

    return request_for(model, {"query": query, "documents": texts}, incoming.options(model), to_json)


@prediction_route(router, *_paths("/predict"), body=PredictBody)
def predict(incoming: Incoming) -> PredictionRequest:
    """Every label's score, best first. `["a", "b"]` is one pair; a batch is `[["a"], ["b", "c"]]`."""
    body = incoming.read(PredictBody)
    has_classifier = any(model.task.name == "classification" for model in incoming.call.backend.registry.models)
    takes_reranker = incoming.names_model or not has_classifier
    model = incoming.model("classification", "reranking") if takes_reranker else incoming.model("classification")
    given = incoming.items("inputs", [body.inputs] if isinstance(body.inputs, str) else body.inputs)
    is_batch = isinstance(given[0], list)
    rows = [incoming.texts("inputs", row) for row in (given if is_batch else [given])]
    if any(len(row) > 2 for row in rows):
        raise SoonerError('inputs: a list of strings is one text or one pair; a batch is [["a"], ["b"]]', "bad_shape")
    if model.task.name == "reranking" and any(len(row) == 1 for row in rows):
        raise SoonerError('inputs: a reranker scores pairs; give ["a query", "a document"]', "bad_shape")
    return classification_request(
        incoming,
        model,
        rows,
        lambda scores: scores if is_batch else scores[0],
        function="none" if body.raw_scores else None,
    )


@prediction_route(router, "/", body=_Inputs)
def by_task(incoming: Incoming) -> PredictionRequest:
    """As /embed, /rerank or /predict, by the task of the only model."""
    task = incoming.model(*_TASKS).task.name
    if task == "embedding":
        return similarity(incoming) if isinstance(incoming.fields.get("inputs"), dict) else embed(incoming)
    return rerank(incoming) if task == "reranking" else predict(incoming)


@route(router, *_paths("/tokenize"), body=TokenizeBody)
async def tokenize(request: Request) -> Response:
    """Each text's tokens, with their offsets in bytes."""
    data = await read_body(request)
    incoming = await off_loop_if_large(len(data), Incoming, request, data)
    try:
        return await tokenize_in_steps(request, len(data), partial(_tokenized, incoming))
    except SoonerError as error:
        raise RequestError(error, None) from None


def _tokenized(incoming: Incoming, on_tokens: OnTokens) -> Reply:
    body, tokenizer = incoming.read(TokenizeBody), text_model_of(incoming.model(*_TEXT_TASKS)).tokenizer
    prompt = tokenizer.prompts.get(body.prompt_name or tokenizer.default_prompt_name or "", "")
    room, rows = incoming.call.backend.settings.max_answer_bytes, []
    for text in incoming.texts("inputs", body.inputs):
        tokens = tokenizer.tokenize(
            text, add_special_tokens=body.add_special_tokens, prompt_name=body.prompt_name, on_tokens=on_tokens
        )
        room -= len(tokens) * _BYTES_PER_TOKEN
        if room < 0:
            raise WorkLimitError("the tokens would pass --max-answer-bytes", "send less text at a time")
        rows.append(dump_json(_described(tokens, prompt + text)))
    return Reply(b"[%s]" % b",".join(rows))


def _described(tokens: list[Token], text: str) -> list[dict[str, Any]]:
    places = sorted({0} | {at for token in tokens for at in (token.start, token.end) if at is not None})
    byte_at: dict[int | None, int] = {0: 0}
    for last, at in pairwise(places):
        byte_at[at] = byte_at[last] + len(text[last:at].encode())
    return [
        {
            "id": token.id,
            "text": token.text if token.special else text[token.start : token.end],
            "special": token.special,
            "start": byte_at.get(token.start),
            "stop": byte_at.get(token.end),
        }
        for token in tokens
    ]


@route(router, *_paths("/info"))
async def info(request: Request) -> Response:
    """The model and the limits."""
    backend, model = backend_of(request), find_model(request, _TEXT_TASKS)
    fields = {
        "model_id": backend.registry.find(model.name).hub_id or model.name,
        "served_model_name": model.name,
        "model_dtype": "float32",
        "model_type": _model_type(model),
        "max_concurrent_requests": backend.settings.max_connections,
        "max_input_length": text_model_of(model).tokenizer.max_tokens,
        "max_batch_tokens": backend.settings.max_tokens,
        "max_client_batch_size": backend.settings.max_rows,
        "auto_truncate": model.settings.truncate is not False,
        "tokenization_workers": 1,
        "version": VERSION,
    }
    return Reply(dump_json(fields))


def _model_type(model: Model) -> dict[str, Any]:
    if pooling := text_model_of(model).pooling:
        return {"embedding": {"pooling": "+".join(pooling.modes) or "model"}}
    labels = list(map(str, model.task.labels or ["LABEL_0"]))
    names = {
        "id2label": {str(at): label for at, label in enumerate(labels)},
        "label2id": {label: at for at, label in enumerate(labels)},
    }
    return {"reranker" if model.task.name == "reranking" else "classifier": names}


@router.get("/health", include_in_schema=False)
@router.get("/ping", include_in_schema=False)
async def health(request: Request) -> Response:
    """Other names for /v2/health/ready."""
    if fault := backend_of(request).why_not_ready():
        raise fault
    return Reply(b"{}")


@router.get("/models/{name:path}/health")
async def model_health(request: Request, name: str) -> Response:
    backend_of(request).registry.get(name)
    return Reply(b"{}")


def encode_error(error: SoonerError) -> Reply:
    status = usual_status(error)
    kind = _ERROR_TYPES.get(status, "Validation")
    if status == 400:
        status, kind = _REQUEST_FAULTS.get(error.code, (422, kind))
    return refusal(status, {**error_fields(error), "error_type": kind})


DIALECT = Dialect(router, encode_error)
