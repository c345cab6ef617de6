"""The service in this process, with workers that the tests can hold, kill and break."""

import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest

from job_tools import BITWISE, DataFolder, Puppet, events, problem, store, submit
from servers import wait_until
from sooner.errors import SoonerError
from sooner.jobs.journal import Journal
from sooner.jobs.workers import ThreadWorker

W, X = problem()
SLOW = {"matrix_partition": BITWISE, "vector_partition": BITWISE}
FOREVER = 10**9


@pytest.fixture
def start(tmp_path):
    with ExitStack() as stack:

        def start(*workers, folder="data", **settings):
            service = DataFolder(tmp_path / folder, workers, **{"workers": 2, **settings})
            stack.callback(service.close)
            return service

        yield start


def refusal(call, *arguments, **options):
    with pytest.raises(SoonerError) as raised:
        call(*arguments, **options)
    return raised.value.code


def reach(service, id, resolution):
    return wait_until(lambda: (last := service.status(id).last) and last.resolution == resolution and last)


def results(service, id):
    return [event.result.tobytes() for event in events(service, id)]


def test_the_bits_do_not_depend_on_the_workers_or_the_code(start):
    w, x = W / 7, X / 3
    found = []
    for workers, redundancy in (1, 0), (3, 0), (5, 0.25), (4, 1):
        service = start(folder=str(workers), workers=workers, redundancy=redundancy)
        found.append(results(service, submit(service, w, x)))
    assert found[1:] == found[:-1]


def test_redundancy_alone_covers_a_worker_that_never_answers(start):
    service = start(Puppet("stuck", rounds=0), Puppet("b"), redundancy=1, stall_ms=FOREVER)
    assert np.array_equal(events(service, submit(service, W, X))[-1].result, W @ X)
    assert service.workers()[0].tasks_done == 0


def test_without_redundancy_a_stalled_workers_tasks_go_elsewhere(start):
    stuck = Puppet("stuck", rounds=0)
    service = start(stuck, Puppet("b"), redundancy=0, stall_ms=50)
    assert np.array_equal(events(service, submit(service, W, X))[-1].result, W @ X)
    assert service.workers()[0].state == "stalled"
    stuck.go()
    wait_until(lambda: service.workers()[0].state == "idle")


def test_a_worker_that_dies_is_restarted_and_gets_its_shares_back(start):
    victim = Puppet("victim", rounds=3)
    service = start(victim, Puppet("b"), redundancy=0, stall_ms=FOREVER)
    store(service, "w", W, tuple(BITWISE))
    id = submit(service, "w", X, vector_partition=BITWISE)
    reach(service, id, 3)
    victim.die()
    victim.go()
    assert np.array_equal(events(service, id)[-1].result, W @ X)
    wait_until(lambda: victim.connections == 2 and len({plane for plane, _ in victim.held}) == 8)


def test_a_fault_in_one_job_fails_that_job_alone(start):
    worker = Puppet("a")
    service = start(worker)
    worker.fault = MemoryError()
    failed, fine = submit(service, W, X), submit(service, W, X)
    assert (service.wait(failed).state, service.wait(fine).state) == ("failed", "done")


def test_a_faster_worker_gets_more_tasks(start):
    class Slow(ThreadWorker):
        def run(self, assignment):
            for outcome in super().run(assignment):
                threading.Event().wait(0.02)
                yield outcome

    service = start(Slow("slow"), ThreadWorker("fast"), redundancy=0, stall_ms=FOREVER)
    service.wait(submit(service, W, X, matrix_partition=[8, 6, 4, 2, 0], vector_partition=[8, 6, 4, 2, 0]))
    slow, fast = service.workers()
    assert fast.speed > slow.speed
    assert fast.tasks_done > slow.tasks_done


@pytest.mark.parametrize("how", ["cancelled", "deadline"])
def test_a_job_cut_short_repeats_its_last_resolution_and_frees_the_worker(start, how):
    worker = Puppet("a", rounds=2)
    service = start(worker, stall_ms=FOREVER)
    id = submit(service, W, X, busy_deadline_ms=1e-3, **SLOW)
    second = reach(service, id, 2)
    if how == "cancelled":
        service.cancel(id)
    following = submit(service, [[1]], [1])
    *_, final = told = events(service, id)
    assert [(event.resolution, event.final) for event in told] == [(1, False), (2, False), (2, True)]
    assert (final.reason, final.bound, final.exact) == (how, second.bound, False)
    assert np.array_equal(final.result, second.result)
    done_before = service.workers()[0].tasks_done
    worker.go()
    assert service.wait(following).state == "done"
    assert service.workers()[0].tasks_done == done_before + 1  # none of the purged round's


def test_a_job_that_reached_no_resolution_says_so(start):
    service = start(Puppet("a", rounds=0), stall_ms=FOREVER)
    running, waiting = submit(service, W, X, deadline_ms=300), submit(service, W, X, deadline_ms=1)
    for id in waiting, running:
        [final] = events(service, id)
        assert (final.resolution, final.result, final.bound, final.reason) == (0, None, None, "deadline")
        assert "before its first resolution" in final.detail
        assert service.status(id).state == "terminated"


def test_accepted_jobs_keep_their_matrix_even_across_a_restart(start, tmp_path):
    service = start(Puppet("a", rounds=5), stall_ms=FOREVER)
    store(service, "w", W)
    first = submit(service, "w", X, **SLOW)
    store(service, "w", -W)
    second, inline = submit(service, "w", X), submit(service, W[:2], X, bias=[1, 2])
    service.matrices.delete("w")
    before = reach(service, first, 5)
    assert [job.state for job in service.jobs(10)] == ["running", "queued", "queued"]
    service.close()

    service = start()
    told = events(service, first)
    assert [event.resolution for event in told] == list(range(1, 65))
    assert told[4].elapsed_ms == before.elapsed_ms
    for id, expected in (first, W @ X), (second, -W @ X), (inline, W[:2] @ X + [1, 2]):
        assert np.array_equal(service.wait(id).last.result, expected)
    wait_until(lambda: not list((tmp_path / "data/jobs/matrices").iterdir()))


def test_a_job_whose_matrix_file_is_gone_fails_and_the_server_still_starts(start):
    service = start(Puppet("a", rounds=0))
    file = store(service, "w", W).file.path
    id = submit(service, "w", X)
    service.close()
    file.unlink()
    service = start()
    assert service.wait(id).state == "failed"
    assert refusal(submit, service, "w", X) == "matrix_not_found"


def test_replacing_a_matrix_under_submissions_gives_each_job_one_or_the_other(start):
    service = start()
    w = W[:8, :8] * np.logspace(0, 20, 8)  # deep enough to be read again after the upload
    store(service, "w", w)
    with ThreadPoolExecutor(2) as pool:
        atomic_write = pool.submit(lambda: [store(service, "w", w * sign) for sign in [-1, 1] * 10])
        ids = [submit(service, "w", np.eye(8)[0]) for _ in range(40)]
        atomic_write.result()
    assert {tuple(service.wait(id).last.result) for id in ids} <= {tuple(w[:, 0]), tuple(-w[:, 0])}


def test_one_key_makes_one_job_even_at_once_and_with_a_full_queue(start):
    service = start(Puppet("a", rounds=0), job_queue_limit=1)
    submit(service, [[1]], [1])
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(lambda _: submit(service, [[1]], [2], key="k"), range(8)))) == 1
    assert refusal(submit, service, [[1]], [3], key="k") == "idempotency_conflict"
    assert refusal(submit, service, [[1]], [3]) == "queue_full"


def test_a_retry_finds_its_job_between_the_journal_and_the_queue(start, monkeypatch):
    service, accept = start(), Journal.accept
    journalled, retried, lock = threading.Event(), threading.Event(), threading.Lock()

    class ReportingLock:
        def __enter__(self):
            if journalled.is_set():
                retried.set()
            lock.acquire()

        def __exit__(self, *_):
            lock.release()

    def accept_and_wait(*arguments):
        accept(*arguments)
        journalled.set()
        assert retried.wait(10)

    monkeypatch.setattr(service, "_intake", ReportingLock())
    monkeypatch.setattr(Journal, "accept", accept_and_wait)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(submit, service, [[1]], [2], key="k")
        assert journalled.wait(10)
        assert submit(service, [[1]], [2], key="k") == first.result()


def test_finished_jobs_expire_and_give_their_room_back(start):
    service = start(job_retention_seconds=0.1)
    id = submit(service, W, X, key="k")
    wait_until(lambda: service.stored_bytes == 0)
    assert refusal(service.status, id) == "job_not_found"
    assert submit(service, [[1]], [1], key="k") != id


def test_stored_bytes_are_limited(start):
    service = start(max_stored_bytes=W.nbytes + 100_000)
    store(service, "w", W)
    assert refusal(store, service, "other", W[:100]) == "storage_full"
    assert refusal(submit, service, "w", X, **SLOW) == "storage_full"
    assert service.wait(submit(service, "w", X)).state == "done"
    service.matrices.delete("w")
    wait_until(lambda: service.stored_bytes < 100_000)
    assert store(service, "other", W[:100]).shape[0] == 100


def test_a_nearly_full_disk_refuses_new_work_and_finishes_the_old(start, monkeypatch):
    worker = Puppet("a", rounds=0)
    service = start(worker)
    id = submit(service, W, X)
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=10**6))
    assert refusal(submit, service, [[1]], [1]) == refusal(store, service, "w", W) == "storage_full"
    worker.go()
    assert service.wait(id).state == "done"


def test_a_folder_in_use_damaged_or_from_a_later_version_is_refused(start, tmp_path):
    service, second = start(), start()
    store(service, "w", W)
    assert refusal(start) == refusal(store, second, "w", W) == refusal(submit, second, W, X) == "data_dir_in_use"
    service.close()
    journal = tmp_path / "data/jobs/journal.sqlite"
    connection = sqlite3.connect(journal)
    connection.execute("PRAGMA user_version = 3")
    connection.close()
    with pytest.raises(SoonerError, match="later Sooner"):
        start()
    journal.write_bytes(b"not a database" * 100)
    assert refusal(start) == "bad_data_dir"


def test_the_folder_and_the_workers_wait_until_something_needs_them(start, tmp_path):
    threads = set(threading.enumerate())
    service = start()
    assert (service.jobs(10), service.stored_bytes, refusal(service.status, "x")) == ([], 0, "job_not_found")
    assert not (tmp_path / "data").exists()
    assert set(threading.enumerate()) <= threads
    store(service, "w", W)
    assert not service.workers()
    assert np.array_equal(service.wait(submit(service, "w", X)).last.result, W @ X)
    assert service.workers()


def test_an_empty_journal_is_left_alone_and_a_folder_that_cannot_be_written_refuses_only_storing(start, tmp_path):
    (tmp_path / "data").write_text("not a folder")
    service = start()
    assert refusal(store, service, "w", W) == refusal(submit, service, W, X) == "bad_data_dir"
    (tmp_path / "data").unlink()
    store(service, "w", W)
    service.matrices.delete("w")
    service.close()
    idle, other = start(), start()
    assert (idle.stored_bytes, store(other, "w", W).name) == (0, "w")
