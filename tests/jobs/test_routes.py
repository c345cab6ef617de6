"""The job routes and the client's calls, through a real server."""

import asyncio
import json
import pickle
import socket

import numpy as np
import pytest

from array_files import as_npy
from job_tools import BITWISE, problem
from servers import serve, wait_until
from sooner_client import AsyncClient, BadRequest, Client, NotFound

W, X = problem()
PAPER = {"matrix_partition": [1, -1, -3], "vector_partition": [4, 0, -3]}
PAPER_RESULTS = [-19.5, -21.125, -21.3125, -21.328125]
ONE = {"matrix": [[1, 2]], "vector": [3, 4]}
LIMIT = 5_000_000


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("jobs")


@pytest.fixture(scope="module")
def server(folder):
    with serve(
        "--data-dir", folder, "--workers", 3, "--max-matrix-bytes", LIMIT, env={"SOONER_API_KEY": "k"}
    ) as server:
        yield server
        assert "Traceback" not in server.log()


@pytest.fixture
def client(server):
    with Client(server.url, api_key="k") as client:
        yield client


def stored(server, folder):
    """Once all is at rest."""
    wait_until(lambda: all(job["state"] != "running" for job in server.http.get("/v1/jobs").json()["jobs"]))
    named = len(server.http.get("/v1/matrices").json()["matrices"])
    wait_until(lambda: len(list((folder / "jobs/matrices").iterdir())) == named)
    return server.http.get("/v1/jobs").json(), server.http.get("/v1/matrices").json()


@pytest.mark.parametrize("websocket", [False, True])
def test_the_papers_example(client, websocket):
    id = client.submit_job([[-1.625]], [13.125], **PAPER)
    for _ in "live", "replayed":
        events = list(client.job_events(id, websocket=websocket))
        assert [event.result[0] for event in events] == PAPER_RESULTS
        assert [(e.resolution, e.exact, e.final) for e in events] == [(r, r == 4, r == 4) for r in (1, 2, 3, 4)]
    assert [event.resolution for event in client.job_events(id, after=2, websocket=websocket)] == [3, 4]
    assert list(client.job_events(id, after=4, websocket=websocket)) == []
    job = client.cancel_job(id)
    assert (job.state, job.last.reason, job.last.bound) == ("done", "exact", 0)


@pytest.mark.parametrize("websocket", [False, True])
def test_the_async_client(server, websocket, tmp_path):
    async def use():
        async with AsyncClient(server.url, api_key="k") as client:
            np.save(tmp_path / "w.npy", W)
            await client.put_matrix("async", tmp_path / "w.npy", partition=[8, 4, 0])
            assert await client.matrix("async") in await client.matrices()
            id = await client.submit_job("async", X, vector_partition=[8, 4, 0], bias=np.ones(len(W)))
            events = [event async for event in client.job_events(id, websocket=websocket)]
            assert [event.resolution for event in events] == [1, 2, 3, 4]
            assert np.array_equal((await client.wait_for_job(id)).result, W @ X + 1)
            assert (await client.job(id)).state == (await client.cancel_job(id)).state == "done"
            assert (await client.jobs(1))[0].id == id
            assert len(await client.workers()) == 3
            await client.delete_matrix("async")
            with pytest.raises(NotFound):
                await anext(client.job_events("missing", websocket=websocket))

    asyncio.run(use())


def test_sse_numbers_its_events_and_honours_last_event_id(server):
    accepted = server.http.post("/v1/jobs", json={"matrix": [[-1.625]], "vector": [13.125], **PAPER})
    assert (accepted.status_code, accepted.json().keys()) == (202, {"id", "state"})
    lines = server.http.get(accepted.headers["location"] + "/events", headers={"last-event-id": "2"}).text.splitlines()
    assert [line for line in lines if line.startswith("id:")] == ["id: 3", "id: 4"]
    assert [json.loads(line[5:])["result"][0] for line in lines if line.startswith("data:")] == PAPER_RESULTS[2:]
    events = accepted.headers["location"] + "/events"
    assert [server.http.get(events, headers={"last-event-id": id}).status_code for id in "345"] == [200, 204, 200]
    assert server.http.get(f"{events}?after=4").status_code == 200


def test_any_text_is_an_idempotency_key(client):
    keys = ["clé-一", "clé-二", "two\nlines", " padded ", "clé-一"]
    ids = [client.submit_job([[1.0]], [2.0], idempotency_key=key) for key in keys]
    assert (len(set(ids)), ids[0]) == (4, ids[-1])


def test_a_stored_float32_matrix_ends_as_close_as_numpy(client, server):
    random = np.random.default_rng(0)
    w, x = random.standard_normal((700, 1001), np.float32), random.standard_normal(1001, np.float32)
    matrix = client.put_matrix("gauss", np.asfortranarray(w))
    assert (matrix.shape, matrix.dtype, matrix.partition) == ((700, 1001), "float32", None)
    truth = w.astype(np.float64) @ x.astype(np.float64)
    events = list(client.job_events(client.submit_job("gauss", x)))
    assert all(np.abs(event.result - truth).max() <= event.bound for event in events)
    assert np.abs(events[-1].result - truth).max() < 4 * np.abs(w @ x - truth).max()
    settled = client.wait_for_job(client.submit_job("gauss", x, tolerance=events[1].bound))
    assert (settled.resolution, settled.reason, settled.exact) == (2, "settled", False)
    assert any(worker.speed for worker in client.workers())
    assert server.metric("sooner_worker_speed") > 0
    assert server.metric("sooner_workers") == 3


@pytest.mark.parametrize(
    ("body", "media_type"),
    [
        (b"[[0.1, 2], [3, 4]]", "application/json"),
        (b"a,b\n0.1,2\n3,4\n", "text/csv"),
        (b"0.1,2\n3,4\n", "application/x-www-form-urlencoded"),
        (as_npy(np.array([[0.1, 2], [3, 4]], ">f8").T.copy().T), "application/x-npy"),
    ],
)
def test_a_matrix_comes_in_any_format(server, client, body, media_type):
    assert server.http.put("/v1/matrices/m", content=body, headers={"content-type": media_type}).status_code == 200
    last = client.wait_for_job(client.submit_job("m", [1, 0], tolerance=1e-13))
    assert np.abs(last.result - [0.1, 3]).max() <= 1e-13


def test_an_idempotency_key_gives_the_same_job(server, client):
    id = client.submit_job([[1, 2]], [3, 4], idempotency_key="once")
    assert server.http.post("/v1/jobs", json=ONE, headers={"idempotency-key": "once"}).json()["id"] == id
    other = server.http.post("/v1/jobs", json={**ONE, "bias": [1]}, headers={"idempotency-key": "once"})
    assert other.status_code == 409


BAD_JOBS = [
    ({"vector": [1, 2, 3]}, "has 3 entries, but the matrix is 1 × 2"),
    ({"bias": [1, 2]}, "bias has 2 entries"),
    ({"matrix": [[1, 2], [3]]}, "ragged"),
    ({"matrix": [[]], "vector": []}, "not empty"),
    ({"matrix": [1, 2]}, "list of rows"),
    ({"matrix": {"a": 1}}, "list of rows"),
    ({"matrix": None}, "a job is"),
    ({"vector": [1, None]}, "only numbers"),
    ({"vector": ["1", "2"]}, "only numbers"),
    ({"vector": [1, float("nan")]}, "finite"),
    ({"vector": [1, float("inf")]}, "finite"),
    ({"vector": [1, 2**60 + 1]}, "beyond 2^53"),
    ({"matrix": [[1e308, 1]]}, "scale it"),
    ({"matrix": [[1e200, 1]], "vector": [1e200, 1]}, "range of float64"),
    ({"matrix_partition": [0, 4]}, "does not fall"),
    ({"matrix_partition": []}, "two or more"),
    ({"vector_partition": [4, 0.5]}, "vector_partition"),
    ({"vector_partition": [2, 0]}, "P_0 = 3"),
    ({"matrix_partition": [2, 0], "vector_partition": [3, 0], "bias": [9]}, "bias holds 9.0"),
    ({"matrix_partition": [40, 0], "vector_partition": [40, 0]}, "overflow"),
    ({"matrix_partition": [10**18, 0]}, "range of float64"),
    ({"matrix_partition": list(range(100, 0, -1))}, "the most is 64"),
    ({"matrix": "../../etc/passwd"}, "not a path"),
    ({"matrix": "missing"}, "no matrix 'missing'"),
    ({"tolerance": -1}, "tolerance"),
    ({"deadline": 5}, "did you mean 'deadline_ms'"),
]


def test_bad_jobs_are_refused_by_cause_and_nothing_is_stored(server, folder):
    before = stored(server, folder)
    for change, cause in BAD_JOBS:
        response = server.http.post("/v1/jobs", content=json.dumps(ONE | change))
        assert response.status_code in (400, 404), change
        assert cause in response.json()["error"], change
    assert stored(server, folder) == before


BAD_UPLOADS = [
    ("kept", as_npy(np.array([[{}]])), "pickled"),
    ("kept", pickle.dumps([[1.0]]), "pickle"),
    ("kept", as_npy(W)[:-100], "cut short"),
    ("kept", as_npy(np.array([[1, np.nan]])), "finite"),
    ("kept", as_npy(np.ones(3)), "shape (3,)"),
    ("kept", as_npy(np.ones((0, 3))), "not empty"),
    ("kept", as_npy(np.ones((2, 2), complex)), "real numbers"),
    ("kept", as_npy(np.array([["a"]])), "only numbers"),
    ("kept", b"", "nothing to read"),
    ("kept", b"1,2\n3\n", "row 2"),
    ("kept", b"0,0\n" * (LIMIT // 16), "send it as .npy"),
    ("kept", bytes(LIMIT + 1), "--max-matrix-bytes"),
    ("kept", (bytes(100_000) for _ in range(60)), "--max-matrix-bytes"),
    ("kept?partition=4,0", as_npy(np.array([[16]])), "P_0 = 5"),
    ("kept?partition=0,4", as_npy(np.ones((1, 1))), "does not fall"),
    ("kept?partition=a", as_npy(np.ones((1, 1))), "whole bit positions"),
    ("kept?partition=62,0", as_npy(np.ones((1, 4))), "overflow"),
    ("..%2Fjournal.sqlite", as_npy(np.ones((1, 1))), "not a path"),
    ("a/b", as_npy(np.ones((1, 1))), "not a path"),
]


def test_bad_and_broken_uploads_leave_the_old_matrix_whole(server, client, folder):
    client.put_matrix("kept", W)
    before = stored(server, folder)
    for target, body, cause in BAD_UPLOADS:
        response = server.http.put(f"/v1/matrices/{target}", content=body)
        assert response.status_code in (400, 413), cause
        assert cause in response.json()["error"]
    with socket.create_connection(("127.0.0.1", server.port)) as connection:
        head = b"PUT /v1/matrices/kept HTTP/1.1\r\nhost: localhost\r\nauthorization: Bearer k\r\n"
        connection.sendall(head + b"content-length: 99\r\n\r\n1,2\n3,4\n")
        wait_until(lambda: len(list((folder / "jobs/matrices").iterdir())) > len(before[1]["matrices"]))
    assert stored(server, folder) == before
    assert np.array_equal(client.wait_for_job(client.submit_job("kept", X)).result, W @ X)


def test_the_client_names_what_json_cannot_carry(client):
    with pytest.raises(BadRequest, match="NaN"):
        client.submit_job([[1.0]], np.array([np.nan]))


def test_streams_that_are_dropped_leave_nothing_behind_and_the_job_runs_on(server, client):
    id = client.submit_job(W, X, matrix_partition=BITWISE, vector_partition=BITWISE)
    for websocket in [False, True] * 5:
        events = client.job_events(id, websocket=websocket)
        next(events)
        events.close()
    assert np.array_equal(client.wait_for_job(id).result, W @ X)
    wait_until(lambda: server.metric("sooner_open_streams") == 0)
