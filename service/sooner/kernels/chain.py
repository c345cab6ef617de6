"""Dense layers and activations that run as one native call, without the GIL. See native/chain/chain.h."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sooner.kernels import _native
from sooner.kernels.cpu import instruction_set
from sooner.kernels.layers import CODES, Dense, Floats, Layer, Link

_FLOAT32 = np.dtype(np.float32)


class ChainResult(NamedTuple):
    outputs: Floats  # (rows, outputs)
    scores: Floats  # (rows, outputs), before the link
    noise: Floats  # (rows,)
    carry: Floats | None  # (rows, width); each row starts with the number of planes that it has seen


class Chain:
    def __init__(self, layers: Sequence[Layer], link: Link = "identity", threads: int = 1) -> None:
        products = [layer for layer in layers if isinstance(layer, Dense)]
        if not products or not all(product.weights.size for product in products):
            raise ValueError("a chain needs a dense layer, and every dense layer needs weights")
        self.inputs: int = products[0].weights.shape[0]
        self.outputs: int = products[-1].weights.shape[1]
        self._planes = max(len(product.planes.packed) if product.planes else 0 for product in products)
        fields = [_fields(layer, products) for layer in layers]
        self._handle, self._carry_width = _native.build_chain(
            instruction_set(), self.inputs, fields, CODES[link], threads
        )

    def run(self, x: Floats, planes: int, carry: Floats | None = None) -> ChainResult:
        """The chain's result for `x` (rows, inputs) from its first `planes` planes, or from the float weights for 0.

        With the carry of an earlier resolution, which is used up, this updates that one; otherwise it starts afresh.
        """
        rows, before = len(x), 0
        if carry is not None and planes and rows:
            carry = np.ascontiguousarray(carry)
            before = int(carry[0, 0])
        else:
            carry = np.empty((rows, self._carry_width), _FLOAT32) if 0 < planes < self._planes else None
        shape = (rows, self.outputs)
        outputs, scores, noise = np.empty(shape, _FLOAT32), np.empty(shape, _FLOAT32), np.empty(rows, _FLOAT32)
        x = np.ascontiguousarray(x, _FLOAT32)
        if not x.flags.aligned:
            x = x.copy()
        _native.run_chain(self._handle, rows, x, before, planes, carry, scores, outputs, noise)
        return ChainResult(outputs, scores, noise, carry if planes < self._planes else None)


def _fields(layer: Layer, products: Sequence[Dense]) -> tuple[Any, ...]:
    if not isinstance(layer, Dense):
        return CODES[layer.function], None if layer.operand is None else _floats(layer.operand)
    fields = (layer.weights.shape[1], _floats(layer.weights), _floats(layer.bias))
    if (planes := layer.planes) is None:
        return fields
    arrays = (planes.packed, _floats(planes.steps), _floats(planes.offsets), _floats(planes.input_scales))
    return (*fields, len(planes.packed), layer.lead(products), planes.bits, arrays)


def _floats(array: Floats) -> Floats:
    return np.require(array, _FLOAT32, ["C", "ALIGNED"])
