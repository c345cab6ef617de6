"""Timing several contestants on the same requests, in turns."""

import itertools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from sooner.cli.comparison import wait_until_idle

_TURNS = 16  # with fewer, one slow second moves a ratio by a tenth
_TURNS_OF_EVERY_PEER = 5
_OUT_OF_REACH = 1.2  # times the time of the best of the kind

Call = Callable[[Any], object]


class Contestant(NamedTuple):
    call: Call
    kind: str | None = None  # of a peer, such as "int8". Only the best of a kind counts.
    compiles_shapes: bool = False  # as OpenVINO does, which a server that has run for long has behind it


class Timing(NamedTuple):
    ms: float  # for a request, on average
    requests: int


def time_in_turns(
    contestants: Mapping[str, Contestant],
    requests: Sequence[Any],
    seconds: float,
    warm_up: Any,
    *,
    least_turns: int = 1,
    cpu_time: bool = False,
) -> dict[str, Timing]:
    """In a turn all answer the same requests, so that neither a long text nor a slow period favours one.

    Before its turn each answers `warm_up`, a small request that brings its weights into cache. A peer that is far
    behind the best of its kind drops out, which leaves the time to those that count. Its mean is then scaled to all
    requests, by that best peer's times. With `cpu_time`, the time that other programs take from this one is left out.
    """
    running, feed = dict(contestants), itertools.cycle(requests)
    times: dict[str, list[float]] = {name: [] for name in running}
    counts: list[int] = []
    clock = time.process_time if cpu_time else time.perf_counter

    def best_like(name: str) -> list[float]:
        return min((times[other] for other in running if running[other].kind == contestants[name].kind), key=sum)

    for contestant in running.values():
        contestant.call(warm_up)  # a first call may load or compile
    count, end = 1, time.perf_counter() + seconds
    while len(counts) < least_turns or time.perf_counter() < end:
        turn = list(itertools.islice(feed, count))
        for name, (call, _, compiles_shapes) in list(running.items())[:: -1 if len(counts) % 2 else 1]:
            wait_until_idle()
            for request in turn if compiles_shapes else [warm_up]:
                call(request)
            started = clock()
            for request in turn:
                call(request)
            times[name].append(clock() - started)
        counts.append(count)
        if len(counts) >= _TURNS_OF_EVERY_PEER:
            for name in [name for name in running if running[name].kind]:
                if sum(times[name]) > _OUT_OF_REACH * sum(best_like(name)):
                    del running[name]
        seconds_for_a_request = sum(sum(times[name]) for name in running) / sum(counts)
        # The first requests may be far shorter than the others.
        count = min(math.ceil(seconds / _TURNS / seconds_for_a_request), 4 * sum(counts))

    def timing(name: str) -> Timing:
        turns, total = len(times[name]), sum(times[name])
        if name not in running:
            total *= sum(best_like(name)) / sum(best_like(name)[:turns])
        return Timing(1000 * total / sum(counts), sum(counts[:turns]))

    return {name: timing(name) for name in times}


def best_of(kind: str, contestants: Mapping[str, Contestant], timings: Mapping[str, Timing]) -> str:
    return min((name for name in timings if contestants[name].kind == kind), key=lambda name: timings[name].ms)
