"""What is asked of each public model. The same requests are timed, and checked against float32's answers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

import sooner
from sooner_loadtest.benchmarks.public.data import Split
from sooner_loadtest.benchmarks.public.models import Calibration, PublicModel, PublicSetup

DISTILBERT = "hf:distilbert/distilbert-base-uncased-finetuned-sst-2-english"
TAGGER = "hf:dslim/bert-base-NER"
MINILM = "hf:sentence-transformers/all-MiniLM-L6-v2"
MPNET = "hf:sentence-transformers/all-mpnet-base-v2"
RERANKER = "hf:cross-encoder/ms-marco-MiniLM-L6-v2"
VIT = "hf:google/vit-base-patch16-224"
RESNET = "hf:microsoft/resnet-50"

MADE_UP = Calibration("made-up")
_BATCH = 16
_BANKING_TESTS = 3000
_DOCUMENTS = 20
_SAMPLE_QUERIES, _TEST_QUERIES = 250, 500  # 5,000 pairs support the default risk

Request = list[Any]  # its rows: texts, pairs with one query, or image files
Targets = tuple[float | None, float | None]  # what a ratio must reach, and its goal


@dataclass(frozen=True)
class Variant:
    """One way to run Sooner."""

    title: str
    calibration: Calibration | None
    options: Mapping[str, Any] = field(default_factory=dict)
    against_float32: Targets = (None, None)
    against_int8: Targets = (None, None)
    checked: bool = True  # against float32's answers


@dataclass(frozen=True)
class Case:
    model: PublicModel
    inputs: str
    requests: list[Request]
    variants: Sequence[Variant]
    length: float = 1  # of its timing, in units of --seconds
    all_peers: bool = True  # or only onnxruntime on the same file

    @property
    def title(self) -> str:
        return f"{self.model.title}, {self.inputs}"


Cases = Callable[[PublicSetup], list[Case]]


def caller(model: sooner.Model, options: Mapping[str, Any]) -> Callable[[Request], Any]:
    """The call that a user of the model's task would make."""
    task = model.describe()["task"]
    if task == "reranking":
        return lambda pairs: model.rerank(pairs[0][0], [document for _, document in pairs], **options)
    return partial(model.embed if task == "embedding" else model.predict, **options)


def on_reviews(setup: PublicSetup) -> Calibration:
    return Calibration("reviews", lambda: setup.data.reviews.samples)


def distilbert(setup: PublicSetup) -> PublicModel:
    return PublicModel("DistilBERT", DISTILBERT, lambda: setup.data.reviews.samples)


def minilm(setup: PublicSetup) -> PublicModel:
    return PublicModel("all-MiniLM-L6-v2", MINILM, partial(_questions_and_paragraphs, setup))


def sentences(setup: PublicSetup) -> list[Case]:
    model, reviews = distilbert(setup), setup.data.reviews.test
    calibrated = Variant("calibrated", on_reviews(setup))
    no_samples = Variant("no samples", MADE_UP, against_float32=(2.1, 3))
    with_targets = replace(calibrated, against_float32=(2.5, 3.5), against_int8=(1.3, 1.8))
    return [
        Case(model, "one sentence", _batches(reviews, 1), [with_targets, no_samples]),
        Case(model, "one banking question", _batches(setup.data.banking.test[:_BANKING_TESTS], 1), [no_samples]),
        Case(model, f"{_BATCH} sentences", _batches(reviews, _BATCH), [replace(calibrated, checked=False)]),
    ]


def long_texts(setup: PublicSetup) -> list[Case]:
    texts = setup.data.long_reviews
    calibration = Calibration("long-reviews", lambda: texts.samples, risk=0.01)
    variants = [Variant("calibrated", calibration, against_float32=(1.9, 2.8)), Variant("no samples", MADE_UP)]
    return [Case(distilbert(setup), "200 tokens", _batches(texts.test, 1), variants, length=1.5)]


def tagging(setup: PublicSetup) -> list[Case]:
    questions = setup.data.questions
    model = PublicModel("bert-base-NER", TAGGER, lambda: questions.samples)
    calibrated = Variant("calibrated", Calibration("questions", lambda: questions.samples, risk=0.01))
    no_samples = Variant("no samples", MADE_UP)
    on_questions = replace(calibrated, against_float32=(1.9, 2.8), against_int8=(1, 1.5))
    on_paragraphs = replace(calibrated, against_float32=(0.95, 1.5))
    return [
        Case(model, "one question", _batches(questions.test, 1), [on_questions, no_samples]),
        Case(model, "one paragraph", _batches(setup.data.paragraphs.test, 1), [on_paragraphs, no_samples], length=1.5),
    ]


def others(setup: PublicSetup) -> list[Case]:
    def case(name: str) -> Case:
        model = PublicModel(name.rpartition("/")[2], name)
        # A tagger needs capital letters, which SST-2 has lost.
        texts = setup.data.banking if setup.task(model) == "tagging" else setup.data.reviews
        variants = [
            Variant("calibrated", Calibration("sentences", lambda: texts.samples)),
            Variant("no samples", MADE_UP),
        ]
        return Case(model, "one sentence", _batches(texts.test[:2000], 1), variants)

    return [case(name) for name in setup.others]


def embedding(setup: PublicSetup) -> list[Case]:
    questions, paragraphs = _batches(setup.data.questions.test, 1), _batches(setup.data.paragraphs.test, 8)
    no_samples = Variant("no samples", MADE_UP, against_int8=(1.15, 1.7))
    samples = partial(_questions_and_paragraphs, setup)
    small, large = minilm(setup), PublicModel("all-mpnet-base-v2", MPNET, samples)
    calibrated = Variant("calibrated", Calibration("xquad", samples, risk=0.01), against_float32=(1.9, 3))
    return [
        Case(small, "one question", questions, [replace(no_samples, against_float32=(2, 3))], length=0.5),
        Case(small, "8 paragraphs", paragraphs, [replace(no_samples, against_float32=(1.8, 2.6))]),
        Case(large, "one question", questions, [calibrated], length=0.5),
        Case(large, "one paragraph", _batches(setup.data.paragraphs.test, 1), [calibrated]),
    ]


def reranking(setup: PublicSetup) -> list[Case]:
    retrieved = _retrieved(setup)
    pairs = [pair for request in retrieved.samples for pair in request]
    # A pair from each query, since OpenVINO's quantizer reads only the first few.
    model = _reranker(lambda: [request[at % _DOCUMENTS] for at, request in enumerate(retrieved.samples)])
    calibration = Calibration("pairs", lambda: pairs)
    variants = [
        Variant("top 3, calibrated", calibration, {"top_n": 3}, against_float32=(1.6, 3)),
        Variant("top 3, no samples", MADE_UP, {"top_n": 3}, against_float32=(1.4, 2.5)),
        Variant("top 10, calibrated", calibration, {"top_n": 10}, against_float32=(0.95, 1.3), checked=False),
        Variant("top 19, calibrated", calibration, {"top_n": 19}, against_float32=(0.95, 1.3), checked=False),
    ]
    return [Case(model, f"{_DOCUMENTS} paragraphs", retrieved.test, variants, length=4)]


def photos(setup: PublicSetup) -> list[Case]:
    calibration = Calibration("photos", lambda: setup.data.photos.samples, risk=0.05)
    variant = Variant("calibrated", calibration, against_float32=(1, 2.5))
    return [Case(PublicModel("ViT", VIT), "one photograph", _batches(setup.data.photos.test, 1), [variant], length=1.5)]


def exact(setup: PublicSetup) -> list[Case]:
    """Models that have no calibration."""
    variants = [Variant("uncalibrated", None, against_float32=(0.97, 1.1))]
    reviews, images = _batches(setup.data.reviews.test, 1), _photos_if_given(setup)
    cases = [
        Case(minilm(setup), "one sentence", reviews, variants),
        Case(distilbert(setup), "one sentence", reviews, variants),
        Case(PublicModel("ViT", VIT), "one photograph", images, variants),
        Case(PublicModel("ResNet-50", RESNET), "one photograph", images, variants),
    ]
    return [replace(case, length=0.5, all_peers=False) for case in cases if case.requests]


def resolutions(setup: PublicSetup) -> list[Case]:
    """Each early resolution, asked for by number."""
    variants = [Variant(f"resolution {number}", None, {"max_resolution": number}) for number in (1, 2)]
    cases = [
        Case(minilm(setup), "one sentence", _batches(setup.data.reviews.test, 1), variants),
        Case(_reranker(None), f"{_DOCUMENTS} paragraphs", _retrieved(setup).test, variants),
        Case(PublicModel("ViT", VIT), "one photograph", _photos_if_given(setup), variants),
    ]
    return [replace(case, all_peers=False) for case in cases if case.requests]


def _reranker(int8_samples: Callable[[], list[Any]] | None) -> PublicModel:
    return PublicModel("ms-marco-MiniLM-L6-v2", RERANKER, int8_samples)


def _photos_if_given(setup: PublicSetup) -> list[Request]:
    return _batches(setup.data.photos.test, 1) if setup.data.photo_folder else []


def _batches(rows: list[Any], size: int) -> list[Request]:
    return [rows[start : start + size] for start in range(0, len(rows) - size + 1, size)]


def _questions_and_paragraphs(setup: PublicSetup) -> list[str]:
    texts = setup.data.questions.samples + setup.data.paragraphs.samples
    return [texts[row] for row in np.random.default_rng(0).permutation(len(texts))]


def _retrieved(setup: PublicSetup) -> Split:
    """Each question, paired with the paragraphs of its half of XQuAD that float32 MiniLM finds closest."""

    def requests(questions: list[str], paragraphs: list[str]) -> list[Request]:
        queries, documents = (np.array(setup.outputs(minilm(setup), texts)) for texts in (questions, paragraphs))
        closest = np.argsort(-queries @ documents.T, axis=1)[:, :_DOCUMENTS]
        return [[(question, paragraphs[at]) for at in row] for question, row in zip(questions, closest, strict=True)]

    questions, paragraphs = setup.data.questions, setup.data.paragraphs
    return Split(
        samples=requests(questions.samples[:_SAMPLE_QUERIES], paragraphs.samples),
        test=requests(questions.test[:_TEST_QUERIES], paragraphs.test),
    )
