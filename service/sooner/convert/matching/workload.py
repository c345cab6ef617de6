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
CONVOLUTIONS = {"Conv", "ConvTranspose", "com.microsoft.FusedConv"}
RECURRENT = {"LSTM", "GRU", "RNN"}


@dataclass(frozen=True)
class MultiplicationCounts:
    """Multiplications by constant weights, for one row."""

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


def has_attention(graph: Graph, nodes: Iterable[NodeProto]) -> bool:
    def multiplies_shares(node: NodeProto) -> bool:
        multiplies = operator(node) in ("MatMul", "Einsum") and graph.value_dependent.issuperset(node.input)
        return multiplies and _follows_softmax(graph, node.input[0])

    return any(node.op_type.endswith("Attention") or multiplies_shares(node) for node in nodes)


def weights_of(graph: Graph, node: NodeProto) -> int:
    return sum(math.prod(graph.initializers[name].dims) for name in node.input if name in graph.initializers)


def count_multiplications(graph: Graph, trace: Trace, products: Mapping[str, Product]) -> MultiplicationCounts:
    def uses(name: str, first: int, last: int | None) -> int:
        return _usual_size(trace.shapes.get(name, ())[first:last])

    rectified = any(_follows_relu(graph, product.input) for product in products.values())
    dense = sparse = 0
    for product in products.values():
        tokens = uses(product.input, 1, -1)
        work = tokens * math.prod(product.shape)
        # A ReLU network's own input is often mostly zeros too. Many tokens together have few zeros in common.
        if rectified and tokens == 1:
            sparse += work
        elif fits_a_region(product, trace):
            dense += work if tokens == 1 else work * max(1, _USUAL_TOKENS // tokens)  # a probe has few tokens

    other = other_weights = 0
    for node in graph.nodes:
        if operator(node) in CONVOLUTIONS | RECURRENT:
            weights = weights_of(graph, node)
            other_weights += weights
            other += weights * (_USUAL_TOKENS if operator(node) in RECURRENT else uses(node.output[0], 2, None))
    return MultiplicationCounts(dense=dense, sparse=sparse, other=other, other_weights=other_weights)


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
