"""The test of settled rows."""

import math
from typing import Annotated, Any

import numpy as np

from sooner.kernels.arrays import Floats1, Floats3
from sooner.kernels.layers import CODES
from sooner.kernels.vectors.tracing import kernel
from sooner.kernels.verdict import Clearance, Criteria

Flags = Annotated[Any, np.bool_, 1]
SIGMOID, SOFTMAX = CODES["sigmoid"], CODES["softmax"]
# Two float32 probabilities can differ by this much when their scores do not differ at all.
PROBABILITY_ROUNDING = 3e-7


@kernel
def judge_rows(criteria: Criteria, scores: Floats3, noise: Floats1, settled: Flags, error_bars: Floats1) -> int:
    """`scores` is (rows, decisions, classes). A row that is not finite is never settled."""
    count = 0
    for row in range(len(scores)):
        finite, clearance, log_odds = math.isfinite(noise[row]), math.inf, math.inf
        for decision in scores[row]:
            top, second = 0, np.float32(-math.inf)
            for index, score in enumerate(decision):
                finite &= math.isfinite(score)
                if score > decision[top]:
                    top, second = index, decision[top]
                elif index != top:
                    second = max(second, score)
                if criteria.clearance == Clearance.THRESHOLD:
                    clearance = min(clearance, abs(score - criteria.boundary))
                if criteria.link == SIGMOID:
                    log_odds = min(log_odds, abs(score))
            if criteria.clearance == Clearance.MARGIN:
                clearance = min(clearance, decision[top] - second)
            if criteria.link == SOFTMAX:  # no class is less sure than the highest, unless that one is unsure
                others = 0.0
                for index, score in enumerate(decision):
                    others += math.exp(score - decision[top]) if index != top else 0
                log_odds = min(log_odds, -math.log(others))

        growth = noise[row] / criteria.usual_noise if noise[row] > criteria.usual_noise else np.float32(1)
        bound = growth * criteria.output_bound if finite else math.inf
        if criteria.link in (SIGMOID, SOFTMAX):
            start = max(log_odds, bound / 2)  # a probability moves most when the move is centred on even odds
            moved = 1 / (1 + math.exp(start - bound)) - 1 / (1 + math.exp(start)) + PROBABILITY_ROUNDING
            bound = moved if moved < 1 else 1
        clear = criteria.clearance == Clearance.NOTHING or clearance > growth * criteria.deciding_bound
        error_bars[row] = bound
        settled[row] = finite and clear and error_bars[row] <= criteria.tolerance
        count += settled[row]
    return count
