"""The check of a vector or a matrix that is computed with in float64."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError

_LARGEST_EXPONENT = 1000  # leaves float64 room for rounding up, and for norms


def checked_numbers(value: Any, name: str, axes: int) -> NDArray[Any]:
    """`value` as an array, not copied, of finite numbers that float64 holds exactly."""
    form = "a list of numbers" if axes == 1 else "a list of rows of numbers, all of one length"
    try:
        array = np.asarray(value)
    except ValueError:
        raise SoonerError(f"{name} is ragged; give {form}", "bad_shape") from None
    if array.ndim != axes or not array.size:
        raise SoonerError(f"{name} has shape {array.shape}; give {form}, not empty", "bad_shape")
    if array.dtype.kind not in "biuf" or array.itemsize > 8:
        raise SoonerError(f"{name} must hold only numbers, float64 at the widest, and no null or text", "bad_value")
    low, high = array.min().item(), array.max().item()
    if not (math.isfinite(low) and math.isfinite(high)):
        raise SoonerError(f"{name} holds NaN or infinity; every value must be finite", "not_finite")
    largest = max(-low, high)
    if array.dtype.kind in "iu" and largest > 2**53:
        problem = f"{name} holds an integer beyond 2^53, which float64 would round; give it as a float"
        raise SoonerError(problem, "value_too_large")
    if largest >= 2.0**_LARGEST_EXPONENT:
        raise SoonerError(f"{name} holds {largest:g}; scale it below 2^{_LARGEST_EXPONENT}", "value_too_large")
    return array
