"""Where a model's work is: which planes suit it, where its exact resolution is fastest, and what each one costs."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from onnx import NodeProto

from sooner.convert.matching.products import Product
from sooner.convert.matching.regions import fits_a_region
from sooner.convert.probing.trace import Shape, Sizes, Trace
from sooner.convert.reading.graph import RESHAPES, Graph, operator
from sooner.runtime.costs import Workload, at_length

# With fewer multiplications than this for each row, the number of calls sets the time, and not the kernel.
_LARGE = 1 << 20
_USUAL_TOKENS = 32
_CONVOLUTIONS = {"Conv", "ConvTranspose", "com.microsoft.FusedConv"}
_RECURRENT = {"LSTM", "GRU", "RNN"}
# In multiply-adds: what onnxruntime spends on a node, and on each value that a node writes.
_NODE, _VALUE = 20_000, 40
# The kernel keeps its values in the cache, and joins operations.
_VALUE_IN_KERNEL = 14
# The length at which the layered share is stated. In a short text, attention would hardly count.
_PARAGRAPH_TOKENS = 256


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


def _weights_of(graph: Graph, node: NodeProto) -> int:
    return sum(math.prod(graph.initializers[name].dims) for name in node.input if name in graph.initializers)


def count_multiplications(graph: Graph, trace: Trace, products: Mapping[str, Product]) -> MultiplicationCounts:
    def uses(name: str, first: int, last: int | None) -> int:
        return _usual_size(trace.shapes.get(name, ())[first:last])

    before = (graph.maker(each.input, through={*RESHAPES, "Identity", "Dropout", "Cast"}) for each in products.values())
    rectified = any(operator(node) in ("Relu", "Clip") for node in before)
    dense = sparse = 0
    for product in products.values():
        tokens = uses(product.input, 1, -1)
        work = tokens * product.size
        # A ReLU network's own input is often mostly zeros too. Many tokens together have few zeros in common.
        if rectified and tokens == 1:
            sparse += work
        elif fits_a_region(product, trace):
            dense += work if tokens == 1 else work * max(1, _USUAL_TOKENS // tokens)  # a probe has few tokens

    other = other_weights = 0
    for node in graph.nodes:
        if operator(node) in _CONVOLUTIONS | _RECURRENT:
            weights = _weights_of(graph, node)
            other_weights += weights
            other += weights * (_USUAL_TOKENS if operator(node) in _RECURRENT else uses(node.output[0], 2, None))
    return MultiplicationCounts(dense=dense, sparse=sparse, other=other, other_weights=other_weights)


def _usual_size(shape: Shape) -> int:
    return math.prod(size or _USUAL_TOKENS for size in shape)


def _follows_softmax(graph: Graph, name: str) -> bool:
    """Also by way of a cast, a dropout or a mask on its result."""
    nodes = [graph.producers.get(name)]
    for _ in range(3):
        nodes += [graph.producers.get(each) for node in nodes if node for each in node.input]
    return any(operator(node) == "Softmax" for node in nodes)


class WorkCounter:
    """A row's work at any length, from the `sizes` of two probes.

    onnxruntime runs the nodes `outside` at every resolution, and the kernel stands in for the others.
    """

    def __init__(self, graph: Graph, sizes: Sizes, inputs: Sequence[str], outside: Sequence[NodeProto]) -> None:
        self.graph, self.sizes, self.outside = graph, sizes, outside
        names_outside = {node.output[0] for node in outside}
        self.inside = [node for node in graph.nodes if node.output[0] not in names_outside]
        # Of each run. The tokens are equal if the runs do not differ in length.
        self.rows = [max(shape[0], 1) if len(shape) > 1 else 1 for shape in sizes[inputs[0]]] if inputs else [1, 1]
        axes = (lengths for name in inputs for lengths in list(zip(*sizes[name], strict=True))[1:])
        self.tokens = next((lengths for lengths in axes if len(set(lengths)) > 1), (1, 1))

    def workload(self, layered: Iterable[Product]) -> Workload:
        weights = Counter[int]()
        for product in layered:
            shapes = self.sizes.get(product.input) or [(product.shape[0],)] * 2
            first, second = (math.prod(shapes[run]) // product.shape[0] // self.rows[run] for run in (0, 1))
            weights[max(first, 1) if first == second else 0] += product.size
        attention = [node for node in self.inside if self.graph.variable.issuperset(node.input[:2])]
        shared = self._growth(self._multiplications, [*attention, *self.outside]) + self._in_onnxruntime(self.outside)
        early = shared + _VALUE_IN_KERNEL * self._growth(self._values, self.inside)
        exact = shared + self._in_onnxruntime(self.inside)
        return Workload(dict(weights), tuple(early.tolist()), tuple(exact.tolist()))

    def layered_share(self) -> float:
        """Of the multiplications, attention's among them."""
        layered, other = (
            at_length(self._growth(self._multiplications, nodes).tolist(), _PARAGRAPH_TOKENS)
            for nodes in (self.inside, self.outside)
        )
        return layered / (layered + other or 1)

    def _multiplications(self, node: NodeProto, run: int) -> float:
        name, result = operator(node), self.sizes[node.output[0]][run]
        if name in _CONVOLUTIONS | _RECURRENT:
            # Each weight is used once for each place in the result, whose other axis is the channels.
            channels = result[1] if name in _CONVOLUTIONS else result[-1]
            return _weights_of(self.graph, node) * math.prod(result) / (channels or 1)
        if node.op_type.endswith("Attention"):
            return 2 * math.prod(result) * result[-2]
        if name in ("MatMul", "Gemm", "Einsum"):
            operand = next(self.sizes[each][run] for each in node.input if each in self.sizes)
            return math.prod(result) * math.prod(operand[-1:])
        return 0

    def _in_onnxruntime(self, nodes: Sequence[NodeProto]) -> NDArray[np.float64]:
        costs = _VALUE * self._growth(self._values, nodes)
        costs[0] += _NODE * sum(node.output[0] in self.graph.value_dependent for node in nodes)
        return costs

    def _values(self, node: NodeProto, run: int) -> float:
        return 0 if operator(node) in {*RESHAPES, "Cast"} else math.prod(self.sizes[node.output[0]][run])

    def _growth(self, measure: Callable[[NodeProto, int], float], nodes: Iterable[NodeProto]) -> NDArray[np.float64]:
        """A `Growth`. Each node's work grows with some power of the length, which the two runs show."""
        amounts = np.zeros(3)
        for node in nodes:
            if node.output[0] in self.sizes and node.output[0] in self.graph.value_dependent:
                first, second = (measure(node, run) / self.rows[run] for run in (0, 1))
                power = 0
                if first and second and self.tokens[0] != self.tokens[1]:
                    power = min(max(round(math.log(second / first, self.tokens[1] / self.tokens[0])), 0), 2)
                amounts[power] += first / self.tokens[0] ** power
        return amounts
