"""Measuring the workers' speeds, and sharing a mini-job's tasks in proportion to them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

Placement = Mapping[str, tuple[int, ...]]  # each worker's tasks, the redundant ones last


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
