"""The operations on one token's row. Rows are padded to a multiple of 64 numbers, which an operation may overwrite."""

from collections.abc import Iterator

import numpy as np

from sooner.kernels.instruction_sets import TARGET
from sooner.kernels.vectors.operators import (
    Pointer,
    Variable,
    Vector,
    below,
    full,
    loop,
    multiply_add,
    scalar,
    sqrt,
    when,
    where,
)
from sooner.kernels.vectors.tracing import traced

LANES = TARGET.lanes
WIDE = 4 * LANES


def pieces(count: Vector, length: int) -> Iterator[tuple[Vector, Vector | None]]:
    """Where each piece of `length` numbers starts, and for a shorter last one how many it has."""
    whole = count - count % length
    for at in loop(0, whole, length):
        yield at, None
    with when(whole < count):
        yield whole, count - whole


@traced
def copy(values: Pointer, outputs: Pointer, count: Vector) -> None:
    for at, first in pieces(count, LANES):
        outputs.at(at).store(values.at(at).load(LANES, first), first)


@traced
def add(first: Pointer, second: Pointer, outputs: Pointer, count: Vector) -> None:
    for at in loop(0, count, WIDE):
        outputs[at] = first.at(at).load(WIDE) + second.at(at).load(WIDE)


@traced
def multiply(first: Pointer, second: Pointer, outputs: Pointer, count: Vector) -> None:
    for at in loop(0, count, WIDE):
        outputs[at] = first.at(at).load(WIDE) * second.at(at).load(WIDE)


@traced
def turn_heads(
    values: Pointer, cosines: Pointer, sines: Pointer, head: Vector, outputs: Pointer, count: Vector
) -> None:
    """The rotary position embedding of each run of `head` values."""
    half = head // 2
    for start in loop(0, count, head):
        for low, first in pieces(half, LANES):
            high = low + half
            a, b = values.at(start + low).load(LANES), values.at(start + high).load(LANES)
            outputs.at(start + low).store(a * cosines.at(low).load(LANES) - b * sines.at(low).load(LANES), first)
            outputs.at(start + high).store(b * cosines.at(high).load(LANES) + a * sines.at(high).load(LANES), first)


@traced
def normalize(
    values: Pointer, gain: Pointer, bias: Pointer, epsilon: Vector, centred: Vector, outputs: Pointer, count: Vector
) -> None:
    """Each run of values that is as long as the gain."""
    size = scalar(gain.shape[0], np.int64)
    for start in loop(0, count, size):
        centre = Variable(scalar(0, np.float32))
        with when(centred):
            centre.value = _moment(values + start, size, centre.value, squared=False)
        factor = 1.0 / sqrt(_moment(values + start, size, centre.value, squared=True) + epsilon)
        for at, first in pieces(size, LANES):
            normal = (values.at(start + at).load(LANES) - centre.value) * factor
            scaled = multiply_add(normal, gain.at(at).load(LANES, first), bias.at(at).load(LANES, first))
            outputs.at(start + at).store(scaled, first)


def _moment(values: Pointer, count: Vector, centre: Vector, *, squared: bool) -> Vector:
    """The mean of (value − centre), or of its square."""
    sums = Variable(full(WIDE, 0))
    for at, first in pieces(count, WIDE):
        offsets = values.at(at).load(WIDE, first) - centre
        if first is not None:
            offsets = where(below(first, WIDE), offsets, 0.0)
        sums.value = multiply_add(offsets, offsets, sums.value) if squared else sums.value + offsets
    return sums.value.sum() / count.astype(np.float32)
