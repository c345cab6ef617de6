"""What the master knows of its workers: which have tasks pending, which have stalled, and how fast each one is."""

import math
from dataclasses import dataclass
from typing import Literal

from sooner.jobs.messages import Report
from sooner.jobs.split import LoadSplit, Placement, SpeedEstimate

WorkerState = Literal["idle", "busy", "stalled", "down"]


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
