"""A real server on a Ray cluster of a head and two nodes. test_ray.py runs this file, in a network of its own."""

import os
import signal

import numpy as np
import psutil
import pytest

import sooner
from brute_force import check_event, clustered
from job_tools import BITWISE, problem
from layered_product import layered_product
from servers import serve, wait_until
from sooner_client import Client
from sooner_loadtest.benchmarks.local_ray import local_cluster

W, X = problem()
EXPECTED = [resolution.result for resolution in layered_product(W, X, BITWISE, BITWISE)]
ROWS = clustered(10_001, 48)
QUERIES = ROWS[::2000] + np.float32(0.1)


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(2) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def server(cluster):
    # The server must turn token authentication on by itself.
    with serve(
        "--ray", cluster.address, "--stall-ms", 300, "--shard-min-bytes", 100_000, env={"RAY_AUTH_MODE": "disabled"}
    ) as server:
        yield server
        assert server.stop() == 0
        assert "Traceback" not in server.log()


@pytest.fixture(scope="module")
def client(server):
    with Client(server.url) as client:
        wait_until(lambda: states(client) == ["idle", "idle"])
        client.put_matrix("w", W, partition=BITWISE)
        client.put_matrix("rows", ROWS, prepare="search")
        yield client


def states(client):
    return sorted(worker.state for worker in client.workers())


def actors_of(node):
    raylet = psutil.Process(node.all_processes["raylet"][0].process.pid)
    return [child for child in raylet.children(recursive=True) if "WorkerActor" in " ".join(child.cmdline())]


def run_jobs(client, midway=lambda: None):
    """Three jobs of 64 resolutions each, so that `midway` surely comes while they run."""
    ids = [client.submit_job("w", X, vector_partition=BITWISE) for _ in range(3)]
    next(client.job_events(ids[0]))
    assert client.job(ids[-1]).state != "done"
    midway()
    for id in ids:
        assert np.array_equal([event.result for event in client.job_events(id)], EXPECTED)


def check_search(client, metric="dot"):
    events = list(client.refine_search("rows", QUERIES, metric=metric))
    for event in events:
        check_event(event, ROWS, QUERIES, 10, metric)
    alone = sooner.Index(ROWS).search(QUERIES, metric=metric)
    assert np.array_equal(events[-1].rows, alone.rows)
    assert np.array_equal(events[-1].scores, alone.scores)


def shards_of(node):
    """Each shard's planes are a mapped file without a name, in the cache folder."""
    maps = [entry for actor in actors_of(node) for entry in actor.memory_maps()]
    return sum(os.environ["SOONER_CACHE_DIR"] in entry.path for entry in maps)


def test_a_large_matrix_is_searched_in_shards_which_go_with_it(cluster, client):
    assert [shards_of(node) for node in cluster.worker_nodes] == [1, 1]
    for metric in "dot", "cosine", "l2":
        check_search(client, metric)
    client.put_matrix("rows", -ROWS)
    check_event(client.search("rows", QUERIES), -ROWS, QUERIES, 10, "dot")
    client.put_matrix("rows", ROWS)
    wait_until(lambda: [shards_of(node) for node in cluster.worker_nodes] == [1, 1])


def test_actors_spread_over_the_nodes_and_share_the_work(client):
    run_jobs(client)
    workers = client.workers()
    assert len({worker.host for worker in workers}) == 2
    assert all(worker.tasks_done and worker.speed for worker in workers)
    assert np.array_equal(client.wait_for_job(client.submit_job(W[:3], X)).result, W[:3] @ X)


def test_a_cancelled_job_frees_the_actors(client):
    finest = list(range(8, -57, -1))
    id = client.submit_job("w", X, vector_partition=finest)
    assert client.cancel_job(id).state == "cancelled"
    wait_until(lambda: states(client) == ["idle", "idle"])


def test_a_frozen_actor_costs_no_job(cluster, client):
    [actor] = actors_of(next(iter(cluster.worker_nodes)))
    try:
        run_jobs(client, lambda: os.kill(actor.pid, signal.SIGSTOP))
        assert "stalled" in states(client)
    finally:
        os.kill(actor.pid, signal.SIGCONT)
    wait_until(lambda: states(client) == ["idle", "idle"])


def test_a_node_killed_in_mid_job_costs_no_job_or_search_and_its_worker_returns_on_a_new_node(cluster, client):
    def kill_a_node_and_search():
        cluster.remove_node(next(iter(cluster.worker_nodes)), allow_graceful=False)
        check_search(client)

    run_jobs(client, kill_a_node_and_search)
    [lost] = wait_until(lambda: [worker for worker in client.workers() if worker.state == "down"])
    check_search(client)  # the first may still have been answered: an actor outlives its node by a moment
    assert [shards_of(node) for node in cluster.worker_nodes] == [2]
    cluster.add_node(num_cpus=1)
    wait_until(lambda: states(client).count("idle") == 2)
    run_jobs(client)
    [back] = [worker for worker in client.workers() if worker.name == lost.name]
    assert len({worker.host for worker in client.workers()}) == len(client.workers()) == 2
    assert back.tasks_done > lost.tasks_done
    wait_until(lambda: check_search(client) or [shards_of(node) for node in cluster.worker_nodes] == [1, 1])
