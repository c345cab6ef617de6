"""The activations and the Hadamard transform, on vectors. The activations are nearly as exact as float32."""

from collections.abc import Callable, Sequence

import numpy as np

from sooner.kernels.instruction_sets import TARGET
from sooner.kernels.layers import CODES
from sooner.kernels.vectors.operators import (
    Pointer,
    Vector,
    loop,
    maximum,
    minimum,
    multiply_add,
    vector,
    when,
    where,
)
from sooner.kernels.vectors.tracing import traced

ROUNDER = 1.5 * 2**23  # adding it to a float32 leaves the nearest whole number in the lowest bits
LOG2_E = 1.44269504


def nearest(x: Vector) -> Vector:
    """As int32, with ties to even, for |x| < 2^22."""
    return (x + ROUNDER).view(np.int32) - int(np.float32(ROUNDER).view(np.int32))


def hadamard(x: Vector) -> Vector:
    """The Walsh-Hadamard transform of a vector whose length is a power of two. It lengthens the vector by √length."""
    places = range(len(x))
    for distance in (1 << stage for stage in range(len(x).bit_length() - 1)):
        if distance < TARGET.lanes:
            signs = vector([-1 if place & distance else 1 for place in places], x.dtype)
            x = multiply_add(x, signs, x[[place ^ distance for place in places]])
        else:  # whole registers are added and subtracted
            first = x[[place & ~distance for place in places]]
            second = x[[place | distance for place in places]]
            x = where(vector([place & distance for place in places], bool), first - second, first + second)
    return x


def polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """Horner's rule. The highest power's coefficient comes first."""
    total = multiply_add(x, coefficients[0], coefficients[1])
    for coefficient in coefficients[2:]:
        total = multiply_add(total, x, coefficient)
    return total


def exp(x: Vector) -> Vector:
    """For x ≤ 0. What would be subnormal is zero, since subnormals slow every later product."""
    power, fraction, slope = _exp_parts(x)
    return multiply_add(fraction, slope, 1.0) * power


def expm1(x: Vector) -> Vector:
    """e^x − 1, for x ≤ 0."""
    power, fraction, slope = _exp_parts(x)
    return multiply_add(fraction * slope, power, power - 1.0)


def _exp_parts(x: Vector) -> tuple[Vector, Vector, Vector]:
    """e^x = power · (1 + fraction · slope), where power is a power of two, and the fraction within ±ln(2) / 2."""
    x = maximum(-88.0, x)
    exponent = multiply_add(x, LOG2_E, ROUNDER + 127)
    halvings = ROUNDER + 127 - exponent
    # ln 2 comes in two parts, so that the first product is exact, also on a CPU that rounds it before adding.
    fraction = multiply_add(halvings, -2.1219444e-4, multiply_add(halvings, 0.693359375, x))
    slope = polynomial(fraction, (0.00833331762, 0.0418751325, 0.16666935, 0.499993768, 0.999999946))
    return (exponent.view(np.int32) << 23).view(np.float32), fraction, slope


def sigmoid(x: Vector) -> Vector:
    tail = exp(-abs(x))
    return where(x < 0, tail, 1.0) / (tail + 1.0)


def tanh(x: Vector) -> Vector:
    less_one = expm1(abs(x) * -2.0)
    size = less_one / (-2.0 - less_one)
    return where(x < 0, -size, size)


def gelu(x: Vector) -> Vector:
    """x · Φ(x) = max(x, 0) − |x| · Φ(−|x|). The eighth root of Φ(−|x|) is nearly a polynomial."""
    size = minimum(abs(x), 5.7)
    root = (3.5163185e-6, -3.91635991e-5, -2.2886648e-5, 1.58837956e-3, -7.37595765e-4, -0.0319033632, -0.0914609355)
    tail = polynomial(size, (*root, 0.917004107))
    for _ in range(3):
        tail = tail * tail
    return multiply_add(-size, tail, maximum(0.0, x))


# Each gets x, and the address of its operand: see `layers.Elementwise`.
ACTIVATIONS: dict[str, Callable[[Vector, Pointer], Vector]] = {
    "identity": lambda x, _: x,
    "relu": lambda x, _: maximum(0.0, x),
    "leaky_relu": lambda x, alpha: where(x < 0, x * alpha[0], x),
    "clip": lambda x, limits: minimum(limits[1], maximum(limits[0], x)),
    "elu": lambda x, alpha: where(x < 0, expm1(-abs(x)) * alpha[0], x),
    "sigmoid": lambda x, _: sigmoid(x),
    "tanh": lambda x, _: tanh(x),
    "gelu": lambda x, _: gelu(x),
    "gelu_tanh": lambda x, _: x * sigmoid(x * multiply_add(x * x, 1.59576912 * 0.044715, 1.59576912)),
    "silu": lambda x, _: x * sigmoid(x),
}
# Each gets x, and as many numbers of its operand.
BY_COLUMN: dict[str, Callable[[Vector, Vector], Vector]] = {
    "add": lambda x, operand: x + operand,
    "multiply": lambda x, operand: x * operand,
    "divide": lambda x, operand: x / operand,
}
SPAN = 2 * TARGET.lanes  # `apply` takes so many numbers at a time


@traced
def apply(code: Vector, operand: Pointer, values: Pointer, outputs: Pointer, count: Vector, span: int = SPAN) -> None:
    """The elementwise function with this number in `layers.CODES`. `outputs` may be `values`.

    Rows, and an operand with a number for each column, must be padded to a multiple of 32 numbers.
    """
    for name, activation in ACTIVATIONS.items():
        with when(code == CODES[name]):
            for at in loop(0, count, span):
                outputs[at] = activation((values + at).load(span), operand)
    for name, combine in BY_COLUMN.items():
        with when(code == CODES[name]):
            for at in loop(0, count, span):
                outputs[at] = combine((values + at).load(span), (operand + at).load(span))
