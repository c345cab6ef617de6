"""What metrics and logs cost: servers with and without them take short turns under full load."""

import statistics
from contextlib import ExitStack

from sooner_loadtest.benchmarks.results import Claim, Result
from sooner_loadtest.benchmarks.servers import sooner_server
from sooner_loadtest.benchmarks.setup import Setup
from sooner_loadtest.load.generator import LoadPlan

# The small model is the hard case: the cheaper a request, the larger the share of anything added to it.
_MODEL = "small"
_WITHOUT = "neither"
_FLAGS = {
    _WITHOUT: ["--no-metrics", "--no-access-log"],
    "metrics and text logs": [],
    "metrics and JSON logs": ["--log-format", "json"],
}
_LAPS = 120
_TURN_SECONDS = 0.15
_CLIENTS = 32


def prepare(setup: Setup) -> None:
    setup.calibrated(_MODEL)
    setup.exact_decisions(_MODEL)


def overhead(setup: Setup, threads: int) -> Result:
    names = list(_FLAGS)
    rates: dict[str, list[float]] = {name: [] for name in names}
    with ExitStack() as stack:
        servers = {
            name: stack.enter_context(sooner_server(setup, threads, *flags, model=_MODEL))
            for name, flags in _FLAGS.items()
        }
        for lap in range(max(round(_LAPS * setup.effort), 2)):
            first = lap % len(names)
            for name in names[first:] + names[:first]:
                run = servers[name].load(LoadPlan(_TURN_SECONDS, clients=_CLIENTS, seed=lap))
                rates[name].append(max(run.answered, 1) / run.seconds)
    # Turns of one lap are compared, so that a slow period of the machine affects both sides.
    figures = {name: {"requests/s": statistics.median(rates[name])} for name in names}
    claims = []
    for name in names[1:]:
        losses = [100 * (1 - on / off) for on, off in zip(rates[name], rates[_WITHOUT], strict=True)]
        low, median, high = statistics.quantiles(losses)
        # The notch of a box plot: about a 95% interval for the median.
        figures[name] |= {"lost %": median, "give or take": 1.57 * (high - low) / len(losses) ** 0.5}
        claims.append(Claim(f"throughput lost to {name}", median, "%", 5, at_most=True))
    return Result(claims, figures)
