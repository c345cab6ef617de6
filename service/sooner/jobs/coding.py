"""An erasure code over the integers: any `needed` of its tasks give the same bits.

The first `needed` tasks are the matrix's own blocks of rows. Each redundant task is an integer combination of those
blocks, so its product with a vector is the same combination of their products. The coefficients are a Cauchy matrix
modulo a small prime. Every square part of that has a determinant that is not zero modulo the prime, and therefore not
zero; yet no coefficient exceeds half the prime, so redundant digits stay narrow.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.method.digits import Integers

MAX_NEEDED = 64
# 64 products of two residues fit an int64, and for every prime in use three digits reach beyond any sum.
_MODULUS_BITS = 28
_CHUNK = 2**17


@dataclass(frozen=True)
class Code:
    needed: int
    redundant: int

    @property
    def tasks(self) -> int:
        return self.needed + self.redundant

    @cached_property
    def prime(self) -> int:
        return next(n for n in count(max(self.tasks, 3)) if all(n % factor for factor in range(2, n)))

    @cached_property
    def coefficients(self) -> Integers:
        """(redundant, needed). The columns are scaled so that the first row is a plain sum."""
        cauchy = [
            [(self.needed - k) * pow(task - k, -1, self.prime) for k in range(self.needed)]
            for task in range(self.needed, self.tasks)
        ]
        return _centred(np.array(cauchy, dtype=np.int64).reshape(self.redundant, self.needed), self.prime)

    @cached_property
    def extra_bits(self) -> int:
        """How much wider than a block's own digits and sums a redundant task's can be."""
        return int(np.abs(self.coefficients).sum(axis=1).max(initial=0)).bit_length()

    def encode(self, blocks: NDArray[Any], digit_bits: int) -> NDArray[Any]:
        """The redundant blocks of `blocks` (needed, rows, columns), whose magnitudes are below 2^digit_bits."""
        bits = digit_bits + self.extra_bits
        flat = blocks.reshape(self.needed, -1)
        coded = np.empty((self.redundant, flat.shape[1]), dtype=np.min_scalar_type(-(2**bits)))
        coefficients = self.coefficients.astype(np.float64 if bits <= 53 else np.int64)  # exact either way
        step = _CHUNK // self.needed
        for start in range(0, flat.shape[1], step):
            coded[:, start : start + step] = coefficients @ flat[:, start : start + step].astype(coefficients.dtype)
        return coded.reshape(self.redundant, *blocks.shape[1:])

    def decode(self, results: Mapping[int, Integers]) -> Integers:
        """The products of the matrix's own blocks, one after another, from the results of any `needed` tasks."""
        missing = tuple(task for task in range(self.needed) if task not in results)
        if not missing:
            return np.concatenate([results[task] for task in range(self.needed)])
        spare = tuple(sorted(task - self.needed for task in results if task >= self.needed)[: len(missing)])
        if len(spare) < len(missing):
            raise ValueError(f"{len(results)} results cannot be decoded; it takes {self.needed}")
        blank = np.zeros_like(results[self.needed + spare[0]])
        sums = np.stack([results.get(task, blank) for task in range(self.needed)])
        unexplained = np.stack([results[self.needed + row] for row in spare]) - self.coefficients[spare, :] @ sums
        sums[missing, :] = self._solve(spare, missing, unexplained)
        return sums.ravel()

    def _solve(self, spare: tuple[int, ...], missing: tuple[int, ...], right: Integers) -> Integers:
        """Dixon's lifting: the integer solution one digit at a time, in a base that is a power of the prime."""
        left, inverse, base = _inverted(self, spare, missing)
        solution = np.zeros_like(right)
        for place in range(3):
            digit = _centred(inverse @ (right % base), base)
            solution += digit * base**place
            right = (right - left @ digit) // base
            if not right.any():
                return solution
        raise ValueError("the workers' results contradict each other")


def _centred(values: Integers, modulus: int) -> Integers:
    return (values + modulus // 2) % modulus - modulus // 2


@lru_cache(maxsize=256)
def _inverted(code: Code, spare: tuple[int, ...], missing: tuple[int, ...]) -> tuple[Integers, Integers, int]:
    """A square part of the coefficients, its inverse modulo a power of the prime, and that power."""
    base = code.prime
    while (base * code.prime).bit_length() <= _MODULUS_BITS:
        base *= code.prime
    square = code.coefficients[np.ix_(spare, missing)]
    size = len(square)
    table = np.hstack([square % base, np.eye(size, dtype=np.int64)])
    for k in range(size):  # no pivoting: every leading part of a Cauchy matrix is invertible
        pivot_row = table[k] * pow(int(table[k, k]), -1, base) % base
        table = (table - np.outer(table[:, k], pivot_row)) % base
        table[k] = pivot_row
    return square, table[:, size:], base
