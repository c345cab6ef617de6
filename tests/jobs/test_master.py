import math
from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from sooner.jobs.master import Assign, End, Fuse, JobSpec, Master, Purge, Start
from sooner.jobs.workers.health import Report


def master_of(*workers, stall_seconds=math.inf):
    master = Master(stall_seconds)
    for worker in workers:
        master.join(worker, 0)
    return master


def spec(id, mini_jobs=2, needed=2, tasks=2, **deadlines):
    return JobSpec(id, mini_jobs, needed, tasks, **deadlines)


def test_enough_results_fuse_the_mini_job_and_purge_the_rest():
    master = master_of("a", "b", "c")
    assert master.submit(spec("j", tasks=3), 0) == [Start("j"), Assign(1, "j", 0, {"a": (0,), "b": (1,), "c": (2,)})]
    assert master.report(1, [Report("c", [2])], 1) == []
    fuse, purge, assign = master.report(1, [Report("a", [0])], 2)
    assert (fuse, purge, assign.round, assign.mini_job) == (Fuse("j", 0), Purge(1), 2, 1)
    assert master.report(1, [Report("b", [1]), Report("a", [])], 3) == []  # too late to count for either round


def test_jobs_run_first_in_first_out():
    master = master_of("a")
    for id in "xyz":
        master.submit(spec(id, mini_jobs=1), 0)
    assert master.waiting == 2
    assert master.report(1, [Report("a", [0, 1])], 1)[2:4] == [End("x", "done"), Start("y")]


def test_the_busy_deadline_needs_a_waiting_job():
    master = master_of("a")
    master.submit(spec("j", busy_deadline=10), 0)
    assert master.next_tick() == math.inf
    assert master.tick(50) == []
    assert master.submit(spec("next"), 60)[:3] == [Purge(1), End("j", "deadline"), Start("next")]


def test_the_busy_deadline_does_not_count_the_wait():
    master = master_of("a")
    master.submit(spec("first", mini_jobs=1), 0)
    master.submit(spec("j", busy_deadline=10), 0)
    master.submit(spec("next"), 0)
    master.report(1, [Report("a", [0, 1])], 100)
    assert (master.next_tick(), master.tick(109.9)) == (110, [])
    assert master.tick(110)[:2] == [Purge(2), End("j", "deadline")]


def test_a_job_that_has_left_the_queue_does_not_wait():
    master = master_of("a")
    master.submit(spec("j", busy_deadline=10), 0)
    master.submit(spec("cancelled"), 1)
    master.submit(spec("expired", deadline=5), 1)
    assert master.stop("cancelled", "cancelled", 2) == [End("cancelled", "cancelled")]
    assert master.tick(20) == [End("expired", "deadline")]


def test_results_after_the_deadline_are_not_released():
    master = master_of("a")
    master.submit(spec("j", deadline=5), 0)
    assert master.report(1, [Report("a", [0, 1])], 6) == [Purge(1), End("j", "deadline")]


def test_a_lost_workers_tasks_go_elsewhere_only_if_redundancy_does_not_cover_them():
    master = master_of("a", "b", "c")
    master.submit(spec("j", tasks=3), 0)
    assert master.lose("a", 1) == []
    assert master.lose("b", 2) == [Assign(1, "j", 0, {"c": (0,)})]
    assert master.lose("c", 3) == []
    assert master.join("a", 4) == [Assign(1, "j", 0, {"a": (0, 1)})]


def test_a_silent_worker_is_passed_over_until_it_is_heard_again():
    master = master_of("a", "b", stall_seconds=5)
    master.submit(spec("j", mini_jobs=3), 0)
    master.report(1, [Report("a", [0])], 1)
    assert master.next_tick() == 5
    assert master.tick(5) == [Assign(1, "j", 0, {"a": (1,)})]
    assert master.report(1, [Report("a", [1])], 6)[-1].placement == {"a": (0, 1)}
    master.report(1, [Report("b", [], dropped=1)], 7)
    assert master.report(2, [Report("a", [0, 1])], 8)[-1].placement == {"a": (0,), "b": (1,)}


def test_a_worker_that_never_finishes_before_the_purge_is_measured_as_slow():
    master = master_of("a", "b")
    master.report(0, [Report("a", [0], -1, work=10, time=1), Report("b", [], work=1, time=1)], 1)
    assert len(master.submit(spec("j", needed=11, tasks=11), 1)[-1].placement["b"]) == 1


MOVES = ["submit", "cancel", "work", "work", "work", "lose", "join", "wait"]


@given(st.lists(st.tuples(st.sampled_from(MOVES), st.sampled_from("abc"), st.integers(0, 30)), min_size=30))
def test_whatever_happens_each_job_ends_once_with_its_mini_jobs_in_order(moves):
    master, now, jobs = master_of(*"abc", stall_seconds=8), 0, []
    inboxes, purged, fused, ends, starts = {worker: [] for worker in "abc"}, set(), Counter(), {}, []

    def carry_out(actions):
        for action in actions:
            match action:
                case Start(job):
                    starts.append(job)
                case Assign(round, _, _, placement):
                    for worker, tasks in placement.items():
                        inboxes[worker] += [(round, task) for task in tasks]
                case Purge(round):
                    purged.add(round)
                case Fuse(job, mini_job):
                    assert (mini_job, job in ends) == (fused[job], False)
                    fused[job] += 1
                case End(job, ending):
                    assert job not in ends
                    assert (ending == "done") == (fused[job] == 2)
                    ends[job] = ending

    def make(move, worker, n):
        if move == "submit":
            jobs.append(str(len(jobs)))
            carry_out(master.submit(spec(jobs[-1], 2, 3, 3 + n % 2, deadline=now + n if n % 3 else None), now))
        elif move == "cancel":
            carry_out(master.stop(str(n % 5), "cancelled", now))
        elif move == "work" and inboxes.get(worker):
            round, task = inboxes[worker].pop(0)
            carry_out(master.report(round, [Report(worker, [], 1) if round in purged else Report(worker, [task])], now))
        elif move == "lose" and inboxes.pop(worker, None) is not None:
            carry_out(master.lose(worker, now))
        elif move == "join" and worker not in inboxes:
            inboxes[worker] = []
            carry_out(master.join(worker, now))
        elif now >= master.next_tick():
            carry_out(master.tick(now))

    for move in moves:
        now += 1
        make(*move)
    make("join", "a", 0)
    while len(ends) < len(jobs):  # with one worker alone still answering
        now += 1
        assert now < 100 * len(moves)
        make("work", "a", 0)
        make("wait", "a", 0)
    assert starts == sorted(starts, key=int)
