"""`sooner simulate`."""

import sys
from contextlib import nullcontext
from dataclasses import replace
from itertools import cycle, islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

from typer import Option

from sooner.cli.running import figure, print_table
from sooner.errors import SoonerError
from sooner.progress import progress_bar

if TYPE_CHECKING:
    from sooner.jobs.simulator import Scenario
    from sooner.method.digits import Reals

_Number = TypeVar("_Number", int, float)
_MIN_TASKS_PER_WORKER = 20


def simulate(
    jobs: Annotated[int, Option(min=1, max=10_000_000, help="Jobs to run.")] = 1000,
    workers: Annotated[
        int | None, Option(min=1, max=100_000, help="The rates repeat to make this many.", show_default="one a rate")
    ] = None,
    rates: Annotated[
        str | None,
        Option(metavar="R,R,...", help="The workers' speeds, in work a second.", show_default="the paper's five"),
    ] = None,
    arrival_rate: Annotated[float | None, Option(help="Jobs a second.", show_default="0.01")] = None,
    load: Annotated[float | None, Option(help="Or: the arrival rate as a share of what the workers can do.")] = None,
    tasks: Annotated[
        int | None,
        Option(min=1, max=10_000_000, help="Tasks that a mini-job needs.", show_default="1000, or 20 a worker"),
    ] = None,
    work: Annotated[float, Option(help="A whole job's work; one worker alone takes work / rate seconds.")] = 50_000,
    redundancy: Annotated[float, Option(min=0, max=1, help="Redundant tasks, as a share of those needed.")] = 0,
    deadline: Annotated[
        float | None, Option(min=0, help="Seconds of computing time; applies only while another job waits.")
    ] = None,
    matrix_partition: Annotated[str, Option(metavar="P,P,...", help="Falling bit positions.")] = "8,4,0",
    vector_partition: Annotated[str, Option(metavar="Q,Q,...", help="Falling bit positions.")] = "8,4,0",
    seed: Annotated[int, Option(min=0, help="The same seed gives the same figures.")] = 0,
    plot: Annotated[
        Path | None, Option(help="Draw delays, redundancy and deadlines to a .png, .svg or .pdf file.")
    ] = None,
    json: Annotated[bool, Option("--json", help="Print the figures as JSON.")] = False,
) -> None:
    """Run the job stream in virtual time. The defaults are the paper's."""
    from sooner.jobs.simulator import PAPER_RATES, Scenario, with_one_shot
    from sooner.method.digits import checked_partition

    if load is not None and arrival_rate is not None:
        raise SoonerError("give --load or --arrival-rate, not both", "bad_option")
    given = _numbers(rates, float, "--rates") if rates else PAPER_RATES
    speeds = tuple(islice(cycle(given), workers or len(given)))
    tasks = tasks or max(1000, _MIN_TASKS_PER_WORKER * len(speeds))
    for name, values in ("--rates", speeds), ("--work", [work]), ("--load", [load]), ("--deadline", [deadline]):
        if not all(value is None or 0 < value < float("inf") for value in values):
            raise SoonerError(f"{name} must be finite and above 0", "bad_option")
    if not 0 <= redundancy <= 1:
        raise SoonerError("--redundancy must be from 0 to 1", "bad_option")
    scenario = Scenario(
        rates=speeds,
        jobs=jobs,
        tasks=tasks,
        complexity=work / tasks,
        redundancy=redundancy,
        matrix_partition=checked_partition(_numbers(matrix_partition, int, "--matrix-partition"), "--matrix-partition"),
        vector_partition=checked_partition(_numbers(vector_partition, int, "--vector-partition"), "--vector-partition"),
        busy_deadline=deadline,
        seed=seed,
    )
    if load is not None or arrival_rate is not None:
        scenario = replace(scenario, arrival_rate=load * sum(speeds) / work if load else arrival_rate or 0)
    with figure(plot, (15, 4.5)) if plot else nullcontext() as drawing:
        delays = with_one_shot(scenario)
        _report(scenario, delays, json)
        if drawing:
            from sooner.jobs.figures import draw  # it imports matplotlib

            with progress_bar("Sweeping", shown=True) as advance:
                draw(scenario, delays, drawing, advance)
    if plot:
        print(f"Drew {plot}", file=sys.stderr)
    elif not json:
        print("\nAdd --plot FILE.png to draw the delays, delay against redundancy, and success against deadline.")


def _numbers(text: str, kind: type[_Number], flag: str) -> tuple[_Number, ...]:
    try:
        return tuple(kind(word) for word in text.split(","))
    except ValueError:
        raise SoonerError(f"{flag} takes numbers with commas between them, not {text!r}", "bad_option") from None


def _report(scenario: "Scenario", delays: "Reals", as_json: bool) -> None:
    import numpy as np

    from sooner.formats import dump_json
    from sooner.jobs.simulator import mean_delays, success_rates

    figures = {
        "mean_delay": mean_delays(delays),
        "kingman_bound": np.append(scenario.kingman_bound(), scenario.one_shot().kingman_bound()),
        "p99_delay": [np.nanquantile(one, 0.99) if np.isfinite(one).any() else np.nan for one in delays.T],
        "success_rate": success_rates(delays),
    }
    rows = [dict(zip(figures, map(float, row), strict=True)) for row in zip(*figures.values(), strict=True)]
    if as_json:
        print(dump_json({"load": scenario.load, "resolutions": rows[:-1], "one_shot": rows[-1]}).decode())
        return
    print(
        f"{scenario.jobs:,} jobs on {len(scenario.rates):,} workers at {100 * scenario.load:.3g}% load; "
        f"{scenario.tasks:,} tasks a mini-job, {scenario.redundancy:.0%} redundant"
    )
    headers = "mean delay, s", "Kingman bound, s", "p99 delay, s", "jobs that reach it"
    lines = []
    for name, row in zip([*range(1, len(rows)), "one shot"], rows, strict=True):
        *times, success = row.values()
        lines.append([str(name), *(f"{time:.2f}" if time >= 1 else f"{time:.3g}" for time in times), f"{success:.1%}"])
    print_table(["resolution", *headers], lines, words=["resolution"])
    print("A delay runs from a job's arrival, in simulated seconds. The bound is a lower one, on the long-run mean.")
    print("One shot is the same job computed whole, without resolutions.")
    if scenario.busy_deadline is not None:
        print("The bound is for a queue without a deadline; delays are of the jobs that reached the resolution.")
    elif scenario.load >= 1:
        print("At a load of 1 or more the queue grows without end; add workers, or set --deadline.")
