"""Cohere's embeddings, and Cohere's and Jina's reranking. Those share a path, so an answer has the fields of both."""

from typing import Any, Literal

import numpy as np
from fastapi import APIRouter
from pydantic import AliasChoices, Field, SkipValidation

from sooner.errors import SoonerError, shown
from sooner.http.exchange import Reply, RequestId
from sooner.http.other_servers.incoming import Answer, Body, Incoming, Vectors, prediction_route, ranked
from sooner.http.other_servers.openai import encoded
from sooner.http.refusals import message_of, refusal, status_on_other_servers
from sooner.http.routing import Dialect, DirectRoute, error_responses
from sooner.tasks.events import Event

router = APIRouter(tags=["Cohere and Jina"], route_class=DirectRoute, responses=error_responses(message="string"))

_MAX_DOCUMENTS = 10_000
_DOCUMENTS_IN_A_SEARCH_UNIT = 100
_TRUNCATIONS: dict[object, dict[str, Any]] = {
    "NONE": {"truncate": False},
    "START": {"truncate": True, "truncation_direction": "left"},
    "END": {"truncate": True, "truncation_direction": "right"},
}


class RerankBody(Body):
    query: SkipValidation[str | dict[str, str]]
    documents: SkipValidation[list[str | dict[str, Any]]]
    model: str | None = Field(None, description="Needed only if several rerankers are served.")
    top_n: int | None = Field(None, ge=0, validation_alias=AliasChoices("top_n", "top_k"), description="0: all.")
    return_documents: bool | None = None
    rank_fields: list[str] = Field(["text"], min_length=1, max_length=64, description="What is read of an object.")
    max_tokens_per_doc: int | None = Field(
        None, ge=1, validation_alias=AliasChoices("max_tokens_per_doc", "max_doc_length")
    )


class EmbedBody(Body):
    texts: SkipValidation[list[str] | None] = None
    inputs: SkipValidation[list[dict[str, Any]] | None] = Field(None, description="In place of `texts`.")
    model: str | None = Field(None, description="Needed only if several embedders are served.")
    input_type: Literal["search_document", "search_query", "classification", "clustering"] | None = None
    embedding_types: list[Literal["float", "base64", "binary", "ubinary"]] | None = Field(None, max_length=4)
    output_dimension: int | None = Field(None, ge=1)
    max_tokens: int | None = Field(None, ge=1)
    truncate: Literal["NONE", "START", "END"] | bool | None = None


@prediction_route(router, "/v1/rerank", "/v2/rerank", body=RerankBody)
def rerank(incoming: Incoming) -> Answer:
    """The best documents first. On /v1 each comes with its text, unless `return_documents` is false."""
    body, model = incoming.read(RerankBody), incoming.model("reranking")
    query = _text_of("query", body.query, ["text"])
    documents = incoming.items("documents", body.documents, most=_MAX_DOCUMENTS)
    texts = [_text_of(f"documents: item {at}", each, body.rank_fields) for at, each in enumerate(documents)]
    if not query.strip():
        raise SoonerError("query: it is empty; give the text to rank the documents by", "empty_input")
    if not any(texts):
        raise SoonerError("documents: all are empty; give at least one with a text", "empty_input")
    returns_documents = _version(incoming) == "1" if body.return_documents is None else body.return_documents

    def result(index: int, score: float) -> dict[str, Any]:
        fields: dict[str, Any] = {"index": index, "relevance_score": score}
        if returns_documents:
            others = documents[index] if isinstance(documents[index], dict) else {}
            fields["document"] = {"text": texts[index], **others}
        return fields

    def to_json(event: Event) -> dict[str, Any]:
        return {
            "object": "list",
            "model": event.model,
            "results": [result(index, score) for index, score in ranked(event)],
            "usage": {"total_tokens": event.tokens},
            **_id_and_meta(incoming, event, search_units=-(-len(texts) // _DOCUMENTS_IN_A_SEARCH_UNIT)),
        }

    read = texts.copy()  # the answer has them whole
    answer = incoming.answer(model, {"query": query, "documents": read}, to_json, top_n=body.top_n)
    return answer.cutting(read, body.max_tokens_per_doc)


@prediction_route(router, "/v1/embed", "/v2/embed", body=EmbedBody)
def embed(incoming: Incoming) -> Answer:
    """A vector of length 1 for each text. `input_type` chooses the model's prompt."""
    if incoming.fields.get("images"):
        raise SoonerError("images: this server embeds only texts; send `texts`", "bad_option")
    body, model = incoming.read(EmbedBody), incoming.model("embedding")
    given = body.texts if body.inputs is None else list(map(_content_of, incoming.items("inputs", body.inputs)))
    texts = incoming.texts("texts", incoming.items("texts", given), may_be_empty=True)

    def to_json(vectors: Vectors, event: Event) -> dict[str, Any]:
        embeddings: Any = {kind: _as_type(vectors, kind) for kind in body.embedding_types or ["float"]}
        is_by_type = bool(body.embedding_types) or _version(incoming) == "2"
        return {
            "response_type": "embeddings_by_type" if is_by_type else "embeddings_floats",
            "embeddings": embeddings if is_by_type else embeddings["float"],
            "texts": texts,
            **_id_and_meta(incoming, event, input_tokens=event.tokens),
        }

    options = {"normalize": True, **_TRUNCATIONS.get(body.truncate, {})}
    if body.output_dimension:
        options["dimensions"] = body.output_dimension
    read = texts.copy()
    return incoming.vectors(model, read, to_json, **options).cutting(read, body.max_tokens)


def _version(incoming: Incoming) -> str:
    return "2" if incoming.call.scope["route"].path.startswith("/v2") else "1"


def _id_and_meta(incoming: Incoming, event: Event, **billed_units: int | None) -> dict[str, Any]:
    version, tokens = {"version": _version(incoming)}, {"input_tokens": event.tokens}
    return {"id": incoming.call.id, "meta": {"api_version": version, "billed_units": billed_units, "tokens": tokens}}


def _text_of(place: str, given: Any, fields: list[str]) -> str:
    """Several fields of an object become a line each."""
    if isinstance(given, str):
        return given
    if not isinstance(given, dict) or not all(isinstance(given.get(name), str | int | float) for name in fields):
        wanted = " and ".join(map(shown, fields))
        raise SoonerError(f"{place} is {shown(given)}; expected a string, or an object with {wanted}", "bad_value")
    return str(given[fields[0]]) if len(fields) == 1 else "\n".join(f"{name}: {given[name]}" for name in fields)


def _content_of(given: Any) -> str:
    """Several parts of an input become a line each."""
    parts = given.get("content") if isinstance(given, dict) else None
    if not isinstance(parts, list):
        raise SoonerError('inputs: each is {"content": [{"type": "text", "text": TEXT}]}', "bad_value")
    return "\n".join(_text_of("inputs: a part", part, ["text"]) for part in parts)


def _as_type(vectors: Vectors, kind: str) -> Any:
    if kind in ("float", "base64"):
        return encoded(vectors, kind)
    signs = np.packbits(vectors > 0, axis=1)
    return signs if kind == "ubinary" else signs.astype(np.int16) - 128


def encode_error(error: SoonerError, id: RequestId) -> Reply:
    """Cohere's clients read `message`, and Jina's `detail`."""
    message = message_of(error)
    return refusal(status_on_other_servers(error), {"message": message, "detail": message, "code": error.code})


DIALECT = Dialect(router, encode_error)
