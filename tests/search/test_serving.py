"""Searches on the scheduler, on stored matrices, and in shards; all in this process."""

import threading
import time
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

import sooner
from brute_force import best_rows, check_event, clustered
from job_tools import DataFolder, store, submit
from servers import wait_until
from sooner import work
from sooner.search import planes
from sooner.search.pending import PendingPlanes
from sooner.search.request import Search
from sooner.search.shards import HostLost, ShardedPlanes, ShardStore
from sooner.serving.scheduler import Scheduler, Ticket

MATRIX = clustered(3001, 24)
QUERIES = MATRIX[::600] + np.float32(0.1)


def begin(matrix, query=QUERIES, **options):
    return Search(matrix, query, options, id=None, arrived=0, last_only=False)


def found_rows(searchable):
    return work.complete(begin(searchable, QUERIES[0])).rows[0].tolist()


def test_searches_that_wait_together_share_a_scan():
    pending = PendingPlanes("m", MATRIX.shape, lambda _: planes.SearchPlanes.of_array(MATRIX, 1))
    asked = [{"metric": "l2"}, {"k": 3}, {"among": [4, 5]}]
    scheduler = Scheduler(10, cores=1)
    for options in asked:
        scheduler.add(Ticket(begin(pending, QUERIES[0], **options)), 0)
    batch = scheduler.schedule(0)[0]
    pieces = [
        piece for ticket, count in zip(batch.tickets, batch.counts, strict=True) for piece in ticket.work.take(count)
    ]
    assert len(pieces) == 3
    results, index = batch.tickets[0].work.run(pieces), sooner.Index(MATRIX)
    for ticket, piece, result, options in zip(batch.tickets, pieces, results, asked, strict=True):
        event = ticket.work.absorb(piece, result, 0)
        assert np.array_equal(event.rows, next(index.refine(QUERIES[0], **options)).rows)
        assert np.array_equal(ticket.work.cut_short("deadline").rows, event.rows)


def test_each_kind_of_planes_is_made_once_and_only_when_needed(tmp_path, monkeypatch):
    made, encode = [], planes.encode
    monkeypatch.setattr(planes, "encode", lambda *arguments: made.append(1) or encode(*arguments))
    with closing(DataFolder(tmp_path, workers=1)) as service:
        searched, multiplied = store(service, "m", MATRIX), store(service, "w", MATRIX)
        assert found_rows(service.matrices.searchable("m")) == best_rows(MATRIX, QUERIES[0])
        service.wait(submit(service, "w", QUERIES[0]))
        assert (searched in service._planes, multiplied in service._planes, multiplied.search) == (False, True, None)
        assert store(service, "w", MATRIX) in service._planes
        assert not service.jobs(10)[1:]
    (kept,) = tmp_path.glob("jobs/matrices/*.planes")
    for builds in 1, 2:  # the second time, they are damaged
        with closing(DataFolder(tmp_path, workers=1)) as service:
            assert found_rows(service.matrices.searchable("m")) == best_rows(MATRIX, QUERIES[0])
        assert len(made) == builds
        kept.write_bytes(kept.read_bytes()[::-1])


def test_a_matrix_that_cannot_be_searched_is_encoded_once(tmp_path, monkeypatch):
    made, encode = [], planes.encode
    monkeypatch.setattr(planes, "encode", lambda *arguments: made.append(1) or encode(*arguments))
    with closing(DataFolder(tmp_path, workers=1)) as service:
        store(service, "m", MATRIX * np.float64(1e200))
        for _ in range(3):
            with pytest.raises(sooner.SoonerError, match="too large"):
                found_rows(service.matrices.searchable("m"))
    assert len(made) == 1


def test_the_first_jobs_deadline_starts_after_the_planes_are_made(tmp_path, monkeypatch):
    with closing(DataFolder(tmp_path, workers=1)) as service:
        store(service, "w", MATRIX)
        # The job arrived 100 s ago, and making the planes has taken all of that time.
        clock = SimpleNamespace(time=lambda: time.time() - 100, monotonic=iter([0, 0, 0, 100]).__next__)
        monkeypatch.setattr("sooner.jobs.service.time", clock)
        assert service.wait(submit(service, "w", QUERIES[0], deadline_ms=50_000)).state == "done"


def test_a_matrix_that_is_deleted_while_its_planes_are_made_is_still_searched(tmp_path, monkeypatch):
    halfway, go_on, encode = threading.Event(), threading.Event(), planes.encode

    def encode_slowly(values, threads, progress):
        progress(0.5)
        halfway.set()
        go_on.wait(30)
        return encode(values, threads, lambda _: None)

    monkeypatch.setattr(planes, "encode", encode_slowly)
    with closing(DataFolder(tmp_path, workers=1)) as service:
        store(service, "m", MATRIX)
        pending = service.matrices.searchable("m")
        assert halfway.wait(30)
        assert pending.progress == 0.5
        service.matrices.delete("m")
        go_on.set()
        wait_until(lambda: not list(tmp_path.glob("jobs/matrices/*")))
        assert found_rows(pending) == best_rows(MATRIX, QUERIES[0])


class Host:
    def __init__(self):
        self.name, self.lost, self.dead, self.unused, self.store = "host", False, False, [], ShardStore()

    def call(self, method, *arguments):
        def result():
            if self.dead:
                self.lost = True
                raise HostLost
            return getattr(self.store, method)(*arguments)

        return result

    @property
    def shards(self):
        self.store.forget(self.unused)
        return len(self.store._shards)


def sharded(hosts):
    return ShardedPlanes(MATRIX, lambda: [host for host in hosts if not host.lost], lambda _: None)


@pytest.mark.parametrize("among", [None, [], [3000], range(990, 1030), range(0, 3001, 3)])
@pytest.mark.parametrize("metric", ["dot", "cosine", "l2"])
def test_shards_give_the_result_of_the_whole_matrix(metric, among):
    allowed = None if among is None else np.isin(np.arange(len(MATRIX)), among)
    for event in work.events(begin(sharded([Host(), Host(), Host()]), metric=metric, among=among)):
        check_event(event, MATRIX, QUERIES, 10, metric, allowed)
    whole = sooner.Index(MATRIX).search(QUERIES, metric=metric, among=among)
    np.testing.assert_equal((event.rows, event.scores), (whole.rows, whole.scores))


def test_shards_are_taken_over_in_mid_search_down_to_the_server_and_move_back():
    hosts = [Host(), Host(), Host()]
    hosts[2].dead = True
    shards = sharded(hosts)
    assert [host.shards for host in hosts] == [2, 1, 0]
    events = work.events(begin(shards))
    assert not next(events).final
    hosts[0].dead = True
    check_event(list(events)[-1], MATRIX, QUERIES, 10, "dot")
    assert hosts[1].shards == 3
    hosts[1].dead = True
    assert found_rows(shards) == best_rows(MATRIX, QUERIES[0])
    hosts[:] = [Host(), Host(), Host()]
    wait_until(lambda: found_rows(shards) == best_rows(MATRIX, QUERIES[0]) and [h.shards for h in hosts] == [1, 1, 1])
