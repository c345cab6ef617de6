"""Searching stored matrices on a real server."""

import asyncio
import io
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from websockets.sync.client import connect

from brute_force import best_rows, check_event, clustered
from servers import raw_request, raw_response, serve, sse_events, wait_until
from sooner_client import AsyncClient, BadRequest, Client, NotFound

MATRIX = clustered(6000, 32)
QUERIES = MATRIX[:3] + np.float32(0.1)
QUERY = QUERIES[0].tolist()
SEARCH = "/v1/matrices/m/search"
FIELDS = "id resolution resolutions rows scores bound candidates exact final reason elapsed_ms"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("data")


@pytest.fixture(scope="module")
def server(folder):
    with serve("--data-dir", folder, "--max-rows", 300) as server:
        with Client(server.url) as client:
            assert client.put_matrix("m", MATRIX).search_progress is None
        yield server
        server.assert_no_traceback()


@pytest.fixture(scope="module")
def client(server):
    with Client(server.url) as client:
        yield client


@pytest.mark.parametrize("metric", ["dot", "cosine", "l2"])
def test_both_clients_get_every_event_and_the_last(server, client, metric):
    async def asynchronously():
        async with AsyncClient(server.url) as other:
            events = [event async for event in other.refine_search("m", QUERIES, 20, metric, exclude=range(3))]
            return [*events, await other.search("m", QUERIES, 20, metric, exclude={0, 1, 2})]

    events = [*client.refine_search("m", QUERIES, np.int64(20), metric, exclude=np.arange(3), id=7)]
    assert [(event.id, event.resolution, event.final) for event in (events[0], events[-1])] == [
        (7, 1, False),
        (7, 3, True),
    ]
    events += [client.search("m", QUERIES, 20, metric, exclude=[0, 1, 2]), *asyncio.run(asynchronously())]
    assert [event.exact for event in events] == ([False] * (len(events) // 2 - 2) + [True, True]) * 2
    for event in events:
        check_event(event, MATRIX, QUERIES, 20, metric, np.arange(len(MATRIX)) > 2)
    assert client.matrix("m").search_progress == 1


def test_plain_json_files_and_the_query_string(server):
    last = server.http.post(SEARCH, json={"query": QUERY}).json()
    assert list(last) == FIELDS.split()
    assert (last["rows"], last["bound"], last["reason"]) == ([best_rows(MATRIX, QUERY)], [0], "exact")
    np.save(npy := io.BytesIO(), QUERIES[0])
    for body in npy.getvalue(), ",".join(map(str, QUERY)), json.dumps(QUERY):
        assert server.http.post(f"{SEARCH}?k=2", content=body).json()["rows"] == [last["rows"][0][:2]]
    assert sorted(server.http.post(f"{SEARCH}?among=5,6,7&exclude=6", json=QUERY).json()["rows"][0]) == [5, 7]
    assert server.http.post(SEARCH, json={"query": QUERY, "among": []}).json()["rows"] == [[]]
    with server.http.stream("POST", f"{SEARCH}/stream", json={"query": QUERY, "max_resolution": 1}) as response:
        assert [event["reason"] for event in sse_events(response)] == ["max_resolution"]
    assert server.http.get("/v1/matrices/m/rows/5").json() == MATRIX[5].tolist()
    assert server.http.get("/v1/matrices/m/rows/6000").status_code == 400
    wait_until(lambda: server.metric("sooner_answers_total", model="matrices/m", reason="max_resolution") == 1)


def test_a_large_request_with_a_long_filter(client):
    among = np.tile(np.arange(0, 6000, 7), 60)
    last = client.search("m", MATRIX[:300], 3, "l2", among=among, deadline_ms=60_000)
    assert last.rows.tolist() == [[7 * row for row in best_rows(MATRIX[::7], q, 3, "l2")] for q in MATRIX[:300]]


def test_one_websocket_carries_many_different_searches_and_survives_a_bad_one(server):
    asked = {id: (MATRIX[id], id % 7 + 1, ["dot", "cosine", "l2"][id % 3]) for id in range(40)}
    with connect(f"{server.ws_url}{SEARCH}/ws", max_queue=None) as socket:
        socket.send(json.dumps({"query": [1], "id": "bad"}))
        assert json.loads(socket.recv()).items() >= {"id": "bad", "code": "bad_shape"}.items()
        socket.send(json.dumps({"cancel": "unknown"}))
        for id, (query, k, metric) in asked.items():
            socket.send(json.dumps({"query": query.tolist(), "k": k, "metric": metric, "id": id}))
        while asked:
            if (event := json.loads(socket.recv(30)))["final"]:
                assert event["rows"] == [best_rows(MATRIX, *asked.pop(event["id"]))]


@pytest.mark.parametrize(
    ("fields", "status", "words"),
    [
        ({"query": QUERY[1:]}, 400, "31 numbers"),
        ({"query": [float("nan")] * 32}, 400, "NaN"),
        ({"query": [None] * 32}, 400, "null"),
        ({"query": None}, 400, "32 numbers"),
        ({"query": {"a": 1}}, 400, "32 numbers"),
        ({"query": [0] * 32, "metric": "cosine"}, 400, "zeros"),
        ({"metric": "hamming"}, 400, "metric"),
        ({"among": [6000]}, 400, "row 6000"),
        ({"exclude": "1"}, 400, "exclude"),
        ({"k": 0}, 400, "k: "),
        ({"k": 10_001}, 400, "10000"),
        ({"top": 3}, 400, "unknown option"),
        ({"query": [QUERY] * 301}, 413, "--max-rows"),
        ({"query": [QUERY] * 200, "k": 6000}, 413, "1,000,000"),
        ({"deadline_ms": 1e-6}, 504, "deadline_ms"),
    ],
)
def test_a_bad_search_names_its_cause(server, fields, status, words):
    response = server.http.post(SEARCH, content=json.dumps({"query": QUERY, "id": "x", **fields}))
    assert (response.status_code, response.json()["id"]) == (status, "x")
    assert words in response.json()["error"]


def test_a_matrix_that_is_missing_or_cannot_be_searched(client):
    with pytest.raises(NotFound):
        client.search("nothing", QUERY)
    client.put_matrix("huge", [[1.0], [1e200]])
    with pytest.raises(BadRequest, match="row 1 is too large"):
        client.search("huge", [1])
    assert client.wait_for_job(client.submit_job("huge", [2])).result.tolist() == pytest.approx([2, 2e200])
    with pytest.raises(BadRequest, match="row 1 is too large"):
        client.put_matrix("huge", [[1.0], [1e200]], prepare=["jobs", "search"])
    client.delete_matrix("huge")


def test_a_deleted_matrix_leaves_the_metrics(server, client):
    client.put_matrix("brief", MATRIX[:50])
    client.search("brief", QUERY)
    wait_until(lambda: server.metric("sooner_answers_total", model="matrices/brief") == 1)
    client.delete_matrix("brief")
    wait_until(lambda: "matrices/brief" not in server.http.get("/metrics").text)


def test_replacing_a_matrix_fails_no_search_and_leaves_no_files(client, folder):
    small, done = MATRIX[:500], threading.Event()
    client.put_matrix("changing", small)

    def search():
        found = set()
        while not done.is_set():
            found.add(tuple(list(client.refine_search("changing", QUERY))[-1].rows[0]))
        return found

    with ThreadPoolExecutor(2) as threads:
        searches = [threads.submit(search) for _ in range(2)]
        try:
            progress = [client.put_matrix("changing", small * sign).search_progress for sign in [-1, 1] * 6]
        finally:
            done.set()
    assert searches[0].result() | searches[1].result() <= {tuple(best_rows(m, QUERY)) for m in (small, -small)}
    assert progress[-1] == 1
    client.delete_matrix("changing")
    client.search("m", QUERY)
    files = folder / "jobs/matrices"
    wait_until(lambda: sorted(file.suffix for file in files.iterdir()) == [".lock", ".npy", ".planes"])


@pytest.mark.parametrize("number", ["9" * 5000, "-" + "9" * 5000, "9" * 30, "1e999", "٩" * 30])
def test_a_huge_number_in_any_query_or_header_is_refused(server, number):
    paths = [f"{SEARCH}?{name}=1,{number}" for name in ("among", "exclude")]
    paths += [f"{SEARCH}/stream?{name}={number}" for name in ("among", "exclude", "k", "max_resolution")]
    responses = [server.http.post(path, json=QUERY) for path in paths]
    responses.append(server.http.put(f"/v1/matrices/other?partition={number},0", json=[[1]]))
    paths = [f"/v1/matrices/m/rows/{number}", f"/v1/jobs?limit={number}", f"/v1/jobs/none/events?after={number}"]
    responses += [server.http.get(path) for path in paths]
    responses.append(server.http.get("/v1/jobs/none/events", headers={"last-event-id": number.encode()}))
    for response in responses:
        assert response.status_code == 400
        assert response.json()["code"] in ("bad_option", "bad_partition")
        assert len(response.text) < 500


@pytest.mark.parametrize(("method", "path"), [("POST", SEARCH), ("PUT", "/v1/matrices/other"), ("POST", "/v1/jobs")])
def test_a_content_length_may_have_any_number_of_leading_zeros(server, method, path):
    with raw_request(server, method, path, b"[]", content_length="0" * 5000 + "2") as connection:
        status, body = raw_response(connection)
    assert (status, body["code"]) in [(400, "bad_shape"), (400, "bad_request")]
