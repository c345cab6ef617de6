"""Five workers, one of them slowed tenfold at random moments, with and without redundant tasks.

No server has such a worker, so this runs the job service in its own process, by the service's private names.
"""

import asyncio
import random
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.jobs.events import JobUpdate
from sooner.jobs.request import JobRequest
from sooner.jobs.service import JobService
from sooner.jobs.settings import JobSettings
from sooner.jobs.workers import Assignment, ThreadWorker
from sooner.matrices.store import MatrixStore
from sooner.method.digits import Integers
from sooner_loadtest.benchmarks import jobs
from sooner_loadtest.benchmarks.harness import MS, Figure, Setup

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


def stragglers(setup: Setup) -> Iterator[Figure]:
    """At full speed; and with each worker held to a fixed speed, as if it had a machine of its own."""
    for prefix, size, pace in ("", jobs.SIZE, None), ("paced, ", jobs.SIZE // 2, _PACE):
        numbers = np.random.default_rng(0)
        matrix, vector = numbers.standard_normal((size, size), np.float32), numbers.standard_normal(size, np.float32)
        times: dict[str, list[float]] = {"no redundancy": [], "25% redundant": []}
        results = set()
        with _service(matrix, 0, pace) as plain, _service(matrix, 0.25, pace) as coded:
            for _ in range(_LAPS):
                for service, own in zip((plain, coded), times.values(), strict=True):
                    for events in _run_jobs(service, vector):
                        own.append(events[-1].computing_ms)
                        results.add(np.array([event.result for event in events]).tobytes())
        for row, own in times.items():
            for percentile in 50, 99:
                ms = float(np.percentile(own, percentile))
                yield Figure("with a straggler", row, f"{prefix}p{percentile} ms", ms, MS)
            yield Figure("with a straggler", row, f"{prefix}different results", len(results))


@contextmanager
def _service(matrix: NDArray[Any], redundancy: float, pace: float | None) -> Iterator[JobService]:
    settings = JobSettings(redundancy=redundancy)
    workers = [_SlowedWorker(str(number), number == 0, pace) for number in range(5)]
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(MatrixStore(Path(folder), settings)) as matrices,
        closing(JobService(matrices, settings, workers)) as service,
    ):
        with matrices.upload() as path:
            np.save(path, matrix)
            matrices.put("w", path, uses=["jobs"])
        yield service


def _run_jobs(service: JobService, vector: NDArray[Any]) -> list[list[JobUpdate]]:
    """One job at a time, and then the events of each."""
    ids = [service.wait(service.submit(JobRequest.of("w", vector)).id).id for _ in range(_JOBS_A_LAP)]

    async def gather() -> list[list[JobUpdate]]:
        return [[event async for _, event in await service.follow(id)] for id in ids]

    return asyncio.run(gather())
