"""The nginx configuration of docs/deployment.md, in front of two replicas."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import httpx
import numpy as np
import onnx
import pytest
from onnx import numpy_helper, parser
from websockets.sync.client import connect

from proxies import nginx
from servers import serve, sse_events, wait_until

KEY = "behind-the-proxy"
QUICK = {"inputs": [[1.0] * 512]}
SLOW = {"inputs": [[500_000.0] * 512], "early_stop": False}


def save_looping_model(path):
    """Each resolution ends in a loop of as many turns as the largest input, so a request chooses how slow it is."""
    model = parser.parse_model("""
        <ir_version: 8, opset_import: ["": 17]>
        looping (float[rows, 512] x) => (float[rows, 1] y) {
            hidden = MatMul(x, weights)
            start = ReduceMean<axes = [1]>(hidden)
            largest = ReduceMax<keepdims = 0>(x)
            turns = Cast<to = 7>(largest)
            y = Loop(turns, "", start) <body = turn (int64 count, bool go, float[rows, 1] before)
                    => (bool go_on, float[rows, 1] after) {
                go_on = Identity(go)
                after = Sin(before)
            }>
        }""")
    weights = np.random.default_rng(0).normal(size=(512, 512)).astype(np.float32)
    model.graph.initializer.append(numpy_helper.from_array(weights, "weights"))
    onnx.save(model, path)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("replicated") / "looping.onnx"
    save_looping_model(path)
    return path


@pytest.fixture(scope="module")
def first(model):
    with replica(model) as server:
        yield server


def replica(model):
    return serve(model, "--threads", 1, "--no-learn", env={"SOONER_API_KEY": KEY})


@contextmanager
def deployed(model, first, folder):
    with ExitStack() as stack:
        replicas = first, stack.enter_context(replica(model))
        url = stack.enter_context(nginx(folder, replicas))
        proxy = httpx.Client(base_url=url, headers={"x-api-key": KEY}, timeout=60, trust_env=False)
        yield stack.enter_context(proxy), replicas


@pytest.fixture(scope="module")
def deployment(model, first, tmp_path_factory):
    with deployed(model, first, tmp_path_factory.mktemp("nginx")) as parts:
        yield parts


def open_socket(proxy, path):
    origin = str(proxy.base_url).rstrip("/")  # as the page would
    return connect(f"ws{origin[4:]}{path}", additional_headers={"x-api-key": KEY}, origin=origin, proxy=None)


def total(replicas, metric, **labels):
    return sum(server.metric(metric, **labels) for server in replicas)


def test_sse_is_not_buffered_and_leaving_stops_the_work(deployment):
    proxy, replicas = deployment
    exact_before = total(replicas, "sooner_answers_total", reason="exact")
    with proxy.stream("POST", "/v1/models/looping/stream", json=SLOW) as response:
        event = next(sse_events(response))
    assert (event["resolution"], event["final"]) == (1, False)
    wait_until(lambda: total(replicas, "sooner_in_flight") == 0)
    assert total(replicas, "sooner_answers_total", reason="exact") == exact_before


def test_a_websocket_gets_an_event_in_time_to_cancel_the_rest(deployment):
    proxy, _ = deployment
    with open_socket(proxy, "/v1/models/looping/ws") as websocket:
        websocket.send(json.dumps({**SLOW, "id": "slow"}))
        event = json.loads(websocket.recv(60))
        assert (event["resolution"], event["final"]) == (1, False)
        websocket.send(json.dumps({"cancel": "slow"}))
        while not event["final"]:
            event = json.loads(websocket.recv(60))
    assert event["reason"] == "cancelled"


def test_predictions_reach_both_replicas_and_need_the_key(deployment):
    proxy, replicas = deployment
    wait_until(lambda: total(replicas, "sooner_open_streams") == 0)
    before = [server.metric("sooner_answers_total") for server in replicas]
    answers = [proxy.post("/v1/models/looping/predict", json=QUICK).json()["outputs"] for _ in range(10)]
    assert answers == answers[:1] * 10
    assert all(server.metric("sooner_answers_total") > count for server, count in zip(replicas, before, strict=True))
    assert proxy.get("/v1/models", headers={"x-api-key": "wrong"}).status_code == 401


def test_jobs_stay_on_one_replica_and_stream(deployment):
    proxy, replicas = deployment
    matrix = np.arange(300_000).reshape(-1, 2)  # as JSON, more than nginx lets in by default
    proxy.put("/v1/matrices/tall", json=matrix.tolist()).raise_for_status()
    proxy.put("/v1/matrices/small", json=[[1, 2], [3, 4]]).raise_for_status()
    for _ in range(2):
        job = proxy.post("/v1/jobs", json={"matrix": "small", "vector": [5, 6]}).json()["id"]
        with proxy.stream("GET", f"/v1/jobs/{job}/events") as response:
            events = list(sse_events(response))
        with open_socket(proxy, f"/v1/jobs/{job}/ws") as websocket:
            assert [json.loads(frame) for frame in websocket] == events
        assert events[-1]["result"] == [17, 39]
    assert [len(server.http.get("/v1/matrices").json()["matrices"]) for server in replicas] == [2, 0]


def test_no_prediction_fails_while_a_replica_stops(model, first, tmp_path):
    with deployed(model, first, tmp_path) as (proxy, (_, second)), ThreadPoolExecutor(1) as pool:
        stopped = pool.submit(second.stop)
        statuses = []
        while (not stopped.done() or len(statuses) < 20) and len(statuses) < 20_000:
            statuses.append(proxy.post("/v1/models/looping/predict", json=QUICK).status_code)
        assert stopped.result() == 0
    assert set(statuses) == {200}


def test_past_the_rate_limit_the_proxy_refuses_in_the_servers_own_form(first, tmp_path):
    with nginx(tmp_path, [first, first], changes={"rate=2000r/s": "rate=1r/m", "burst=40": "burst=2"}) as url:
        proxy = httpx.Client(base_url=url, headers={"x-api-key": KEY}, timeout=60, trust_env=False)
        with proxy:
            answers = [proxy.post("/v1/models/looping/predict", json=QUICK) for _ in range(4)]
            assert proxy.get("/v1/matrices").status_code == 200
    assert [answer.status_code for answer in answers] == [200, 200, 200, 429]
    assert (answers[3].json()["code"], answers[3].headers["retry-after"]) == ("queue_full", "1")
