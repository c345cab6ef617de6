"""The product of a packed block and a packed vector."""

import numpy as np

from sooner.kernels.arrays import LINE_BYTES, Bytes1, Bytes2, Ints1
from sooner.kernels.digits import OFFSET, RUN
from sooner.kernels.instruction_sets import TARGET
from sooner.kernels.vectors.operators import Pointer, Variable, Vector, cases, full, loop, minimum, scalar
from sooner.kernels.vectors.tracing import kernel, traced

BAND = 4  # rows that share the loads of the vector
WORDS = 2 * TARGET.lanes  # of 16 bits, in a register
SPAN = 128 * WORDS  # columns for which a lane holds its sum: 256 products of 16 bits and 8 bits
AHEAD_BYTES = 1024  # the CPU's own prefetcher stops at each page


@kernel
def multiply(block: Bytes2, bits: int, vector: Bytes1, vector_size: int, sums: Ints1, stop: Bytes1) -> int:
    """A band takes its rows from far apart, since several long streams use the memory's bandwidth best."""
    apart = -(-len(block) // BAND)
    for first in range(apart):
        if _is_set(stop):
            return False
        _multiply_band(block, bits, vector, vector_size, sums, first, apart)
    excess = OFFSET * _sum(vector, vector_size) if bits == 4 else 0
    for row in range(len(sums)):
        sums[row] -= excess
    return True


@traced
def _sum(vector: Pointer, vector_size: Vector) -> Vector:
    total = Variable(full(8, 0, np.int64))
    for size in cases(vector_size, (2, 8)):
        for at in loop(0, vector.shape[0], 8 * size):
            total.value += (vector + at).view(f"i{size}").load(8).astype(np.int64)
    return total.value.sum()


@traced
def _is_set(flag: Pointer) -> Vector:
    return flag.atomic_load()


@traced
def _multiply_band(
    block: Pointer, bits: Vector, vector: Pointer, vector_size: Vector, sums: Pointer, first: Vector, apart: Vector
) -> None:
    numbers = [minimum(first + row * apart, block.shape[0] - 1) for row in range(BAND)]
    rows, columns = [block[number] for number in numbers], scalar(block.shape[1], np.int64) * 8 // bits
    for known in cases(bits, (4, 8, 16, 32, 64)):
        for size in cases(vector_size, (2, 8)):
            multiply_rows = _in_words if known <= 16 and size == 2 else _in_longs
            for number, total in zip(
                numbers, multiply_rows(rows, known, vector.view(f"i{size}"), columns), strict=True
            ):
                sums[number] = total


def _in_words(rows: list[Pointer], bits: int, vector: Pointer, columns: Vector) -> list[Vector]:
    """Digits of 16 bits meet the vector's high and low bytes apart, or one product would fill a lane."""
    shifts = (8, 0) if bits == 16 else (0,)
    totals = [Variable(full(TARGET.lanes, 0, np.int64)) for _ in rows]
    for start in loop(0, columns, SPAN):
        sums = [[Variable(TARGET.zeros(TARGET.words)) for _ in shifts] for _ in rows]
        for at in loop(start, minimum(start + SPAN, columns), _run_columns(bits)):
            for row, own in zip(rows, sums, strict=True):
                for column, digits in _run(row, bits, at, WORDS):
                    x = (vector + at + column).load(WORDS)
                    for running, factors in zip(own, (x >> 8, x & 255) if bits == 16 else (x,), strict=True):
                        running.value = TARGET.words.add(running.value, digits.astype(np.int16), factors)
        for total, own in zip(totals, sums, strict=True):
            total.value += sum(each.value.astype(np.int64) << shift for each, shift in zip(own, shifts, strict=True))
    return [total.value.sum() for total in totals]


def _in_longs(rows: list[Pointer], bits: int, vector: Pointer, columns: Vector) -> list[Vector]:
    totals = [Variable(full(8, 0, np.int64)) for _ in rows]
    for at in loop(0, columns, _run_columns(bits)):
        for row, total in zip(rows, totals, strict=True):
            for column, digits in _run(row, bits, at, 8):
                total.value += digits.astype(np.int64) * (vector + at + column).load(8).astype(np.int64)
    return [total.value.sum() for total in totals]


def _run_columns(bits: int) -> int:
    return 4 * RUN if bits == 4 else RUN


def _run(row: Pointer, bits: int, at: Vector, length: int) -> list[tuple[int, Vector]]:
    """The run that starts at a column, in pieces of this length, each with its first column within the run."""
    run = row.view(np.uint16) + (at >> 2) if bits == 4 else row.view(f"i{bits // 8}") + at
    for line in range(0, RUN * run.dtype.itemsize, LINE_BYTES):
        (run.view(np.uint8) + (line + AHEAD_BYTES)).prefetch(1)
    pieces = [(item, (run + item).load(length)) for item in range(0, RUN, length)]
    if bits == 4:
        return [(nibble * RUN + item, words >> 4 * nibble & 15) for item, words in pieces for nibble in range(4)]
    return pieces
