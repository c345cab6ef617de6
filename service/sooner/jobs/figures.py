"""The simulator's three figures, as one image. Needs the `plot` extra."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sooner.jobs.simulator import Scenario, mean_delays, success_rates, with_one_shot
from sooner.method.digits import Reals

_POINTS = 8  # of each sweep
_MAX_SWEEP_JOBS = 1000
_MAX_LABELS = 8


def draw(scenario: Scenario, delays: Reals, figure: Figure, advance: Callable[[float], None]) -> None:
    """`delays` are the scenario's own, with the one-shot delay as the last column."""

    def run(**changes: float | None) -> Reals:
        advance(1 / (2 * _POINTS))
        return with_one_shot(replace(scenario, jobs=min(scenario.jobs, _MAX_SWEEP_JOBS), **changes))  # type: ignore[arg-type]

    spread, by_redundancy, by_deadline = figure.subplots(1, 3)
    _draw_spread(spread, delays)

    # Few tasks for each worker take far more redundancy before the slowest stops mattering.
    reach = max(scenario.redundancy, min(1.0, 2 * (len(scenario.rates) / scenario.tasks) ** 0.5))
    redundancies = np.linspace(0, reach, _POINTS)
    means = np.array([mean_delays(run(redundancy=share, busy_deadline=None)) for share in redundancies])
    _draw_lines(by_redundancy, 100 * redundancies, means)
    for column, bound in enumerate(scenario.kingman_bound()):
        by_redundancy.axhline(bound, color=f"C{column}", linestyle=":", linewidth=1)
    by_redundancy.set(
        title="Delay against redundancy (dotted: Kingman bound)", xlabel="redundant tasks, %", ylabel="mean delay, s"
    )

    slowness = max(1.0, float(means[0, -2] / scenario.kingman_bound()[-1])) if scenario.load < 1 else 1.0
    deadlines = np.linspace(0.2, 1.6, _POINTS) * scenario.job_time * slowness
    _draw_lines(by_deadline, deadlines, np.array([success_rates(run(busy_deadline=time)) for time in deadlines]))
    by_deadline.set(
        title="Success rate against deadline", xlabel="busy deadline, s", ylabel="share of jobs", ylim=(0, 1.03)
    )
    by_deadline.legend()


def _label(column: int, columns: int) -> dict[str, Any]:
    if column == columns - 1:
        return {"label": "one shot", "color": "black"}
    return {"label": f"Ω{column + 1}" if column < _MAX_LABELS else "_", "color": f"C{column}"}


def _draw_spread(axes: Axes, delays: Reals) -> None:
    reached = delays[np.isfinite(delays)]
    edges = np.linspace(0, np.quantile(reached, 0.99) if reached.size else 1, 80)
    for column, values in enumerate(delays.T):
        shares = np.histogram(values[np.isfinite(values)], edges)[0] / len(values)
        axes.stairs(shares, edges, **_label(column, delays.shape[1]))
    axes.set(title="Delay distribution", xlabel="delay, s", ylabel="share of jobs")


def _draw_lines(axes: Axes, x: Reals, columns: Reals) -> None:
    for column, y in enumerate(columns.T):
        axes.plot(x, y, marker=".", **_label(column, columns.shape[1]))
