"""Regression heads and SPLADE, on the routes whose clients know them and through Sooner's own client."""

import json

import numpy as np
import pytest
from huggingface_hub import InferenceClient

import sooner
from retrieval_models import sigmoid, softmax
from servers import serve
from sooner_client import Client
from text_models import VOCABULARY, logits, model_folder, rotated_folder, sentences

TEXTS = sentences(3)
SCORERS = {"grade": ["grade"], "traits": ["depth", "load", "speed"]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("scorers")
    for name, labels in SCORERS.items():
        config = rotated_folder(root / name, labels=labels) / "config.json"
        config.write_text(json.dumps(json.loads(config.read_text()) | {"problem_type": "regression"}))
    sooner.load(root / "traits", threads=1).calibrate()
    model_folder(root / "splade", "encoder", labels=VOCABULARY, pooling="splade")
    with (root / "splade/model.toml").open("a") as settings:
        settings.write('\nprompts = { query = "ba de ", STS = "fi " }')
    return root


@pytest.fixture(scope="module")
def scorers(folder):
    with serve(folder, "--no-learn", "--threads", 1) as server:
        yield server
        server.assert_no_traceback()


@pytest.mark.parametrize("name", SCORERS)
def test_inferenceclient_gets_the_values_and_tei_its_probabilities(scorers, folder, name):
    labels, values = SCORERS[name], logits(folder / name, TEXTS[0])

    def assert_gives(found, expected):
        assert {each["label"]: each["score"] for each in found} == pytest.approx(
            dict(zip(labels, expected, strict=True)), abs=1e-4
        )

    client = InferenceClient(f"{scorers.url}/models/{name}", token="any")
    assert_gives(client.text_classification(TEXTS[0]), values)
    assert_gives(client.text_classification(TEXTS[0], function_to_apply="sigmoid"), sigmoid(values))
    for raw, expected in (True, values), (False, softmax(values) if len(labels) > 1 else sigmoid(values)):
        body = {"inputs": TEXTS[0], "raw_scores": raw}
        assert_gives(scorers.http.post(f"/models/{name}/predict", json=body).json(), expected)
    with Client(scorers.url) as own:
        for event in (own.predict(name, TEXTS[:1]), list(own.refine(name, TEXTS[:1]))[-1]):
            assert (event.labels, event.values.dtype) == (labels, np.float32)
            np.testing.assert_allclose(event.values, [values], atol=1e-4)


def test_a_scorer_stops_early_only_within_a_tolerance(scorers, folder):
    def ask(**parameters):
        return scorers.http.post("/models/traits", json={"inputs": TEXTS[0], "parameters": parameters})

    assert ask().headers["x-sooner-exact"] == "true"
    early = ask(tolerance=5)
    assert early.headers["x-sooner-reason"] == "settled"
    found = {each["label"]: each["score"] for each in early.json()[0]}
    errors = np.abs([found[label] for label in SCORERS["traits"]] - logits(folder / "traits", TEXTS[0]))
    assert errors.max() <= float(early.headers["x-sooner-error-bar"]) <= 5


@pytest.mark.parametrize(("input_type", "prompt"), [("query", "ba de "), ("STS", "fi "), ("document", "")])
def test_the_input_type_chooses_a_sparse_embedders_prompt(scorers, input_type, prompt):
    chosen = scorers.http.post("/embed_sparse", json={"inputs": TEXTS[0], "input_type": input_type})
    assert chosen.is_success
    assert chosen.json() == scorers.http.post("/embed_sparse", json={"inputs": prompt + TEXTS[0]}).json()


def test_sparse_vectors_on_every_route(scorers, folder):
    expected = np.array([np.log1p(np.maximum(logits(folder / "splade", text), 0)).max(axis=0) for text in TEXTS])

    def assert_gives(rows):
        dense = np.zeros_like(expected)
        for row, (indices, values) in zip(dense, rows, strict=True):
            row[indices] = values
        np.testing.assert_allclose(dense, expected, atol=1e-4)

    for path in ("/embed_sparse", "/models/splade/embed_sparse", "/models/splade"):
        rows = scorers.http.post(path, json={"inputs": TEXTS}).json()
        assert_gives([([each["index"] for each in row], [each["value"] for each in row]) for row in rows])
    with Client(scorers.url) as client, client.connect("splade") as socket:
        for rows in (client.embed_sparse("splade", TEXTS), socket.embed_sparse(TEXTS)):
            assert_gives([(row["indices"], row["values"]) for row in rows])
        *_, streamed = client.refine("splade", TEXTS)
        assert_gives(list(zip(streamed.indices, streamed.values, strict=True)))
    tensor = {"name": "text", "datatype": "BYTES", "shape": [1, len(TEXTS)], "data": TEXTS}
    outputs = scorers.http.post("/v2/models/splade/infer", json={"inputs": [tensor]}).json()["outputs"]
    arrays = {each["name"]: np.reshape(each["data"], each["shape"]) for each in outputs}
    assert_gives([(at[at >= 0], row[at >= 0]) for at, row in zip(arrays["indices"], arrays["values"], strict=True)])

    assert scorers.http.get("/models/splade/info").json()["model_type"] == {"embedding": {"pooling": "splade"}}
    refused = scorers.http.post("/v1/embeddings", json={"input": TEXTS, "model": "splade"})
    assert "sparse-embedding" in refused.json()["error"]["message"]
