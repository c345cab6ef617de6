"""Where a model's multiplications are, and from that which planes suit it and where its exact resolution is fastest."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from onnx import NodeProto

from sooner.convert.matching.products import Product
from sooner.convert.matching.regions import fits_a_region
from sooner.convert.probing.trace import Shape, Trace
from sooner.convert.reading.graph import RESHAPES, Graph, operator

# With fewer multiplications than this for each row, the number of calls sets the time, and not the kernel.
_LARGE = 1 << 20
_USUAL_TOKENS = 32
_CONVOLUTIONS = {"Conv", "ConvTranspose", "com.microsoft.FusedConv"}
_RECURRENT = {"LSTM", "GRU", "RNN"}


@dataclass(frozen=True)
class MultiplicationCounts:
    """Multiplications by constant weights, for one row."""

    tokens: dict[str, int]  # in the input of each product
    in_products: int
    dense: int  # in products with few zeros in their inputs, which a region can run
    sparse: int  # in a ReLU network's products, whose zeros a chain skips
    other: int  # in convolutions and recurrent layers
    other_weights: int

    @property
    def suits_rotation(self) -> bool:
        """Rotation fills in zeros. It also needs the other weights twice: in a stage, and in the exact graph."""
        return self.dense >= _LARGE and self.dense > self.sparse + self.other

    @property
    def suits_exact_in_stages(self) -> bool:
        """A chain's float kernel is faster than onnxruntime only by skipping zeros. Large convolutions stay in their
        stage too, so that their weights are held once."""
        return self.sparse >= max(self.dense, _LARGE) or self.other_weights >= _LARGE

    def share_of(self, products: Iterable[Product], attention_outside: int) -> float:
        layered = sum(self.tokens[each.input] * math.prod(each.shape) for each in products if each.layered)
        share = layered / ((self.in_products + self.other + attention_outside) or 1)
        # Attention is little of a short text's work, and would vanish if the share were rounded to the nearest percent.
        return math.floor(100 * share) / 100 if attention_outside else share


def attention_work(graph: Graph, trace: Trace, nodes: Iterable[NodeProto]) -> int:
    """For one row, the multiplications of these nodes that are attention's: of activations by activations."""
    work = 0
    for node in nodes:
        multiplies = operator(node) in ("MatMul", "Einsum") and graph.value_dependent.issuperset(node.input)
        if node.op_type.endswith("Attention") or (multiplies and _follows_softmax(graph, node.input[0])):
            work += 2 * _USUAL_TOKENS * _usual_size(trace.shapes.get(node.output[0], ())[1:])
    return work


def workload_of(graph: Graph, trace: Trace, products: Mapping[str, Product]) -> MultiplicationCounts:
    def uses(name: str, first: int, last: int | None) -> int:
        return _usual_size(trace.shapes.get(name, ())[first:last])

    rectified = any(_follows_relu(graph, product.input) for product in products.values())
    by_input = {product.input: uses(product.input, 1, -1) for product in products.values()}
    total = dense = sparse = 0
    for product in products.values():
        tokens = by_input[product.input]
        work = tokens * math.prod(product.shape)
        total += work
        # A ReLU network's own input is often mostly zeros too. Many tokens together have few zeros in common.
        if rectified and tokens == 1:
            sparse += work
        elif fits_a_region(product, trace):
            dense += work if tokens == 1 else work * max(1, _USUAL_TOKENS // tokens)  # a probe has few tokens

    other = other_weights = 0
    for node in graph.nodes:
        if operator(node) in _CONVOLUTIONS | _RECURRENT:
            weights = sum(math.prod(graph.initializers[name].dims) for name in node.input if name in graph.initializers)
            other_weights += weights
            other += weights * (_USUAL_TOKENS if operator(node) in _RECURRENT else uses(node.output[0], 2, None))
    return MultiplicationCounts(
        tokens=by_input, in_products=total, dense=dense, sparse=sparse, other=other, other_weights=other_weights
    )


def _usual_size(shape: Shape) -> int:
    return math.prod(size or _USUAL_TOKENS for size in shape)


def _follows_softmax(graph: Graph, name: str) -> bool:
    """Also by way of a cast, a dropout or a mask on its result."""
    nodes = [graph.producers.get(name)]
    for _ in range(3):
        nodes += [graph.producers.get(each) for node in nodes if node for each in node.input]
    return any(operator(node) == "Softmax" for node in nodes)


def _follows_relu(graph: Graph, name: str) -> bool:
    while operator(node := graph.producers.get(name)) in RESHAPES | {"Identity", "Dropout", "Cast"} and node:
        name = node.input[0]
    return operator(node) in ("Relu", "Clip")
