"""The master: a state machine that takes events and the time, and returns actions. It has no I/O and never sleeps.

Its rules:
1. Jobs run one at a time, first in, first out, and a job's mini-jobs run in order. One mini-job's turn is a *round*.
2. A round's tasks go to the healthy workers in proportion to their speed. As soon as enough results are in, the
   mini-job is fused and its other tasks are purged.
3. If the results in hand and the tasks of healthy workers no longer suffice, the shortfall goes to healthy workers.
4. A job ends at its deadline, running or not. It ends once its computing time has passed its busy deadline and another
   job waits, whichever of the two comes last. Either way its round is purged at once.

The driver carries out the actions in order, and calls `tick` no later than `next_tick`.
"""

import heapq
import math
from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from sooner.jobs.workers.health import Placement, Report, WorkerHealth

Ending = Literal["done", "deadline", "cancelled", "failed"]


class JobSpec(NamedTuple):
    """All that the master knows of a job."""

    id: str
    mini_jobs: int
    needed: int  # results that suffice for a mini-job
    tasks: int  # with the redundant ones
    deadline: float | None = None  # a moment on the master's clock
    busy_deadline: float | None = None  # a length of computing time


class Start(NamedTuple):
    job: str


class Assign(NamedTuple):
    """A round's first Assign opens it; later ones make up for workers that stall or die."""

    round: int
    job: str
    mini_job: int
    placement: Placement


class Purge(NamedTuple):
    round: int


class Fuse(NamedTuple):
    """Enough results are in: decode the mini-job and release its resolution."""

    job: str
    mini_job: int


class End(NamedTuple):
    job: str
    ending: Ending


Action = Start | Assign | Purge | Fuse | End


@dataclass(slots=True)
class _Round:
    number: int
    job: JobSpec
    job_started: float
    mini_job: int
    assigned: dict[str, tuple[int, ...]] = field(default_factory=dict)
    done: set[int] = field(default_factory=set)


class Master:
    def __init__(self, stall_seconds: float = math.inf, speed_memory: float = 0.25) -> None:
        self.health = WorkerHealth(stall_seconds, speed_memory)
        self._queue: OrderedDict[str, JobSpec] = OrderedDict()
        self._deadlines: list[tuple[float, str]] = []  # a heap; may still name jobs that have left the queue
        self._round: _Round | None = None
        self._rounds = 0

    @property
    def waiting(self) -> int:
        return len(self._queue)

    def submit(self, job: JobSpec, now: float) -> list[Action]:
        self._queue[job.id] = job
        if len(self._deadlines) > 2 * len(self._queue):
            self._deadlines = sorted(entry for entry in self._deadlines if entry[1] in self._queue)
        if job.deadline is not None:
            heapq.heappush(self._deadlines, (job.deadline, job.id))
        return self._advance(now)

    def stop(self, job: str, ending: Ending, now: float) -> list[Action]:
        if self._queue.pop(job, None):
            return [End(job, ending)]
        if self._round and self._round.job.id == job:
            return self._terminate(self._round, ending) + self._advance(now)
        return []

    def report(self, round_number: int, reports: Iterable[Report], now: float) -> list[Action]:
        current, recovered = self._round, False
        for report in reports:
            recovered |= self.health.record_report(report, now)
            if current and current.number == round_number:
                current.done.update(report.done)
        if current and len(current.done) >= current.job.needed and now <= self._ends_at(current):
            return self._fuse(current, now)
        return self._advance(now) + (self._reassign(now) if recovered else [])

    def join(self, worker: str, now: float, speed: float | None = None) -> list[Action]:
        self.health.join(worker, speed)
        return self._reassign(now)

    def lose(self, worker: str, now: float) -> list[Action]:
        self.health.lose(worker)
        if self._round:
            self._round.assigned.pop(worker, None)
        return self._reassign(now)

    def tick(self, now: float) -> list[Action]:
        self.health.mark_stalled(now)
        return self._advance(now) + self._reassign(now)

    def next_tick(self) -> float:
        running = self._ends_at(self._round) if self._round else math.inf
        return min(running, self._deadlines[0][0] if self._deadlines else math.inf, self.health.next_stall())

    def _ends_at(self, current: _Round) -> float:
        job = current.job
        busy = current.job_started + job.busy_deadline if self._queue and job.busy_deadline is not None else math.inf
        return busy if job.deadline is None else min(busy, job.deadline)

    def _advance(self, now: float) -> list[Action]:
        """Apply the deadlines, and start the next job if none runs."""
        actions = self._expire_waiting(now)
        if self._round and now >= self._ends_at(self._round):
            actions += self._terminate(self._round, "deadline")
        if not self._round and self._queue:
            _, job = self._queue.popitem(last=False)
            actions += [Start(job.id), *self._open_round(job, now, 0, now)]
        return actions

    def _expire_waiting(self, now: float) -> list[Action]:
        actions: list[Action] = []
        while self._deadlines and self._deadlines[0][0] <= now:
            _, job = heapq.heappop(self._deadlines)
            if self._queue.pop(job, None):
                actions.append(End(job, "deadline"))
        return actions

    def _terminate(self, current: _Round, ending: Ending) -> list[Action]:
        self._round = None
        return [Purge(current.number), End(current.job.id, ending)]

    def _fuse(self, current: _Round, now: float) -> list[Action]:
        actions: list[Action] = [Fuse(current.job.id, current.mini_job), Purge(current.number)]
        if current.mini_job + 1 < current.job.mini_jobs:
            return actions + self._open_round(current.job, current.job_started, current.mini_job + 1, now)
        self._round = None
        return [*actions, End(current.job.id, "done"), *self._advance(now)]

    def _open_round(self, job: JobSpec, job_started: float, mini_job: int, now: float) -> list[Action]:
        self._rounds += 1
        self._round = _Round(self._rounds, job, job_started, mini_job)
        return self._assign(self._round, self.health.placement(job.needed, job.tasks), now)

    def _reassign(self, now: float) -> list[Action]:
        if not (current := self._round):
            return []
        healthy = self.health.healthy()
        expected = current.done.union(*(tasks for worker, tasks in current.assigned.items() if worker in healthy))
        shortfall = current.job.needed - len(expected)
        if shortfall <= 0 or not healthy:
            return []
        absent = [task for task in range(current.job.tasks) if task not in expected]
        shares = self.health.placement(shortfall, shortfall)
        return self._assign(current, {worker: tuple(absent[k] for k in ks) for worker, ks in shares.items()}, now)

    def _assign(self, current: _Round, placement: Placement, now: float) -> list[Action]:
        for worker, tasks in placement.items():
            current.assigned[worker] = current.assigned.get(worker, ()) + tasks
        self.health.record_assignment(placement, now)
        return [Assign(current.number, current.job.id, current.mini_job, placement)]
