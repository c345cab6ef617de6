"""Making rotated planes: from the weights alone, or fitted to sample activations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.layers import Floats
from sooner.kernels.rotated import (
    MAX_BLOCK_NORM,
    MAX_LANE_NORM,
    RotatedPlane,
    blocks,
    largest_lane_norms,
    pack,
    padded,
    rotate,
)
from sooner.weights.fitting import Moments, round_with_feedback
from sooner.weights.planes import SMALLEST_SCALE, input_scales

# Raise this when unfitted planes, or what the kernel makes of them, change: caches and calibrations are tied to it.
VERSION = 1
BITS = (4, 7, 8, 16)

# The step, in standard deviations, at which 16 levels round a normal distribution best. It cuts off the tails.
_NORMAL_STEP = 0.335
_MAX_BALANCE = 64
_USUAL_SPREAD = 16
# Rounding seldom lengthens a lane by more than this, so few columns are rounded twice.
_LANE_MARGIN = 1


def rotated_planes(
    matrices: Sequence[Floats], bits: Sequence[int], moments: Moments | None = None
) -> list[list[RotatedPlane]]:
    """For each of the (inputs, outputs) matrices that read one input, a plane of each number of bits.

    All get the same shifts and scales, so the kernel rounds that input once.
    """
    together = np.concatenate(matrices, axis=1)
    inputs = len(together)
    shifts = np.zeros(inputs, np.float32) if moments is None else moments.mean
    if moments is not None:
        balance = _balance(together, moments)
    elif 7 in bits or 16 in bits:
        balance = _balance_without_samples(together)
    else:  # as release 0.2 did, whose calibrations measured these planes
        balance = input_scales(together)
    scales = padded(balance)
    unit = _signs(len(scales))
    for block in blocks(len(unit)):
        unit[block] /= np.sqrt(np.float32(block.stop - block.start))
    scales *= unit
    feedback = moments.feedback(lambda matrix: rotate(padded(matrix) * scales[:, None])) if moments else None

    results = []
    for weights in matrices:
        rotated = rotate(padded(weights / balance[:, None]) * unit[:, None])
        bias = padded(shifts @ weights)
        planes = []
        for count in bits:
            digits, steps = _rounded(rotated, count, feedback)
            planes.append(
                RotatedPlane(count, pack(digits, count), shifts=padded(shifts), scales=scales, steps=steps, bias=bias)
            )
        results.append(planes)
    return results


def _rounded(rotated: Floats, bits: int, feedback: Floats | None) -> tuple[NDArray[Any], Floats]:
    """The digits (inputs, outputs), and each column's step."""
    steps, centre = _steps(rotated, bits), np.float32(2 ** (bits - 1))
    if bits == 16:  # too fine to gain from feedback
        return np.rint(np.nan_to_num(rotated / steps)).astype(np.int16), steps
    digits = round_with_feedback(rotated / steps + centre, 2**bits, feedback)
    # Feedback can lengthen a lane by any amount, so the limit that rules out overflow is checked on the digits.
    while bits == 7:
        norms = largest_lane_norms(digits - centre)
        too_long = (norms > MAX_LANE_NORM) & np.isfinite(steps)
        if not too_long.any():
            break
        steps[too_long] *= norms[too_long] / (MAX_LANE_NORM - _LANE_MARGIN)
        digits[:, too_long] = round_with_feedback(rotated[:, too_long] / steps[too_long] + centre, 2**bits, feedback)
    return digits, steps


def _steps(rotated: Floats, bits: int) -> Floats:
    steps: NDArray[Any] = np.maximum(rotated.max(axis=0), -rotated.min(axis=0)) / (2 ** (bits - 1) - 1)
    if bits == 7:
        steps = np.maximum(steps, largest_lane_norms(rotated) / (MAX_LANE_NORM - _LANE_MARGIN))
    if bits == 16:
        squares = (np.einsum("ij,ij->j", rotated[block], rotated[block], dtype=float) for block in blocks(len(rotated)))
        steps = np.maximum(steps, np.sqrt(np.max(list(squares), axis=0)) / MAX_BLOCK_NORM)
    if bits == 4:
        steps = np.minimum(
            steps, _NORMAL_STEP * np.sqrt(np.einsum("ij,ij->j", rotated, rotated, dtype=float) / len(rotated))
        )
    return np.asarray(np.maximum(steps, np.finfo(np.float32).tiny), np.float32)


def _balance(weights: Floats, moments: Moments) -> Floats:
    """The rounding error grows with ‖x · s‖ · ‖weights / s‖, which is least for s = √(weight's size / input's size)."""
    sizes = [np.sqrt(np.einsum("ij,ij->i", weights, weights, dtype=float)), np.sqrt(moments.variances)]
    # An input that hardly varies in the samples may still do so later.
    weight, spread = (np.maximum(size / (np.sqrt(np.mean(size**2)) or 1), 1 / _MAX_BALANCE) for size in sizes)
    return np.asarray(np.sqrt(weight / spread), np.float32)


def _balance_without_samples(weights: Floats) -> Floats:
    """As `_balance`, for inputs of one size. Weights of an unusual size are taken to make up for an input's."""
    sizes = np.sqrt(np.einsum("ij,ij->i", weights, weights, dtype=float))
    if not sizes.any():
        return np.ones(len(weights), np.float32)
    relative = sizes / np.median(sizes[sizes > 0])
    scales = relative / np.sqrt(relative.clip(1 / _USUAL_SPREAD, _USUAL_SPREAD))
    return np.asarray(scales.clip(SMALLEST_SCALE, 1 / SMALLEST_SCALE), np.float32)


def _signs(count: int) -> Floats:
    """Fixed pseudo-random signs. Without them, what all inputs have in common would land on one rotated input."""
    mixed = np.arange(1, count + 1, dtype=np.uint32) * np.uint32(0x9E3779B1)
    mixed = (mixed ^ mixed >> 15) * np.uint32(0x85EBCA6B)
    mixed = (mixed ^ mixed >> 13) * np.uint32(0xC2B2AE35)
    return np.where(mixed >> 31, np.float32(-1), np.float32(1))
