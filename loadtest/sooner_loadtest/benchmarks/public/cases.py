"""What is asked of each public model. The same requests are timed, and checked against float32's answers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from sooner_loadtest.benchmarks.harness import Setup
from sooner_loadtest.benchmarks.public.data import PublicData, shuffled
from sooner_loadtest.benchmarks.public.models import PublicModel
from sooner_loadtest.peers.checkpoints import Checkpoint
from sooner_loadtest.peers.encoders import QUANTIZING_SAMPLES

_DOCUMENTS = 20

Request = list[Any]  # its rows: texts, or pairs with one query
Requests = Callable[[Setup], list[Request]]


@dataclass(frozen=True)
class Case:
    model: PublicModel
    inputs: str
    requests: Requests
    tops: Sequence[int | None] = (None,)  # a reranker has a row for each; None asks for every place

    def title(self, top: int | None = None) -> str:
        places = "" if not self.model.checkpoint.ranks else f"top {top} of " if top else "the order of "
        return f"{self.model.checkpoint.name}, {places}{self.inputs}"


def texts_of(kind: str, rows: int = 1) -> Requests:
    def requests(setup: Setup) -> list[Request]:
        texts = getattr(PublicData(setup.texts), kind).test
        return [texts[start : start + rows] for start in range(0, len(texts) - rows + 1, rows)]

    return requests


def _retrieved(count: int, half: Literal["samples", "test"] = "test") -> Requests:
    """Questions, each with the paragraphs of its half of XQuAD that float32 MiniLM finds closest."""

    def requests(setup: Setup) -> list[Request]:
        data = PublicData(setup.texts)
        questions, paragraphs = getattr(data.questions, half), getattr(data.paragraphs, half)
        queries, documents = (np.array(MINILM.outputs(setup, texts)) for texts in (questions, paragraphs))
        closest = np.argsort(-queries[:count] @ documents.T, axis=1)[:, :_DOCUMENTS]
        return [[(questions[query], paragraphs[at]) for at in row] for query, row in enumerate(closest)]

    return requests


def _sample_texts(setup: Setup) -> list[str]:
    data = PublicData(setup.texts)
    return shuffled(data.questions.samples + data.paragraphs.samples)


def _sample_pairs(setup: Setup) -> list[Any]:
    return [request[at % _DOCUMENTS] for at, request in enumerate(_retrieved(QUANTIZING_SAMPLES, "samples")(setup))]


def _sample_sentences(setup: Setup) -> list[str]:
    return PublicData(setup.texts).mixed.samples


_SMOLLM = "HuggingFaceTB/SmolLM2-135M-Instruct"
MINILM = PublicModel(
    Checkpoint("all-MiniLM-L6-v2", "sentence-transformers/all-MiniLM-L6-v2", "mean", max_tokens=256), _sample_texts
)
GRANITE = PublicModel(
    Checkpoint("granite-embedding-small-english-r2", "ibm-granite/granite-embedding-small-english-r2", "cls", 8192),
    _sample_texts,
)
SMOLLM_EMBEDDER = PublicModel(Checkpoint("SmolLM2-135M-embedder", _SMOLLM, "lasttoken", 8192), _sample_texts)
MARCO = PublicModel(Checkpoint("ms-marco-MiniLM-L6-v2", "cross-encoder/ms-marco-MiniLM-L6-v2", "score"), _sample_pairs)
MXBAI = PublicModel(
    Checkpoint("mxbai-rerank-xsmall-v1", "mixedbread-ai/mxbai-rerank-xsmall-v1", "score"), _sample_pairs
)
SMOLLM_RERANKER = PublicModel(Checkpoint("SmolLM2-135M-reranker", _SMOLLM, "yes-or-no", 8192), _sample_pairs)
DISTILBERT = PublicModel(
    Checkpoint("DistilBERT", "distilbert/distilbert-base-uncased-finetuned-sst-2-english", "labels"), _sample_sentences
)
TAGGER = PublicModel(Checkpoint("bert-base-NER", "dslim/bert-base-NER", "tags"), _sample_texts)

# The slower a reranker, the fewer queries it gets.
CASES = {
    "minilm-questions": Case(MINILM, "a question", texts_of("questions")),
    "minilm-paragraphs": Case(MINILM, "8 paragraphs", texts_of("paragraphs", 8)),
    "granite-questions": Case(GRANITE, "a question", texts_of("questions")),
    "granite-paragraphs": Case(GRANITE, "8 paragraphs", texts_of("paragraphs", 8)),
    "smollm-questions": Case(SMOLLM_EMBEDDER, "a question", texts_of("questions")),
    "smollm-paragraphs": Case(SMOLLM_EMBEDDER, "a paragraph", texts_of("paragraphs")),
    "marco": Case(MARCO, "20 paragraphs", _retrieved(100), tops=(3, 5, 10, None)),
    "mxbai": Case(MXBAI, "20 paragraphs", _retrieved(30), tops=(5, 10, None)),
    "smollm-reranker": Case(SMOLLM_RERANKER, "20 paragraphs", _retrieved(10), tops=(3,)),
    "distilbert-reviews": Case(DISTILBERT, "a review", texts_of("reviews")),
    "distilbert-mixed": Case(DISTILBERT, "a review or a neutral sentence", texts_of("mixed")),
    "ner-questions": Case(TAGGER, "a question", texts_of("questions")),
    "ner-paragraphs": Case(TAGGER, "a paragraph", texts_of("paragraphs")),
}
