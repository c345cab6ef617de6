"""Timing several functions in turns on the same inputs, so that the machine's slow periods affect them all alike."""

import itertools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

_LAPS = 12
_CALLS_WORTH_A_WARM_UP = 8

Laps = list[list[float]]  # the seconds of each call in each lap


def time_in_turns(
    functions: Mapping[str, Callable[[Any], object]],
    inputs: Sequence[Any],
    seconds: float,
    progress: Callable[[float], None],
) -> dict[str, Laps]:
    """All in about `seconds`, unless a warm-up and two laps of one call each take longer."""
    laps: dict[str, Laps] = {name: [] for name in functions}
    feed, calls, end = itertools.cycle(inputs), 1, time.perf_counter() + seconds
    for lap in itertools.count():
        start, batch = time.perf_counter(), list(itertools.islice(feed, calls))
        for name in list(functions)[:: -1 if lap % 2 else 1]:
            laps[name].append(_turn(functions[name], batch))
        now = time.perf_counter()
        progress((now - start) / seconds)
        if lap >= 2 and now + (now - start) / 2 > end:
            break
        one_call_each = sum(sum(each[-1]) for each in laps.values()) / calls
        calls = max(int(seconds / _LAPS / one_call_each), 1)
    return {name: each[1:] for name, each in laps.items()}


def noise_of_ratio(first: Laps, second: Laps) -> float:
    """With 95% confidence, the ratio of their times is right to within a factor of 1 plus this."""
    ratios = np.log([sum(one) / sum(other) for one, other in zip(first, second, strict=True)])
    freedom = len(ratios) - 1
    student_t = 1.96 + 2.4 / freedom + 8.3 / freedom**3  # within 4% of the table
    return math.expm1(student_t * ratios.std(ddof=1) / math.sqrt(len(ratios)))


def _turn(call: Callable[[Any], object], batch: list[Any]) -> list[float]:
    _wait_until_idle()
    if len(batch) >= _CALLS_WORTH_A_WARM_UP:  # the last turn has pushed these weights out of the caches
        call(batch[-1])
    times = []
    for x in batch:
        start = time.perf_counter()
        call(x)
        times.append(time.perf_counter() - start)
    return times


def _wait_until_idle() -> None:
    """A runtime's threads go on spinning after its turn, on the cores that the next one needs."""
    for _ in range(100):
        before = time.process_time()
        time.sleep(0.005)
        if time.process_time() - before < 0.001:
            return
