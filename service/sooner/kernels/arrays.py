"""Annotations for the arrays that a kernel gets from Python: each names its type and its number of axes.

To mypy they are `Any`, since the same field is an array in Python and a `Pointer` in traced code.
"""

import math
import threading
from typing import Annotated, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

LINE_BYTES = 64  # of the cache

Floats1 = Annotated[Any, np.float32, 1]
Floats2 = Annotated[Any, np.float32, 2]
Floats3 = Annotated[Any, np.float32, 3]
Floats4 = Annotated[Any, np.float32, 4]
Ints1 = Annotated[Any, np.int64, 1]
Ints2 = Annotated[Any, np.int64, 2]
Bytes1 = Annotated[Any, np.uint8, 1]
Bytes2 = Annotated[Any, np.uint8, 2]
Bytes3 = Annotated[Any, np.uint8, 3]

_KEPT_BYTES = 64 << 20
_own = threading.local()


def floats(array: NDArray[Any]) -> NDArray[np.float32]:
    """As a kernel reads them: in C order and aligned."""
    result = np.ascontiguousarray(array, np.float32)
    return result if result.flags.aligned else result.copy()


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """From the start of a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + LINE_BYTES, np.uint8)
    return memory[-memory.ctypes.data % LINE_BYTES :][:size].view(dtype).reshape(shape)


def scratch_arrays(*forms: tuple[Any, ...]) -> list[NDArray[Any]]:
    """For each (dtype, *shape), an array from the start of a cache line, in the calling thread's working memory.

    That memory is kept, since fresh pages are slow.
    """
    if forms == getattr(_own, "forms", None):
        return _own.arrays
    offsets = [0]
    for dtype, *shape in forms:
        offsets.append(offsets[-1] + -(-math.prod(shape) * np.dtype(dtype).itemsize // LINE_BYTES) * LINE_BYTES)
    memory = getattr(_own, "memory", None)
    if memory is None or len(memory) < offsets[-1]:
        memory = aligned_empty((offsets[-1],), np.uint8)
    arrays = [np.ndarray(form[1:], form[0], memory, offset) for form, offset in zip(forms, offsets, strict=False)]
    if offsets[-1] <= _KEPT_BYTES:
        _own.memory, _own.forms, _own.arrays = memory, forms, arrays
    return arrays
