"""Drives the master on the real clock.

There is no master thread. Whoever brings news (a worker with a result, a request with a job, the timer) takes the lock,
tells the master and carries out its actions, so a resolution is released by the thread that completed it.
"""

import logging
import math
import threading
import time
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from sooner.jobs.crew import WorkerState
from sooner.jobs.lane import Lane
from sooner.jobs.live import LiveJob
from sooner.jobs.master import Master
from sooner.jobs.messages import Action, Assign, End, Fuse, Purge, Report, Start, Ticket
from sooner.jobs.plan import Plan
from sooner.jobs.planes import Plane
from sooner.jobs.workers import Assignment, Worker
from sooner.method.digits import Integers, Reals

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class WorkerStatus:
    name: str
    state: WorkerState
    speed: float | None  # bytes of digits a second
    tasks_done: int
    host: str | None


@dataclass(slots=True)
class _Run:
    job: LiveJob
    plan: Plan
    total: Reals | float = 0.0


@dataclass(slots=True)
class _Round:
    number: int
    job: str
    purged: bytearray = field(default_factory=lambda: bytearray(1))
    results: dict[int, Integers] = field(default_factory=dict)


class Dispatcher:
    def __init__(self, patience: float) -> None:
        self._master = Master(patience)
        self._patience = patience
        self._lanes: dict[str, Lane] = {}
        self._runs: dict[str, _Run] = {}
        self._round = _Round(0, "")
        self._shared: weakref.WeakSet[Plane] = weakref.WeakSet()
        self._lock = threading.Condition()
        self._closed = False
        self._alarm = math.inf
        threading.Thread(target=self._keep_time, name="sooner-job-timer", daemon=True).start()

    @property
    def waiting(self) -> int:
        return self._master.waiting

    @property
    def worker_count(self) -> int:
        return len(self._lanes)

    def workers(self) -> list[WorkerStatus]:
        with self._lock:
            members = self._master.crew.members
            return [
                WorkerStatus(name, member.state, member.meter.speed, member.tasks_done, lane.worker.host)
                if (member := members.get(name))
                else WorkerStatus(name, "down", None, 0, None)
                for name, lane in self._lanes.items()
            ]

    def add(self, worker: Worker) -> None:
        with self._lock:
            if not self._closed:
                self._lanes[worker.name] = lane = Lane(worker, self)
                lane.thread.start()

    def wait_for_workers(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        for lane in list(self._lanes.values()):
            lane.has_joined.wait(until - time.monotonic())

    def share(self, planes: Iterable[Plane]) -> None:
        """Hand each worker its blocks of a stored matrix, now and whenever it has been restarted."""
        with self._lock:
            new = [plane for plane in planes if plane not in self._shared]
            self._shared.update(new)
            self._hand_out(new, self._lanes.values())

    def submit(self, job: LiveJob, plan: Plan, deadline_ms: float | None, busy_deadline_ms: float | None) -> None:
        deadline = None if deadline_ms is None else job.arrived + deadline_ms / 1000
        busy_deadline = None if busy_deadline_ms is None else busy_deadline_ms / 1000
        ticket = Ticket(job.id, len(plan.mini_jobs), plan.needed, plan.tasks, deadline, busy_deadline)
        with self._lock:
            self._runs[job.id] = _Run(job, plan)
            self._tell(lambda now: self._master.submit(ticket, now))

    def cancel(self, job: str) -> None:
        self._tell(lambda now: self._master.stop(job, "cancelled", now))

    def close(self) -> None:
        """Drop all work without ending any job: the journal has them."""
        with self._lock:
            self._closed = True
            self._round.purged[0] = 1
            self._lock.notify()
        for lane in self._lanes.values():
            lane.close()
        until = time.monotonic() + 1
        for lane in self._lanes.values():
            lane.thread.join(until - time.monotonic())

    def joined(self, lane: Lane) -> None:
        with self._lock:
            self._tell(lambda now: self._master.join(lane.worker.name, now))
            self._hand_out(self._shared, [lane])

    def lost(self, lane: Lane) -> None:
        if lane.has_joined.is_set():
            self._tell(lambda now: self._master.lose(lane.worker.name, now))

    def reported(self, round_number: int, report: Report, results: dict[int, Integers]) -> None:
        with self._lock:
            if round_number == self._round.number:
                self._round.results |= results
            self._tell(lambda now: self._master.report(round_number, [report], now))

    def failed(self, round_number: int) -> None:
        with self._lock:
            if round_number == self._round.number:
                self._tell(lambda now: self._master.stop(self._round.job, "failed", now))

    def _hand_out(self, planes: Iterable[Plane], lanes: Iterable[Lane]) -> None:
        for plane in planes:
            placement = self._master.crew.placement(plane.code.needed, len(plane.blocks))
            for lane in lanes:
                lane.hand_out(plane, placement.get(lane.worker.name, ()))

    def _keep_time(self) -> None:
        with self._lock:
            while not self._closed:
                self._tell(self._master.tick)
                # Never asleep for longer than the patience, so that opening a round need not wake this thread.
                now = time.monotonic()
                self._alarm = min(self._master.next_tick(), now + min(self._patience, 60))
                self._lock.wait(self._alarm - now)

    def _tell(self, news: Callable[[float], list[Action]]) -> None:
        with self._lock:
            if self._closed:
                return
            actions = news(time.monotonic())
            for action in actions:  # the list may grow on the way
                actions += self._carry_out(action)
            if self._master.next_tick() < self._alarm:
                self._lock.notify()

    def _carry_out(self, action: Action) -> list[Action]:
        match action:
            case Start(job):
                self._runs[job].job.start()
            case Assign(number, job, mini_job, placement):
                if number != self._round.number:
                    self._round = _Round(number, job)
                work = self._runs[job].plan.mini_jobs[mini_job]
                for worker, tasks in placement.items():
                    self._lanes[worker].assign(Assignment(number, work.plane, tasks, work.vector, self._round.purged))
            case Purge(number):
                self._round.purged[0] = 1
                for lane in self._lanes.values():
                    lane.purge(number)
            case Fuse(job, mini_job):
                try:
                    self._fuse(self._runs[job], mini_job)
                except Exception:
                    logger.exception("job %s could not be fused", job)
                    self._runs[job].job.end("failed")
                    return self._master.stop(job, "failed", time.monotonic())
            case End(job, ending):
                run = self._runs.pop(job)
                if ending != "done":
                    run.job.end(ending)
        return []

    def _fuse(self, run: _Run, index: int) -> None:
        work = run.plan.mini_jobs[index]
        run.total = work.added_to(run.total, work.plane.code.decode(self._round.results))
        run.job.release(index + 1, run.total, work.bound, run.plan.reason if work is run.plan.mini_jobs[-1] else None)
