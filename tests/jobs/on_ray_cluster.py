"""A real server on a Ray cluster of four hosts: a head and three nodes. test_ray.py runs this file on the head's."""

import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import sooner
from brute_force import check_event, clustered
from job_tools import BITWISE, problem
from layered_product import layered_product
from ray_hosts import cluster_of
from servers import serve, wait_until
from sooner_client import Client

W, X = problem()
EXPECTED = [resolution.result for resolution in layered_product(W, X, BITWISE, BITWISE)]
ROWS = clustered(10_001, 48)
QUERIES = ROWS[::2000] + np.float32(0.1)


@pytest.fixture(scope="module")
def cluster():
    with cluster_of(3) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def server(cluster):
    # The server must turn token authentication on by itself.
    with serve(
        "--ray", cluster.address, "--stall-ms", 300, "--shard-min-bytes", 100_000, env={"RAY_AUTH_MODE": "disabled"}
    ) as server:
        yield server
        assert server.stop() == 0
        print(*(line for line in server.log().splitlines() if "/v1/" not in line), sep="\n")  # shown after a failure
        assert "Traceback" not in server.log()


@pytest.fixture(scope="module")
def client(server):
    with Client(server.url) as client:
        wait_until(lambda: states(client) == ["idle"] * 3, 180)
        client.put_matrix("w", W, partition=BITWISE)
        client.put_matrix("rows", ROWS, prepare="search")
        yield client


def states(client):
    time.sleep(0.2)  # the cluster needs the cores more than this does
    return sorted(worker.state for worker in client.workers())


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
    maps = [entry for actor in node.actors() for entry in actor.memory_maps()]
    return sum(os.environ["SOONER_CACHE_DIR"] in entry.path for entry in maps)


def test_a_large_matrix_is_searched_in_shards_which_go_with_it(cluster, client):
    assert [shards_of(node) for node in cluster.nodes] == [1, 1, 1]
    for metric in "dot", "cosine", "l2":
        check_search(client, metric)
    client.put_matrix("rows", -ROWS)
    check_event(client.search("rows", QUERIES), -ROWS, QUERIES, 10, "dot")
    client.put_matrix("rows", ROWS)
    wait_until(lambda: [shards_of(node) for node in cluster.nodes] == [1, 1, 1])


def test_actors_spread_over_the_nodes_and_share_the_work(cluster, client):
    run_jobs(client)
    workers = client.workers()
    assert {worker.host.partition("/")[0] for worker in workers} == {node.ip for node in cluster.nodes}
    assert all(worker.tasks_done and worker.speed for worker in workers)
    assert np.array_equal(client.wait_for_job(client.submit_job(W[:3], X)).result, W[:3] @ X)


def test_a_cancelled_job_frees_the_actors(client):
    finest = list(range(8, -57, -1))
    id = client.submit_job("w", X, vector_partition=finest)
    assert client.cancel_job(id).state == "cancelled"
    wait_until(lambda: states(client) == ["idle"] * 3)


def test_a_frozen_actor_costs_no_job(cluster, client):
    [actor] = cluster.nodes[0].actors()
    try:
        run_jobs(client, lambda: os.kill(actor.pid, signal.SIGSTOP))
        assert "stalled" in states(client)
    finally:
        os.kill(actor.pid, signal.SIGCONT)
    wait_until(lambda: states(client) == ["idle"] * 3)


def test_a_cut_link_and_a_killed_node_cost_no_job_or_search_and_the_workers_return_on_new_nodes(cluster, client):
    over, random = threading.Event(), np.random.default_rng(0)

    def stream_jobs():
        """Some deadlines are too near to be met, and some would be missed only by waiting for a lost host."""
        reasons = set()
        while not over.is_set():
            vector, deadline_ms = random.normal(size=len(X)), float(random.choice([5, 50, 5000]))
            events = list(client.job_events(client.submit_job("floats", vector, deadline_ms=deadline_ms)))
            for event in events:
                assert event.result is None or np.abs(event.result - (W / 7) @ vector).max() <= event.bound
            assert events[-1].elapsed_ms < deadline_ms + 1000
            reasons.add(events[-1].reason)
        return reasons

    def stream_searches():
        while not over.wait(0.1):
            check_search(client)

    cut, killed, survivor = cluster.nodes
    client.put_matrix("floats", W / 7, prepare="jobs")
    with ThreadPoolExecutor() as threads:
        jobs, searches = threads.submit(stream_jobs), threads.submit(stream_searches)
        try:
            run_jobs(client, cut.cut_link)
            run_jobs(client, killed.kill)
            wait_until(lambda: states(client).count("down") == 2, 120)
            wait_until(lambda: shards_of(survivor) == 3)
            lost = {worker.name: worker.tasks_done for worker in client.workers() if worker.state == "down"}
            cut.mend_link()
            hosts = [survivor, cluster.add_node(), cluster.add_node()]
            wait_until(lambda: [shards_of(node) for node in hosts] == [1, 1, 1], 120)
            run_jobs(client)
        finally:
            over.set()
    searches.result()
    assert jobs.result() == {"exact", "deadline"}
    workers = client.workers()
    assert sorted(worker.host.partition("/")[0] for worker in workers) == [node.ip for node in hosts]
    assert all(worker.tasks_done > lost.get(worker.name, 0) for worker in workers)
