"""HTTP as it is on the wire: connections that are kept, pipelined, cut up or left."""

import io
import itertools
import json
import random
import socket
import time

import msgspec
import numpy as np
import pytest

from api_models import rows
from held_server import Brake
from servers import raw_response, serve, wait_until

PREDICT = "/v1/models/small/predict"
_names = itertools.count()


def as_json(**fields):
    return json.dumps({"inputs": rows(2).tolist(), **fields}).encode()


def as_file(save):
    save(file := io.BytesIO(), rows(3))
    return file.getvalue()


def request(path, body, *lines):
    return "\r\n".join([f"POST {path} HTTP/1.1", *lines, f"content-length: {len(body)}", "", ""]).encode() + body


def new_head():
    return f"x-request-id: call-{next(_names)}"


def connect(server):
    connection = socket.create_connection(("127.0.0.1", server.port), timeout=60)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def response(reader):
    """Status, headers and fields, but for those that tell the time."""
    status = int(reader.readline().split()[1])
    headers = dict(line.decode().strip().split(": ", 1) for line in iter(reader.readline, b"\r\n"))
    body = reader.read(int(headers.pop("content-length")))
    fields = (msgspec.msgpack if "msgpack" in headers["content-type"] else msgspec.json).decode(body)
    fields.pop("elapsed_ms", None)
    return status, {**headers, "date": "date" in headers}, fields


TENSOR = {"dtype": "float32", "shape": [2, 4], "data": rows(2).tobytes()}
INFERENCE = {"id": "a", "inputs": [{"name": "x", "shape": [1, 4], "datatype": "FP32", "data": [1, 2, 3, 4]}]}
CASES = {
    "JSON": (200, PREDICT, as_json(id=7)),
    "a query": (200, f"{PREDICT}?max_resolution=1&id=q", as_json()),
    "MessagePack": (
        200,
        PREDICT,
        msgspec.msgpack.encode({"inputs": TENSOR}),
        "content-type: application/msgpack",
        "accept: application/msgpack",
    ),
    "npy": (200, PREDICT, as_file(np.save)),
    "npz": (200, PREDICT, as_file(np.savez)),
    "large once decoded": (200, PREDICT, b"1,2,3,4\n" * 5000, "content-type: text/csv"),
    "a large answer": (200, "/v1/models/broad/predict", as_json(inputs=rows(9).tolist())),
    "infer": (200, "/v2/models/small/infer", json.dumps(INFERENCE).encode()),
    "no body": (400, PREDICT, b""),
    "a bad shape": (400, PREDICT, as_json(inputs=[1], id=3)),
    "an option that does not suit": (400, PREDICT, as_json(gray_zone=[0.3, 0.6], id=4)),
    "no time": (504, PREDICT, as_json(deadline_ms=1e-6, id=5)),
    "no such model": (404, "/v1/models/absent/predict", as_json()),
}


@pytest.mark.parametrize("case", CASES)
def test_a_kept_connection_gives_the_same_response_and_log_line_each_time(server, case):
    status, path, body, *lines = CASES[case]
    data = request(path, body, *lines, head := new_head())
    with connect(server) as connection, connection.makefile("rb") as reader:
        responses = []
        for _ in range(3):
            connection.sendall(data)
            responses.append(response(reader))
    assert responses[0][0] == status
    assert responses[0] == responses[1] == responses[2]

    def logged():
        found = [line.split()[1:-3] for line in server.log().splitlines() if f"[{head.split()[1]}]" in line]
        return len(found) == 3 and found

    first, second, third = wait_until(logged)
    assert first == second == third


@pytest.mark.parametrize("seed", range(8))
def test_requests_cut_up_or_run_together_anyhow_are_answered_in_order(server, seed):
    chance = random.Random(seed)
    sent = [request(PREDICT, as_json(id=id), *[new_head()] * (chance.random() < 0.2)) for id in range(100, 160)]
    pieces, pending = [], b""
    for data in sent:
        cut = chance.choice([len(data), len(data), data.index(b"{"), chance.randrange(len(data)), 0])
        if cut:
            pieces.append(pending + data[:cut])
        pending = data[cut:] if cut else pending + data
        if chance.random() < 0.7:
            pieces.append(pending)
            pending = b""
    with connect(server) as connection, connection.makefile("rb") as reader:
        for piece in [*pieces, pending]:
            connection.sendall(piece)
            time.sleep(chance.choice([0, 0.0002, 0.003]))
        assert [response(reader)[2]["id"] for _ in sent] == list(range(100, 160))


def test_a_waiting_request_minds_leaving_stalling_and_shutdown(zoo, tmp_path):
    brake, data = Brake(tmp_path), request(PREDICT, as_json(early_stop=False, deadline_ms=99_000))
    with (
        serve(zoo / "small.onnx", "--no-learn", "--idle-seconds", 1, program=brake.program) as server,
        connect(server) as patient,
    ):
        patient.sendall(data)
        assert raw_response(patient)[0] == 200

        with brake.holding(1):
            patient.sendall(data)
            with connect(server) as leaving:
                leaving.sendall(data)
                wait_until(lambda: server.metric("sooner_in_flight") == 2)
            wait_until(lambda: server.metric("sooner_requests_total", status="499") == 1)
            assert server.metric("sooner_in_flight") == 1
            with connect(server) as stalled:
                stalled.sendall(data[:-5])
                assert raw_response(stalled)[0] == 408
        assert raw_response(patient)[1]["exact"], "waiting for an answer is not being idle"

        with brake.holding(2):
            patient.sendall(data)
            wait_until(lambda: 2 in brake.runs())
            server.process.terminate()
            status, event = raw_response(patient)
        assert (status, event["resolution"], event["reason"]) == (200, 1, "cancelled")
        assert server.process.wait(30) == 0
        server.assert_no_traceback()


def test_shutdown_waits_for_a_body_that_is_still_arriving_and_an_answer_that_is_still_being_read(zoo):
    upload, large = request("/v1/matrices/late", b"[[1, 2]]").replace(b"POST", b"PUT"), rows(400).tolist()
    with serve(zoo / "broad.onnx", "--no-learn") as server, connect(server) as sending, connect(server) as reading:
        sending.sendall(upload[:-3])
        reading.sendall(request("/v1/models/broad/predict", json.dumps(large).encode()))
        wait_until(lambda: server.metric("sooner_answers_total"))
        server.process.terminate()
        time.sleep(1)
        sending.sendall(upload[-3:])
        assert raw_response(sending)[0] == 200
        assert len(raw_response(reading)[1]["row_resolutions"]) == len(large)
        assert server.process.wait(30) == 0
