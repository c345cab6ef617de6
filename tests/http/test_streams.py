"""What happens while a request is being computed. The server is held in mid-work, so nothing here is a race."""

import json
import random
import socket
import struct
import time
from contextlib import ExitStack

import psutil
import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from api_models import rows
from held_server import Brake
from servers import raw_request, raw_response, serve, sse_events, wait_until

MODEL = "/v1/models/small"
REQUEST = {"inputs": [1, 2, 3, 4], "early_stop": False}
BODY = json.dumps(REQUEST).encode()
JOB = {"matrix": rows(100).tolist(), "vector": [1, 2, 3, 4]}
PRESENT_STATE = ["in_flight", "queue_depth", "open_streams", "buffered_bytes"]


@pytest.fixture(scope="module")
def brake(tmp_path_factory):
    return Brake(tmp_path_factory.mktemp("brake"))


@pytest.fixture(scope="module")
def held(zoo, brake):
    limits = ["--queue-limit", 8, "--max-in-flight", 3, "--keep-alive-seconds", 0.1, "--threads", 1, "--no-learn"]
    with serve(zoo / "small.onnx", *limits, program=brake.program) as server:
        yield server
        server.assert_no_traceback()


def is_at_rest(server):
    return not any(server.metric(f"sooner_{name}") for name in PRESENT_STATE)


def summary(event):
    return event["resolution"], event["reason"]


def test_an_event_is_sent_while_the_next_is_computed_and_pings_fill_the_wait(held, brake):
    with ExitStack() as stack:
        with brake.holding(2):
            response = stack.enter_context(held.http.stream("POST", f"{MODEL}/stream", json=REQUEST))
            lines = filter(None, response.iter_lines())
            assert '"resolution":1' in next(line for line in lines if line.startswith("data:"))
            assert next(lines).startswith(":")
            assert held.answers()
        assert len([line for line in lines if line.startswith("data:")]) == 2
    assert response.headers["x-accel-buffering"] == "no"
    assert "content-encoding" not in response.headers


def test_a_cancel_repeats_the_last_resolution_and_frees_the_id(held, brake):
    with connect(f"{held.ws_url}{MODEL}/ws") as websocket:
        with brake.holding(2):
            websocket.send(json.dumps(REQUEST | {"id": 1}))
            first = json.loads(websocket.recv())
            websocket.send(json.dumps(REQUEST | {"id": 1}))
            assert json.loads(websocket.recv())["code"] == "duplicate_id"
            websocket.send('{"cancel": 1}')
            last = json.loads(websocket.recv())
        assert (summary(last), last["outputs"]) == ((1, "cancelled"), first["outputs"])
        websocket.send(json.dumps(REQUEST | {"id": 1, "max_resolution": 1}))
        assert summary(json.loads(websocket.recv())) == (1, "max_resolution")


def test_at_the_deadline_the_best_so_far_is_the_answer(held, brake):
    with (
        brake.holding(2),
        held.http.stream("POST", f"{MODEL}/stream", json=REQUEST | {"deadline_ms": 1500}) as response,
    ):
        assert summary(list(sse_events(response))[-1]) == (1, "deadline")


@pytest.mark.parametrize("route", ["predict", "stream", "ws"])
def test_a_client_that_leaves_stops_its_work(held, brake, route):
    wait_until(lambda: is_at_rest(held))
    body = json.dumps({"inputs": [1, 2, 3, 4], "margin": 2, "deadline_ms": 10**6})
    with brake.holding(1):
        with ExitStack() as stack:
            if route == "ws":
                stack.enter_context(connect(f"{held.ws_url}{MODEL}/ws")).send(body)
            else:
                stack.enter_context(raw_request(held, "POST", f"{MODEL}/{route}", body.encode()))
            wait_until(brake.runs)
        wait_until(lambda: is_at_rest(held))
    held.http.post(f"{MODEL}/predict", json=REQUEST | {"max_resolution": 1}).raise_for_status()
    assert brake.runs() == [1, 1]


def test_full_queues_refuse_at_once_and_harm_no_request(held, brake):
    wait_until(lambda: is_at_rest(held))
    with ExitStack() as stack:
        websocket = stack.enter_context(connect(f"{held.ws_url}{MODEL}/ws"))
        with brake.holding(1):
            for id in range(4):
                websocket.send(json.dumps(REQUEST | {"id": id, "max_resolution": 1}))
            refusal = json.loads(websocket.recv())
            assert (refusal["id"], refusal["code"]) == (3, "queue_full")
            waiting = []
            while held.metric("sooner_queue_depth") < 8:
                waiting.append(stack.enter_context(raw_request(held, "POST", f"{MODEL}/predict", BODY)))
                wait_until(lambda: held.metric("sooner_in_flight") == 3 + len(waiting))
            with raw_request(held, "POST", f"{MODEL}/predict", content_length=10**6) as unsent:
                assert raw_response(unsent)[0] == 429
            assert held.http.post(f"{MODEL}/stream", json=REQUEST).headers["retry-after"] == "1"
        assert {raw_response(connection)[0] for connection in waiting} == {200}
        assert {json.loads(websocket.recv())["id"] for _ in range(3)} == {0, 1, 2}


def drop_streams(server, job, count, generator):
    upgrade = {"upgrade": "websocket", "connection": "upgrade", "sec_websocket_version": 13, "content_length": None}
    upgrade["sec_websocket_key"] = "A" * 22 + "=="
    body = json.dumps({"inputs": rows(generator.choice([100, 1000])).tolist(), "early_stop": False}).encode()
    for _ in range(count):
        kind = generator.choice(["sse", "sse", "half a body", "ws", "ws", "job sse", "job ws"])
        request = {
            "sse": ("POST", f"{MODEL}/stream", body, {}),
            "half a body": ("POST", f"{MODEL}/stream", body, {"content_length": 2 * len(body)}),
            "ws": ("GET", f"{MODEL}/ws", b"", upgrade),
            "job sse": ("GET", f"/v1/jobs/{job}/events", b"", {}),
            "job ws": ("GET", f"/v1/jobs/{job}/ws", b"", upgrade),
        }[kind]
        with raw_request(server, *request[:3], **request[3]) as connection:
            if kind == "ws":
                assert b" 101 " in connection.recv(4096)
                connection.sendall(b"\x81\xff" + struct.pack("!Q4x", len(body)) + body)
            time.sleep(generator.choice([0, 0.0005, 0.003]) * generator.random())
            if kind != "half a body" and generator.random() < 0.4:
                connection.recv(200)
            if generator.random() < 0.5:  # a reset, in place of an orderly close
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def test_a_thousand_dropped_streams_leave_nothing_behind(held, brake):
    generator, process = random.Random(0), psutil.Process(held.process.pid)
    tasks = min(held.metric("sooner_loop_tasks") for _ in range(10))

    def after_dropping(rounds):
        for _ in range(rounds):
            drop_streams(held, job, 100, generator)
        wait_until(lambda: is_at_rest(held) and held.metric("sooner_loop_tasks") <= tasks)
        wait_until(lambda: sum(each.status == "CLOSE_WAIT" for each in process.net_connections()) == 0)
        return process.memory_info().rss

    with brake.holding("job"):  # so that only the drop can end its streams
        job = held.http.post("/v1/jobs", json=JOB).json()["id"]
        before = after_dropping(3)
        after_dropping(10)
        # The requests were over 25 MB. Freed memory goes back to the system every five seconds.
        wait_until(lambda: process.memory_info().rss - before < 8 << 20, 15, "the memory to be given back")


def test_from_loading_to_sigterm(zoo, tmp_path):
    brake = Brake(tmp_path)
    with ExitStack() as stack:
        with brake.holding("load"):
            server = stack.enter_context(serve(zoo / "small.onnx", "--no-learn", program=brake.program, probe="live"))
            assert server.http.get("/v2/health/ready").status_code == 503
            assert server.http.post(f"{MODEL}/predict", json=REQUEST).json()["code"] == "not_ready"
        wait_until(server.answers)

        websocket = stack.enter_context(connect(f"{server.ws_url}{MODEL}/ws"))
        with brake.holding(2), brake.holding("job"):
            job = f"/v1/jobs/{server.http.post('/v1/jobs', json=JOB).json()['id']}"
            job_events = sse_events(stack.enter_context(server.http.stream("GET", f"{job}/events")))
            job_socket = stack.enter_context(connect(f"{server.ws_url}{job}/ws"))
            events = sse_events(stack.enter_context(server.http.stream("POST", f"{MODEL}/stream", json=REQUEST)))
            assert summary(next(events)) == (1, None)
            websocket.send(json.dumps(REQUEST | {"id": "late"}))
            wait_until(lambda: server.metric("sooner_in_flight") == 2)
            server.process.terminate()
            wait_until(lambda: not server.answers())
            assert server.http.post("/v1/jobs", json=JOB).status_code == 503
            assert [summary(event) for event in events] == [(1, "cancelled")]
            assert list(job_events)[-1]["code"] == json.loads(job_socket.recv())["code"] == "shutting_down"
        messages = []
        with pytest.raises(ConnectionClosed) as closing:
            messages.extend(json.loads(message) for message in websocket)
        assert closing.value.rcvd.code == 1012
        assert "cancelled" in (messages[-1].get("reason"), messages[-1].get("code"))
        assert server.process.wait(30) == 0
        server.assert_no_traceback()


def test_a_model_that_never_returns_cannot_hold_up_the_exit(zoo, tmp_path):
    brake = Brake(tmp_path)
    with (
        serve(zoo / "small.onnx", "--shutdown-seconds", 1, program=brake.program) as server,
        brake.holding(1),
        raw_request(server, "POST", f"{MODEL}/stream", BODY),
    ):
        wait_until(brake.runs)
        server.process.terminate()
        assert server.process.wait(30) in (0, 1)
