"""Splitting a matrix into 4-bit planes, with scales chosen from the weights alone."""

from collections.abc import Callable

import numpy as np

from sooner.kernels.layers import Floats, Planes
from sooner.kernels.packing import pack, row_bytes

# Raise this when planes, or what the kernel makes of them, change: caches and calibrations are tied to it.
VERSION = 1

_CHUNK_WEIGHTS = 1 << 20
_TOP_DIGIT = 15


def split_into_planes(weights: Floats, count: int, progress: Callable[[int], None] | None = None) -> Planes:
    """Round to the nearest of 16 levels per output; each further plane does the same to what is left over."""
    inputs, outputs = weights.shape
    planes = Planes(
        packed=np.empty((count, inputs, row_bytes(outputs)), np.uint8),
        steps=np.empty((count, outputs), np.float32),
        offsets=np.empty((count, outputs), np.float32),
        input_scales=_input_scales(weights),
    )
    width = max(1, _CHUNK_WEIGHTS // inputs // 128) * 128
    for start in range(0, outputs, width):
        columns = slice(start, start + width)
        left_over = weights[:, columns] / planes.input_scales[:, None].astype(np.float64)
        for plane in range(count):
            lowest = left_over.min(axis=0).astype(np.float32)
            step = ((left_over.max(axis=0) - lowest) / _TOP_DIGIT).astype(np.float32)
            left_over -= lowest
            digits = np.rint(left_over / np.where(step > 0, step, 1)).clip(0, _TOP_DIGIT)
            left_over -= digits * step
            packed = pack(digits.astype(np.uint8))
            planes.packed[plane, :, start // 2 : start // 2 + packed.shape[1]] = packed
            planes.steps[plane, columns], planes.offsets[plane, columns] = step, lowest
        if progress:
            progress(left_over.size)
    return planes


def _input_scales(weights: Floats) -> Floats:
    return np.ones(len(weights), np.float32)
