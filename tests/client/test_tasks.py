"""Every way to call the server gives what `sooner.Model` gives, in the same types."""

import asyncio
import dataclasses

import numpy as np
import pytest

import photographs
import retrieval_models
import sooner
import sooner_client
import text_models as tiny
from servers import serve
from sooner.stopping.options import StopOptions
from sooner_client import AsyncClient, BadRequest, Client
from sooner_client.events import Options

TEXTS = tiny.sentences(6)
QUERY = "ba de fi"
PHOTOGRAPHS = [photographs.encoded(photographs.picture(seed), format) for seed, format in enumerate(["PNG", "JPEG"])]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    for name in ("embedder", "careful"):
        sooner.load(tiny.rotated_folder(folder / name, "encoder", labels=range(48)), threads=1).calibrate()
    (folder / "careful" / "model.toml").write_text('pooling = "mean"\nmin_cosine = 1.0')
    retrieval_models.embedder(folder / "prompted")
    sooner.load(retrieval_models.reranker(folder / "reranker"), threads=1).calibrate()
    retrieval_models.nli(folder / "nli")
    tiny.model_folder(folder / "tagger", "tagger", labels=["O", "B-PER", "I-PER"])
    photographs.image_classifier(folder / "images")
    return folder


@pytest.fixture(scope="module")
def client(folder):
    with serve(folder, "--no-learn", "--threads", 1) as server, Client(server.url) as client:
        yield client


def on_every_transport(client, call, name, *arguments, **options):
    async def ask():
        async with AsyncClient(client.url) as other, other.connect(name) as socket:
            over_http = await getattr(other, call)(name, *arguments, **options)
            return [over_http, await getattr(socket, call)(*arguments, **options)]

    with client.connect(name) as socket:
        over_socket = getattr(socket, call)(*arguments, **options)
    return [getattr(client, call)(name, *arguments, **options), over_socket, *asyncio.run(ask())]


def test_it_has_every_option_and_field():
    assert set(Options.__annotations__) == {*StopOptions.model_fields, "id", "task"}
    assert set(sooner_client.Event.__slots__) == {field.name for field in dataclasses.fields(sooner.Event)}


@pytest.mark.parametrize(
    ("name", "x", "options"),
    [
        ("reranker", {"query": QUERY, "documents": TEXTS}, {"top_n": 2, "max_resolution": 1}),
        ("reranker", {"query": QUERY, "documents": TEXTS[:1]}, {"early_stop": False}),
        ("embedder", TEXTS, {"max_resolution": 1, "outputs": "sentence_embedding"}),
        ("nli", TEXTS, {"labels": ("ba", "de, fi"), "hypothesis_template": "go {}"}),
        ("nli", TEXTS, {"labels": "ba, de", "multi_label": True}),
        ("tagger", [*TEXTS, "fi go " * 30], {"aggregation": "simple", "ignore_labels": []}),
        ("images", PHOTOGRAPHS, {"probability_tolerance": 0.1}),
    ],
)
def test_events_are_those_of_python(client, folder, name, x, options):
    expected = sooner.load(folder / name, threads=1).predict(x, **options)
    *_, streamed = client.refine(name, x, **options)
    for event in [streamed, *on_every_transport(client, "predict", name, x, **options)]:
        assert list(event.outputs) == list(expected.outputs)
        assert (event.decisions is None) or event.decisions.tolist() == expected.decisions.tolist()
        for field, value in expected.task_fields().items():
            found = getattr(event, field)
            if field == "entities":
                assert found == [[pytest.approx(entity, abs=1e-5) for entity in row] for row in value]
            elif not isinstance(value, np.ndarray):
                assert found == pytest.approx(value)
            elif field != "offsets":
                assert (found.dtype, found.shape) == (value.dtype, value.shape)
                np.testing.assert_allclose(found, value, atol=1e-5)


def test_embed_takes_the_models_default_cosine(client, folder):
    exact = retrieval_models.vectors(folder / "embedder", TEXTS)
    for vectors in on_every_transport(client, "embed", "embedder", TEXTS):
        assert (vectors.dtype, vectors.shape) == (np.float32, exact.shape)
        assert (retrieval_models.unit(vectors) * retrieval_models.unit(exact)).sum(axis=1).min() > 0.99
    np.testing.assert_allclose(client.embed("careful", TEXTS), exact, atol=1e-4)
    expected = sooner.load(folder / "embedder", threads=1).embed(TEXTS)
    np.testing.assert_allclose(client.embed("embedder", TEXTS), expected, atol=1e-5)
    prompted = retrieval_models.vectors(folder / "prompted", [retrieval_models.QUERY_PROMPT + QUERY])
    np.testing.assert_allclose(client.embed("prompted", QUERY, prompt_name="query"), prompted, atol=1e-5)


def test_rerank_gives_onnxruntimes_order(client, folder):
    expected = np.argsort(-retrieval_models.relevance(folder / "reranker", QUERY, TEXTS))[:3]
    for event in on_every_transport(client, "rerank", "reranker", QUERY, TEXTS, 3):
        assert (event.ranking.tolist(), len(event.scores)) == (expected.tolist(), len(TEXTS))


def test_a_photograph_may_be_a_path(client, tmp_path):
    (path := tmp_path / "photograph.jpg").write_bytes(PHOTOGRAPHS[1])
    expected = client.predict("images", PHOTOGRAPHS).probabilities
    np.testing.assert_allclose(client.predict("images", path).probabilities, expected[1:], atol=1e-5)
    np.testing.assert_allclose(client.predict("images", [PHOTOGRAPHS[0], path]).probabilities, expected, atol=1e-5)


def test_bad_input_says_why(client, tmp_path):
    for call, code in [
        (lambda: client.embed("reranker", TEXTS), "wrong_task"),
        (lambda: client.embed("embedder", [[2, 7, 3]]), "bad_option"),
        (lambda: client.rerank("embedder", QUERY, TEXTS), "wrong_task"),
        (lambda: client.rerank("reranker", QUERY, []), "bad_shape"),
        (lambda: client.rerank("reranker", QUERY, "one text"), "bad_shape"),
        (lambda: client.rerank("reranker", QUERY, ["ba", 3]), "bad_value"),
        (lambda: client.rerank("reranker", QUERY, TEXTS, -1), "bad_option"),
        (lambda: client.predict("nli", PHOTOGRAPHS[0]), "wrong_task"),
        (lambda: client.predict("images", PHOTOGRAPHS[0][:40]), "bad_file"),
        (lambda: client.predict("images", tmp_path / "absent.jpg"), "bad_file"),
    ]:
        with pytest.raises(BadRequest) as caught:
            call()
        assert caught.value.code == code, caught.value
