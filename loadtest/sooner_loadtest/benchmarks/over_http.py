"""Sooner's server against its peers, and under more load than it can take. The generator runs on the same cores."""

import itertools
import statistics
from collections.abc import Iterable, Mapping
from dataclasses import replace

import psutil

from sooner_loadtest.benchmarks.proxy import nginx_program, rate_limited
from sooner_loadtest.benchmarks.results import Claim, Result
from sooner_loadtest.benchmarks.servers import SOONER, BenchmarkServer, serving
from sooner_loadtest.benchmarks.setup import Setup
from sooner_loadtest.load.generator import LoadPlan
from sooner_loadtest.load.report import load_of
from sooner_loadtest.load.tally import Summary

_RATE_AXES = ("offered requests/s", "answers in time a second")
_RATE_STEP = 1.4
_MAX_STEPS = 12
_LAPS = 4
_RATE_LIMIT_SHARE = 0.8  # of the peak, as the manual advises
_SOAK_TURNS = 30


def prepare(setup: Setup) -> None:
    setup.calibrated("wide")
    setup.exact_decisions("wide")


def latency(setup: Setup, threads: int) -> Result:
    with serving(setup, threads, peers=True) as servers:
        runs: dict[str, list[Summary]] = {name: [] for name in servers}
        for lap, (name, server) in itertools.product(range(_LAPS), servers.items()):
            runs[name].append(server.load(LoadPlan(seconds=setup.effort, clients=1, seed=lap)))
    figures = {
        name: {
            f"{percentile} ms": statistics.median(run.last_event_ms[percentile] for run in laps if run.last_event_ms)
            for percentile in ("p50", "p99")
        }
        for name, laps in runs.items()
    }
    best = min(figures[name]["p50 ms"] for name in figures if name != SOONER)
    what = "HTTP, wide, one client, median latency, against the best peer"
    claims = [Claim(what, best / figures[SOONER]["p50 ms"], "×", 7, 10)]
    return Result(claims, figures, bars="p50 ms", runs=runs)


def throughput(setup: Setup, threads: int) -> Result:
    with serving(setup, threads, peers=True) as servers:
        runs = _raise_rate(servers, _with_deadline(setup, 20, seconds=1.2))
    peaks = {name: _peak(each) for name, each in runs.items()}
    figures = {name: figures_of(peak) for name, peak in peaks.items()}
    best = max(peak.in_time_per_second for name, peak in peaks.items() if name != SOONER)
    what = "HTTP, wide, answers within 20 ms a second, against the best peer"
    claims = [Claim(what, peaks[SOONER].in_time_per_second / max(best, 1), "×", 4, 10)]
    curves = {name: _curve(each) for name, each in runs.items()}
    return Result(claims, figures, curves=curves, axes=_RATE_AXES, runs=runs, notes=_warnings(peaks.values()))


def overload(setup: Setup, threads: int) -> Result:
    """The exact rate is the best that any number of waiting clients gets, with no deadline."""
    options = {"early_stop": False}
    with serving(setup, threads, peers=False) as servers:
        server = servers[SOONER]
        closed = [server.load(LoadPlan(2 * setup.effort, clients=count), options=options) for count in (4, 32, 128)]
        # Answers that came after the sending stopped are not part of the rate.
        exact_rate = max(max(run.answered - (run.clients or 0), 1) / run.seconds for run in closed)
        plan = _with_deadline(setup, 50, seconds=3)
        runs = [
            server.load(replace(plan, rate=round(share * exact_rate, 1)), options=options) for share in (0.5, 1, 1.5)
        ]
        twice = server.load(replace(plan, rate=round(2 * exact_rate, 1), seconds=10 * setup.effort), options=options)
    runs.append(twice)
    claims = [
        Claim("exact answers a second", exact_rate, ""),
        Claim("offered twice that, every resolution asked, in 50 ms", 100 * twice.in_time / twice.sent, "%", 99, 99.9),
    ]
    curves = {
        f"resolution {index + 1}": [(run.rate or 0, sum(run.success_by_resolution[index : index + 1])) for run in runs]
        for index in range(max(len(run.success_by_resolution) for run in runs))
    }
    figures = {load_of(run): figures_of(run) for run in runs}
    axes = (_RATE_AXES[0], "success rate")
    return Result(claims, figures, curves=curves, axes=axes, runs={SOONER: closed + runs}, notes=_warnings([twice]))


def flood(setup: Setup, threads: int) -> Result:
    plan = _with_deadline(setup, 50, seconds=2)
    with serving(setup, threads, peers=False) as servers:
        runs = _raise_rate(servers, plan)[SOONER]
        rate = 3 * max(round(_peak(runs).in_time_per_second), 1)
        flood_plan = replace(plan, rate=rate, seconds=8 * setup.effort)
        runs.append(flooded := servers[SOONER].load(flood_plan))
        peak = max(_peak(runs).in_time_per_second, 1)
        proxied = _through_nginx(servers[SOONER], flood_plan, limit=max(round(_RATE_LIMIT_SHARE * peak), 1))
    claims = [
        Claim("most answers within 50 ms a second", peak, ""),
        Claim("offered three times that, answers in time, of the peak", 100 * flooded.in_time_per_second / peak, "%"),
    ]
    figures = {load_of(run): figures_of(run) for run in runs}
    notes, all_runs = _warnings([flooded]), {SOONER: runs}
    if proxied is None:
        notes.append("Left out, since nginx is not installed: the same load through a rate limit.")
    else:
        claims.append(
            Claim("the same through nginx's rate limit", 100 * proxied.in_time_per_second / peak, "%", 70, 95)
        )
        figures[f"{load_of(proxied)}, through nginx"] = figures_of(proxied)
        notes += _warnings([proxied])
        all_runs["through nginx"] = [proxied]
    return Result(claims, figures, curves={SOONER: _curve(runs)}, axes=_RATE_AXES, runs=all_runs, notes=notes)


def _through_nginx(server: BenchmarkServer, plan: LoadPlan, limit: int) -> Summary | None:
    if (program := nginx_program()) is None:
        return None
    with rate_limited(program, server.workload.address, limit) as address:
        return server.load(plan, address=address)


def soak(setup: Setup, threads: int) -> Result:
    """Every route in turn, with and without deadlines. Mapped files are left out: the system can drop those pages."""
    kinds = itertools.cycle(itertools.product([None, 20], ["http", "sse", "ws"]))
    seconds = setup.soak_seconds / _SOAK_TURNS
    runs, points = [], []
    with serving(setup, threads, peers=False) as servers:
        process = psutil.Process(servers[SOONER].process.pid)
        for turn, (deadline, via) in enumerate(itertools.islice(kinds, _SOAK_TURNS), 1):
            runs.append(servers[SOONER].load(LoadPlan(seconds, clients=16, deadline_ms=deadline, seed=turn), via=via))
            memory = process.memory_info()
            points.append((turn * seconds, (memory.rss - getattr(memory, "shared", 0)) / 1e6))
    # The first fifth warms up. It and each later fifth hold every kind of turn once.
    fifth = _SOAK_TURNS // 5
    early, late = (statistics.median(size for _, size in part) for part in (points[fifth : 2 * fifth], points[-fifth:]))
    claims = [Claim(f"growth of memory over a soak of {setup.soak_seconds:g} s", late - early, " MB", 5, at_most=True)]
    figures = {SOONER: {"requests": sum(run.sent for run in runs), "early MB": early, "late MB": late}}
    return Result(claims, figures, curves={SOONER: points}, axes=("seconds", "private MB"), runs={SOONER: runs})


def _with_deadline(setup: Setup, deadline_ms: float, seconds: float) -> LoadPlan:
    return LoadPlan(seconds * setup.effort, deadline_ms=deadline_ms, allowance_ms=setup.allowance_ms, timeout_seconds=3)


def _raise_rate(servers: Mapping[str, BenchmarkServer], plan: LoadPlan) -> dict[str, list[Summary]]:
    """Raise each server's rate in turns, from half of what one client gets, until two steps have gained nothing."""
    lone = LoadPlan(min(plan.seconds, 0.4), clients=1)
    rates = {name: max(server.load(lone).in_time_per_second / 2, 1) for name, server in servers.items()}
    runs: dict[str, list[Summary]] = {name: [] for name in servers}
    for step in range(_MAX_STEPS):
        for name, each in runs.items():
            if len(each) < 3 or _peak(each) in each[-2:]:
                each.append(servers[name].load(replace(plan, rate=round(rates[name] * _RATE_STEP**step, 1), seed=step)))
    return runs


def _peak(runs: list[Summary]) -> Summary:
    return max(runs, key=lambda run: run.in_time_per_second)


def _curve(runs: list[Summary]) -> list[tuple[float, float]]:
    return [(run.rate or 0, run.in_time_per_second) for run in runs]


def figures_of(run: Summary) -> dict[str, float | None]:
    return {
        "sent/s": run.sent_per_second,
        "in time/s": run.in_time_per_second,
        "in time %": 100 * run.in_time / max(run.sent, 1),
        "answered %": 100 * run.answered / max(run.sent, 1),
        **{f"{name} ms": value for name, value in (run.last_event_ms or {}).items()},
        "agree %": None if run.agreement is None else 100 * run.agreement,
    }


def _warnings(runs: Iterable[Summary]) -> list[str]:
    return [f"At {load_of(run)}, {warning}." for run in runs for warning in run.warnings]
