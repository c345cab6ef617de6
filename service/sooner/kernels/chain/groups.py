"""The innermost loops of a chain: a group of matrix rows, each times its factor, is added to the sums."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from sooner.kernels.instruction_sets import TARGET
from sooner.kernels.vectors.operators import Pointer, Vector, concatenate, full, loop, multiply_add, when

# Factors are rounded to ±63, so that a pair of them times whole bytes of a plane fits in 16 bits.
TOP_FACTOR = 63
# The sum of this many products of a digit and a factor fits in 16 bits too.
GROUP = 32
# Floats at a time, except in a tile. Multiplying sixteen lowers some CPUs' clock for a millisecond, which would cost
# a small model's callers more than the whole kernel does.
SPAN = 8
DOT, REGISTER_BYTES = TARGET.bytes, 4 * TARGET.lanes
DEPTH = np.dtype(DOT.sums).itemsize  # so many matrix rows are interleaved, and meet in each sum


class Group(NamedTuple):
    matrix: Pointer
    starts: Pointer  # of its matrix rows, and then of the next group's, in units of four bytes
    at: Vector  # its place among a row's factors
    size: int
    row: Vector  # the first of the batch
    height: Vector | None  # of a tile
    factors: Pointer
    sums: Pointer

    def source(self, index: int, offset: Vector) -> Pointer:
        """So many bytes into one of its matrix rows."""
        return (self.matrix + offset).view(np.float32) + self.starts[index]

    def rows(self, *heights: int) -> Iterator[list[Vector]]:
        """The batch's rows, as many at a time as the first of the heights that fits."""
        pieces = [(self.row, 1)] if self.height is None else _pieces(self.row, self.row + self.height, heights)
        return ([first + index for index in range(height)] for first, height in pieces)


def add_floats(group: Group, left: Vector, right: Vector) -> None:
    tiled = group.height is not None
    length, count = (TARGET.lanes, TARGET.tile_registers) if tiled else (SPAN, 2)
    for start, width in _pieces(left, right, (count * length, 4, 1)):
        columns, size = [start + at for at in range(0, width, length)], min(width, length)
        weights: Iterable[list[Vector]] = (
            [group.source(index, 4 * column).load(size) for column in columns] for index in range(group.size)
        )
        if tiled:  # it loads them once; a lone row loads each as it needs it
            weights = list(weights)
            for index, line in product(range(group.size), range(0, width, 16)):
                group.source(group.size + index, 4 * (start + line)).prefetch()
        for rows in group.rows(4, 1):
            places = [group.sums.at(*each) for each in product(rows, columns)]
            sums = [place.load(size) for place in places]
            for index, parts in enumerate(weights):
                terms = product([group.factors[row, group.at + index] for row in rows], parts)
                sums = [multiply_add(factor, part, total) for (factor, part), total in zip(terms, sums, strict=True)]
            for place, total in zip(places, sums, strict=True):
                place.store(total)


def add_digits(group: Group, left: Vector, right: Vector, bits: int) -> None:
    """A 2-bit plane is taken as a 4-bit one, and once more with only the lower digit of each pair."""
    tiled = group.height is not None
    registers = 2 if DOT.narrow and bits == 4 and REGISTER_BYTES > 16 else 1  # enough for eight sums
    # To save instructions, a lone row multiplies whole bytes in place of one of their halves, and takes the other
    # half's sum off afterwards. Sums of 16 bits would lose the top of the high half, so there it is the low one.
    whole_low = not tiled and DOT.narrow
    whole_high = not tiled and not DOT.narrow and DOT.top_digit == 255

    def unpack(step: int, offset: Vector) -> list[Vector]:
        """For each register of sums, its digits from DEPTH matrix rows."""
        indices, digits = range(step * DEPTH, (step + 1) * DEPTH), []
        with when(group.row == 0):  # the CPU cannot foresee which matrix rows are live
            for index in indices:
                group.source(GROUP + index, offset).prefetch()
        for at in range(0, registers * REGISTER_BYTES, REGISTER_BYTES):
            both = _interleave([group.source(i, offset + at).view(np.uint8).load(REGISTER_BYTES) for i in indices])
            digits += [each if whole_low else each & 15 for each in both]
            digits += [each if whole_high else each >> 4 for each in both]
        return digits if bits == 4 else [each & 0x33 for each in digits] + digits

    def separate(sums: Vector) -> Vector:
        low, high = sums.split(REGISTER_BYTES)
        return concatenate([low - (high << 4) if whole_low else low, (high - low) >> 4 if whole_high else high])

    for column in loop(left, right, 2 * registers * REGISTER_BYTES):
        steps: Iterable[list[Vector]] = (unpack(step, column >> 1) for step in range(GROUP // DEPTH))
        if tiled:
            steps = list(steps)
        for (row,) in group.rows(1):
            factors = (group.factors[row].view(np.int8) + group.at).view(DOT.sums)  # DEPTH of them as one number
            sums = [TARGET.zeros(DOT)] * (registers * DEPTH * 8 // bits)
            for step, digits in enumerate(steps):
                spread = full(REGISTER_BYTES // DEPTH, factors[step]).view(np.int8)
                sums = [DOT.add(*each, spread) for each in zip(sums, digits, strict=True)]
            parts = [separate(part) for part in concatenate(sums).split(2 * REGISTER_BYTES)]
            if bits == 2:
                parts[1] = (parts[1] - parts[0]) >> 2
            distance = 2 * (REGISTER_BYTES if bits == 4 else group.matrix.shape[1])
            for index, part in enumerate(parts):
                totals = group.sums.at(row, column + index * distance).view(np.int32)
                totals[0] = totals.load(len(part)) + part.astype(np.int32)


def column_sums(sums: Pointer) -> Vector:
    """The next 2 · REGISTER_BYTES sums of a plane, which stand as `_interleave` left them, in the columns' order."""
    places = np.arange(2 * REGISTER_BYTES).reshape(2, DEPTH, REGISTER_BYTES // 16, 16 // DEPTH)
    return sums.view(np.int32).load(places.size)[places.transpose(2, 0, 1, 3).ravel()]


def _interleave(rows: Sequence[Vector]) -> list[Vector]:
    """Two or four registers of bytes, as x86 does it: each 16 bytes of a register keep to their place."""
    if len(rows) == 1:
        return list(rows)
    half, result = len(rows) // 2, []
    order = np.arange(2 * REGISTER_BYTES).reshape(2, -1, 2, 8 // half, half).transpose(2, 1, 3, 0, 4).reshape(2, -1)
    for pair in zip(_interleave(rows[:half]), _interleave(rows[half:]), strict=True):
        result += [concatenate(pair)[places] for places in order]
    return result


def _pieces(start: Vector, stop: Vector, sizes: Sequence[int]) -> Iterator[tuple[Vector, int]]:
    """A loop over as many pieces of each size as fit."""
    for size in sizes:
        end = stop - (stop - start) % size
        for at in loop(start, end, size):
            yield at, size
        start = end
