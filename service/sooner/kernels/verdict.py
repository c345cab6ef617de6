"""The test of settled rows, as one native call. native/verdict/verdict.h says what the criteria mean."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.kernels import _native
from sooner.kernels.layers import Floats

_BOOL, _INT64, _FLOAT32 = np.dtype(bool), np.dtype(np.int64), np.dtype(np.float32)


class Clearance(IntEnum):
    NOTHING = 0
    MARGIN = 1
    THRESHOLD = 2


class Criteria(NamedTuple):
    link: int  # from layers.CODES
    clearance: Clearance
    boundary: float
    deciding_bound: float
    output_bound: float
    usual_noise: float
    tolerance: float


def judge(criteria: Criteria, scores: Floats, noise: Floats) -> tuple[NDArray[np.bool_], Floats, int]:
    """From scores (rows, ..., classes) and noise (rows,): each row's `settled` and error bar; how many are settled."""
    rows = len(noise)
    settled, error_bars = np.empty(rows, _BOOL), np.empty(rows, _FLOAT32)
    count = _native.judge(criteria, rows, scores.size // rows, scores.shape[-1], scores, noise, settled, error_bars)
    return settled, error_bars, count


def top_classes(scores: Floats) -> NDArray[np.int64]:
    """argmax over the last axis. NumPy's gives up the GIL, which a busy server is slow to give back."""
    tops = np.empty(scores.shape[:-1], _INT64)
    _native.top_classes(tops.size, scores.shape[-1], np.ascontiguousarray(scores, _FLOAT32), tops)
    return tops
