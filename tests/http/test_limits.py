import gzip
import io
import json
import resource
import socket
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import msgspec
import numpy as np
import psutil
import pyarrow.parquet
import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from api_models import rows
from array_files import as_npy
from servers import raw_request, raw_response, serve, wait_until

MIB = 1 << 20
PREDICT = "/v1/models/small/predict"
ROW = {"inputs": [1, 2, 3, 4]}
LIMITS = {
    "SOONER_MAX_BODY_BYTES": 2 * MIB,
    "SOONER_MAX_MESSAGE_BYTES": MIB,
    "SOONER_MAX_BUFFERED_BYTES": 6 * MIB,
    "SOONER_MAX_ROWS": 1000,
    "SOONER_MAX_DEPTH": 5,
    "SOONER_MAX_CONNECTIONS": 60,
    "SOONER_MAX_IN_FLIGHT": 2,
}


@pytest.fixture(scope="module")
def capped(zoo):
    """The kernel refuses this server more than 192 MiB beyond what it has once it is warm."""
    with serve(zoo / "small.onnx", "--no-learn", env=LIMITS) as server:
        server.http.post(PREDICT, json={"inputs": rows(1000).tolist()}).raise_for_status()
        cap = psutil.Process(server.process.pid).memory_info().data + 192 * MIB
        resource.prlimit(server.process.pid, resource.RLIMIT_DATA, (cap, cap))
        yield server
        assert server.http.post(PREDICT, json=ROW).status_code == 200
        server.assert_no_traceback()


def refusal(response):
    return response.status_code, response.json()["error"]


@pytest.mark.parametrize("path", [PREDICT, "/v1/models/small/stream", "/v2/models/small/infer", "/v1/jobs"])
def test_a_long_body_is_refused_before_it_is_read(capped, path):
    with raw_request(capped, "POST", path, content_length=10**12) as connection:
        status, error = raw_response(connection)
    assert (status, error["code"]) == (413, "too_large")
    assert "--max-body-bytes" in error["error"]


def test_a_chunked_body_larger_than_the_cap_is_refused(capped):
    assert capped.http.post(PREDICT, content=(b" " * MIB for _ in range(256))).status_code == 413


def test_packed_bodies_larger_than_the_cap_are_refused(capped):
    npy = as_npy(np.zeros((16 * MIB, 4), np.float32))
    with zipfile.ZipFile(npz := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("x.npy", npy)
    for body, encoding in [(npz.getvalue(), "identity"), (gzip.compress(npy, 1), "gzip")]:
        assert len(body) < 2 * MIB
        status, error = refusal(capped.http.post(PREDICT, content=body, headers={"content-encoding": encoding}))
        assert status == 413
        assert "unpack" in error
    assert capped.http.post(PREDICT, content=npy[:1000]).status_code == 400


def test_rows_and_nesting(capped):
    assert capped.http.post(PREDICT, content=as_npy(rows(1000))).status_code == 200
    for body in (
        as_npy(rows(1001)),
        json.dumps(rows(1001).tolist()),
        "[" + "[]," * 600_000 + "[]]",
        "1,2,3,4\n" * 1001,
    ):
        status, error = refusal(capped.http.post(PREDICT, content=body))
        assert status == 413
        assert "--max-rows" in error
    assert "5 levels" in refusal(capped.http.post(PREDICT, content="[[[[[[1]]]]]]"))[1]


def test_too_many_strings_are_refused_before_they_are_unpacked(capped):
    inputs = {"dtype": "str", "shape": [100_000, 4], "data": ["a"] * 400_000}
    body, headers = msgspec.msgpack.encode({"inputs": inputs}), {"content-type": "application/msgpack"}
    assert "over 4,000 items" in capped.http.post(PREDICT, content=body, headers=headers).json()["error"]


def test_a_refused_file_keeps_the_id_of_its_query(capped):
    assert capped.http.post(f"{PREDICT}?id=mine", content="1,2,3,4\n" * 1001).json()["id"] == "mine"


def test_lack_of_memory_is_503_and_harms_nobody(zoo):
    body = json.dumps({"inputs": [[1, 2, 3, 4]] * 30_000, "id": "vast"})  # 490 MB of outputs
    text = json.dumps({"inputs": {"text": [["a" * (16 * MIB), ""]], "count": [[1, 2]], "flag": [[True, True]]}})
    flags = ["--no-learn", "--threads", 1, "--max-answer-bytes", 2048 * MIB]
    with serve(zoo / "broad.onnx", zoo / "echo.onnx", *flags) as server:
        server.http.post("/v1/models/broad/predict", json=ROW).raise_for_status()
        cap = psutil.Process(server.process.pid).memory_info().data + 96 * MIB
        resource.prlimit(server.process.pid, resource.RLIMIT_DATA, (cap, cap))
        for name, content in ("broad", body), ("echo", text):
            response = server.http.post(f"/v1/models/{name}/predict", content=content)
            assert (response.status_code, response.json()["code"]) == (503, "out_of_memory")
        assert server.http.post("/v1/models/broad/predict", json=ROW).status_code == 200


def test_requests_are_answered_when_no_thread_can_start(zoo):
    large = json.dumps({"inputs": rows(2000).tolist()})
    with serve(zoo / "small.onnx", "--no-learn", "--threads", 2) as server, ThreadPoolExecutor(4) as pool:
        cap = psutil.Process(server.process.pid).memory_info().data + 7 * MIB  # less than a thread's stack
        resource.prlimit(server.process.pid, resource.RLIMIT_DATA, (cap, cap))
        for body in (json.dumps(ROW), large):
            responses = pool.map(lambda body: server.http.post(PREDICT, content=body, timeout=20), [body] * 4)
            assert [response.status_code for response in responses] == [200] * 4
        assert server.http.get("/v1/models").status_code == 200


def test_parquet_may_not_unpack_beyond_the_limit_on_any_route(capped):
    table = pyarrow.table({"text": ["a" * MIB + str(row) for row in range(8)]})
    pyarrow.parquet.write_table(table, file := io.BytesIO(), compression="zstd")
    for path in ("/page/texts", "/page/vector", "/page/models/small/columns", PREDICT):
        status, error = refusal(capped.http.post(path, content=file.getvalue()))
        assert (status, "unpack" in error) == (413, True), (path, error)


def test_many_wasteful_bodies_at_once_fit_under_the_cap(capped):
    numbers = "[" + "0.5," * 500_000 + "0]"
    options = json.dumps(ROW | {str(number): 0 for number in range(150_000)})
    with ThreadPoolExecutor(16) as pool:
        responses = list(pool.map(lambda body: capped.http.post(PREDICT, content=body), [numbers, options] * 24))
    assert {response.json()["code"] for response in responses} <= {"bad_shape", "bad_option", "queue_full"}


def test_large_requests_share_a_budget_that_small_ones_do_not_need(capped):
    with ExitStack() as stack:
        for _ in range(3):
            stack.enter_context(raw_request(capped, "POST", PREDICT, b" " * (2 * MIB - 1), content_length=2 * MIB))
        wait_until(lambda: capped.metric("sooner_buffered_bytes") == 6 * MIB - 3)
        status, error = refusal(capped.http.post(PREDICT, content=b" " * MIB))
        assert status == 429
        assert "--max-buffered-bytes" in error
        assert capped.http.post(PREDICT, json=ROW).status_code == 200
    wait_until(lambda: capped.metric("sooner_buffered_bytes") == 0)


def test_a_long_message_closes_its_socket(capped):
    with connect(f"{capped.ws_url}/v1/models/small/ws") as websocket:
        websocket.socket.sendall(b"\x81\xff" + (10**12).to_bytes(8) + bytes(4))  # the head of a frame, and no more
        with pytest.raises(ConnectionClosed) as closing:
            websocket.recv()
    assert closing.value.rcvd.code == 1009


def test_endless_headers_are_cut_off(capped):
    with socket.create_connection(("127.0.0.1", capped.port), timeout=60) as connection:
        connection.sendall(b"GET / HTTP/1.1\r\nx-long: " + b"x" * (1 << 16))
        assert raw_response(connection)[0] == 413


def test_one_connection_too_many_gets_429(capped):
    with ExitStack() as stack:
        for _ in range(60):
            stack.enter_context(socket.create_connection(("127.0.0.1", capped.port)))
        with raw_request(capped, "GET", "/v1/models") as connection:
            status, error = raw_response(connection)
    assert status == 429
    assert "--max-connections" in error["error"]


@pytest.fixture(scope="module")
def impatient(zoo):
    with serve(zoo / "small.onnx", zoo / "broad.onnx", "--idle-seconds", 2, "--no-learn") as server:
        yield server
        server.assert_no_traceback()


def test_idle_clients_are_dropped_and_hold_up_nobody(impatient):
    much = json.dumps({"inputs": rows(200).tolist(), "early_stop": False})  # 3 events of 9 MB
    with ExitStack() as stack:
        silent = stack.enter_context(socket.create_connection(("127.0.0.1", impatient.port), timeout=60))
        stalled = stack.enter_context(raw_request(impatient, "POST", PREDICT, b"[1, 2", content_length=99))
        deaf = stack.enter_context(raw_request(impatient, "POST", "/v1/models/broad/stream", much.encode()))
        deaf_socket = stack.enter_context(
            connect(f"{impatient.ws_url}/v1/models/broad/ws", max_queue=1, max_size=None, close_timeout=0)
        )
        quiet_socket = stack.enter_context(connect(f"{impatient.ws_url}/v1/models/small/ws"))
        for _ in range(2):
            deaf_socket.send(much)
        deaf.recv(1)
        assert impatient.http.post(PREDICT, json=ROW).status_code == 200

        assert silent.recv(1) == b""
        assert raw_response(stalled)[0] == 408
        wait_until(lambda: impatient.metric("sooner_open_streams") == 1)
        quiet_socket.send(json.dumps(ROW))
        assert json.loads(quiet_socket.recv())["resolution"] == 1
        with suppress(ConnectionClosed):
            list(deaf_socket)
