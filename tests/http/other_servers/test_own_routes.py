"""Each task's options and fields on Sooner's own routes, and on the Open Inference Protocol."""

import base64
import json

import msgspec
import numpy as np
import pytest
import tritonclient.http as triton
from websockets.sync.client import connect

import photographs
import sooner
from retrieval_models import QUERY_PROMPT, relevance, sigmoid, vectors
from servers import sse_events
from text_models import LABELS, sentences

KEY = {"authorization": "Bearer secret"}
DOCUMENTS = sentences(6)
QUERY = {"query": "ba de", "documents": DOCUMENTS}
IMAGE = photographs.encoded(photographs.picture(), "JPEG")


def on_every_route(server, name, request):
    path = f"/v1/models/{name}"
    streamed = list(sse_events(server.http.post(f"{path}/stream", json=request)))
    with connect(f"{server.ws_url}{path}/ws", proxy=None, additional_headers=KEY) as websocket:
        websocket.send(json.dumps(request))
        pushed = [json.loads(websocket.recv(30)) for _ in streamed]
    return [server.http.post(f"{path}/predict", json=request).json(), streamed[-1], pushed[-1]]


def infer(server, name, columns, outputs=(), **parameters):
    inputs = [
        triton.InferInput(title, [len(items)], "BYTES").set_data_from_numpy(np.array(items, object))
        for title, items in columns.items()
    ]
    with triton.InferenceServerClient(f"127.0.0.1:{server.port}") as client:
        return client.infer(name, inputs, outputs=list(outputs) or None, parameters=parameters, headers=KEY)


def packed(server, name, **fields):
    types = {"content-type": "application/msgpack", "accept": "application/msgpack"}
    answer = server.http.post(f"/v1/models/{name}/predict", content=msgspec.msgpack.encode(fields), headers=types)
    return msgspec.msgpack.decode(answer.content)


def strings(texts):
    return {"dtype": "str", "shape": np.shape(texts), "data": np.ravel(texts).tolist()}


def test_a_query_and_its_documents(server, zoo):
    expected = relevance(zoo / "reranker", **QUERY)
    events = on_every_route(server, "reranker", {"inputs": QUERY, "top_n": 2})
    events += on_every_route(server, "reranker", {**QUERY, "top_n": 2})
    events += [packed(server, "reranker", inputs={name: strings(value) for name, value in QUERY.items()}, top_n=2)]
    result = infer(server, "reranker", {"query": ["ba de"], "documents": DOCUMENTS}, top_n=2)
    events += [{name: result.as_numpy(name).tolist() for name in ("ranking", "scores")}]
    for event in events:
        assert event["ranking"] == np.argsort(-expected)[:2].tolist()
        np.testing.assert_allclose(sigmoid(np.array(event["scores"])), expected, atol=1e-4)


def test_an_embedders_options(server, zoo):
    expected = vectors(zoo / "embedder", [QUERY_PROMPT + "ba"])
    options = {"prompt_name": "query", "min_cosine": 0.999, "outputs": ["sentence_embedding"]}
    in_query = "/v1/models/embedder/predict?prompt_name=query&min_cosine=0.999&outputs=sentence_embedding&truncate=0"
    events = on_every_route(server, "embedder", {"inputs": "ba", **options})
    for event in [*events, server.http.post(in_query, content="ba").json()]:
        assert (list(event["outputs"]), event["cosine"], event["tokens"]) == (["sentence_embedding"], 1, 5)
        np.testing.assert_allclose(event["outputs"]["sentence_embedding"], expected, atol=1e-4)
    result = infer(server, "embedder", {"text": ["ba"]}, prompt_name="query", min_cosine=0.999)
    np.testing.assert_allclose(result.as_numpy("sentence_embedding"), expected, atol=1e-4)
    assert result.get_response()["parameters"]["cosine"] == 1
    streamed = server.http.post("/v1/models/embedder/stream", json={"inputs": "ba", **options})
    assert streamed.headers["x-output-dtypes"] == "float32"


def test_labels_in_every_form(server, zoo):
    labels, path = ["12", "ku, la"], "/v1/models/nli/predict"
    expected = sooner.load(zoo / "nli").predict("ba", labels=labels, multi_label=True, hypothesis_template="So {}")
    options = {"labels": labels, "multi_label": True, "hypothesis_template": "So {}"}
    events = on_every_route(server, "nli", {"inputs": "ba", **options})
    events += [server.http.post(path, content="ba", params=options).json()]
    events += [packed(server, "nli", inputs=strings(["ba"]), **options)]
    for event in events:
        assert (event["labels"], event["decisions"]) == (labels, expected.decisions.tolist())
        np.testing.assert_allclose(event["probabilities"], expected.probabilities, atol=1e-4)
    assert server.http.post(f"{path}?labels=ba,de", content="ba").json()["labels"] == ["ba", "de"]
    result = infer(server, "nli", {"text": ["ba"]}, labels="12,ku")
    assert (result.as_numpy("labels").tolist(), result.as_numpy("probabilities").shape) == ([b"12", b"ku"], (1, 2))


def test_entities(server, zoo):
    texts = ["ba des ku", "", "la " * 40]
    expected = [
        [entity | {"score": pytest.approx(entity["score"], abs=1e-4)} for entity in row]
        for row in sooner.load(zoo / "tagger").predict(texts).entities
    ]
    assert expected[0]
    for event in [
        *on_every_route(server, "tagger", {"inputs": texts}),
        packed(server, "tagger", inputs=strings(texts)),
    ]:
        assert event["entities"] == expected
    assert list(map(json.loads, infer(server, "tagger", {"text": texts}).as_numpy("entities"))) == expected


def test_an_image_as_a_body_in_base64_and_as_bytes(server, zoo):
    expected, text = sooner.load(zoo / "photos").predict(IMAGE), base64.b64encode(IMAGE).decode()
    events = on_every_route(server, "photos", {"inputs": text}) + on_every_route(server, "photos", {"inputs": [text]})
    events += [server.http.post("/v1/models/photos/predict", content=IMAGE).json()]
    events += [packed(server, "photos", inputs=strings([text]))]
    for event in events:
        assert event["decisions"] == expected.decisions.tolist()
        np.testing.assert_allclose(event["probabilities"], expected.probabilities, atol=1e-4)
    for image in (IMAGE, text):
        probabilities = infer(server, "photos", {"image": [image]}).as_numpy("probabilities")
        np.testing.assert_allclose(probabilities, expected.probabilities, atol=1e-4)
    for path in ("/v1/models/photos/predict", "/models/photos"):
        refused = server.http.post(path, content=photographs.encoded(photographs.picture(), "GIF"))
        assert (refused.status_code, "JPEG, PNG or WebP" in refused.json()["error"]) == (400, True)
    refused = server.http.post("/v1/models/classifier/predict", content=IMAGE)
    assert (refused.status_code, "this is an image" in refused.json()["error"]) == (400, True)


def test_tritons_classes_have_the_folders_labels(server):
    result = infer(server, "classifier", {"text": ["ba"]}, [triton.InferRequestedOutput("logits", class_count=3)])
    classes = [each.decode().split(":") for each in result.as_numpy("logits")[0]]
    assert sorted((int(index), label) for _, index, label in classes) == list(enumerate(LABELS))
