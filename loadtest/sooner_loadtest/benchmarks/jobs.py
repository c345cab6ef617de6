"""The job stream's benchmark: `python -m sooner_loadtest.benchmarks.jobs [SECTION...]`."""

import threading
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from typing import Annotated

import numpy as np
from rich.console import Console
from typer import Argument, Option

from sooner.cli.running import run
from sooner.errors import SoonerError
from sooner.jobs.request import JobRequest
from sooner.jobs.simulator import Scenario, mean_delays, simulate, success_rates, with_one_shot
from sooner.jobs.workers import Assignment, ThreadWorker
from sooner.kernels.cpu import available_threads
from sooner.method.digits import Integers
from sooner_loadtest.benchmarks.job_bench import gaussian, job_service, run_jobs, store, time_in_turns
from sooner_loadtest.benchmarks.job_stragglers import paced, stragglers
from sooner_loadtest.benchmarks.local_ray import run_isolated
from sooner_loadtest.benchmarks.results import Claim, Result, claims_table, figures_table
from sooner_loadtest.commands import new_app

Outcomes = Iterator[dict[int, Integers | None]]

_TABLE_ONE = np.array([11.33, 18.12, 24.92, 31.71, 32.43])
_TABLE_ONE_BOUND = np.array([10.42, 16.67, 22.92, 29.17, 29.17])

app = new_app()


def simulator(size: int) -> Result:
    paper = Scenario(jobs=20_000)
    plain, coded = (mean_delays(with_one_shot(replace(paper, redundancy=share))) for share in (0, 0.06))
    bound = np.append(paper.kingman_bound(), paper.one_shot().kingman_bound())
    success = success_rates(simulate(replace(paper, busy_deadline=10)))
    rows = {"paper": _TABLE_ONE, "ours": plain, "ours, 6% redundant": coded, "Kingman bound": bound}
    columns = ["Ω1", "Ω2", "Ω3", "Ω4", "one shot"]
    claims = [
        Claim("furthest from Table I", 100 * np.abs(plain / _TABLE_ONE - 1).max(), "%", 5, at_most=True),
        Claim("bound, furthest from the paper's", np.abs(bound - _TABLE_ONE_BOUND).max(), "", 0.005, at_most=True),
        Claim("furthest from the bound, 6% redundant", 100 * np.abs(coded / bound - 1).max(), "%", 2, at_most=True),
        Claim("Ω1's success rate at deadline 10", 100 * success[0], "%", 100),
    ]
    return Result(claims, {name: dict(zip(columns, row.tolist(), strict=True)) for name, row in rows.items()})


def speed(size: int) -> Result:
    """Both take every core: NumPy's BLAS by its own default."""
    matrix, vector = gaussian(size)
    with job_service() as service:
        start = time.perf_counter()
        store(service, matrix)
        storing = time.perf_counter() - start
        numpy_ms, [(first, last, from_arrival)] = time_in_turns([service], matrix, vector, laps=10)
        [events] = run_jobs(service, vector, 1)
    truth = np.einsum("ij,j->i", matrix, vector, dtype=np.float64)
    errors = [float(np.abs(event.result - truth).max()) for event in events]
    claims = [
        Claim("Ω1 / NumPy", first / numpy_ms, "×", 0.25, at_most=True),
        Claim("last resolution / NumPy", last / numpy_ms, "×", 2, at_most=True),
    ]
    times = {"NumPy": numpy_ms, "Ω1": first, "last resolution": last, "last, from arrival": from_arrival}
    notes = [
        f"Storing the matrix took {storing:.1f} s. NumPy's largest error: {np.abs(matrix @ vector - truth).max():.2g}.",
        *(f"Ω{e.resolution}: error {error:.2g}, bound {e.bound:.2g}" for e, error in zip(events, errors, strict=True)),
    ]
    return Result(claims, {name: {"median ms": ms} for name, ms in times.items()}, notes=notes)


class _PausedWorker(ThreadWorker):
    def __init__(self) -> None:
        super().__init__("gated")
        self.gate = threading.Event()

    def run(self, assignment: Assignment) -> Outcomes:
        self.gate.wait()
        return super().run(assignment)


def _matrix_cost(size: int) -> dict[str, float]:
    matrix, vector = gaussian(size)
    with job_service() as service:
        start = time.perf_counter()
        store(service, matrix)
        seconds = time.perf_counter() - start
        jobs = run_jobs(service, vector, 40)
    with job_service() as service:
        tracemalloc.start()
        store(service, matrix)
        run_jobs(service, vector, 1)
    return {
        "intake s": seconds,
        "computing ms": float(np.median([job[-1].computing_ms for job in jobs])),
        "peak MB": _peak(),
    }


def _queue_cost(length: int) -> dict[str, float]:
    """The computing time is that for the whole queue to drain."""
    matrix, vector = gaussian(256)
    with job_service([worker := _PausedWorker()], job_queue_limit=length) as service:
        store(service, matrix)
        tracemalloc.start()
        start = time.perf_counter()
        ids = [service.submit(JobRequest.of("w", vector)).id for _ in range(length)]
        filled, megabytes = time.perf_counter(), _peak()
        worker.gate.set()
        service.wait(ids[-1])
        return {"intake s": filled - start, "computing ms": 1000 * (time.perf_counter() - filled), "peak MB": megabytes}


def _peak() -> float:
    """Of what Python and NumPy have allocated since tracing began."""
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def scaling(size: int) -> Result:
    small = round(size / 10**0.5)
    pairs = {
        "entries": {f"{n} × {n}": _matrix_cost(n) for n in (small, size)},
        "queue": {f"{n} jobs waiting": _queue_cost(n) for n in (200, 2000)},
    }
    claims = []
    for what, pair in pairs.items():
        less, more = pair.values()
        claims += [
            Claim(f"10× {what}: {name.split()[0]}", more[name] / less[name], "×", 10, at_most=True) for name in less
        ]
    return Result(claims, pairs["entries"] | pairs["queue"])


def ray(size: int) -> Result:
    run = run_isolated(["-m", "sooner_loadtest.benchmarks.job_ray", str(size)], 900)
    return Result([], notes=[run.stdout if run.returncode == 0 else f"The Ray section failed:\n{run.stdout}"])


_SECTIONS: dict[str, Callable[[int], Result]] = {
    f.__name__: f for f in (simulator, speed, stragglers, paced, scaling, ray)
}


@app.command()
def benchmark(
    sections: Annotated[list[str] | None, Argument(help=", ".join(_SECTIONS), show_default="all")] = None,
    size: Annotated[int, Option(min=256, max=32_768, help="Rows, and columns, of the matrix.")] = 8192,
) -> None:
    """Measure the job stream against the paper, against NumPy, with a slow worker, at scale, and on Ray."""
    if unknown := set(sections or ()) - _SECTIONS.keys():
        raise SoonerError(f"there is no section {unknown.pop()!r}; choose from {', '.join(_SECTIONS)}", "bad_option")
    console = Console(markup=False, highlight=False)
    for name in sections or _SECTIONS:
        result = _SECTIONS[name](size)
        if result.claims:
            entry = {"threads": available_threads(), **asdict(result)}
            console.print(figures_table(name, result), "", claims_table([entry]), sep="\n")
        console.print(*result.notes, sep="\n", soft_wrap=True)


if __name__ == "__main__":
    run(app)
