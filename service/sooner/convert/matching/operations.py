"""Reading the nodes of a graph as the operations that a region can run."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from onnx import NodeProto

from sooner.convert.matching.elementwise import segment_from, segment_through
from sooner.convert.matching.outlines import Forms
from sooner.convert.matching.products import Product
from sooner.convert.probing.trace import Sizes, Trace
from sooner.convert.reading.graph import RESHAPES, Graph, attributes, operator
from sooner.convert.rewriting.decoders import RMS_NORMS, rms_norm_of
from sooner.convert.rewriting.shapes import WHOLE
from sooner.kernels.region import LayerNorm, Multiply, RegionLayer, Sum
from sooner.runtime.plan import OperationPlan

_SPELT_OUT_NORM = ("ReduceMean", "Sub", "Pow", "ReduceMean", "Add", "Sqrt", "Div")

FoundOperation = OperationPlan[Product]


@dataclass(frozen=True)
class OperationReader:
    """Reads each node that follows a product as an operation, if the kernel has one for it."""

    graph: Graph
    trace: Trace
    sizes: Sizes
    products: Mapping[str, Product]
    attentions: Mapping[str, list[FoundOperation]]  # by its output, each with what it first does to its inputs
    forms: Forms

    def operations(self, starts: Collection[str] = ()) -> Iterator[FoundOperation]:
        """What follows the tensors in `starts` is read too."""
        native = set(starts)
        spanned = {each[-1].output: each for name in starts for each in self._spans(name)}
        found: list[FoundOperation]
        for node in self.graph.nodes:
            name = node.output[0]
            if product := self.products.get(name):
                found = [OperationPlan(product, (product.input,), name)]
            elif name in self.attentions:
                found = self.attentions[name]
            elif name not in spanned and self._is_gate(node, native):
                found = [OperationPlan(Multiply(), tuple(node.input), name)]
            else:
                found = spanned.get(name) or ([] if native.isdisjoint(node.input) else self._single(node))
            if found:
                yield from found
                native.add(name)
                spanned |= {each[-1].output: each for each in self._spans(name)}

    def _is_gate(self, node: NodeProto, native: set[str]) -> bool:
        if self.forms < Forms.ROTARY or operator(node) != "Mul" or native.isdisjoint(node.input):
            return False
        if not all(name in native or name.endswith(WHOLE) for name in node.input):
            return False
        first, second = (self.sizes.get(name, [()]) for name in node.input)
        return first == second and len(first[0]) == 3

    def _single(self, node: NodeProto) -> list[FoundOperation]:
        graph, name, start = self.graph, operator(node), node.input[0]
        end, settings = node.output[0], attributes(node)
        if name in RESHAPES or end not in self.sizes or self.trace.dtypes[end] != np.float32:
            return []
        constants = [each for each in node.input[1:] if each and each not in graph.variable]
        if name == "Add" and all(self.sizes.get(each) == self.sizes[end] for each in node.input):
            return [OperationPlan(Sum(), tuple(node.input), end)]
        if name == "Gather" and constants and settings.get("axis") == 1 and len(self.sizes[start][0]) == 3:
            return [OperationPlan(None, (start,), end)] if graph.constant(constants[0]).tolist() == 0 else []
        width = self.sizes[end][0][-1] if self.sizes[end][0] else 0
        if name == "LayerNormalization" and len(constants) == len(node.input) - 1:
            gain, bias = [*map(graph.constant, constants), np.zeros(width, np.float32)][:2]
            last_axis = settings.get("axis", -1) in (-1, len(self.sizes[end][0]) - 1)
            if last_axis and gain.shape == bias.shape == (width,):
                return [OperationPlan(LayerNorm(gain, bias, settings.get("epsilon", 1e-5)), (start,), end)]
        if name in RMS_NORMS and self.forms >= Forms.DECODERS and (norm := rms_norm_of(graph, node, self.sizes)):
            return [OperationPlan(norm, (start,), end)]
        segment = segment_through(graph, self.trace, node, width)
        return _in_turn(segment.start, segment.layers or [None], end) if segment else []

    def _spans(self, start: str) -> Iterator[list[FoundOperation]]:
        """Functions of `start` that are spelt out in several nodes."""
        width = self.sizes[start][0][-1]
        if len(self.graph.consumers[start]) > 1 and (segment := segment_from(self.graph, self.trace, start, width)):
            yield _in_turn(start, segment.layers, segment.end)
        for node in self.graph.consumers[start]:
            nodes = [node]
            while 0 < len(nodes) < len(_SPELT_OUT_NORM):
                users = self.graph.consumers[nodes[-1].output[0]]
                following = [user for user in users if operator(user) == _SPELT_OUT_NORM[len(nodes)]]
                nodes = [*nodes, following[0]] if following else []
            if nodes and (epsilon := self._epsilon_of_norm(start, nodes)) is not None:
                layer = LayerNorm(np.ones(width, np.float32), np.zeros(width, np.float32), epsilon)
                yield [OperationPlan(layer, (start,), nodes[-1].output[0])]

    def _epsilon_of_norm(self, start: str, nodes: Sequence[NodeProto]) -> float | None:
        mean, centred, squared, variance, guarded, root, divided = nodes
        subtracts_mean = operator(mean) == "ReduceMean" and list(centred.input) == [start, mean.output[0]]
        divides_by_root = list(divided.input) == [centred.output[0], root.output[0]]
        per_token = [(*shape[:-1], 1) for shape in self.sizes[start]]
        over_last_axis = all(self.sizes[each.output[0]] == per_token for each in (mean, variance))
        if not (subtracts_mean and divides_by_root and over_last_axis):
            return None
        numbers = [
            self.graph.constant(name)
            for name in (*squared.input[1:], *guarded.input)
            if name not in self.graph.variable
        ]
        return float(numbers[1].item()) if [each.size for each in numbers] == [1, 1] and numbers[0] == 2 else None


def _in_turn(start: str, layers: Sequence[RegionLayer], end: str) -> list[FoundOperation]:
    names = [start, *(f"{end}/sooner/{index}" for index in range(1, len(layers))), end]
    return [OperationPlan(layer, (names[index],), names[index + 1]) for index, layer in enumerate(layers)]
