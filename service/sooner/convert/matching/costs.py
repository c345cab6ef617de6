"""Counting a row's work at any length, from the shapes of two probes."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from onnx import NodeProto

from sooner.convert.matching.products import Product
from sooner.convert.matching.workload import CONVOLUTIONS, RECURRENT, weights_of
from sooner.convert.probing.trace import Sizes
from sooner.convert.reading.graph import RESHAPES, Graph, operator
from sooner.runtime.costs import Workload, at_length

# In multiply-adds: what onnxruntime spends on a node, and on each value that a node writes.
_NODE, _VALUE = 20_000, 40
# The kernel keeps its values in the cache, and joins operations.
_VALUE_IN_KERNEL = 14
# The length at which the layered share is stated. In a short text, attention would hardly count.
_PARAGRAPH_TOKENS = 256


@dataclass(frozen=True)
class WorkCounter:
    """The kernel stands in for the nodes `inside`, and onnxruntime runs those `outside` at every resolution."""

    graph: Graph
    sizes: Sizes
    rows: Sequence[int]  # in each run
    tokens: Sequence[int]  # in each run; they are equal if the runs do not differ in length
    inside: Sequence[NodeProto]
    outside: Sequence[NodeProto]

    def workload(self, layered: Iterable[Product]) -> Workload:
        weights = Counter[int]()
        for product in layered:
            shapes = self.sizes.get(product.input) or [(product.shape[0],)] * 2
            first, second = (math.prod(shapes[run]) // product.shape[0] // self.rows[run] for run in (0, 1))
            weights[max(first, 1) if first == second else 0] += math.prod(product.shape)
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
        if name in CONVOLUTIONS | RECURRENT:
            # Each weight is used once for each place in the result, whose other axis is the channels.
            channels = result[1] if name in CONVOLUTIONS else result[-1]
            return weights_of(self.graph, node) * math.prod(result) / (channels or 1)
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
