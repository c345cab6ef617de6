import json
import pickle

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from array_files import as_npy

PREDICT = "/v1/models/small/predict"
GOOD = '"inputs": [1, 2, 3, 4]'
TENSOR = {"dtype": "float32", "shape": [1, 4], "data": bytes(16)}

# The body, and a part of what the error must say.
BAD_JSON = [
    ('{"inputs": [1, 2, 3]}', "expected (any, 4)"),
    ('{"inputs": []}', "expected shape (any, 4)"),
    ('{"inputs": [[1, 2, 3, 4], [1]]}', "row"),
    ('{"inputs": [NaN, 2, 3, 4]}', "finite"),
    ('{"inputs": [null, 2, 3, 4]}', "null"),
    ('{"inputs": [1e39, 2, 3, 4]}', "float32"),
    ('{"inputs": [1e999, 2, 3, 4]}', "JSON"),
    ('{"inputs": ["one", 2, 3, 4]}', "number"),
    ('{"inputs": {"z": [1, 2, 3, 4]}}', "expected 'x'"),
    ('{"input": [1, 2, 3, 4]}', '"inputs"'),
    ('{"inputs": "digits.csv"}', "nested list"),
    (f'{{{GOOD}, "margn": 0.1}}', "did you mean 'margin'"),
    (f'{{{GOOD}, "gray_zone": [0.6, 0.3]}}', "reversed"),
    (f'{{{GOOD}, "gray_zone": [0.3, 0.6]}}', "gray_zone"),
    (f'{{{GOOD}, "early_stop": "no"}}', "early_stop"),
    (f'{{{GOOD}, "deadline_ms": -1}}', "greater than 0"),
    (f'{{{GOOD}, "id": [1]}}', "id must be"),
    (f"{{{GOOD}", "broken"),
    ("", "nothing to read"),
    ('{"inputs": ' + "[" * 20_000 + "]" * 20_000 + "}", "nested"),
]
BAD_MSGPACK = [
    ({"inputs": TENSOR | {"shape": [-1, 4]}}, "real size"),
    ({"inputs": TENSOR | {"shape": [2**40, 2**40]}}, "the data has 4"),
    ({"inputs": TENSOR | {"data": bytes(15)}}, "whole number"),
    ({"inputs": TENSOR | {"dtype": "object"}}, "float32"),
    ({"inputs": TENSOR | {"data": np.full(4, np.nan, np.float32).tobytes()}}, "finite"),
    ({"inputs": [1, 2, 3, 4]}, '"dtype"'),
    ({"inputs": TENSOR, "margn": 1}, "did you mean 'margin'"),
    ({"inputs": TENSOR, "margin": {"a": 1}}, "margin"),
    ({}, '"inputs"'),
]


@pytest.mark.parametrize("route", ["predict", "stream"])
@pytest.mark.parametrize(("body", "expected"), BAD_JSON, ids=[body[:50] for body, _ in BAD_JSON])
def test_bad_json_is_told_what_was_expected(server, route, body, expected):
    response = server.http.post(f"/v1/models/small/{route}", content=body)
    assert response.status_code == 400
    assert response.json().keys() == {"error", "code"}
    assert expected in response.json()["error"]


def test_a_websocket_outlives_every_bad_message(server):
    with connect(f"{server.ws_url}/v1/models/small/ws") as socket:
        for body, expected in BAD_JSON:
            socket.send(body)
            assert expected in json.loads(socket.recv())["error"]
        for fields, expected in BAD_MSGPACK:
            socket.send(msgspec.msgpack.encode(fields | {"id": "mine"}))
            error = json.loads(socket.recv())
            assert expected in error["error"]
            assert error["id"] == "mine"
        socket.send('{"cancel": "nothing of that name"}')
        socket.send(f'{{{GOOD}, "max_resolution": 1}}')
        assert json.loads(socket.recv())["final"]


@pytest.mark.parametrize("id", [7, 'a "quoted" é'])
def test_a_request_with_a_nan_gets_its_error_under_its_id(server, id):
    inputs = [float("nan"), 2, 3, 4]
    with connect(f"{server.ws_url}/v1/models/small/ws") as socket:
        for request in ({"id": id, "inputs": inputs}, {"inputs": {"id": inputs}, "id": id}):
            socket.send(json.dumps(request))
            error = json.loads(socket.recv())
            assert (error["id"], error["code"]) == (id, "bad_json")


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"content": pickle.dumps([1, 2, 3, 4])}, "pickle"),
        ({"content": as_npy(np.array([1, 2, 3, None]))}, "pickle"),
        ({"content": as_npy(np.ones((9, 4)))[:-8]}, "short"),
        ({"content": b"1,2,3,4\n1,,3,4\n"}, "row 2"),
        ({"content": b"1,2,3,4", "params": {"margn": 1}}, "did you mean 'margin'"),
        ({"content": b"1,2,3,4", "params": {"margin": "nan"}}, "finite"),
        ({"content": b"1,2,3,4", "params": {"gray_zone": "0.3"}}, "two numbers"),
        ({"content": b"1,2,3,4", "headers": {"content-encoding": "gzip"}}, "not valid gzip"),
        ({"content": b"1,2,3,4", "headers": {"content-encoding": "br"}}, "gzip or deflate"),
        ({"content": b"\xc1", "headers": {"content-type": "application/msgpack"}}, "MessagePack"),
    ],
)
def test_a_bad_file_or_query_is_explained(server, arguments, expected):
    response = server.http.post(PREDICT, **arguments)
    assert response.status_code in (400, 415)
    assert expected in response.json()["error"]


def test_what_is_not_there_is_404_in_the_same_form(server):
    response = server.http.post("/v1/models/smal/predict", content=f"{{{GOOD}}}")
    assert (response.status_code, response.json()["code"]) == (404, "unknown_model")
    assert "did you mean 'small'" in response.json()["error"]
    assert server.http.get("/v1/nothing").json()["code"] == "not_found"
    assert server.http.get(PREDICT).json()["code"] == "method_not_allowed"
    with pytest.raises(InvalidStatus) as refusal, connect(f"{server.ws_url}/v1/models/smal/ws"):
        pass
    assert refusal.value.response.status_code == 404
    assert json.loads(refusal.value.response.body)["code"] == "unknown_model"


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(["x", "shape", "data"]), inner),
    max_leaves=8,
)
OPTIONS = st.sampled_from(["inputs", "id", "margin", "gray_zone", "risk", "tolerance", "max_resolution", "threshold"])


@given(st.dictionaries(OPTIONS, VALUES, max_size=2))
def test_no_value_of_any_field_is_a_fault_of_the_server(server, fields):
    as_json = server.http.post(PREDICT, content=json.dumps({"inputs": [1, 2, 3, 4], **fields}))
    packed = msgspec.msgpack.encode({"inputs": TENSOR, **fields})
    as_msgpack = server.http.post(PREDICT, content=packed, headers={"content-type": "application/msgpack"})
    assert {as_json.status_code, as_msgpack.status_code} <= {200, 400}
