"""A job's mini-jobs in the order Γ, and the bound after each one. All of it is known before any product is taken."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from sooner.errors import SoonerError
from sooner.jobs.planes import MAX_FAST_POSITION, CodedMatrix, Part, Plane, Positions, Scheme
from sooner.kernels.digits import Packed, pack_vector
from sooner.method import bounds
from sooner.method.digits import SUM_BITS, Integers, Pair, Reals, gamma, split, sum_bits, weighted

_FLOAT32_ROUNDING = 2.0**-24
_MAX_RESULT_BYTES = 2**30


class MiniJob(NamedTuple):
    plane: Plane
    vector: Packed
    vector_position: int
    bias: Reals | None  # the bias column's digit; it is multiplied by `one`, the digit of the 1 that it meets
    one: float
    bound: float

    def added_to(self, total: Reals | float, sums: Integers) -> Reals:
        positions, scales = self.plane.positions, self.plane.scales
        result = sums[: len(positions)].astype(np.float64)
        if scales is not None and abs(self.vector_position) < MAX_FAST_POSITION:
            result *= scales * 2.0**self.vector_position  # the same bits as ldexp, in a tenth of the time
        else:
            result = np.ldexp(result, positions + np.int32(self.vector_position))
        if self.bias is not None:
            result += self.bias * self.one
        result += total
        return result


@dataclass(frozen=True)
class JobPlan:
    mini_jobs: list[MiniJob]  # up to the one that meets the tolerance
    resolutions: int  # without a tolerance
    reason: Literal["exact", "settled", "max_resolution"]  # of the last one
    needed: int
    tasks: int


@np.errstate(over="ignore", invalid="ignore")
def make_plan(
    matrix: CodedMatrix, vector: Reals, scheme: Scheme, bias: Reals | None, tolerance: float | None
) -> JobPlan:
    bits = sum_bits(max(matrix.scheme.widths), max(scheme.widths), matrix.columns)
    # What a float32 product can be expected to lose, row by row.
    float32_error = math.sqrt(matrix.columns) * _FLOAT32_ROUNDING * matrix.magnitudes_at_least(vector)
    target = float32_error if tolerance is None else np.minimum(float32_error, tolerance / 2)
    planes, digits = _deep_enough(matrix, vector, scheme, target)
    row_norms = np.array([*(plane.norms for plane in planes), planes[-1].rest_norms])
    vector_norms = np.concatenate([*(digit.norms for digit in digits), digits[-1].rest_norms])

    p, q = matrix.scheme.partition, scheme.partition
    if all_chosen := matrix.scheme.chosen and scheme.chosen:
        # These digits differ so much in width that Γ goes by their highest bits. Digits of zeros are left out.
        order = gamma((0, *p[: len(planes)]), (0, *q[: len(digits)]))
        order = order[:1] + [(i, j) for i, j in order[1:] if row_norms[i - 1].any() and vector_norms[j - 1]]
    else:
        order = gamma(p[: len(planes) + 1], q[: len(digits) + 1])
    if 8 * len(order) * matrix.rows > _MAX_RESULT_BYTES:
        problem = f"{len(order)} resolutions of {matrix.rows:,} rows exceed 1 GiB; use fewer digits or fewer rows"
        raise SoonerError(problem, "too_large")
    left = bounds.remaining(row_norms, vector_norms, order)
    if all_chosen:
        order = order[: _first([(row_bounds <= target).all() for row_bounds in left[1:]]) + 1]
        left = left[: len(order) + 1]

    lowest = _lowest_positions(planes, digits, order)
    bias_parts, one_parts = np.zeros((0, 0)), np.zeros(len(vector_norms))
    if bias is not None:
        bias_parts, one_parts = _bias_column(bias, matrix.scheme, scheme, len(row_norms), len(vector_norms))
        left += bounds.remaining(np.abs(bias_parts), one_parts, order)
        if matrix.scheme.chosen or scheme.chosen:
            lowest = np.minimum(lowest, _lowest_bits(bias))
    if not np.isfinite(2 * left[0]).all():
        raise SoonerError("the product could exceed the range of float64; scale the values down", "value_too_large")
    proven = (left[1:] + bounds.rounding(left[0], lowest, row_norms.shape[0] * len(vector_norms))).max(axis=1)

    count = len(order) if tolerance is None else _first((proven <= tolerance).tolist()) + 1
    reason: Literal["exact", "settled", "max_resolution"] = "max_resolution"
    if count == len(order) and (left[-1] <= float32_error).all():
        reason = "exact"
    elif tolerance is not None and proven[count - 1] <= tolerance:
        reason = "settled"
    vectors = [(pack_vector(digit.digits[0]), int(digit.positions[0])) for digit in digits]
    mini_jobs = [
        MiniJob(planes[i - 1], *vectors[j - 1], None if bias is None else bias_parts[i - 1], one_parts[j - 1], bound)
        for (i, j), bound in zip(order[:count], proven.tolist(), strict=False)
    ]
    code = matrix.code
    # Digits so wide that they leave no room for the code's coefficients go without redundant tasks.
    tasks = code.tasks if bits + code.extra_bits <= SUM_BITS else code.needed
    return JobPlan(mini_jobs, len(order), reason, code.needed, tasks)


def _first(flags: Sequence[object]) -> int:
    """The index of the first that is true, or else of the last."""
    return next((index for index, flag in enumerate(flags) if flag), len(flags) - 1)


def _deep_enough(matrix: CodedMatrix, vector: Reals, scheme: Scheme, target: Reals) -> tuple[list[Plane], list[Part]]:
    """Every digit of a given partition; of a chosen one, enough to leave over a third of the target at most."""
    length, most = bounds.norms(vector), len(matrix.scheme.widths)
    planes = matrix.first_planes(1 if matrix.scheme.chosen else most)
    while len(planes) < most and (planes[-1].rest_norms * length > target / 3).any():
        planes = matrix.first_planes(len(planes) + 1)
    row_lengths = sum(plane.norms for plane in planes)
    digits = []
    for digit in scheme.cut(vector[None], 0, len(scheme.widths)):
        digits.append(digit)
        if scheme.chosen and (row_lengths * digit.rest_norms <= target / 3).all():
            break
    return planes, digits


def _lowest_positions(planes: Sequence[Plane], digits: Sequence[Part], order: Sequence[Pair]) -> Positions:
    i, j = min(order, key=lambda pair: planes[pair[0] - 1].positions[0] + digits[pair[1] - 1].positions[0])
    return planes[i - 1].positions + digits[j - 1].positions


def _lowest_bits(values: Reals) -> Positions:
    """The position of each value's lowest set bit; 0 for a zero."""
    fractions, exponents = np.frexp(values)
    whole = np.ldexp(fractions, 53).astype(np.int64)
    return np.where(whole, exponents - 54 + np.frexp(whole & -whole)[1], 0).astype(np.int32)


def _bias_column(bias: Reals, of_matrix: Scheme, of_vector: Scheme, parts: int, ones: int) -> tuple[Reals, Reals]:
    """The parts of the bias, and of the 1 that it meets. Unless both partitions are given, it comes whole with Ω_1."""
    if of_matrix.chosen or of_vector.chosen:
        return np.eye(parts, 1) * bias, np.eye(1, ones)[0]
    digits, rest = split(bias, of_matrix.partition, "bias")
    # The 1 is not the user's, so it is never refused: the first digit takes it if it is too large for the partition.
    holder = next((j for j, position in enumerate(of_vector.partition[1:]) if position <= 0), ones - 1)
    return np.array([*weighted(digits, of_matrix.partition), rest]), np.eye(1, ones, holder)[0]
