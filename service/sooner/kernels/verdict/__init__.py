"""Which rows are settled, and their error bars. In NumPy this would cost more than a small model's whole resolution."""

from enum import IntEnum
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.arrays import floats
from sooner.kernels.layers import Floats
from sooner.kernels.loading import Kernel, load

_BOOL, _FLOAT32 = np.dtype(bool), np.dtype(np.float32)


class Clearance(IntEnum):
    NOTHING = 0
    MARGIN = 1
    THRESHOLD = 2


class Criteria(NamedTuple):
    """The bounds are for a row of usual noise or less, and grow in proportion for a noisier one."""

    link: int  # from layers.CODES
    clearance: int  # what must exceed `deciding_bound`
    boundary: float  # the threshold, as a score
    deciding_bound: float
    output_bound: float
    usual_noise: float
    tolerance: float


@cache
def load_judge() -> Kernel:
    """A model with early resolutions calls this as it loads, so that no request waits for the compiler."""
    return load("sooner.kernels.verdict.rows:judge_rows", holds_gil=True)


def judge(criteria: Criteria, scores: Floats, noise: Floats) -> tuple[NDArray[np.bool_], Floats, int]:
    """From scores (rows, ..., classes) and noise (rows,): each row's `settled` and error bar; how many are settled."""
    rows = len(noise)
    settled, error_bars = np.empty(rows, _BOOL), np.empty(rows, _FLOAT32)
    decisions = floats(scores).reshape(rows, -1, scores.shape[-1])
    return settled, error_bars, load_judge()(criteria, decisions, noise, settled, error_bars)
