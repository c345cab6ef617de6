"""How many of a sample's largest errors a bound may leave out, whatever their distribution.

Of n independent errors, the share of future ones above the k-th largest exceeds `risk` with the probability that fewer
than k of n trials succeed at rate `risk` (Wilks). The same holds for several kinds of error at once if their ranks sum
to k (Tukey's equivalent blocks), which is how the resolutions share one risk.
"""

import bisect
import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

CONFIDENCE = 0.95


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


def shared_ranks(samples: int, risk: float, resolutions: int) -> list[int] | None:
    """For each resolution, which largest error is its bound; None if there are too few samples.

    The first gets most of the risk: it sees every row, and a narrow zone saves the most there.
    """
    total = total_rank(samples, risk)
    if total < resolutions:
        return None
    later = max(1, total // (2 * resolutions))
    return [total - later * (resolutions - 1), *[later] * (resolutions - 1)]


@lru_cache(maxsize=256)
def samples_for(risk: float, resolutions: int) -> int:
    """The fewest samples that have `shared_ranks`."""

    def enough(samples: int) -> bool:
        return bool(binomial_cdf(samples, risk, resolutions - 1)[-1] <= 1 - CONFIDENCE)

    return bisect.bisect_left(range(1 << 62), True, key=enough)
