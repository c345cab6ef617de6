"""A request on another server's route, where callers send nulls and fields that are not ours, and its answer.

These callers read only vectors and scores, so an answer's headers say how sure it is, and a rough one is an error.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from fastapi import APIRouter
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, ValidationError

from sooner.errors import SoonerError, shown
from sooner.formats import dump_json
from sooner.formats.guessing import is_image
from sooner.formats.json_slices import Items
from sooner.http.exchange import MAX_KEYS, Call, CurrentCall, Exchange, PredictionRequest, Reply, stop_options
from sooner.http.fields import query_fields
from sooner.http.routing import json_body, route
from sooner.predict.model import Model
from sooner.predict.prediction import Prediction
from sooner.stopping.options import StopOptions, explained
from sooner.stopping.scores import linked
from sooner.tasks.events import Event
from sooner.tasks.task import ScoreFunction
from sooner.text.loading import TextModel
from sooner.text.tokenizer import plain_name

_Body = TypeVar("_Body", bound="Body")
Decode = Callable[["Incoming"], "Answer"]
Vectors = NDArray[np.float32]  # (texts, width)
LabelScores = list[dict[str, Any]]

MAX_TEXTS = 2048  # OpenAI's limit, and the lowest of these protocols'
# These callers read the scores themselves, and not only the decision.
PROBABILITY_TOLERANCE = 0.02

_OUR_OPTIONS = frozenset(StopOptions.model_fields) - {"outputs"}  # the protocol says what is sent
# Clients send these whatever the model is, so they count only where they suit it.
_THEIR_OPTIONS_TOO = frozenset({"truncation_direction", "normalize", "dimensions"})
_PRECISION_FIELDS = ("resolution", "resolutions", "exact", "reason", "error_bar", "probability_error", "cosine")
_HEADERS = {name: f"x-sooner-{name.replace('_', '-')}".encode() for name in (*_PRECISION_FIELDS, "tokens", "truncated")}
_INPUT_TYPES = ("query", "document", "passage", "search_query", "search_document", "classification", "clustering")
_MAX_CHARACTERS_PER_TOKEN = 32
_TOKEN_IDS = (
    "token ids are refused, since they may be another tokenizer's; send the texts. "
    "In LangChain, give OpenAIEmbeddings check_embedding_ctx_length=False"
)


class Body(BaseModel):
    """Sooner's stop options may stand beside these fields, or in the query string."""

    model_config = ConfigDict(strict=True)


def prediction_route(router: APIRouter, *paths: str, body: type[Body]) -> Callable[[Decode], Decode]:
    """Makes a route of a function that decodes a request. A path may hold `{name:path}`: a model's, or its ORG/NAME."""

    def add(decode: Decode) -> Decode:
        def decoded(exchange: Exchange, data: bytes) -> Answer:
            return decode(Incoming(exchange, data))

        async def endpoint(call: CurrentCall) -> None:
            await Exchange(call).run(decoded)

        endpoint.__name__, endpoint.__doc__ = decode.__name__, decode.__doc__
        route(router, *paths, openapi_extra=json_body(body))(endpoint)
        return decode

    return add


def find_model(call: Call, tasks: Sequence[str], name_in_body: object = None) -> Model:
    """The one that the path names, or else the body, or else the only one that serves one of `tasks`."""
    name = call.path_parameters.get("name") or name_in_body
    if not name:
        how = "as `model`, or on text-embeddings-inference's routes put /models/NAME before the path"
        return call.backend.registry.only(tasks, how)
    model = call.backend.registry.get(str(name))
    if not any(map(model.task.serves, tasks)):
        fault = f"this route needs a model for {' or '.join(tasks)}, and the task of {model.name!r} is"
        raise SoonerError(
            f"{fault} {model.task.name}; {model.task.note or '/v1/models lists the models'}", "wrong_task"
        )
    return model


def text_model_of(model: Model) -> TextModel:
    if model.task.text is None:
        remedy = model.task.note or f"/v1/models/{model.name} describes it"
        raise SoonerError(f"{model.name!r} takes no text; {remedy}", "wrong_task")
    return model.task.text


class Incoming:
    """`fields` are those of the query string, the body and the body's `parameters`, without the nulls."""

    def __init__(self, exchange: Exchange, body: bytes) -> None:
        self.call, self._max_rows = exchange.call, exchange.settings.max_rows
        query = self.call.scope["query_string"]
        self.fields = dict(query_fields(query)) if query else {}
        if not body.startswith(b"{") and is_image(body[:64]):
            self.fields["inputs"] = body
            return
        try:
            document = exchange.parse_json(body, check_length=self._check_length)
        except SoonerError as error:
            # Long lists of numbers that differ in length are refused before their length is checked.
            raise SoonerError(_TOKEN_IDS, "bad_value") if error.code == "bad_shape" else error from None
        if not isinstance(document, dict):
            raise SoonerError("expected a JSON object; /docs lists its fields", "bad_option")
        for given in (document, document.get("parameters")):
            if isinstance(given, dict):
                for name, value in given.items():
                    if value is not None:
                        self.fields[name] = value

    def read(self, schema: type[_Body]) -> _Body:
        try:
            return schema.model_validate(self.fields)
        except ValidationError as error:
            raise explained(schema, error) from None

    def model(self, *tasks: str) -> Model:
        return find_model(self.call, tasks, self.fields.get("model"))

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
        if len(given) > (limit := min(self._max_rows, most or self._max_rows)):
            raise _too_many(name, limit)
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

    def source_and_sentences(self, inputs: Any) -> tuple[str, list[str]]:
        if not isinstance(inputs, dict) or not isinstance(inputs.get("source_sentence"), str):
            raise SoonerError('inputs: expected {"source_sentence": TEXT, "sentences": [TEXT, ...]}', "bad_shape")
        (source,) = self.texts("source_sentence", inputs["source_sentence"])
        return source, self.texts("sentences", inputs.get("sentences"))

    def answer(self, model: Model, inputs: Any, to_json: Callable[[Event], Any], **options: Any) -> "Answer":
        """`options` are those that the protocol sets. The model's settings come before the default tolerance."""
        fields, suited = {}, model.policy.known_options
        for name, value in (self.fields | options).items():
            if name in _OUR_OPTIONS and (name in suited or name not in _THEIR_OPTIONS_TOO):
                fields[name] = str(value).lower() if name == "truncation_direction" else value
        if "probability_tolerance" in suited and model.settings.probability_tolerance is None:
            fields.setdefault("probability_tolerance", PROBABILITY_TOLERANCE)
        if not (model.task.vector_output or model.task.gives_sparse):
            return Answer(model, inputs, stop_options(fields), to_json)
        if "prompt_name" not in fields and (prompt_name := self._prompt_name(model)) is not None:
            fields["prompt_name"] = prompt_name
        return Answer(model, inputs, model.embedding_options(stop_options(fields)), to_json)

    def vectors(
        self, model: Model, texts: list[str], to_json: Callable[[Vectors, Event], Any], **options: Any
    ) -> "Answer":
        output = model.task.vector_output
        assert output is not None
        return self.answer(model, texts, lambda event: to_json(event.outputs[output], event), **options)

    def similarities(self, model: Model, inputs: Any) -> "Answer":
        """The cosine of each of `sentences` to `source_sentence`."""
        source, sentences = self.source_and_sentences(inputs)
        return self.vectors(model, [source, *sentences], lambda rows, event: rows[1:] @ rows[0], normalize=True)

    def label_scores(
        self,
        model: Model,
        inputs: Any,
        to_json: Callable[[list[LabelScores]], Any],
        function: ScoreFunction | None,
        top_k: int | None = None,
        **options: Any,
    ) -> "Answer":
        """Each row's labels with `function` of their logits, best first. None stands for the event's probabilities."""
        if function == model.task.decision.probability_link:
            function = None
        # No error bar is stated in the units of another function, but `tolerance` bounds the logits.
        if function is not None and self.fields.get("tolerance", model.settings.tolerance) is None:
            options["early_stop"] = self.fields.get("early_stop", False)

        def with_labels(event: Event) -> Any:
            scores = event.probabilities if function is None else None
            if scores is None:
                logits = event.outputs[model.signature.head.outputs[0]] if event.values is None else event.values
                scores = applied(function or "sigmoid", logits.reshape(len(logits), -1))
            labels = event.labels or model.task.labels or [f"LABEL_{at}" for at in range(scores.shape[1])]
            return to_json([_best_first(labels, row, top_k) for row in scores])

        answer = self.answer(model, inputs, with_labels, **options)
        if not top_k:
            answer.growth = 12  # a score's four bytes become an object of about fifty
        return answer

    def _prompt_name(self, model: Model) -> str | None:
        """The one that `input_type`, or Jina's `task`, chooses."""
        if not (kind := self.fields.get("input_type") or self.fields.get("task")):
            return None
        text = text_model_of(model)
        name = text.prompt_for(str(kind))
        if name is None and "input_type" in self.fields and plain_name(str(kind)) not in _INPUT_TYPES:
            known = ", ".join(dict.fromkeys([*_INPUT_TYPES, *text.tokenizer.prompts]))
            raise SoonerError(f"input_type: {shown(kind)} is unknown; give one of {known}", "bad_option")
        return name

    def _check_length(self, items: Items, length: int) -> None:
        if items in ("numbers", "rows"):
            raise SoonerError(_TOKEN_IDS, "bad_value")
        if items == "other" and length > self._max_rows:
            raise _too_many("a list", self._max_rows)
        if items == "keys" and length > MAX_KEYS:
            raise SoonerError(f"an object has {length:,} keys or more; /docs lists the fields", "bad_option")


class Answer(PredictionRequest):
    """It is `to_json` of the last event. Its headers tell its precision, and so does an object's `sooner`."""

    def __init__(self, model: Model, inputs: Any, options: StopOptions, to_json: Callable[[Event], Any]) -> None:
        super().__init__(model, inputs, options)
        self._to_json = to_json
        self._to_cut: tuple[list[str], int] | None = None

    def cutting(self, texts: list[str], max_tokens: int | None) -> "Answer":
        """These texts, which are among the inputs, will be cut in place to this many tokens."""
        if max_tokens is not None and max_tokens < text_model_of(self.model).tokenizer.max_tokens:
            self._to_cut = texts, max_tokens
        return self

    def prepare(self, exchange: Exchange) -> Prediction:
        if self._to_cut:
            texts, max_tokens = self._to_cut
            for at, text in enumerate(texts):
                texts[at] = self._cut(text, max_tokens)
                exchange.count_tokens(0)  # they are counted when the rows are tokenized
        return super().prepare(exchange)

    def encode(self, event: Event) -> Reply:
        self.require_settled(event)
        precision = {name: value for name in _PRECISION_FIELDS if (value := getattr(event, name)) is not None}
        if event.exact:
            precision.setdefault("error_bar", 0.0)
        if event.truncated is not None:
            precision["tokens"], precision["truncated"] = event.tokens, event.truncated.tolist().count(True)
        texts = dump_json(list(precision.values())).translate(None, b'[]"').split(b",")
        headers = zip(map(_HEADERS.__getitem__, precision), texts, strict=True)
        value = self._to_json(event)
        return Reply(dump_json(value | {"sooner": precision} if isinstance(value, dict) else value), headers=headers)

    def _cut(self, text: str, max_tokens: int) -> str:
        tokenizer, room = text_model_of(self.model).tokenizer, (max_tokens + 1) * _MAX_CHARACTERS_PER_TOKEN
        keeps_end = self.options.truncation_direction == "left"
        part = text[-room:] if keeps_end else text[:room]
        prompt = len(tokenizer.prompts.get(tokenizer.default_prompt_name or "", ""))  # which `tokenize` puts first
        tokens = tokenizer.tokenize(part, add_special_tokens=False)
        spans = [(token.start or 0, token.end) for token in tokens if token.end and token.end > prompt]
        if len(spans) <= max_tokens:
            return text
        return (
            part[max(0, spans[-max_tokens][0] - prompt) :] if keeps_end else part[: spans[max_tokens - 1][1] - prompt]
        )


def ranked(event: Event, function: ScoreFunction = "sigmoid") -> list[tuple[int, float]]:
    """Each ranked document's index and its score."""
    assert event.ranking is not None
    assert event.scores is not None
    return list(zip(event.ranking.tolist(), applied(function, event.scores[event.ranking]).tolist(), strict=True))


def applied(function: ScoreFunction, logits: NDArray[Any]) -> NDArray[Any]:
    """In float64, where high scores do not all round to 1."""
    return logits if function == "none" else linked(logits.astype(np.float64), function)


def _best_first(labels: Sequence[int | str], scores: NDArray[Any], top_k: int | None) -> LabelScores:
    order = np.argsort(-scores, kind="stable")[:top_k].tolist()
    return [{"label": str(labels[at]), "score": float(scores[at])} for at in order]


def _too_many(name: str, limit: int) -> SoonerError:
    return SoonerError(f"{name}: there are too many texts; send at most {limit:,} at a time", "too_large")
