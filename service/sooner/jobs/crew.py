"""What the master knows of its workers: who owes an answer, who has stalled, and how fast each one is."""

import math
from dataclasses import dataclass
from typing import Literal

from sooner.jobs.messages import Report
from sooner.jobs.split import LoadSplit, Placement, Speedometer

WorkerState = Literal["idle", "busy", "stalled", "down"]


@dataclass(slots=True)
class Member:
    meter: Speedometer
    up: bool = True
    stalled: bool = False
    owed: int = 0  # tasks neither done nor dropped
    silent_since: float = 0.0
    tasks_done: int = 0

    @property
    def state(self) -> WorkerState:
        return "down" if not self.up else "stalled" if self.stalled else "busy" if self.owed else "idle"


class Crew:
    """A worker that owes an answer and is silent for `patience` has stalled, until it is heard from again."""

    def __init__(self, patience: float, memory: float) -> None:
        self.members: dict[str, Member] = {}
        self._patience = patience
        self._memory = memory
        self._split = LoadSplit()

    def join(self, worker: str, speed: float | None) -> None:
        meter = Speedometer(self._memory)
        if speed:
            meter.add(speed * self._memory, self._memory)
        earlier = self.members.get(worker)
        self.members[worker] = Member(meter, tasks_done=earlier.tasks_done if earlier else 0)

    def lose(self, worker: str) -> None:
        member = self.members[worker]
        member.up, member.owed = False, 0

    def healthy(self) -> dict[str, float | None]:
        """The speeds of the workers that can be counted on."""
        return {name: m.meter.speed for name, m in self.members.items() if m.up and not m.stalled}

    def placement(self, needed: int, tasks: int) -> Placement:
        return self._split.placement(needed, tasks, self.healthy())

    def charge(self, placement: Placement, now: float) -> None:
        for worker, tasks in placement.items():
            member = self.members[worker]
            if not member.owed:
                member.silent_since = now
            member.owed += len(tasks)

    def hear(self, report: Report, now: float) -> bool:
        """Whether the worker had stalled."""
        member = self.members[report.worker]
        member.owed -= len(report.done) + report.dropped
        member.tasks_done += len(report.done)
        # An unfinished task shows only that its worker is no faster than this.
        if report.done or report.work < report.time * (member.meter.speed or self._fastest()):
            member.meter.add(report.work, report.time)
        had_stalled, member.stalled, member.silent_since = member.stalled, False, now
        return had_stalled

    def next_stall(self) -> float:
        silences = (m.silent_since for m in self.members.values() if m.owed and not m.stalled)
        return min(silences, default=math.inf) + self._patience

    def mark_stalled(self, now: float) -> None:
        for member in self.members.values():
            if member.owed and now >= member.silent_since + self._patience:
                member.stalled = True

    def _fastest(self) -> float:
        return max(member.meter.speed or 0.0 for member in self.members.values())
