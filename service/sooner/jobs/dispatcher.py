"""Drives the master on the real clock.

There is no master thread. The thread that has an event (a worker's result, a new job, the timer) takes the lock, passes
the event to the master and executes its actions. So a resolution is released by the thread that completed it.
"""

import logging
import math
import threading
import time
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from sooner.jobs.live import LiveJob
from sooner.jobs.master import Action, Assign, End, Fuse, JobSpec, Master, Purge, Start
from sooner.jobs.plan import JobPlan
from sooner.jobs.planes import Plane
from sooner.jobs.workers import Assignment, TaskWorker
from sooner.jobs.workers.health import Report, WorkerState
from sooner.jobs.workers.loop import WorkerLoop
from sooner.method.digits import Integers, Reals

_WORKER_START_SECONDS = 30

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
    plan: JobPlan
    total: Reals | float = 0.0


@dataclass(slots=True)
class _RoundResults:
    number: int
    job: str
    purged: bytearray = field(default_factory=lambda: bytearray(1))
    results: dict[int, Integers] = field(default_factory=dict)


class Dispatcher:
    def __init__(self, stall_seconds: float) -> None:
        self._master = Master(stall_seconds)
        self._stall_seconds = stall_seconds
        self._loops: dict[str, WorkerLoop] = {}
        self._runs: dict[str, _Run] = {}
        self._round = _RoundResults(0, "")
        self._shared: weakref.WeakSet[Plane] = weakref.WeakSet()
        self._lock = threading.Condition()
        self._closed = False
        self._next_wakeup = math.inf
        self._starting = threading.Lock()
        self.started = False

    @property
    def waiting(self) -> int:
        return self._master.waiting

    @property
    def worker_count(self) -> int:
        return len(self._loops)

    def workers(self) -> list[WorkerStatus]:
        with self._lock:
            records = self._master.health.records
            return [
                WorkerStatus(name, record.state, record.meter.speed, record.tasks_done, loop.worker.host)
                if (record := records.get(name))
                else WorkerStatus(name, "down", None, 0, None)
                for name, loop in self._loops.items()
            ]

    def start(self, workers: Iterable[TaskWorker]) -> None:
        """Adds these workers, and waits for all to join. Only the first call that succeeds does anything."""
        with self._starting:
            if self.started:
                return
            for worker in workers:
                self.add(worker)
            threading.Thread(target=self._run_timer, name="sooner-job-timer", daemon=True).start()
            until = time.monotonic() + _WORKER_START_SECONDS
            for loop in list(self._loops.values()):
                loop.has_joined.wait(until - time.monotonic())
            self.started = True

    def add(self, worker: TaskWorker) -> None:
        with self._lock:
            if not self._closed and worker.name not in self._loops:
                loop = WorkerLoop(worker, self)
                loop.thread.start()
                self._loops[worker.name] = loop

    def share(self, planes: Iterable[Plane]) -> None:
        """Send each worker its blocks of a stored matrix, now and whenever it has been restarted."""
        with self._lock:
            new = [plane for plane in planes if plane not in self._shared]
            self._shared.update(new)
            self._preload(new, self._loops.values())

    def submit(self, job: LiveJob, plan: JobPlan, deadline_ms: float | None, busy_deadline_ms: float | None) -> None:
        deadline = None if deadline_ms is None else job.arrived + deadline_ms / 1000
        busy_deadline = None if busy_deadline_ms is None else busy_deadline_ms / 1000
        spec = JobSpec(job.id, len(plan.mini_jobs), plan.needed, plan.tasks, deadline, busy_deadline)
        with self._lock:
            self._runs[job.id] = _Run(job, plan)
            self._step(lambda now: self._master.submit(spec, now))

    def cancel(self, job: str) -> None:
        self._step(lambda now: self._master.stop(job, "cancelled", now))

    def close(self) -> None:
        """Drop all work without ending any job: the journal has them."""
        with self._lock:
            self._closed = True
            self._round.purged[0] = 1
            self._lock.notify()
        for loop in self._loops.values():
            loop.close()
        until = time.monotonic() + 1
        for loop in self._loops.values():
            loop.thread.join(until - time.monotonic())

    def joined(self, loop: WorkerLoop) -> None:
        with self._lock:
            self._step(lambda now: self._master.join(loop.worker.name, now))
            self._preload(self._shared, [loop])

    def lost(self, loop: WorkerLoop) -> None:
        if loop.has_joined.is_set():
            self._step(lambda now: self._master.lose(loop.worker.name, now))

    def reported(self, round_number: int, report: Report, results: dict[int, Integers]) -> None:
        with self._lock:
            if round_number == self._round.number:
                self._round.results |= results
            self._step(lambda now: self._master.report(round_number, [report], now))

    def failed(self, round_number: int) -> None:
        with self._lock:
            if round_number == self._round.number:
                self._step(lambda now: self._master.stop(self._round.job, "failed", now))

    def _preload(self, planes: Iterable[Plane], loops: Iterable[WorkerLoop]) -> None:
        for plane in planes:
            placement = self._master.health.placement(plane.code.needed, len(plane.blocks))
            for loop in loops:
                loop.preload(plane, placement.get(loop.worker.name, ()))

    def _run_timer(self) -> None:
        with self._lock:
            while not self._closed:
                self._step(self._master.tick)
                # Sleeps for the stall time at most, so that opening a round need not wake this thread.
                now = time.monotonic()
                self._next_wakeup = min(self._master.next_tick(), now + min(self._stall_seconds, 60))
                self._lock.wait(self._next_wakeup - now)

    def _step(self, event: Callable[[float], list[Action]]) -> None:
        with self._lock:
            if self._closed:
                return
            actions = event(time.monotonic())
            for action in actions:  # the list may grow on the way
                actions += self._execute(action)
            if self._master.next_tick() < self._next_wakeup:
                self._lock.notify()

    def _execute(self, action: Action) -> list[Action]:
        match action:
            case Start(job):
                self._runs[job].job.start()
            case Assign(number, job, mini_job, placement):
                if number != self._round.number:
                    self._round = _RoundResults(number, job)
                work = self._runs[job].plan.mini_jobs[mini_job]
                for worker, tasks in placement.items():
                    self._loops[worker].assign(Assignment(number, work.plane, tasks, work.vector, self._round.purged))
            case Purge(number):
                self._round.purged[0] = 1
                for loop in self._loops.values():
                    loop.purge(number)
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
