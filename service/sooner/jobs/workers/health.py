"""What the master knows of its workers: which have stalled, how fast each is, and so which tasks it gets."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Literal, NamedTuple

Placement = Mapping[str, tuple[int, ...]]  # each worker's tasks, the redundant ones last
WorkerState = Literal["idle", "busy", "stalled", "down"]


class Report(NamedTuple):
    """A worker's answer for some of its tasks."""

    worker: str
    done: Sequence[int]
    dropped: int = 0  # tasks that it gave up after a purge
    work: float = 0.0  # done in `time`; if no task is done, what it had begun and not finished by then
    time: float = 0.0


@dataclass(slots=True)
class SpeedEstimate:
    """Work per unit of busy time, over about the last `memory` units of it."""

    memory: float
    work: float = 0.0
    time: float = 0.0

    @property
    def speed(self) -> float | None:
        return self.work / self.time if self.work > 0 and self.time > 0 else None

    def add(self, work: float, time: float) -> None:
        kept = math.exp(-time / self.memory)
        self.work = self.work * kept + work
        self.time = self.time * kept + time


def apportion(total: int, weights: Sequence[float]) -> list[int]:
    """Whole shares of `total`, each within one of its exact proportion."""
    whole = sum(weights)
    exact = [total * weight / whole for weight in weights]
    shares = [int(share) for share in exact]
    by_remainder = sorted(range(len(shares)), key=lambda k: (shares[k] - exact[k], -weights[k]))
    for k in by_remainder[: total - sum(shares)]:
        shares[k] += 1
    return shares


def place(needed: int, tasks: int, speeds: Mapping[str, float]) -> Placement:
    """Runs of consecutive tasks, so that a small change of speed moves few blocks between workers."""
    weights, whole = list(speeds.values()), sum(speeds.values())
    own = apportion(needed, weights)
    room = [max(tasks * weight / whole - load, 0.0) for weight, load in zip(weights, own, strict=True)]
    spare = apportion(tasks - needed, room if tasks > needed else weights)
    for worker in range(len(weights) if tasks >= 2 * len(weights) else 0):
        if not own[worker] + spare[worker]:  # it would never be measured again
            source = spare if max(spare) > 1 else own
            source[source.index(max(source))] -= 1
            source[worker] += 1
    own_runs, spare_runs = pairwise(accumulate(own, initial=0)), pairwise(accumulate(spare, initial=needed))
    runs = ((*range(*first), *range(*second)) for first, second in zip(own_runs, spare_runs, strict=True))
    return {worker: run for worker, run in zip(speeds, runs, strict=True) if run}


class LoadSplit:
    """Keeps a placement until some worker's share of the speed has drifted, because a new one moves blocks."""

    def __init__(self, drift: float = 0.05) -> None:
        self._drift = drift
        self._shares: dict[str, float] = {}
        self._placements: dict[tuple[int, int], Placement] = {}

    def placement(self, needed: int, tasks: int, measured: Mapping[str, float | None]) -> Placement:
        if not measured:
            return {}
        known = [speed for speed in measured.values() if speed]
        mean = sum(known) / len(known) if known else 1.0
        shares = {worker: (speed or mean) / mean for worker, speed in measured.items()}
        if shares.keys() != self._shares.keys() or any(
            abs(share / self._shares[worker] - 1) > self._drift for worker, share in shares.items()
        ):
            self._shares, self._placements = shares, {}
        if (needed, tasks) not in self._placements:
            self._placements[needed, tasks] = place(needed, tasks, self._shares)
        return self._placements[needed, tasks]


@dataclass(slots=True)
class WorkerRecord:
    meter: SpeedEstimate
    up: bool = True
    stalled: bool = False
    pending: int = 0  # tasks neither done nor dropped
    silent_since: float = 0.0
    tasks_done: int = 0

    @property
    def state(self) -> WorkerState:
        return "down" if not self.up else "stalled" if self.stalled else "busy" if self.pending else "idle"


class WorkerHealth:
    """A worker with pending tasks counts as stalled from `stall_seconds` of silence until its next report."""

    def __init__(self, stall_seconds: float, memory: float) -> None:
        self.records: dict[str, WorkerRecord] = {}
        self._stall_seconds = stall_seconds
        self._memory = memory
        self._split = LoadSplit()

    def join(self, worker: str, speed: float | None) -> None:
        meter = SpeedEstimate(self._memory)
        if speed:
            meter.add(speed * self._memory, self._memory)
        earlier = self.records.get(worker)
        self.records[worker] = WorkerRecord(meter, tasks_done=earlier.tasks_done if earlier else 0)

    def lose(self, worker: str) -> None:
        record = self.records[worker]
        record.up, record.pending = False, 0

    def healthy(self) -> dict[str, float | None]:
        """The speeds of the workers that are up and not stalled."""
        return {name: m.meter.speed for name, m in self.records.items() if m.up and not m.stalled}

    def placement(self, needed: int, tasks: int) -> Placement:
        return self._split.placement(needed, tasks, self.healthy())

    def record_assignment(self, placement: Placement, now: float) -> None:
        for worker, tasks in placement.items():
            record = self.records[worker]
            if not record.pending:
                record.silent_since = now
            record.pending += len(tasks)

    def record_report(self, report: Report, now: float) -> bool:
        """Returns whether the worker had stalled."""
        record = self.records[report.worker]
        record.pending -= len(report.done) + report.dropped
        record.tasks_done += len(report.done)
        # An unfinished task shows only that its worker is no faster than this.
        if report.done or report.work < report.time * (record.meter.speed or self._fastest()):
            record.meter.add(report.work, report.time)
        had_stalled, record.stalled, record.silent_since = record.stalled, False, now
        return had_stalled

    def next_stall(self) -> float:
        silences = (m.silent_since for m in self.records.values() if m.pending and not m.stalled)
        return min(silences, default=math.inf) + self._stall_seconds

    def mark_stalled(self, now: float) -> None:
        for record in self.records.values():
            if record.pending and now >= record.silent_since + self._stall_seconds:
                record.stalled = True

    def _fastest(self) -> float:
        return max(record.meter.speed or 0.0 for record in self.records.values())
