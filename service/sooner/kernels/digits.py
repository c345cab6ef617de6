"""The jobs' kernel: a block of integer digits times a vector of digits, exactly.

A packed block's dtype tells its form: a signed integer holds one digit, and uint16 holds four 4-bit digits, laid out
as native/digits/digits.h says.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.kernels import _native
from sooner.kernels.cpu import instruction_set

Packed = NDArray[np.integer[Any]]
Sums = NDArray[np.int64]

_GROUP = 64
_OFFSET = 8
_SHIFTS = np.array([0, 4, 8, 12], dtype=np.uint16)[:, None]


def pack_block(digits: NDArray[Any]) -> Packed:
    """Whole numbers (rows, columns) in the narrowest form that holds them."""
    low, high = int(digits.min(initial=0)), int(digits.max(initial=0))
    rows, columns = digits.shape
    if low >= -_OFFSET and high < _OFFSET and columns >= _GROUP:
        groups = -(-columns // _GROUP)
        nibbles = np.zeros((rows, groups * _GROUP), dtype=np.uint16)
        nibbles[:, :columns] = digits + _OFFSET
        words: Packed = np.bitwise_or.reduce(nibbles.reshape(rows, groups, 4, 16) << _SHIFTS, axis=2)
        return words.reshape(rows, groups * 16)
    return np.ascontiguousarray(digits, dtype=np.min_scalar_type(min(low, -high - 1)))


def pack_vector(digits: NDArray[Any]) -> Packed:
    """As int16 where that holds them, which is what the SIMD path takes."""
    return np.ascontiguousarray(digits, dtype=np.int16 if np.abs(digits).max() < 2**15 else np.int64)


def multiply(block: Packed, vector: Packed, stop: bytes | bytearray = b"\0", *, threads: int = 1) -> Sums | None:
    """block @ vector modulo 2^64, without the GIL. None if another thread has set stop[0] before the end."""
    sums = np.empty(len(block), dtype=np.int64)
    bits = 4 if block.dtype == np.uint16 else 8 * block.itemsize
    finished = _native.digit_product(
        instruction_set(), len(block), len(vector), block, bits, vector, 8 * vector.itemsize, sums, stop, threads
    )
    return sums if finished else None
