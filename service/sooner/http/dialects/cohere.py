"""Cohere's and Jina's reranking. They share a path, so an answer has the fields of both."""

from functools import partial
from typing import Any

from fastapi import APIRouter
from pydantic import AliasChoices, Field, SkipValidation

from sooner.errors import SoonerError
from sooner.formats.selection import shown
from sooner.http.dialects.answers import ranked, request_for, text_model_of
from sooner.http.dialects.dialect import Dialect, error_responses, usual_status
from sooner.http.dialects.incoming import Body, Incoming, prediction_route
from sooner.http.responses import Reply, error_fields, refusal
from sooner.http.routes.direct import DirectRoute
from sooner.http.submissions import PredictionRequest
from sooner.tasks.events import Event
from sooner.tasks.task import OnTokens
from sooner.text.tokenizer import Tokenizer

router = APIRouter(tags=["Cohere and Jina"], route_class=DirectRoute, responses=error_responses(message="string"))

_MAX_DOCUMENTS = 10_000
_DOCUMENTS_IN_A_SEARCH_UNIT = 100
_MAX_CHARACTERS_PER_TOKEN = 32


class RerankBody(Body):
    query: SkipValidation[str | dict[str, str]]
    documents: SkipValidation[list[str | dict[str, Any]]]
    model: str | None = Field(None, description="Needed only if several rerankers are served.")
    top_n: int | None = Field(None, ge=1, validation_alias=AliasChoices("top_n", "top_k"))
    return_documents: bool | None = None
    rank_fields: list[str] = Field(["text"], min_length=1, max_length=64, description="What is read of an object.")
    max_tokens_per_doc: int | None = Field(
        None, ge=1, validation_alias=AliasChoices("max_tokens_per_doc", "max_doc_length")
    )


@prediction_route(router, "/v1/rerank", body=RerankBody)
def rerank_v1(incoming: Incoming) -> PredictionRequest:
    """The best documents first. Each comes with its text, unless `return_documents` is false."""
    return rerank(incoming, version="1")


@prediction_route(router, "/v2/rerank", body=RerankBody)
def rerank_v2(incoming: Incoming) -> PredictionRequest:
    """The best documents first."""
    return rerank(incoming, version="2")


def rerank(incoming: Incoming, *, version: str) -> PredictionRequest:
    body = incoming.read(RerankBody)
    model = incoming.model("reranking")
    query = _text_of("query", body.query, ["text"])
    documents = incoming.items("documents", body.documents, most=_MAX_DOCUMENTS)
    texts = [_text_of(f"documents: item {at}", each, body.rank_fields) for at, each in enumerate(documents)]
    if not query.strip():
        raise SoonerError("query: it is empty; give the text to rank the documents by", "empty_input")
    if not any(texts):
        raise SoonerError("documents: all are empty; give at least one with a text", "empty_input")
    returns_documents = version == "1" if body.return_documents is None else body.return_documents

    def result(index: int, score: float) -> dict[str, Any]:
        fields: dict[str, Any] = {"index": index, "relevance_score": score}
        if returns_documents:
            others = documents[index] if isinstance(documents[index], dict) else {}
            fields["document"] = {"text": texts[index], **others}
        return fields

    def to_json(event: Event) -> dict[str, Any]:
        search_units = -(-len(texts) // _DOCUMENTS_IN_A_SEARCH_UNIT)
        return {
            "id": incoming.call.id,
            "object": "list",
            "model": event.model,
            "results": [result(index, score) for index, score in ranked(event)],
            "usage": {"total_tokens": event.tokens},
            "meta": {
                "api_version": {"version": version},
                "billed_units": {"search_units": search_units},
                "tokens": {"input_tokens": event.tokens},
            },
        }

    asked = request_for(model, {"query": query, "documents": texts}, incoming.options(model, top_n=body.top_n), to_json)
    tokenizer, max_tokens = text_model_of(model).tokenizer, body.max_tokens_per_doc
    if max_tokens is None or max_tokens >= tokenizer.max_tokens:
        return asked
    return asked._replace(edit_inputs=partial(_with_shorter_documents, tokenizer, max_tokens))


def _text_of(place: str, given: Any, fields: list[str]) -> str:
    """Several fields of an object become a line each."""
    if isinstance(given, str):
        return given
    if not isinstance(given, dict) or not all(isinstance(given.get(name), str | int | float) for name in fields):
        wanted = " and ".join(map(shown, fields))
        raise SoonerError(f"{place} is {shown(given)}; expected a string, or an object with {wanted}", "bad_value")
    return str(given[fields[0]]) if len(fields) == 1 else "\n".join(f"{name}: {given[name]}" for name in fields)


def _with_shorter_documents(
    tokenizer: Tokenizer, max_tokens: int, inputs: dict[str, Any], on_tokens: OnTokens
) -> dict[str, Any]:
    shorter = []
    for text in inputs["documents"]:
        tokens = tokenizer.tokenize(text[: (max_tokens + 1) * _MAX_CHARACTERS_PER_TOKEN], add_special_tokens=False)
        shorter.append(text[: tokens[max_tokens - 1].end] if len(tokens) > max_tokens else text)
        on_tokens(0)  # they are counted when the pairs are tokenized
    return inputs | {"documents": shorter}


def encode_error(error: SoonerError) -> Reply:
    """Cohere's clients read `message`, and Jina's `detail`."""
    message = error_fields(error)["error"]
    return refusal(usual_status(error), {"message": message, "detail": message, "code": error.code})


DIALECT = Dialect(router, encode_error)
