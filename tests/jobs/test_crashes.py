"""Nothing accepted is lost: kill -9, SIGTERM, a full disk and a second server, against real servers."""

import itertools
import random
import shutil
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import numpy as np
import onnx
import psutil
import pytest

from job_tools import BITWISE, problem
from servers import SOONER, serve, wait_until
from sooner_client import Client, Overloaded, SoonerError, Unavailable

W, X = problem(256, 512)
LONG = {"matrix_partition": BITWISE, "vector_partition": BITWISE}


def patched(setup):
    return [sys.executable, "-c", f"{setup}\nfrom sooner.cli import main; main()"]


# So that a kill is likely to come in the middle of saving what was learnt.
SAVING_OFTEN = patched(
    "import sooner.predict.calibration.learner as m; assert m._SAVE_AFTER_SECONDS; m._SAVE_AFTER_SECONDS = 0.005"
)


def held_until(flag):
    """A server whose workers do three rounds, and the rest once the file `flag` exists."""
    return patched(f"""
import os, time
from sooner.jobs.workers import ThreadWorker
run = ThreadWorker.run
def held(self, assignment):
    while assignment.round > 3 and not assignment.purged[0] and not os.path.exists({str(flag)!r}):
        time.sleep(0.01)
    return run(self, assignment)
ThreadWorker.run = held""")


class MixedLoad:
    """Jobs, uploads and predictions, each sent until the server dies."""

    def __init__(self):
        self.accepted = {}  # by id: the job's vector, and how many resolutions it has
        self.keys = {}
        self._numbers = itertools.count()

    def jobs(self, client):
        for number in self._numbers:
            vector, key = np.roll(X, number), str(number)
            matrix, partition = [("w", BITWISE), ("w", [8, 4, 0]), (W[:4], [8, 0])][number % 3]
            options = {"matrix_partition": partition, "vector_partition": partition, "idempotency_key": key}
            id = client.submit_job(matrix, vector, **options)
            self.accepted[id] = (W if isinstance(matrix, str) else matrix) @ vector, (len(partition) - 1) ** 2
            self.keys[id] = matrix, vector, options

    def uploads(self, client):
        while True:
            client.put_matrix("w", W)
            time.sleep(0.05)

    def predictions(self, client):
        rows = np.random.default_rng(next(self._numbers))
        while True:
            client.predict("digits", rows.random((4, 784), np.float32))


def until_killed(send, client):
    with suppress(Unavailable):
        send(client)


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_twenty_kills_under_mixed_load(tmp_path, models):
    served, data = tmp_path / "models", tmp_path / "data"
    served.mkdir()
    shutil.copy(models / "digits.onnx", served)
    model, row = onnx.load(models / "digits.onnx"), np.load(models / "samples.npz")["pixels"][0]
    load, moments, learnt, first_planes, interrupted = MixedLoad(), random.Random(0), [], set(), 0

    def start():
        arguments = served, "--data-dir", data, "--reload-seconds", 0.02, "--workers", 3
        return serve(*arguments, program=SAVING_OFTEN, env={"SOONER_CACHE_DIR": tmp_path / "cache"})

    def inspect(client):
        learnt.append(client.model("digits")["calibration"]["samples_seen"])
        for name in [model["name"] for model in client.models()]:
            first_planes.add(client.predict(name, row, max_resolution=1).outputs["probabilities"].tobytes())

    for round in range(20):
        with start() as server, Client(server.url) as client, ThreadPoolExecutor(4) as pool:
            inspect(client)
            client.put_matrix("w", W)
            before = len(load.accepted)
            senders = [load.jobs, load.jobs, load.uploads, load.predictions]
            running = [pool.submit(until_killed, send, client) for send in senders]
            try:
                wait_until(lambda before=before: len(load.accepted) > before + 3)
                model.doc_string = str(round)  # new content, so its planes are converted and cached under the load
                onnx.save(model, tmp_path / "next.onnx")
                (tmp_path / "next.onnx").replace(served / "changing.onnx")
                time.sleep(moments.uniform(0, 0.3))
            finally:
                server.kill()
            for sender in running:
                sender.result()
            assert not any(word in server.log() for word in ("damaged", "ignoring", "Traceback")), server.log()
        # On a copy: the next server is to find the folder as the kill left it.
        copy = shutil.copytree(data / "jobs", tmp_path / "copy", ignore=shutil.ignore_patterns("matrices"))
        with closing(sqlite3.connect(copy / "journal.sqlite")) as journal:
            assert journal.execute("PRAGMA quick_check").fetchall() == [("ok",)]
            interrupted += journal.execute("SELECT count(*) FROM requests").fetchone()[0]
        shutil.rmtree(copy)

    with start() as server, Client(server.url) as client:
        inspect(client)
        for id, (product, resolutions) in load.accepted.items():
            events = list(client.job_events(id))
            assert [event.resolution for event in events] == list(range(1, resolutions + 1))
            assert np.array_equal(events[-1].result, product)
        for id, (matrix, vector, options) in list(load.keys.items())[::20]:
            assert client.submit_job(matrix, vector, **options) == id
        wait_until(lambda: len(list((data / "jobs/matrices").iterdir())) == 1)
        assert not any(word in server.log() for word in ("damaged", "ignoring", "Traceback")), server.log()
    assert interrupted > 0
    assert len(first_planes) == 1
    assert learnt == sorted(learnt)
    assert learnt[-1] > 0


def test_sigterm_ends_open_streams_and_clients_carry_on_after_the_restart(tmp_path):
    held = held_until(tmp_path / "never")
    with serve("--data-dir", tmp_path, "--job-queue-limit", 1, program=held) as server, Client(server.url) as client:
        client.put_matrix("w", W[:8])
        second = subprocess.run(
            [*SOONER, "serve", "--port", "0", "--data-dir", tmp_path], capture_output=True, text=True
        )
        assert (second.returncode, second.stderr.count("\n")) == (1, 1)
        assert "another server is using" in second.stderr

        ids = [client.submit_job(W[:8], X, **LONG) for _ in range(2)]
        with pytest.raises(Overloaded) as refusal:
            client.submit_job(W[:8], X)
        assert (refusal.value.status, refusal.value.retry_after) == (429, 1)
        with server.http.stream("GET", f"/v1/jobs/{ids[0]}/events") as raw, ThreadPoolExecutor(2) as pool:
            followers = [
                pool.submit(lambda ws=ws: list(client.job_events(ids[0], websocket=ws, reconnect_seconds=120)))
                for ws in (False, True)
            ]
            wait_until(lambda: server.metric("sooner_open_streams") == 3)
            assert server.stop() == 0
            assert b'"code":"shutting_down"' in raw.read().splitlines()[-2]
            with serve("--data-dir", tmp_path, port=server.port):
                assert client.wait_for_job(ids[1]).exact
                for events in (follower.result() for follower in followers):
                    assert [event.resolution for event in events] == list(range(1, 65))
                    assert np.array_equal(events[-1].result, W[:8] @ X)


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_FSIZE"), reason="needs to limit another process's writes")
def test_writes_that_fail_refuse_new_work_and_damage_nothing(tmp_path):
    held = held_until(tmp_path / "go")
    with serve("--data-dir", tmp_path, "--no-access-log", program=held) as server, Client(server.url) as client:
        client.put_matrix("w", W[:8])
        client.put_matrix("unused", W)
        id = client.submit_job("w", X, **LONG)
        process = psutil.Process(server.process.pid)
        limits = process.rlimit(psutil.RLIMIT_FSIZE)
        process.rlimit(psutil.RLIMIT_FSIZE, (10_000, limits[1]))
        for refused in lambda: client.put_matrix("w", W), lambda: client.submit_job("w", X):
            with pytest.raises(SoonerError) as refusal:
                refused()
            assert (refusal.value.status, refusal.value.code) == (507, "storage_full")
        client.delete_matrix("unused")
        assert len(list(tmp_path.rglob("*.npy"))) == len(client.matrices()) == 1
        (tmp_path / "go").touch()
        assert np.array_equal(client.wait_for_job(id).result, W[:8] @ X)

        process.rlimit(psutil.RLIMIT_FSIZE, limits)
        wait_until(lambda: server.metric("sooner_jobs_total") == 1)
        later = client.submit_job("w", X)
        server.kill()
    with serve("--data-dir", tmp_path) as server, Client(server.url) as client:
        assert len(list(client.job_events(id))) == 64
        assert np.array_equal(client.wait_for_job(later).result, W[:8] @ X)
        assert {job.id for job in client.jobs()} == {id, later}
        assert [matrix.name for matrix in client.matrices()] == ["w"]
