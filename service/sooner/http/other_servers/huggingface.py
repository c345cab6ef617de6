"""Hugging Face's InferenceClient. It never names its task, so what the model offers and the parameters tell it."""

from collections.abc import Callable
from typing import Any

from fastapi import APIRouter
from pydantic import Field, SkipValidation

from sooner.errors import SoonerError
from sooner.formats.json_slices import dumped_in_slices
from sooner.http.exchange import Reply, RequestId
from sooner.http.other_servers import tei
from sooner.http.other_servers.incoming import Answer, Body, Incoming, applied, prediction_route
from sooner.http.refusals import message_of, refusal, status_on_other_servers
from sooner.http.routing import Dialect, DirectRoute
from sooner.predict.model import Model
from sooner.stopping.options import Aggregation
from sooner.tasks.events import Event
from sooner.tasks.task import ScoreFunction

router = APIRouter(tags=["Hugging Face"], route_class=DirectRoute)

_ENTITY_FIELDS = ["score", "index", "word", "start", "end"]
_IMAGE_LABELS = 5  # as the pipeline gives


class InferenceBody(Body):
    """All but `inputs` may stand in `parameters`. The body may instead be a JPEG, PNG or WebP image."""

    inputs: SkipValidation[str | list[Any] | dict[str, Any]]
    top_k: int | None = Field(None, ge=1)
    function_to_apply: ScoreFunction | None = None
    candidate_labels: SkipValidation[list[str] | str | None] = None
    aggregation_strategy: Aggregation = "simple"
    normalize: bool | None = None
    dimensions: int | None = Field(None, ge=1)


@prediction_route(router, "/models/{name:path}", body=InferenceBody)
def infer(incoming: Incoming) -> Answer:
    """What transformers' pipeline for the model's task would give."""
    model, body = incoming.model(*tei.TEXT_TASKS, "image-classification"), incoming.read(InferenceBody)
    task, inputs = model.task, body.inputs
    # One input gets its own result, and a list of inputs a list of results.
    one_or_all: Callable[[Any], Any] = (lambda rows: rows) if isinstance(inputs, list) else (lambda rows: rows[0])
    if isinstance(inputs, bytes) and task.takes_text:
        raise SoonerError(f"the body is an image, and {model.name!r} takes text; name another model", "wrong_task")
    if task.gives_sparse:
        return tei.embed_sparse(incoming)
    if task.vector_output and isinstance(inputs, dict):
        return incoming.similarities(model, inputs)
    if task.vector_output:
        texts = incoming.texts("inputs", inputs)
        return incoming.vectors(model, texts, lambda vectors, event: dumped_in_slices(one_or_all(vectors)))
    if task.decides_each_token:
        return _tag(incoming, model, body, one_or_all)
    if task.ranks and isinstance(inputs, dict) and "source_sentence" in inputs:
        query, documents = incoming.source_and_sentences(inputs)
        return incoming.answer(model, {"query": query, "documents": documents}, _relevance)
    if (labels := body.candidate_labels) is not None and task.takes_text:
        labels = labels if isinstance(labels, str) else incoming.texts("candidate_labels", labels)
        return incoming.label_scores(model, incoming.texts("inputs", inputs), one_or_all, None, labels=labels)
    rows = incoming.items("inputs", inputs if isinstance(inputs, list) else [inputs])
    function = body.function_to_apply or task.score_function
    if task.takes_images:
        return incoming.label_scores(model, rows, one_or_all, function, body.top_k or _IMAGE_LABELS)
    return incoming.label_scores(model, rows, list, function, body.top_k)


def _tag(incoming: Incoming, model: Model, body: InferenceBody, shaped: Callable[[Any], Any]) -> Answer:
    label_key = "entity" if body.aggregation_strategy == "none" else "entity_group"

    def described(entity: dict[str, Any]) -> dict[str, Any]:
        return {label_key: entity["label"], **{name: entity[name] for name in _ENTITY_FIELDS if name in entity}}

    def to_json(event: Event) -> Any:
        return shaped([list(map(described, row)) for row in event.entities or ()])

    return incoming.answer(model, incoming.texts("inputs", body.inputs), to_json, aggregation=body.aggregation_strategy)


def _relevance(event: Event) -> Any:
    assert event.scores is not None
    return applied("sigmoid", event.scores)


def encode_error(error: SoonerError, id: RequestId) -> Reply:
    return refusal(status_on_other_servers(error), {"error": message_of(error), "code": error.code})


DIALECT = Dialect(router, encode_error)
