"""The job queue against the paper, against NumPy, and with a slow worker."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from sooner_client import Client
from sooner_loadtest.benchmarks.harness import MS, Figure, Setup
from sooner_loadtest.benchmarks.servers import sooner_server

SIZE = 8192  # rows, and columns, of the matrix

_TABLE_ONE = (11.33, 18.12, 24.92, 31.71, 32.43)
_SIMULATED_JOBS = 20_000
_JOBS_A_LAP = 10
_IDLE_SECONDS = 0.25  # BLAS threads spin for a while after a product


def simulator(setup: Setup) -> Iterator[Figure]:
    def simulated(*flags: str) -> list[dict[str, float]]:
        command = [sys.executable, "-m", "sooner.cli", "simulate", "--json", "--jobs", str(_SIMULATED_JOBS), *flags]
        report = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        return [*report["resolutions"], report["one_shot"]]

    plain, columns = simulated(), ["Ω_1", "Ω_2", "Ω_3", "Ω_4", "one shot"]
    rows = {
        "the paper's Table I": _TABLE_ONE,
        "Sooner": [each["mean_delay"] for each in plain],
        "Sooner, 6% redundant tasks": [each["mean_delay"] for each in simulated("--redundancy", "0.06")],
        "Kingman bound": [each["kingman_bound"] for each in plain],
    }
    for row, delays in rows.items():
        for column, delay in zip(columns, delays, strict=True):
            yield Figure("mean delay", row, column, delay, "{:.2f}")
    for column, each in zip(columns, simulated("--deadline", "10"), strict=True):
        yield Figure("success rate", "at deadline 10", column, each["success_rate"], "{:.1%}")


def speed(setup: Setup) -> Iterator[Figure]:
    """A server and NumPy in turns, each on every core. The server reports its own times."""
    random = np.random.default_rng(0)
    matrix, vector = random.standard_normal((SIZE, SIZE), np.float32), random.standard_normal(SIZE, np.float32)
    jobs: list[list[Any]] = []
    numpy_ms: list[float] = []
    with sooner_server() as server, Client(server.address.url) as client, threadpool_limits(os.cpu_count()):
        client.put_matrix("w", matrix)
        end = time.monotonic() + setup.seconds
        while not jobs or time.monotonic() < end:
            time.sleep(_IDLE_SECONDS)
            for _ in range(_JOBS_A_LAP):
                job = client.submit_job("w", vector)
                time.sleep(0.1)  # following it at once would take a core from it
                jobs.append(list(client.job_events(job)))
            for _ in range(_JOBS_A_LAP):
                started = time.perf_counter()
                matrix @ vector
                numpy_ms.append(1000 * (time.perf_counter() - started))

    cell, truth = partial(Figure, f"{SIZE} × {SIZE}"), np.einsum("ij,j->i", matrix, vector, dtype=np.float64)
    times = {"NumPy's `W @ x`": numpy_ms}
    times |= {f"Ω_{events[0].resolution}": [each.computing_ms for each in events] for events in zip(*jobs, strict=True)}
    times["the last, from arrival"] = [events[-1].elapsed_ms for events in jobs]
    for row, ms in times.items():
        yield cell(row, "median ms", float(np.median(ms)), MS)
        yield cell(row, "× NumPy", float(np.median(ms) / np.median(numpy_ms)), "{:.2f}")
    yield cell("NumPy's `W @ x`", "largest error", float(np.abs(matrix @ vector - truth).max()), "{:.2g}")
    for event in jobs[0]:
        yield cell(f"Ω_{event.resolution}", "largest error", float(np.abs(event.result - truth).max()), "{:.2g}")
        yield cell(f"Ω_{event.resolution}", "bound", event.bound, "{:.2g}")
