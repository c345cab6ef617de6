"""Hugging Face's InferenceClient. It never names its task, so the model's task and the parameters tell it."""

from collections.abc import Callable
from typing import Any, Literal

from fastapi import APIRouter
from pydantic import Field, SkipValidation

from sooner.errors import SoonerError
from sooner.formats.json_slices import dumped_in_slices
from sooner.http.dialects.answers import (
    Function,
    classification_request,
    embedding_request,
    request_for,
    sigmoid,
    similarity_request,
    source_and_sentences,
)
from sooner.http.dialects.dialect import Dialect, usual_status
from sooner.http.dialects.incoming import Body, Incoming, prediction_route
from sooner.http.responses import Reply, error_fields, refusal
from sooner.http.routes.direct import DirectRoute
from sooner.http.submissions import PredictionRequest
from sooner.predict.model import Model
from sooner.tasks.events import Event

router = APIRouter(tags=["Hugging Face"], route_class=DirectRoute)

_ENTITY_FIELDS = ["score", "index", "word", "start", "end"]
_IMAGE_LABELS = 5  # as the pipeline gives


class InferenceBody(Body):
    """All but `inputs` may stand in `parameters`. The body may instead be a JPEG, PNG or WebP image."""

    inputs: SkipValidation[str | list[Any] | dict[str, Any]]
    top_k: int | None = Field(None, ge=1)
    function_to_apply: Function | None = None
    candidate_labels: SkipValidation[list[str] | str | None] = None
    aggregation_strategy: Literal["none", "simple", "first", "max", "average"] = "simple"
    normalize: bool = False
    dimensions: int | None = Field(None, ge=1)


@prediction_route(router, "/models/{name:path}", body=InferenceBody)
def infer(incoming: Incoming) -> PredictionRequest:
    """What transformers' pipeline for the model's task would give."""
    model, body = incoming.model(*_BY_TASK), incoming.read(InferenceBody)
    if isinstance(body.inputs, bytes) and model.task.takes_text:
        raise SoonerError(f"the body is an image, and {model.name!r} takes text; name another model", "wrong_task")
    return _BY_TASK[model.task.name](incoming, model, body)


def _classify(incoming: Incoming, model: Model, body: InferenceBody) -> PredictionRequest:
    if body.candidate_labels is not None:
        return _classify_zero_shot(incoming, model, body)
    rows = incoming.items("inputs", body.inputs if isinstance(body.inputs, list) else [body.inputs])
    if model.task.name == "reranking" and any(isinstance(row, str) for row in rows):
        raise SoonerError('inputs: a reranker scores pairs; give {"text": QUERY, "text_pair": DOCUMENT}', "bad_shape")
    return classification_request(incoming, model, rows, list, function=body.function_to_apply, top_k=body.top_k)


def _classify_zero_shot(incoming: Incoming, model: Model, body: InferenceBody) -> PredictionRequest:
    labels = body.candidate_labels
    if isinstance(labels, str):
        labels = [label.strip() for label in labels.split(",") if label.strip()]
    texts, labels = incoming.texts("inputs", body.inputs), incoming.texts("candidate_labels", labels)
    return classification_request(incoming, model, texts, _one_or_all(body), labels=labels)


def _classify_images(incoming: Incoming, model: Model, body: InferenceBody) -> PredictionRequest:
    images = incoming.items("inputs", body.inputs if isinstance(body.inputs, list) else [body.inputs])
    top_k = body.top_k or _IMAGE_LABELS
    return classification_request(
        incoming, model, images, _one_or_all(body), function=body.function_to_apply, top_k=top_k
    )


def _tag(incoming: Incoming, model: Model, body: InferenceBody) -> PredictionRequest:
    label_key = "entity" if body.aggregation_strategy == "none" else "entity_group"

    def described(entity: dict[str, Any]) -> dict[str, Any]:
        same = {name: entity[name] for name in _ENTITY_FIELDS if name in entity}
        return {label_key: entity["label"], **same}

    def to_json(event: Event) -> Any:
        return _one_or_all(body)([list(map(described, row)) for row in event.entities or ()])

    options = incoming.options(model, aggregation=body.aggregation_strategy)
    return request_for(model, incoming.texts("inputs", body.inputs), options, to_json)


def _embed(incoming: Incoming, model: Model, body: InferenceBody) -> PredictionRequest:
    if isinstance(body.inputs, dict):
        return similarity_request(incoming, model, body.inputs)
    return embedding_request(
        incoming,
        model,
        incoming.texts("inputs", body.inputs),
        lambda vectors, event: dumped_in_slices(_one_or_all(body)(vectors)),
        dimensions=body.dimensions,
        normalize=body.normalize,
    )


def _score(incoming: Incoming, model: Model, body: InferenceBody) -> PredictionRequest:
    """`sentence_similarity` gives each document's relevance; pairs are classified."""
    if not isinstance(body.inputs, dict) or "source_sentence" not in body.inputs:
        return _classify(incoming, model, body)
    query, documents = source_and_sentences(incoming, body.inputs)

    def to_json(event: Event) -> Any:
        assert event.scores is not None
        return sigmoid(event.scores)

    return request_for(model, {"query": query, "documents": documents}, incoming.options(model), to_json)


def _one_or_all(body: InferenceBody) -> Callable[[Any], Any]:
    """One input gets its own result, and a list of inputs a list of results."""
    return (lambda rows: rows) if isinstance(body.inputs, list) else (lambda rows: rows[0])


_BY_TASK = {
    "classification": _classify,
    "tagging": _tag,
    "embedding": _embed,
    "reranking": _score,
    "image-classification": _classify_images,
}


def encode_error(error: SoonerError) -> Reply:
    return refusal(usual_status(error), error_fields(error))


DIALECT = Dialect(router, encode_error)
