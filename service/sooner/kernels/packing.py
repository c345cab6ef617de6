"""The layout of 4-bit digits in a plane: rows of whole cache lines, two digits a byte."""

import numpy as np
from numpy.typing import NDArray

LINE_COLUMNS = 128


def row_bytes(columns: int) -> int:
    return -(-columns // LINE_COLUMNS) * LINE_COLUMNS // 2


def pack(digits: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """In every 16 bytes, byte b holds column b in its low half and column 16 + b in its high half."""
    rows, columns = digits.shape
    halves = np.pad(digits, ((0, 0), (0, 2 * row_bytes(columns) - columns))).reshape(rows, -1, 2, 16)
    return np.asarray(halves[:, :, 0] | halves[:, :, 1] << 4, np.uint8).reshape(rows, -1)


def pack_two_bits(digits: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """As a 4-bit plane of half the width: each of its digits holds a column of the first half, and above that one of
    the second."""
    half = 2 * row_bytes(-(-digits.shape[1] // 2))
    low, high = np.split(np.pad(digits, ((0, 0), (0, 2 * half - digits.shape[1]))), 2, axis=1)
    return pack(np.asarray(low | high << 2, np.uint8))
