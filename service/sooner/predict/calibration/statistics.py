"""How many of a sample's largest errors a bound may leave out, and when later errors show that it no longer holds.

Of n independent errors, the share of future ones above the k-th largest exceeds `risk` with the probability that fewer
than k of n trials succeed at rate `risk` (Wilks). The same holds for several kinds of error at once if their ranks sum
to k (Tukey's equivalent blocks), which is how several bars share one risk.
"""

import bisect
import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

CONFIDENCE = 0.95
# A miss is an error beyond its bar. An alarm needs a run of misses with at most this p-value at the stated risk.
# It is so small because the test is repeated at every miss.
_FALSE_ALARM = 1e-4
_MAX_RECENT_MISSES = 32


def binomial_cdf(trials: int, rate: float, most: int) -> NDArray[np.float64]:
    """P(at most j successes), for j from 0 to `most`."""
    j = np.arange(min(most, trials), dtype=np.float64)
    log_ratios = np.log((trials - j) / (j + 1)) + math.log(rate) - math.log1p(-rate)
    log_masses = trials * math.log1p(-rate) + np.concatenate([[0], np.cumsum(log_ratios)])
    return np.cumsum(np.exp(log_masses))


def total_rank(samples: int, risk: float) -> int:
    if samples < 1:
        return 0
    return int(np.count_nonzero(binomial_cdf(samples, risk, math.ceil(samples * risk)) <= 1 - CONFIDENCE))


def shared_ranks(samples: int, risk: float, bars: int) -> list[int] | None:
    """For each bar, which largest error it is; None if there are too few samples.

    The first gets most of the risk: it sees every row, and a narrow zone saves the most there.
    """
    total = total_rank(samples, risk)
    if total < bars:
        return None
    later = max(1, total // (2 * bars))
    return [total - later * (bars - 1), *[later] * (bars - 1)]


@lru_cache(maxsize=256)
def samples_for(risk: float, bars: int) -> int:
    """The fewest samples that have `shared_ranks`."""

    def enough(samples: int) -> bool:
        return bool(binomial_cdf(samples, risk, bars - 1)[-1] <= 1 - CONFIDENCE)

    return bisect.bisect_left(range(1 << 62), True, key=enough)


@dataclass
class Audit:
    """The count of served rows that were computed at every resolution."""

    seen: int = 0  # different rows, with those that came before there were bars
    rows: int = 0
    changed: int = 0  # rows whose early decision differed from exact
    missed: int = 0  # rows with an error beyond its bar
    alarms: int = 0
    since_alarm: int = 0  # different rows, which are the latest samples
    recent: list[tuple[int, list[float]]] = field(default_factory=list)  # misses: row number, errors over their bars

    def record(self, overshoot: list[float] | None, changed: bool, risk: float | None) -> list[float] | None:
        """Count a row. On an alarm, return for each bar the worst recent error, as a multiple of its bar.

        Without a `risk` there is no alarm.
        """
        self.rows += 1
        self.changed += changed
        self.missed += overshoot is not None
        if overshoot is None or risk is None:
            return None
        self.recent = [*self.recent[1 - _MAX_RECENT_MISSES :], (self.rows, overshoot)]
        for later_misses, (row, _) in enumerate(reversed(self.recent[:-1]), start=1):
            chance = 1 - binomial_cdf(self.rows - row, risk, later_misses - 1)[-1]
            if chance < _FALSE_ALARM:
                run = [errors for _, errors in self.recent[-later_misses - 1 :]]
                self.recent, self.alarms = [], self.alarms + 1
                return [max(errors) for errors in zip(*run, strict=True)]
        return None
