"""The jobs' kernel: a block of integer digits times a vector of digits, exactly.

A packed block's dtype tells its form: a signed integer holds one digit, and uint16 holds four 4-bit digits. Rows are
padded with zeros to whole runs. In a run of uint16, nibble k of word l is the digit of column k·RUN + l.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Packed = NDArray[np.integer[Any]]

RUN = 32  # items of a row
OFFSET = 8  # is added to a 4-bit digit, since a mask takes it out faster than a sign can be extended
_GROUP = 4 * RUN  # columns in a run of uint16


def pack_block(digits: NDArray[Any]) -> Packed:
    """Whole numbers (rows, columns) in the narrowest form that holds them."""
    low, high = int(digits.min(initial=0)), int(digits.max(initial=0))
    if low < -OFFSET or high >= OFFSET or digits.shape[1] <= 2 * RUN:
        return _padded(digits, RUN, np.min_scalar_type(min(low, -high - 1)))
    nibbles = _padded(digits + OFFSET, _GROUP, np.uint16).reshape(len(digits), -1, 4, RUN)
    words: Packed = np.bitwise_or.reduce(nibbles << np.array([[0], [4], [8], [12]], np.uint16), axis=2)
    return words.reshape(len(digits), -1)


def pack_vector(digits: NDArray[Any]) -> Packed:
    """As int16 where that holds them, which is much faster."""
    return _padded(digits, _GROUP, np.int16 if np.abs(digits).max() < 2**15 else np.int64)


def _padded(digits: NDArray[Any], multiple: int, dtype: Any) -> Packed:
    *rows, columns = digits.shape
    padded = np.zeros((*rows, -(-columns // multiple) * multiple), dtype)
    padded[..., :columns] = digits
    return padded


def multiplier() -> Callable[[Packed, Packed, bytearray], NDArray[np.int64] | None]:
    """Loads multiply(block, vector, stop): their product modulo 2^64, or None if stop[0] is set before the end."""
    from sooner.kernels.loading import load

    kernel = load("sooner.kernels.digits.product:multiply")

    def multiply(block: Packed, vector: Packed, stop: bytearray) -> NDArray[np.int64] | None:
        bits, sums = 4 if block.dtype == np.uint16 else 8 * block.itemsize, np.empty(len(block), np.int64)
        columns = block.shape[1] * 8 * block.itemsize // bits
        if (
            block.shape[1] % RUN
            or len(vector) % _GROUP
            or not 0 <= len(vector) - columns < _GROUP
            or vector.itemsize not in (2, 8)
        ):
            raise ValueError("the block and the vector do not fit")
        flag = np.frombuffer(stop, np.uint8, 1)
        return sums if kernel(block.view(np.uint8), bits, vector.view(np.uint8), vector.itemsize, sums, flag) else None

    return multiply
