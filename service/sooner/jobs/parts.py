"""Cutting rows of numbers into digits, by a given partition or by one chosen to suit the kernel."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.method.bounds import norms
from sooner.method.digits import Partition, Reals, widths

Positions = NDArray[np.int32]


class Part(NamedTuple):
    """One digit of some rows."""

    digits: Reals  # (rows, columns), whole numbers
    positions: Positions  # (rows,): a digit is worth 2^position
    norms: Reals  # (rows,), of the digits times their worth
    rest_norms: Reals  # (rows,), of what this digit and those before it leave over


@dataclass(frozen=True)
class Scheme:
    """A given partition is followed to the letter. A chosen one counts from each row's own largest value and rounds
    to nearest, so that a digit holds what the ones before it left over; a job takes only the digits that it needs."""

    partition: Partition
    chosen: bool = False

    @property
    def widths(self) -> list[int]:
        """A digit's magnitude is below 2^width."""
        return widths(self.partition)

    def cut(self, rows: Reals, first: int, count: int) -> Iterator[Part]:
        """Digits first + 1 to count of `rows` (rows, columns)."""
        top = np.zeros(len(rows), dtype=np.int32)
        if self.chosen:
            fractions, top = np.frexp(np.abs(rows).max(axis=1))
            top += fractions >= 1 - 2.0 ** -(self.widths[0] + 1)  # or the largest would round up out of its digit
        rest = rows
        for index, position in enumerate(self.partition[1 : count + 1]):
            positions = top + np.int32(position)
            digits = (np.rint if self.chosen else np.trunc)(_shifted(rest, -positions))
            worth = _shifted(digits, positions)
            rest = rest - worth
            if index >= first:
                yield Part(digits, positions, norms(worth), norms(rest))


def _shifted(rows: Reals, positions: Positions) -> Reals:
    """ldexp, by a much faster multiplication wherever the factor is a float64."""
    shifts = positions[:, None]
    shifted: Reals = rows * np.ldexp(1.0, shifts) if np.abs(shifts).max() < 1022 else np.ldexp(rows, shifts)
    return shifted


def _chosen(*digit_widths: int) -> Scheme:
    return Scheme(tuple(-bits for bits in accumulate(digit_widths, initial=0)), chosen=True)


# With their signs these fill 4 bits, a byte, and then int16s. The first is so narrow because time goes by bytes read.
CHOSEN_FOR_MATRIX = _chosen(3, 7, *[15] * 10)
CHOSEN_FOR_VECTOR = _chosen(*[15] * 11)
