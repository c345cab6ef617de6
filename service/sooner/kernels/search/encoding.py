"""Rows to digits, and a query to bytes. `layout.py` explains the symbols."""

import math

import numpy as np

from sooner.kernels.arrays import Bytes1, Bytes3
from sooner.kernels.functions import hadamard
from sooner.kernels.search.layout import TOTAL_BITS, Doubles1, Doubles2, Planes, Query
from sooner.kernels.search.scores import squared_length
from sooner.kernels.vectors.operators import Pointer, Vector, loop
from sooner.kernels.vectors.tracing import kernel, traced

MIN_STEP = 1e-15  # keeps products of steps within float32
GAP_ROUNDING = 4e-6  # covers the float32 rounding of the gap, relative to h + g. That sum is at least |v|·|w|.
# A plane's step, in root mean squares of what it encodes: with 4 bits, and with 2 bits as the first or second plane.
WIDTH_OF_FOUR, FIRST_WIDTH_OF_TWO, SECOND_WIDTH_OF_TWO = 0.36, 1.0, 0.92
IN_REGISTERS = 32  # numbers of a Hadamard transform


@kernel
def encode_rows(planes: Planes, values: Doubles2, w: Doubles1, digits: Bytes3, facts: Doubles2) -> None:
    """Fills in `digits` (planes, rows, columns), and each row's facts: its length, h, and each plane's scales."""
    second_bits = TOTAL_BITS - planes.first_bits
    for row in range(len(values)):
        facts[row, 0], facts[row, 1] = _split(planes, values[row], w)
        facts[row, 2] = _quantize(w, planes.first_bits, FIRST_WIDTH_OF_TWO, digits[0, row])
        facts[row, 3] = _quantize(w, second_bits, SECOND_WIDTH_OF_TWO, digits[1, row])


@kernel
def encode_query(planes: Planes, query: Query, v: Doubles1) -> None:
    length, g = _split(planes, query.vector, v)
    v_length, largest = math.sqrt(squared_length(v)), MIN_STEP
    for value in v:
        largest = max(largest, abs(value))
    step = np.float32(largest / min(127, 2**31 // 30 // len(v)))  # twice a sum of products must fit in 32 bits
    digit_sum = 0
    for column in range(len(v)):
        digit = math.floor(v[column] / step + 0.5)
        v[column] -= digit * np.float64(step)
        digit_sum += digit
        query.digits[0, column] = digit
    for field in range(8 // (TOTAL_BITS - planes.first_bits)):
        for at in range(min(planes.second_bytes, len(v) - field * planes.second_bytes)):
            query.digits[1 + field, at] = query.digits[0, field * planes.second_bytes + at]
    state = query.state[0]
    state.digit_sum, state.length = digit_sum, length

    rounding, unit = math.sqrt(squared_length(v)), max(state.longest, length)
    width = FIRST_WIDTH_OF_TWO if planes.first_bits == 2 else WIDTH_OF_FOUR
    state.base = g * (1 - GAP_ROUNDING) - (len(v) + 64) * 2.0**-48  # less the rounding of float64
    state.slope, state.half_step = 1 - g - GAP_ROUNDING, step / 2.0
    state.rounding = 1.00001 * rounding * math.sqrt(len(v)) / width  # |w| is at most step · √columns / width
    state.error_weight = 1.00001 * (v_length + rounding)
    state.query_in_units, state.longest_in_units = length / unit, state.longest / unit


@kernel
def _split(planes: Planes, x: Doubles1, w: Doubles1) -> tuple[float, float]:
    """Writes the rotated w, and returns the length and h. A zero vector has h = 1 and w = 0, and so a cosine of 0."""
    length = math.sqrt(squared_length(x))
    inverse = 1 / length if length > 0 else 0.0
    for column in range(len(w)):
        w[column] = x[column] * inverse - planes.mean[column]
    h = squared_length(w) / 2 if length > 0 else 1.0
    for column in range(len(w)):
        w[column] += h * planes.mean[column]

    # An orthogonal map for any width: transform the first columns, then the last, and then mix the two halves.
    size, half = planes.signs.shape[1], len(w) // 2
    for end in range(2):
        _transform(w[end * (len(w) - size) :][:size], planes.signs[end])
    _butterflies(w[:half], w[half:], math.sqrt(0.5))
    return length, h


@kernel
def _transform(values: Doubles1, signs: Doubles1) -> None:
    for at in range(len(values)):
        values[at] *= signs[at]
    span = 1
    if len(values) >= IN_REGISTERS:
        _transform_pieces(values)
        span = IN_REGISTERS
    while span < len(values):
        for at in range(0, len(values), 2 * span):
            _butterflies(values[at : at + span], values[at + span :], 1.0)
        span *= 2


@traced
def _transform_pieces(values: Pointer) -> None:
    for at in loop(0, values.shape[0], IN_REGISTERS):
        values[at] = hadamard((values + at).load(IN_REGISTERS))


@kernel
def _butterflies(low: Doubles1, high: Doubles1, scale: float) -> None:
    for at in range(len(low)):
        low[at], high[at] = (low[at] + high[at]) * scale, (low[at] - high[at]) * scale


@kernel
def _quantize(rest: Doubles1, bits: int, width_of_two: float, digits: Bytes1) -> int:
    """Rounds `rest` to digits, and leaves in it what they miss. Returns the scales."""
    width, top = width_of_two if bits == 2 else WIDTH_OF_FOUR, 2.0**bits - 1
    step, step_bits = _bfloat_above(max(width * math.sqrt(squared_length(rest) / len(rest)), MIN_STEP))
    inverse = 1.0 / step
    for column in range(len(rest)):
        level = rest[column] * inverse + (top + 1) / 2
        digit = np.int32(min(level if level > 0 else 0.0, top))
        digits[column] = digit
        rest[column] -= (digit - top / 2) * step
    _, error_bits = _bfloat_above(max(math.sqrt(squared_length(rest)), MIN_STEP))
    return int(step_bits << 16 | error_bits)


@traced
def _bfloat_above(value: Vector) -> tuple[Vector, Vector]:
    """As a number, and as bits."""
    bits = (value.astype(np.float32).view(np.uint32) >> 16) + 1
    return (bits << 16).view(np.float32).astype(np.float64), bits.astype(np.int64)
