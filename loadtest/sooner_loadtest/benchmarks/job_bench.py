"""What the sections of the job benchmark share: a service in a temporary folder, and jobs timed on it."""

import asyncio
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.jobs.events import JobUpdate
from sooner.jobs.request import JobRequest
from sooner.jobs.service import JobService
from sooner.jobs.settings import JobSettings
from sooner.jobs.workers import TaskWorker
from sooner.matrices.store import MatrixStore

Floats = NDArray[np.float32]
_IDLE_SECONDS = 0.25  # BLAS threads spin for a while after a product


def gaussian(size: int) -> tuple[Floats, Floats]:
    random = np.random.default_rng(0)
    return random.standard_normal((size, size), np.float32), random.standard_normal(size, np.float32)


@contextmanager
def job_service(workers: Sequence[TaskWorker] = (), **settings: Any) -> Iterator[JobService]:
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(MatrixStore(Path(folder), JobSettings(**settings))) as matrices,
        closing(JobService(matrices, JobSettings(**settings), workers)) as service,
    ):
        yield service


def store(service: JobService, matrix: Floats) -> None:
    with service.matrices.upload() as path:
        np.save(path, matrix)
        service.matrices.put("w", path, uses=["jobs"])


def run_jobs(service: JobService, vector: Floats, count: int) -> list[list[JobUpdate]]:
    """One job at a time, and then the events of each."""
    ids = [service.wait(service.submit(JobRequest.of("w", vector)).id).id for _ in range(count)]

    async def gather() -> list[list[JobUpdate]]:
        return [[event async for _, event in await service.follow(id)] for id in ids]

    return asyncio.run(gather())


def time_in_turns(
    services: Sequence[JobService], matrix: Floats, vector: Floats, laps: int
) -> tuple[float, list[list[float]]]:
    """Median milliseconds, in turns: NumPy's, and for each service Ω_1, the last resolution, and that from arrival."""
    numpy_ms: list[float] = []
    service_ms: list[list[tuple[float, float, float]]] = [[] for _ in services]
    for _ in range(laps):
        for service, times in zip(services, service_ms, strict=True):
            time.sleep(_IDLE_SECONDS)
            times += [(j[0].computing_ms, j[-1].computing_ms, j[-1].elapsed_ms) for j in run_jobs(service, vector, 10)]
        for _ in range(10):
            start = time.perf_counter()
            matrix @ vector
            numpy_ms.append(1000 * (time.perf_counter() - start))
    return float(np.median(numpy_ms)), [np.median(times, axis=0).tolist() for times in service_ms]
