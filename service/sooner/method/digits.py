"""Partition vectors, digits (the paper's Algorithm 1) and the order Γ.

A partition P = [P_0, …, P_d] is a falling list of bit positions. Digit i holds the bits of a number's magnitude from
P_(i-1) down to P_i and carries its sign, so a ≈ Σ a_i·2^P_i. Digits are counted from 1, as in the paper.
"""

import math
from collections.abc import Sequence
from itertools import pairwise, product

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sooner.errors import SoonerError

Partition = tuple[int, ...]
Pair = tuple[int, int]
Reals = NDArray[np.float64]
Integers = NDArray[np.int64]

LOWEST_POSITION, HIGHEST_POSITION = -1074, 1024  # the range of float64
SUM_BITS = 62  # what a digit, or a sum of products of digits, may take of an int64


def checked_partition(positions: Sequence[int], name: str = "partition") -> Partition:
    def refuse(problem: str) -> SoonerError:
        return SoonerError(f"{name} {problem}", "bad_partition")

    if len(positions) < 2 or any(isinstance(p, bool) or not isinstance(p, int | np.integer) for p in positions):
        raise refuse("must be two or more whole bit positions, as in [8, 4, 0]")
    partition = tuple(int(position) for position in positions)
    if min(partition) < LOWEST_POSITION or max(partition) > HIGHEST_POSITION:
        raise refuse(f"must stay between bit positions {LOWEST_POSITION} and {HIGHEST_POSITION}, the range of float64")
    if min(widths(partition)) < 1:
        raise refuse(f"{list(partition)} does not fall; each position must be below the one before, as in [8, 4, 0]")
    if (widest := max(widths(partition))) > SUM_BITS:
        raise refuse(f"has a digit of {widest} bits, which would overflow; split it into narrower digits")
    return partition


def widths(partition: Partition) -> list[int]:
    return [high - low for high, low in pairwise(partition)]


def check_fits(values: Reals, partition: Partition, name: str = "the input") -> None:
    """Refuse a magnitude of 2^P_0 or more, which Algorithm 1 as printed would wrap round to a small number."""
    if not np.isfinite(values).all():
        raise SoonerError(f"{name} holds NaN or infinity; every value must be finite", "not_finite")
    largest = float(values.flat[np.abs(values).argmax()]) if values.size else 0.0
    if largest and (needed := math.frexp(largest)[1]) > partition[0]:
        raise SoonerError(
            f"{name} holds {largest!r}, too large for the partition {list(partition)}, which takes magnitudes below "
            f"2^{partition[0]}; start the partition at P_0 = {needed}",
            "value_too_large",
        )


def cut_digit(rest: Reals, position: int) -> tuple[Integers, Reals]:
    """The bits of `rest` from `position` up, and those below. Both keep the sign, and nothing is rounded."""
    digit = np.trunc(np.ldexp(rest, -position))
    return digit.astype(np.int64), rest - np.ldexp(digit, position)


def split(values: ArrayLike, partition: Sequence[int], name: str = "the input") -> tuple[list[Integers], Reals]:
    """The digits of `values`, highest first, and the bits that are cut off below them."""
    partition = checked_partition(partition)
    rest = np.asarray(values, dtype=np.float64)
    check_fits(rest, partition, name)
    digits = []
    for position in partition[1:]:
        digit, rest = cut_digit(rest, position)
        digits.append(digit)
    return digits, rest


def weighted(digits: Sequence[Integers], partition: Sequence[int]) -> list[Reals]:
    """a_i·2^P_i for each digit."""
    return [np.ldexp(digit.astype(np.float64), low) for digit, low in zip(digits, partition[1:], strict=True)]


def gamma(matrix_partition: Sequence[int], vector_partition: Sequence[int]) -> list[Pair]:
    """Γ: the digit pairs (i, j) by falling P_i + Q_j; of equals, the lower i first."""
    pairs = product(range(1, len(matrix_partition)), range(1, len(vector_partition)))
    return sorted(pairs, key=lambda pair: (-matrix_partition[pair[0]] - vector_partition[pair[1]], pair[0]))


def sum_bits(matrix_bits: int, vector_bits: int, columns: int) -> int:
    """The bits that a mini-job's sums can take; refused if they would overflow."""
    bits = matrix_bits + vector_bits + (columns - 1).bit_length()
    if bits > SUM_BITS:
        raise SoonerError(
            f"matrix digits of {matrix_bits} bits times vector digits of {vector_bits} bits, summed over {columns} "
            f"columns, take {bits} bits and would overflow the limit of {SUM_BITS}; use narrower digits",
            "bad_partition",
        )
    return bits
