"""Dense layers and activations, of which a whole resolution is one call, without the GIL.

A product on planes keeps its running totals, and for each plane the input that the plane has been multiplied with so
far. A resolution multiplies every plane in use by what its input has gained, rounded to a byte. For earlier planes
that is Algorithm 2's A·Δs; a new plane has seen nothing, so it gets ΔA·(s + Δs). No rounding is lost for good: what
one resolution leaves over is part of the next one's change.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sooner.kernels.arrays import Bytes3, Floats1, Floats2, floats, scratch_arrays
from sooner.kernels.layers import CODES, Dense, Elementwise, Floats, Layer, Link, Planes
from sooner.kernels.loading import load
from sooner.kernels.packing import LINE_COLUMNS, row_bytes
from sooner.kernels.pool import Pool

DENSE = -1  # in place of a function's code
_BUFFERS = 6  # those of a `products.Batch`
_MAX_BATCH, _SCRATCH_FLOATS = 64, 2 << 20
# Below this many weights times rows, a call ends before a sleeping helper is awake.
_PARALLEL_MIN_WORK = 4_000_000
# From this many rows for each thread, threads divide the rows, and need not meet after each layer.
_ROWS_PER_THREAD = 16
_FLOAT32 = np.dtype(np.float32)
_NO_CARRY = np.empty((0, 0), _FLOAT32)


class ChainResult(NamedTuple):
    outputs: Floats  # (rows, outputs)
    scores: Floats  # (rows, outputs), before the link
    noise: Floats  # (rows,): the norm of the input of the first product on planes
    carry: Floats | None  # (rows, width); each row starts with the number of planes that it has seen


class Step(NamedTuple):
    """A layer as the kernel reads it. Its rows of floats, but for the weights, are padded to whole lines of a plane."""

    function: int
    operand: Floats1  # of a dense layer, its bias
    outputs: int
    weights: Bytes3 = np.empty((0, 0, 0), np.uint8)  # (1, inputs, bytes per row), as if they were a plane
    packed: Bytes3 = weights
    bits: int = 0
    steps: Floats2 = _NO_CARRY
    offsets: Floats2 = _NO_CARRY
    input_scales: Floats1 = np.empty(0, _FLOAT32)
    lead: int = 0
    totals_at: int = 0  # in a row of the carry; the inputs that its planes have seen follow
    kept: int = 0  # the number of those


class Chain:
    def __init__(self, layers: Sequence[Layer], link: Link = "identity", threads: int = 1) -> None:
        products = [layer for layer in layers if isinstance(layer, Dense)]
        if not products or not all(product.weights.size for product in products):
            raise ValueError("a chain needs a dense layer, and every dense layer needs weights")
        self.inputs: int = products[0].weights.shape[0]
        self.outputs = self.inputs
        self._planes = max(len(product.planes.packed) if product.planes else 0 for product in products)
        self._carry_width = 1
        steps = []
        for layer in layers:
            steps.append(self._dense(layer, products) if isinstance(layer, Dense) else self._elementwise(layer))
            self.outputs = steps[-1].outputs
        self._steps, self._link = tuple(steps), CODES[link]
        self._work = sum(product.weights.size for product in products)

        # A 2-bit plane has two halves. The odd number of cache lines keeps rows out of each other's cache sets.
        widest = max(max(product.weights.shape) for product in products)
        self._stride = widest + -widest % (2 * LINE_COLUMNS) + 80
        self._batch = min(_SCRATCH_FLOATS // (_BUFFERS * self._stride) + 1, _MAX_BATCH)
        self._kernel, self._pool = load("sooner.kernels.chain.passes:run"), Pool(threads)

    def run(self, x: Floats, planes: int, carry: Floats | None = None) -> ChainResult:
        """The chain's result for `x` (rows, inputs) from its first `planes` planes, or from the float weights for 0.

        With the carry of an earlier resolution, which is used up, this updates that one; otherwise it starts afresh.
        """
        rows, before = len(x), 0
        _check("the input", x.shape, (rows, self.inputs))
        if carry is not None and planes and rows:
            _check("the carry", carry.shape, (rows, self._carry_width))
            carry = floats(carry)
            before = int(carry[0, 0])
        else:
            carry = np.empty((rows, self._carry_width), _FLOAT32) if 0 < planes < self._planes else _NO_CARRY
        shape = (rows, self.outputs)
        outputs, scores, noise = np.empty(shape, _FLOAT32), np.empty(shape, _FLOAT32), np.empty(rows, _FLOAT32)

        work = (floats(x), before, planes, carry, outputs, scores, noise)  # a `passes.Pass`, but quicker to make
        with self._pool.team(self._work * rows >= _PARALLEL_MIN_WORK) as team:
            shares = team.threads if planes and rows >= _ROWS_PER_THREAD * team.threads else 1
            batch = max(min(-(-rows // shares), self._batch), team.threads)  # see `products._multiply_share`
            (buffers,) = scratch_arrays((np.float32, shares, _BUFFERS, batch, self._stride))
            self._kernel(team, self._steps, self._link, work, buffers)
        return ChainResult(outputs, scores, noise, carry if 0 < planes < self._planes else None)

    def _elementwise(self, layer: Elementwise) -> Step:
        sizes = {"add": self.outputs, "multiply": self.outputs, "divide": self.outputs}
        size = (sizes | {"leaky_relu": 1, "elu": 1, "clip": 2}).get(layer.function, 0)
        operand = np.empty(0, _FLOAT32) if layer.operand is None else layer.operand.reshape(-1)
        return Step(CODES[layer.function], _padded(f"the operand of {layer.function}", operand, size), self.outputs)

    def _dense(self, layer: Dense, products: Sequence[Dense]) -> Step:
        inputs, outputs = self.outputs, layer.weights.shape[1]
        _check("a layer's weights", layer.weights.shape, (inputs, outputs))
        if layer.weights.size >= 2**32:
            raise ValueError("a chain's layer must have fewer than 2^32 weights")
        step = Step(DENSE, _padded("a bias", layer.bias, outputs), outputs, floats(layer.weights).view(np.uint8)[None])
        return self._with_planes(step, layer.planes, layer.lead(products)) if layer.planes else step

    def _with_planes(self, step: Step, planes: Planes, lead: int) -> Step:
        count, inputs, outputs = len(planes.packed), self.outputs, step.outputs
        _check("a plane", planes.packed.shape[1:], (inputs, row_bytes(-(-outputs * planes.bits // 4))))
        step = step._replace(
            packed=planes.packed,
            bits=planes.bits,
            steps=_padded("a plane's steps", planes.steps, count, outputs),
            offsets=_padded("a plane's offsets", planes.offsets, count, outputs),
            input_scales=_padded("a plane's input scales", planes.input_scales, inputs),
            lead=lead,
            totals_at=self._carry_width,
            # A plane that joins at the last resolution is never updated, so its input is not kept.
            kept=min(self._planes - 1 + lead, count) if self._planes > 1 else 0,
        )
        self._carry_width += len(step.operand) + step.kept * len(step.input_scales)
        return step


def _padded(name: str, array: Floats, *shape: int) -> Floats:
    _check(name, array.shape, shape)
    padded = np.zeros((*shape[:-1], shape[-1] + -shape[-1] % LINE_COLUMNS), _FLOAT32)
    padded[..., : shape[-1]] = array
    return padded


def _check(name: str, shape: tuple[int, ...], expected: tuple[int, ...]) -> None:
    if shape != expected:
        raise ValueError(f"{name} has the shape {shape}, where the chain needs {expected}")
