"""Timing several functions in alternating turns, so that the machine's slow periods affect all of them alike."""

import gc
import itertools
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

_TURN_SECONDS = 0.25
_WARM_UP_SECONDS = 0.03
_MIN_CALLS = 2


def time_in_turns(
    functions: Mapping[str, Callable[[Any], object]], inputs: Sequence[Any], seconds_each: float
) -> dict[str, dict[str, float]]:
    """Each function's times in ms. All cycle through `inputs`, and each turn starts with a warm-up."""
    names = list(functions)
    feeds = {name: itertools.cycle(inputs) for name in names}
    times: dict[str, list[float]] = {name: [] for name in names}
    gc.collect()
    for lap in range(max(round(seconds_each / _TURN_SECONDS), 2)):
        for name in names[:: -1 if lap % 2 else 1]:
            wait_until_idle()
            _turn(functions[name], feeds[name], _WARM_UP_SECONDS)
            times[name] += _turn(functions[name], feeds[name], min(_TURN_SECONDS, seconds_each / 2))
    return {name: _figures(np.array(times[name]) * 1000) for name in names}


def _turn(call: Callable[[Any], object], feed: Iterator[Any], seconds: float) -> list[float]:
    times: list[float] = []
    end = time.perf_counter() + seconds
    while len(times) < _MIN_CALLS or time.perf_counter() < end:
        x = next(feed)
        start = time.perf_counter()
        call(x)
        times.append(time.perf_counter() - start)
    return times


def wait_until_idle() -> None:
    """A runtime's threads go on spinning after its turn, on the cores that the next one needs."""
    for _ in range(50):
        before = time.process_time()
        time.sleep(0.01)
        if time.process_time() - before < 0.002:
            return


def _figures(ms: Any) -> dict[str, float]:
    median, high = np.percentile(ms, [50, 99])
    return {"mean": float(ms.mean()), "p50": float(median), "p99": float(high), "calls": len(ms)}
