"""Plain planes: 4-bit ones from the weights alone, and a 2-bit one that is fitted to samples."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.layers import Floats, Planes, TwoBitPlane
from sooner.kernels.packing import pack, pack_two_bits, row_bytes
from sooner.weights.fitting import Moments, round_with_feedback

# Raise this when planes, or what the kernel makes of them, change: caches and calibrations are tied to it.
VERSION = 3
USUAL_BITS = (4, 8)

_CHUNK_WEIGHTS = 1 << 20
_LEVELS = 16
_USUAL_SPREAD = 4
SMALLEST_SCALE = 2.0**-40


def split_into_planes(weights: Floats, count: int, progress: Callable[[int], None] | None = None) -> Planes:
    """Round to the nearest of 16 levels per output; each further plane does the same to what is left over."""
    inputs, outputs = weights.shape
    planes = Planes(
        packed=np.empty((count, inputs, row_bytes(outputs)), np.uint8),
        steps=np.empty((count, outputs), np.float32),
        offsets=np.empty((count, outputs), np.float32),
        input_scales=input_scales(weights),
    )
    width = max(1, _CHUNK_WEIGHTS // inputs // 128) * 128
    for start in range(0, outputs, width):
        columns = slice(start, start + width)
        left_over = weights[:, columns] / planes.input_scales[:, None].astype(np.float64)
        for plane in range(count):
            digits, step, offset = _round(left_over)
            left_over -= digits * step + offset
            packed = pack(digits.astype(np.uint8))
            planes.packed[plane, :, start // 2 : start // 2 + packed.shape[1]] = packed
            planes.steps[plane, columns], planes.offsets[plane, columns] = step, offset
        if progress:
            progress(left_over.size)
    return planes


def two_bit_plane(weights: Floats, moments: Moments) -> TwoBitPlane:
    """Four levels, one standard deviation apart, which is the best spacing for normal weights."""
    scales = input_scales(weights)
    scaled = weights / scales[:, None]
    steps = np.maximum(scaled.std(axis=0), np.finfo(np.float32).tiny)
    offsets = scaled.mean(axis=0) - np.float32(1.5) * steps
    # The inputs that vary most are rounded first, while the most others are left to make up for them.
    order = np.argsort(-moments.variances * scales**2, kind="stable")
    feedback = moments.feedback(lambda matrix: (matrix * scales[:, None])[order])
    digits = round_with_feedback(((scaled - offsets) / steps)[order], 4, feedback)[np.argsort(order)]
    correction = (moments.mean * scales) @ (scaled - digits * steps - offsets)
    return TwoBitPlane(pack_two_bits(digits)[None], steps[None], offsets[None], scales, correction)


def _round(columns: NDArray[np.float64]) -> tuple[NDArray[np.float64], Floats, Floats]:
    """Digits, and the step and offset of each column: its range in 16 equal bins, so no weight is cut off."""
    lowest = columns.min(axis=0)
    step = ((columns.max(axis=0) - lowest) / _LEVELS).astype(np.float32)
    digits = np.floor((columns - lowest) / np.where(step > 0, step, 1)).clip(0, _LEVELS - 1)
    # Errors that sum to zero cancel against whatever the activations have in common.
    offset = columns.mean(axis=0) - digits.mean(axis=0) * step
    return digits, step, offset.astype(np.float32)


def input_scales(weights: Floats) -> Floats:
    """(inputs,): scales that bring rows of far larger or smaller weights, as of unscaled features, near the rest."""
    sizes = np.maximum(weights.max(axis=1), -weights.min(axis=1)).astype(np.float64)
    if not sizes.any():
        return np.ones(len(weights), np.float32)
    usual = np.median(sizes[sizes > 0])
    scales: NDArray[np.float64] = sizes / sizes.clip(usual / _USUAL_SPREAD, usual * _USUAL_SPREAD)
    return scales.clip(SMALLEST_SCALE, 1 / SMALLEST_SCALE).astype(np.float32)
