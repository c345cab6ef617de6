"""Text Embeddings Inference (TEI). It serves one model, so each route is also under /models/NAME."""

from contextlib import closing
from functools import partial
from itertools import pairwise
from typing import Any

import orjson
from fastapi import APIRouter, Response
from numpy.typing import NDArray
from pydantic import Field, SkipValidation

from sooner.errors import SoonerError
from sooner.formats import dump_json
from sooner.formats.json_slices import dumped_in_slices
from sooner.http.exchange import CurrentCall, Exchange, LimitError, Reply, RequestId
from sooner.http.open_inference.metadata import VERSION, ready
from sooner.http.other_servers import cohere
from sooner.http.other_servers.incoming import (
    MAX_TEXTS,
    Answer,
    Body,
    Incoming,
    find_model,
    prediction_route,
    ranked,
    text_model_of,
)
from sooner.http.refusals import message_of, refusal, status_on_other_servers
from sooner.http.routing import Dialect, DirectRoute, error_responses, json_body, route
from sooner.predict.model import Model
from sooner.tasks.events import Event
from sooner.tasks.task import ScoreFunction
from sooner.text.tokenizer import Token

router = APIRouter(
    tags=["Text Embeddings Inference"],
    route_class=DirectRoute,
    responses=error_responses(error="string", error_type="string"),
)

_LABELLING_TASKS = ("classification", "scoring")
_TASKS = ("embedding", "sparse-embedding", "reranking", *_LABELLING_TASKS)
TEXT_TASKS = (*_TASKS, "tagging")
_BYTES_PER_TOKEN = 80  # in the answer of /tokenize
# What TEI calls the faults of a request that are not of validation, by our code; and its other errors, by status.
_REQUEST_FAULTS = {
    "empty_input": (400, "Empty"),
    "bad_json": (400, "Validation"),
    "bad_file": (400, "Validation"),
    "wrong_task": (424, "Backend"),
}
_ERROR_TYPES = {429: "Overloaded", 500: "Backend", 503: "Unhealthy", 504: "Overloaded"}


class _Inputs(Body):
    inputs: SkipValidation[str | list[Any] | dict[str, Any]]


class EmbedBody(_Inputs):
    normalize: bool = Field(True, description="false: as pooled, without the model's Normalize module.")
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
def embed(incoming: Incoming) -> Answer:
    """A list of vectors, even for one text."""
    body, model = incoming.read(EmbedBody), incoming.model("embedding")
    texts = incoming.texts("inputs", body.inputs)
    return incoming.vectors(model, texts, lambda vectors, event: dumped_in_slices(vectors), normalize=body.normalize)


@prediction_route(router, *_paths("/embed_sparse"), body=_Inputs)
def embed_sparse(incoming: Incoming) -> Answer:
    """For each text, the tokens of the vocabulary that have a weight."""
    texts, model = incoming.texts("inputs", incoming.read(_Inputs).inputs), incoming.model("sparse-embedding")

    def weights(indices: NDArray[Any], values: NDArray[Any]) -> Any:
        row = [{"index": index, "value": value} for index, value in zip(indices.tolist(), values, strict=True)]
        return orjson.Fragment(dump_json(row))  # one at a time, so that other threads run in between

    def to_json(event: Event) -> Any:
        assert event.indices is not None
        assert event.values is not None
        return list(map(weights, event.indices, event.values))

    return incoming.answer(model, texts, to_json)


@prediction_route(router, *_paths("/similarity"), body=_Inputs)
def similarity(incoming: Incoming) -> Answer:
    """The cosine of each of `inputs.sentences` to `inputs.source_sentence`."""
    return incoming.similarities(incoming.model("embedding"), incoming.read(_Inputs).inputs)


@prediction_route(router, *_paths("/rerank"), body=RerankBody)
def rerank(incoming: Incoming) -> Answer:
    """Every text's score, best first. A body with `documents` in place of `texts` gets Cohere's answer."""
    if "documents" in incoming.fields and "texts" not in incoming.fields:
        return cohere.rerank(incoming)
    body, model = incoming.read(RerankBody), incoming.model("reranking")
    (query,) = incoming.texts("query", body.query)
    texts = incoming.texts("texts", incoming.items("texts", body.texts), may_be_empty=True)

    def to_json(event: Event) -> list[dict[str, Any]]:
        results: list[dict[str, Any]] = []
        for index, score in ranked(event, "none" if body.raw_scores else "sigmoid"):
            results.append({"index": index, "score": score})
            if body.return_text:
                results[-1]["text"] = texts[index]
        return results

    return incoming.answer(model, {"query": query, "documents": texts}, to_json)


@prediction_route(router, *_paths("/predict"), body=PredictBody)
def predict(incoming: Incoming) -> Answer:
    """Every label's score, best first. `["a", "b"]` is one pair; a batch is `[["a"], ["b", "c"]]`."""
    body, model = incoming.read(PredictBody), incoming.model(*_LABELLING_TASKS)
    text_model_of(model)
    given = incoming.items("inputs", [body.inputs] if isinstance(body.inputs, str) else body.inputs)
    is_batch = isinstance(given[0], list)
    rows = [incoming.texts("inputs", row) for row in (given if is_batch else [given])]
    if any(len(row) > 2 for row in rows):
        raise SoonerError('inputs: a list of strings is one text or one pair; a batch is [["a"], ["b"]]', "bad_shape")
    function = "none" if body.raw_scores else _usual_function(model)
    return incoming.label_scores(model, rows, lambda scores: scores if is_batch else scores[0], function)


def _usual_function(model: Model) -> ScoreFunction:
    """TEI applies one even to a regression's values."""
    if model.task.score_function != "none":
        return model.task.score_function
    return "softmax" if len(model.task.labels or ()) > 1 else "sigmoid"


@prediction_route(router, "/", body=_Inputs)
def by_task(incoming: Incoming) -> Answer:
    """As /embed, /embed_sparse, /rerank or /predict, by what the only model offers."""
    task = incoming.model(*_TASKS).task
    if task.vector_output:
        return similarity(incoming) if isinstance(incoming.fields.get("inputs"), dict) else embed(incoming)
    if task.gives_sparse:
        return embed_sparse(incoming)
    return rerank(incoming) if task.ranks and "inputs" not in incoming.fields else predict(incoming)


@route(router, *_paths("/tokenize"), openapi_extra=json_body(TokenizeBody))
async def tokenize(call: CurrentCall) -> Response:
    """Each text's tokens, with their offsets in bytes."""
    with closing(Exchange(call)) as exchange:
        incoming = await exchange.decode(await exchange.call.read_body(), Incoming)
        return await exchange.prepare(partial(_tokenized, incoming))


def _tokenized(incoming: Incoming, exchange: Exchange) -> Reply:
    body, tokenizer = incoming.read(TokenizeBody), text_model_of(incoming.model(*TEXT_TASKS)).tokenizer
    prompt = tokenizer.prompts.get(body.prompt_name or tokenizer.default_prompt_name or "", "")
    room, rows = exchange.settings.max_answer_bytes, []
    for text in incoming.texts("inputs", body.inputs):
        tokens = tokenizer.tokenize(
            text,
            add_special_tokens=body.add_special_tokens,
            prompt_name=body.prompt_name,
            on_tokens=exchange.count_tokens,
        )
        room -= len(tokens) * _BYTES_PER_TOKEN
        if room < 0:
            raise LimitError("the tokens would pass --max-answer-bytes", "send less text at a time")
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
async def info(call: CurrentCall) -> Response:
    """The model and the limits."""
    backend, model = call.backend, find_model(call, TEXT_TASKS)
    fields = {
        "model_id": backend.registry.find(model.name).hub_id or model.name,
        "model_sha": model.fingerprint,
        "served_model_name": model.name,
        "model_dtype": "float32",
        "model_type": _model_type(model),
        "max_concurrent_requests": backend.settings.max_connections,
        "max_input_length": text_model_of(model).tokenizer.max_tokens,
        "max_batch_tokens": backend.settings.max_tokens,
        "max_client_batch_size": min(backend.settings.max_rows, MAX_TEXTS),
        "auto_truncate": model.settings.truncate is not False,
        "tokenization_workers": 1,
        "version": VERSION,
    }
    return Reply(dump_json(fields))


def _model_type(model: Model) -> dict[str, Any]:
    if model.task.gives_sparse:
        return {"embedding": {"pooling": "splade"}}
    if model.task.vector_output and (pooling := text_model_of(model).pooling):
        return {"embedding": {"pooling": "+".join(pooling.modes) or "model"}}
    labels = list(map(str, model.task.labels or ["LABEL_0"]))
    names = {
        "id2label": {str(at): label for at, label in enumerate(labels)},
        "label2id": {label: at for at, label in enumerate(labels)},
    }
    return {"reranker" if model.task.ranks else "classifier": names}


route(router, "/health", "/ping", include_in_schema=False)(ready)


@router.get("/models/{name:path}/health")
async def model_health(call: CurrentCall, name: str) -> Response:
    call.backend.registry.get(name)
    return Reply(b"{}")


def encode_error(error: SoonerError, id: RequestId) -> Reply:
    status = status_on_other_servers(error)
    kind = _ERROR_TYPES.get(status, "Validation")
    if status == 400:
        status, kind = _REQUEST_FAULTS.get(error.code, (422, kind))
    return refusal(status, {"error": message_of(error), "code": error.code, "error_type": kind})


DIALECT = Dialect(router, encode_error)
