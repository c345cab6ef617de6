"""Ray beside threads and NumPy, by matrix size. The job benchmark runs this in a network of its own."""

import sys

from rich.console import Console

from sooner.jobs.workers import ThreadWorker
from sooner_loadtest.benchmarks.job_bench import gaussian, job_service, store, time_in_turns
from sooner_loadtest.benchmarks.local_ray import local_cluster
from sooner_loadtest.benchmarks.results import Result, figures_table

_NODES = 2


def main(largest: int) -> None:
    figures, entries, on_ray, on_one_thread = {}, [], [], []
    with (
        local_cluster(_NODES) as cluster,
        job_service(ray=cluster.address) as ray,
        job_service() as threads,
        job_service([ThreadWorker("one")]) as one_thread,
    ):
        for size in largest // 8, largest // 4, largest // 2, largest:
            matrix, vector = gaussian(size)
            for service in ray, threads, one_thread:
                store(service, matrix)
            numpy_ms, (remote, local, single) = time_in_turns([ray, threads, one_thread], matrix, vector, laps=3)
            figures[f"{size} × {size}"] = {
                "Ray Ω1": remote[0],
                "Ray last": remote[1],
                "threads last": local[1],
                "1 thread last": single[1],
                "NumPy": numpy_ms,
            }
            entries.append(size * size)
            on_ray.append(remote[1])
            on_one_thread.append(single[1])
    console = Console(markup=False, highlight=False, width=100)
    console.print(figures_table(f"{_NODES} nodes of 1 CPU; median ms", Result([], figures)))
    # These nodes share their cores with the head and the server, so the gain on separate machines is an estimate:
    # the calls cost what they do on the smallest matrix, and the work on the largest divides by the nodes.
    calls, per_entry = on_ray[0] - on_one_thread[0], on_one_thread[-1] / entries[-1]
    even = (max(calls, 0) / (per_entry * (1 - 1 / _NODES))) ** 0.5
    console.print(f"Ray's calls cost {calls:.0f} ms a job.")
    console.print(f"Estimated: two separate nodes beat one from {even:,.0f} × {even:,.0f}.")


if __name__ == "__main__":
    main(int(sys.argv[1]))
