"""Whether fitted planes pay. They are tried on rows that neither the fit nor the error bars ever see."""

import math
from collections.abc import Sequence

import numpy as np

from sooner.stopping.calibration import YARDSTICK_ROWS, Bar, deciding_error, settled_rows
from sooner.stopping.decisions import Decision
from sooner.stopping.routes import cheapest_route
from sooner.stopping.samples import Samples

TRIAL_ROWS = 400
# Fitted planes are one more file to keep, and suffer more from unusual inputs, so a smaller gain is not worth it.
_LEAST_GAIN = 0.02
_TAIL = 0.05


def pays(plain: float, fitted: float) -> bool:
    return fitted < (1 - _LEAST_GAIN) * plain


def expected_cost(
    trial: Samples, samples: int, decision: Decision, seconds: Sequence[float], incremental: bool
) -> float:
    """The time for a row, once this many `samples` have set the bars. Bare outputs never settle, so there it is
    the size of the errors.
    """
    errors = np.nan_to_num(trial[deciding_error(decision)].astype(float), posinf=1e30)
    # The trial has too few rows to show the largest error of the samples, so its tail is continued exponentially.
    start = np.quantile(errors, 1 - _TAIL, axis=0)
    bounds = start + np.maximum(errors - start, 0).mean(axis=0) / _TAIL * math.log(max(samples * _TAIL, 1))
    if decision.kind == "value":
        return float(bounds[-1] * bounds[0])
    noise = np.median(trial["noise"][:YARDSTICK_ROWS], axis=0).clip(1e-30)
    bars = tuple(Bar(bound, bound, usual) for bound, usual in zip(bounds, noise, strict=True))
    return cheapest_route(settled_rows(trial, bars, decision), seconds, incremental).cost
