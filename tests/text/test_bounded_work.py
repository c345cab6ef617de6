"""Limits on a request's tokens and its answer, and tokenizing that can be stopped."""

import base64
import json
from contextlib import ExitStack

import pytest
from websockets.sync.client import connect

import api_models
from held_server import ENDLESS, Brake
from onnx_graphs import GraphBuilder
from photographs import encoded, image_classifier, picture
from retrieval_models import embedder, reranker
from servers import raw_request, raw_response, serve, wait_until
from text_models import LABELS, MAX_TOKENS, model_folder

LONG = "ba " * 100  # cut to MAX_TOKENS
TOKEN_LIMIT, ANSWER_LIMIT, BUFFER_LIMIT = 48_000, 1_000_000, 1_500_000
PREDICT = "/v1/models/classifier/predict"


@pytest.fixture(scope="module")
def zoo(tmp_path_factory):
    root = tmp_path_factory.mktemp("bounded")
    model_folder(root / "classifier")
    model_folder(root / "tagger", "tagger")
    api_models.classifier(root / "broad.onnx", outputs=4096, last="Identity")
    image_classifier(root / "photographs")
    embedder(root / "embedder")
    reranker(root / "reranker")
    g = GraphBuilder()  # it gives as many values as its input says
    g.save(root, g.Range(0.0, g.ReduceMax(g.input("n", 4), keepdims=0), 1.0), name="counting.onnx")
    return root


@pytest.fixture(scope="module")
def brake(tmp_path_factory):
    return Brake(tmp_path_factory.mktemp("brake"))


@pytest.fixture(scope="module")
def server(zoo, brake):
    limits = ["--max-tokens", TOKEN_LIMIT, "--max-answer-bytes", ANSWER_LIMIT, "--max-buffered-bytes", BUFFER_LIMIT]
    with serve(zoo, "--no-learn", "--threads", 1, *limits, program=brake.program) as server:
        yield server
        wait_until(lambda: server.metric("sooner_buffered_bytes") == server.metric("sooner_tokenizing") == 0)
        server.assert_no_traceback()


def refusal(server, route, name, inputs):
    """The error that this route gives."""
    if route == "ws":
        with connect(f"{server.ws_url}/v1/models/{name}/ws", proxy=None) as websocket:
            websocket.send(json.dumps({"inputs": inputs}))
            return json.loads(websocket.recv(60))
    if route == "v2":
        is_text = isinstance(inputs[0], str)
        form = {"name": "text", "datatype": "BYTES"} if is_text else {"name": "x", "datatype": "FP32"}
        tensor = form | {"shape": [len(inputs)] if is_text else [len(inputs), 4], "data": inputs}
        response = server.http.post(f"/v2/models/{name}/infer", json={"inputs": [tensor]})
    else:
        response = server.http.post(f"/v1/models/{name}/{route}", json={"inputs": inputs})
    assert response.status_code == 413, response.text[:200]
    return response.json()


@pytest.mark.parametrize("route", ["predict", "stream", "ws", "v2"])
def test_too_many_tokens_and_too_large_an_answer_are_refused_before_computing(server, brake, route):
    with brake.holding("nothing"):
        tokens = refusal(server, route, "classifier", [LONG] * (TOKEN_LIMIT // MAX_TOKENS + 1))
        answer = refusal(server, route, "broad", [[1, 2, 3, 4]] * 30)
        assert brake.runs() == []
    assert (tokens["code"], answer["code"]) == ("too_large", "too_large")
    assert "--max-tokens" in tokens["error"]
    assert "--max-answer-bytes" in answer["error"]


@pytest.mark.parametrize(
    ("path", "body", "limit"),
    [
        ("/v1/embeddings", {"model": "embedder", "input": [LONG] * 2001}, "--max-tokens"),
        ("/embed", {"inputs": ["ba"] * 6000}, "--max-answer-bytes"),
        (
            "/v2/rerank",
            {"model": "reranker", "query": LONG, "documents": [f"{at}" for at in range(2600)]},
            "--max-tokens",
        ),
        ("/models/classifier", {"inputs": [LONG] * 2501}, "--max-tokens"),
        ("/models/classifier/tokenize", {"inputs": LONG * 700}, "--max-"),
    ],
)
def test_other_servers_routes_have_the_same_limits(server, brake, path, body, limit):
    with brake.holding("nothing"):
        response = server.http.post(path, json=body)
        assert brake.runs() == []
    assert response.status_code == 413
    assert limit in response.text


def test_an_output_whose_size_is_not_declared_is_refused_before_it_is_encoded(server):
    assert server.http.post("/v1/models/counting/predict", json={"inputs": [[1, 2, 3, 1000]]}).status_code == 200
    assert "--max-answer-bytes" in refusal(server, "predict", "counting", [[1, 2, 3, 100_000]])["error"]


def test_requests_at_the_limits_are_answered(server):
    texts = server.http.post(PREDICT, json={"inputs": [LONG] * (TOKEN_LIMIT // MAX_TOKENS)})
    assert texts.json()["tokens"] == TOKEN_LIMIT
    for rows, accept in (20, "application/json"), (60, "application/msgpack"):
        body = {"inputs": [[1, 2, 3, 4]] * rows}
        answer = server.http.post("/v1/models/broad/predict", json=body, headers={"accept": accept})
        assert answer.status_code == 200
        assert len(answer.content) == pytest.approx(ANSWER_LIMIT, rel=0.2)


def test_rows_that_are_filled_up_to_the_longest_count_at_that_length(server):
    texts = [LONG] + [""] * 1500
    assert server.http.post("/v1/models/tagger/predict", json={"inputs": texts}).status_code == 200
    assert len(texts) * MAX_TOKENS * len(LABELS) * 12 > ANSWER_LIMIT
    assert "--max-answer-bytes" in refusal(server, "v2", "tagger", texts)["error"]


def test_small_images_count_at_the_size_that_they_are_decoded_to(server):
    dot = base64.b64encode(encoded(picture(size=(1, 1)))).decode()
    assert "--max-buffered-bytes" in refusal(server, "predict", "photographs", [dot] * 1200)["error"]


def test_an_answer_holds_its_memory_from_before_it_is_computed(server, brake):
    path, body = "/v1/models/broad/predict", json.dumps({"inputs": [[1, 2, 3, 4]] * 20}).encode()
    with ExitStack() as stack:
        with brake.holding(3):
            first = stack.enter_context(raw_request(server, "POST", path, body))
            wait_until(brake.runs)
            assert server.metric("sooner_buffered_bytes") > 0.9 * ANSWER_LIMIT
            assert server.http.post(path, content=body).status_code == 429
        assert raw_response(first)[0] == 200


def endless(server, **options):
    return raw_request(server, "POST", PREDICT, json.dumps({"inputs": [ENDLESS], **options}).encode())


def wait_for_tokenizing(server, requests):
    wait_until(lambda: server.metric("sooner_tokenizing") == requests)


def test_tokenizing_ends_at_the_deadline_and_when_the_client_leaves(server, brake):
    with brake.holding("tokens"):
        # More than there are threads, so that one which went on would hold up the last request.
        for _ in range(9):
            with endless(server, deadline_ms=10, id="late") as caller:
                status, error = raw_response(caller)
            assert (status, error["code"], error["id"]) == (504, "deadline_exceeded", "late")
        with ExitStack() as stack:
            for _ in range(9):
                stack.enter_context(endless(server))
            wait_for_tokenizing(server, 9)
        wait_for_tokenizing(server, 0)
        assert server.http.post(PREDICT, json={"inputs": [LONG] * 10}).status_code == 200


def test_others_take_turns_with_a_long_request_which_can_be_cancelled(server, brake):
    with brake.holding("tokens"), connect(f"{server.ws_url}/v1/models/classifier/ws", proxy=None) as websocket:
        websocket.send(json.dumps({"inputs": [ENDLESS], "id": "long"}))
        websocket.send(json.dumps({"inputs": [LONG] * 10, "id": "next", "max_resolution": 1}))
        assert json.loads(websocket.recv(60)).items() >= {"id": "next", "final": True}.items()
        assert server.http.post("/v1/models/tagger/predict", json={"inputs": [LONG] * 10}).status_code == 200
        websocket.send(json.dumps({"cancel": "long"}))
        assert json.loads(websocket.recv(60)).items() >= {"id": "long", "code": "cancelled"}.items()


def test_a_server_that_is_tokenizing_stops_in_order(zoo, brake):
    with serve(zoo / "classifier", program=brake.program) as server, brake.holding("tokens"), endless(server) as caller:
        wait_for_tokenizing(server, 1)
        assert server.stop() == 0
        assert raw_response(caller)[1]["code"] == "shutting_down"
