import gzip
import json

import msgspec
import numpy as np
import pytest
from websockets.sync.client import connect

from api_models import reference, rows
from array_files import as_npy, saved
from servers import sse_events

PREDICT = "/v1/models/small/predict"
X = rows(5)
FIELDS = "id model resolution resolutions outputs decisions row_resolutions error_bar exact final reason elapsed_ms"


def as_text(separator=",", header=""):
    return (header + "\n".join(separator.join(map(repr, row)) for row in X.tolist())).encode()


def stream(server, name="small", **request):
    with server.http.stream("POST", f"/v1/models/{name}/stream", json=request) as response:
        return list(sse_events(response))


def test_predict_ends_in_onnxruntimes_answer(server, zoo):
    event = server.http.post(PREDICT, json={"inputs": X.tolist(), "id": "a1"}).json()
    expected = reference(zoo / "small.onnx", x=X)["y"]
    assert list(event) == [*FIELDS.split(), "probabilities", "probability_error"]
    assert (event["id"], event["exact"], event["final"], event["reason"]) == ("a1", True, True, "exact")
    assert event["decisions"] == expected.argmax(1).tolist()
    np.testing.assert_allclose(event["outputs"]["y"], expected, atol=1e-5)


def test_sse_and_websocket_send_the_same_events(server):
    request = {"inputs": X.tolist(), "early_stop": False, "id": 7}
    over_sse = stream(server, **request)
    with connect(f"{server.ws_url}/v1/models/small/ws") as socket:
        socket.send(json.dumps(request))
        over_socket = [json.loads(socket.recv()) for _ in over_sse]
    assert [(event["resolution"], event["final"]) for event in over_sse] == [(1, False), (2, False), (3, True)]
    assert [event | {"elapsed_ms": 0} for event in over_sse] == [event | {"elapsed_ms": 0} for event in over_socket]


@pytest.mark.parametrize(
    ("name", "options", "resolution", "reason"),
    [
        ("small", {"margin": 0}, 1, "settled"),
        ("small", {"margin": 2}, 3, "exact"),
        ("small", {"max_resolution": 2}, 2, "max_resolution"),
        ("binary", {"gray_zone": [0.5, 0.5]}, 1, "settled"),
        ("binary", {"gray_zone": [0, 1]}, 3, "exact"),
    ],
)
def test_options_work_alike_in_the_body_and_the_query(server, name, options, resolution, reason):
    query = {key: ",".join(map(str, np.ravel(value))) for key, value in options.items()}
    with server.http.stream("POST", f"/v1/models/{name}/stream", params=query, content=as_npy(X)) as response:
        from_query = list(sse_events(response))[-1]
    for event in (from_query, stream(server, name, inputs=X.tolist(), **options)[-1]):
        assert (event["resolution"], event["reason"]) == (resolution, reason)


JSON_BODY = json.dumps({"inputs": X.tolist()}).encode()
FORM = "application/x-www-form-urlencoded"
BODIES = {
    "curl's default type": (JSON_BODY, FORM),
    "no type": (JSON_BODY, ""),
    "a byte-order mark": (b"\xef\xbb\xbf" + JSON_BODY, "application/json"),
    "UTF-16": (JSON_BODY.decode().encode("utf-16"), FORM),
    "bare rows": (json.dumps(X.tolist()).encode(), "application/json"),
    "by name": (json.dumps({"inputs": {"x": X.tolist()}}).encode(), "application/json; charset=utf-8"),
    "JSON Lines": ("\n".join(map(json.dumps, X.tolist())).encode(), "application/x-ndjson"),
    "npy": (as_npy(X), "application/x-npy"),
    "npy, big-endian by columns": (as_npy(np.asfortranarray(X.astype(">f8"))), FORM),
    "npz": (saved(np.savez_compressed, x=X), "application/octet-stream"),
    "CSV": (as_text(), "text/csv"),
    "CSV with a header, from curl": (as_text(header="a,b,c,d\r\n"), FORM),
    "CSV with decimal commas": (as_text(";").replace(b".", b","), "text/csv"),
    "TSV": (as_text("\t"), "text/tab-separated-values"),
    "MessagePack": (
        msgspec.msgpack.encode({"inputs": {"dtype": "float32", "shape": X.shape, "data": X.tobytes()}}),
        "application/msgpack",
    ),
}


@pytest.mark.parametrize("form", BODIES)
@pytest.mark.parametrize("packed", [False, True])
def test_every_form_of_body_gives_the_same_answer(server, zoo, form, packed):
    body, content_type = BODIES[form]
    headers = {"content-type": content_type, "content-encoding": "gzip" if packed else "identity"}
    response = server.http.post(PREDICT, content=gzip.compress(body) if packed else body, headers=headers)
    assert response.status_code == 200, response.text
    np.testing.assert_allclose(response.json()["outputs"]["y"], reference(zoo / "small.onnx", x=X)["y"], atol=1e-5)


def test_a_column_can_be_dropped(server):
    body = b"label,a,b,c,d\ncat,1,2,3,4\n"
    assert server.http.post(PREDICT, content=body).status_code == 400
    dropped = server.http.post(PREDICT, content=body, params={"drop": "label", "id": "007"}).json()
    assert dropped["outputs"] == server.http.post(PREDICT, json={"inputs": [1, 2, 3, 4]}).json()["outputs"]
    assert dropped["id"] == "007"


def test_a_large_request_is_answered_in_binary(server, zoo):
    x = rows(20_000)
    response = server.http.post(PREDICT, content=as_npy(x), headers={"accept": "application/msgpack"})
    tensor = msgspec.msgpack.decode(response.content)["outputs"]["y"]
    y = np.frombuffer(tensor["data"], tensor["dtype"]).reshape(tensor["shape"])
    np.testing.assert_allclose(y, reference(zoo / "small.onnx", x=x)["y"], atol=1e-5)


def test_an_output_that_is_not_finite_is_null(server):
    response = server.http.post("/v1/models/overflowing/predict", json={"inputs": [1e10] * 4})
    event = json.loads(response.text, parse_constant=pytest.fail)
    assert event["outputs"]["y"] == [[None] * 3]


def test_a_deadline_that_allows_no_resolution_is_504(server):
    for route in ("predict", "stream"):
        request = {"inputs": X.tolist(), "deadline_ms": 1e-6, "id": 1}
        response = server.http.post(f"/v1/models/small/{route}", json=request)
        assert (response.status_code, response.json()["code"], response.json()["id"]) == (504, "deadline_exceeded", 1)


def test_models_are_described(server):
    listed = {model["name"]: model for model in server.http.get("/v1/models").json()["models"]}
    assert listed.keys() == {"binary", "branches", "broad", "digits", "echo", "overflowing", "small", "versioned"}
    assert server.http.get("/v1/models/small").json() == listed["small"]


def test_the_page_gets_samples_that_the_model_can_read(server):
    assert "Sooner" in server.http.get("/").text
    assert server.http.get("/static/index.html").status_code == 200
    samples = server.http.get("/v1/samples", params={"count": 5}).json()
    event = server.http.post("/v1/models/digits/predict", json={"inputs": samples["pixels"]}).json()
    assert event["decisions"] == samples["labels"] == [7, 2, 1, 0, 4]


def test_a_bare_table_may_have_a_column_named_like_an_option(server):
    table = {name: X[:, at].tolist() for at, name in enumerate("abcd")} | {"labels": [0] * len(X)}
    answer = server.http.post(f"{PREDICT}?drop=labels", json=table).json()
    assert answer["decisions"] == server.http.post(PREDICT, json={"inputs": X.tolist()}).json()["decisions"]


def test_the_query_string_says_whether_csv_has_a_header(server):
    for header, count in ("true", 1), ("false", 2):
        event = server.http.post(f"/v1/models/small/predict?header={header}", content="1,2,3,4\n5,6,7,8\n").json()
        assert len(event["decisions"]) == count
