"""What other servers' protocols share: vectors, relevance and label scores, and how sure an answer is."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.formats import dump_json
from sooner.http.dialects.incoming import Incoming
from sooner.http.responses import Reply
from sooner.http.submissions import PredictionRequest
from sooner.predict.model import Model
from sooner.predict.prediction import Prediction
from sooner.stopping.options import StopOptions
from sooner.tasks.events import Event
from sooner.tasks.texts import TextTask
from sooner.text.loading import TextModel
from sooner.text.pooling import EMBEDDING

Vectors = NDArray[np.float32]  # (texts, width)
Function = Literal["sigmoid", "softmax", "none"]
LabelScores = list[dict[str, Any]]

_PRECISION_FIELDS = ("resolution", "resolutions", "exact", "reason", "error_bar", "probability_error", "cosine")


def request_for(model: Model, inputs: Any, options: StopOptions, to_json: Callable[[Event], Any]) -> PredictionRequest:
    """The answer is `to_json` of the last event. Its headers tell its precision, and so does an object's `sooner`."""

    def encode(event: Event) -> Reply:
        precision, value = precision_of(event), to_json(event)
        reply = Reply(dump_json(value | {"sooner": precision} if isinstance(value, dict) else value))
        for name, item in precision.items():
            reply.raw_headers.append((f"x-sooner-{name.replace('_', '-')}".encode(), dump_json(item).strip(b'"')))
        return reply

    return PredictionRequest(model, inputs, options, encode)


def precision_of(event: Event) -> dict[str, Any]:
    """The event's fields that say how sure it is, and how much of the texts it has read."""
    fields = {name: getattr(event, name) for name in (*_PRECISION_FIELDS, "tokens")}
    if event.error_bar is None and event.exact:
        fields["error_bar"] = 0.0
    if event.truncated is not None:
        fields["truncated"] = int(event.truncated.sum())
    return {name: value for name, value in fields.items() if value is not None}


def text_model_of(model: Model) -> TextModel:
    if not model.task.takes_text:
        raise SoonerError(f"{model.name!r} takes no text; /v1/models/{model.name} describes it", "wrong_task")
    return cast(TextTask, model.task).text


def embedding_request(
    incoming: Incoming,
    model: Model,
    texts: list[str],
    to_json: Callable[[Vectors, Event], Any],
    *,
    dimensions: int | None = None,
    normalize: bool = False,
    prompt_name: str | None = None,
) -> PredictionRequest:
    """Vectors are cut to `dimensions` first, and normalised after that."""
    width = next(spec.shape[-1] for spec in model.policy.program.signature.outputs if spec.name == EMBEDDING)
    if dimensions and width and dimensions > width:
        fault = f"dimensions: the vectors of {model.name!r} have {width}, not {dimensions}"
        raise SoonerError(f"{fault}; give at most {width}, or leave it out", "bad_option")

    def with_vectors(event: Event) -> Any:
        vectors = np.ascontiguousarray(event.outputs[EMBEDDING][:, :dimensions], np.float32)
        if normalize:
            vectors = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), np.float32(1e-12))
        return to_json(vectors, event)

    options = model.embedding_options(incoming.options(model, prompt_name=prompt_name))
    return request_for(model, texts, options, with_vectors)


def similarity_request(incoming: Incoming, model: Model, inputs: Any) -> PredictionRequest:
    """The cosine of each of `sentences` to `source_sentence`."""
    source, sentences = source_and_sentences(incoming, inputs)
    return embedding_request(
        incoming, model, [source, *sentences], lambda vectors, event: vectors[1:] @ vectors[0], normalize=True
    )


def source_and_sentences(incoming: Incoming, inputs: Any) -> tuple[str, list[str]]:
    if not isinstance(inputs, dict) or not isinstance(inputs.get("source_sentence"), str):
        raise SoonerError('inputs: expected {"source_sentence": TEXT, "sentences": [TEXT, ...]}', "bad_shape")
    (source,) = incoming.texts("source_sentence", inputs["source_sentence"])
    return source, incoming.texts("sentences", inputs.get("sentences"))


def ranked(event: Event, *, raw: bool = False) -> list[tuple[int, float]]:
    """Each ranked document's index and its score, which is between 0 and 1 unless it is `raw`."""
    assert event.ranking is not None
    assert event.scores is not None
    scores = event.scores[event.ranking]
    return list(zip(event.ranking.tolist(), (scores if raw else sigmoid(scores)).tolist(), strict=True))


def sigmoid(logits: NDArray[Any]) -> NDArray[np.float64]:
    """In float64, where high scores do not all round to 1."""
    return np.asarray(np.exp(-np.logaddexp(0, -logits.astype(np.float64))))


def classification_request(
    incoming: Incoming,
    model: Model,
    inputs: Any,
    to_json: Callable[[list[LabelScores]], Any],
    *,
    function: Function | None = None,
    top_k: int | None = None,
    **options: Any,
) -> PredictionRequest:
    """Each row's labels with their scores, best first. Without `function`, those are the model's probabilities."""
    if function == model.task.decision.probability_link:
        function = None
    # No error bar is stated in the units of another function, or for the scores of a model that decides nothing.
    if function is not None or model.task.decision.probability_link is None:
        options["early_stop"] = incoming.fields.get("early_stop", False)

    def with_labels(event: Event) -> Any:
        scores = event.probabilities if function is None else None
        if scores is None:
            scores = _applied(function or "sigmoid", event.outputs[model.signature.head.outputs[0]])
        labels = event.labels or model.task.labels or [f"LABEL_{at}" for at in range(scores.shape[1])]
        return to_json([_best_first(labels, row, top_k) for row in scores])

    asked = request_for(model, inputs, incoming.options(model, **options), with_labels)
    return asked if top_k else asked._replace(answer_size=_size_with_labels)


def _size_with_labels(prediction: Prediction) -> int:
    """A score's four bytes become an object of about fifty."""
    return 12 * prediction.answer_bytes


def _applied(function: Function, logits: NDArray[Any]) -> NDArray[Any]:
    logits = logits.reshape(len(logits), -1)
    if function == "softmax":
        return np.asarray(np.exp(logits - np.logaddexp.reduce(logits, axis=1, keepdims=True)))
    return sigmoid(logits) if function == "sigmoid" else logits


def _best_first(labels: Sequence[int | str], scores: NDArray[Any], top_k: int | None) -> LabelScores:
    order = np.argsort(-scores, kind="stable")[:top_k].tolist()
    return [{"label": str(labels[at]), "score": float(scores[at])} for at in order]
