"""Five workers, one of them slowed tenfold at random moments, with and without redundant tasks."""

import random
import time
from collections.abc import Iterator

import numpy as np

from sooner.jobs.workers import Assignment, ThreadWorker
from sooner.method.digits import Integers
from sooner_loadtest.benchmarks.job_bench import gaussian, job_service, run_jobs, store
from sooner_loadtest.benchmarks.results import Claim, Result

_LAPS = 10
_JOBS_A_LAP = 60
_PACE = 1e9  # bytes a second: slow enough that five workers do not compete for two cores


class _SlowedWorker(ThreadWorker):
    """In a tenth of all 100 ms periods, chosen at random, each task of a straggler takes ten times as long."""

    def __init__(self, name: str, straggles: bool, pace: float | None) -> None:
        super().__init__(name)
        self._straggles, self._pace = straggles, pace

    def run(self, assignment: Assignment) -> Iterator[dict[int, Integers | None]]:
        started = time.perf_counter()
        for outcomes in super().run(assignment):
            seconds = time.perf_counter() - started
            if self._pace:
                seconds = max(seconds, sum(assignment.plane.blocks[task].nbytes for task in outcomes) / self._pace)
            if self._straggles and random.Random(int(started * 10)).random() < 0.1:
                seconds *= 10
            while (left := started + seconds - time.perf_counter()) > 0 and not assignment.purged[0]:
                time.sleep(min(left, 0.001))
            yield dict.fromkeys(outcomes) if left > 0 else outcomes
            started = time.perf_counter()


def stragglers(size: int) -> Result:
    """At full speed. With fewer cores than workers, redundant tasks take their time from the others."""
    return _compare("stragglers", size, None)


def paced(size: int) -> Result:
    """Each worker is held to a fixed speed, as if it had a machine of its own."""
    return _compare("paced", size // 2, _PACE)


def _compare(title: str, size: int, pace: float | None) -> Result:
    def five() -> list[_SlowedWorker]:
        return [_SlowedWorker(str(number), number == 0, pace) for number in range(5)]

    matrix, vector = gaussian(size)
    times: dict[str, list[float]] = {"no redundancy": [], "25% redundant": []}
    results = set()
    with job_service(five(), redundancy=0) as plain, job_service(five(), redundancy=0.25) as coded:
        for service in plain, coded:
            store(service, matrix)
        for _ in range(_LAPS):
            for service, own in zip((plain, coded), times.values(), strict=True):
                for events in run_jobs(service, vector, _JOBS_A_LAP):
                    own.append(events[-1].computing_ms)
                    results.add(np.array([event.result for event in events]).tobytes())
    figures = {name: {f"p{p} ms": float(np.percentile(own, p)) for p in (50, 99)} for name, own in times.items()}
    gain = figures["no redundancy"]["p99 ms"] / figures["25% redundant"]["p99 ms"]
    same = Claim("distinct results", len(results), "", 1, at_most=True)
    return Result([Claim(f"{title}: p99 gain from redundancy", gain, "×", 2), same], figures)
