"""Nodes that compute what attention takes besides its activations: additive masks, and rotary cosines and sines."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from onnx import NodeProto, helper

from sooner.convert.reading.graph import Graph, NodeWriter, operator

# Stands for the scores among the inputs of a masking node that the graph does not have.
SCORES = "sooner/scores"
_ELEMENTWISE = {"Cast", "Not", "And", "Or", "Where", "Add", "Sub", "Mul"}


class SideInputWriter(NodeWriter):
    """Layers that compute a mask or a table in the same way get the same tensor."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        self._first_with: dict[object, str] = {}
        self._canonical: dict[str, str] = {}
        self._unexpanded_names: dict[str, str] = {}

    def mask(self, masking: Sequence[tuple[NodeProto, str]]) -> str | None:
        """Applies the masking to scores of zero. It comes last node first, each with its input of scores."""
        mask = self.constant(np.float32(0))
        for node, scores in reversed(masking):
            mask = self._like(node, [mask if name == scores else self._unexpanded(name) for name in node.input])
        return mask if masking else None

    def causal_mask(self, tokens_like: str) -> str:
        """(tokens, tokens), for a (sequences, tokens, width) tensor."""
        square = self._node("Expand", self.constant(np.float32(-np.inf)), self._sizes(tokens_like, 1, 1))
        return self._node("Trilu", square, self.constant(np.int64(1)))

    def table(self, name: str, tokens_like: str, width: int, *, half: bool, positions: str | None) -> str:
        """Cosines or sines as (sequences, tokens, width). A `half` table serves both halves of a head."""
        table = self._first_equal(name)
        if positions:
            table = self._node("Gather", table, self._first_equal(positions))
        if half:
            table = self._node("Concat", table, table, axis=-1)
        any_rows, head = self.constant(np.array([-1])), self.constant(np.array([width]))
        table = self._node("Reshape", table, self._node("Concat", any_rows, self._sizes(tokens_like, 1), head, axis=0))
        return self._node("Expand", table, self._node("Concat", self._sizes(tokens_like, 0, 1), head, axis=0))

    def constant(self, value: Any) -> str:
        array = np.asarray(value)
        name = f"sooner/{array.dtype}/{array.tolist()}"
        self.constants[name] = array
        return name

    def _sizes(self, name: str, *axes: int) -> str:
        return self._node("Gather", self._node("Shape", name), self.constant(np.array(axes)))

    def _unexpanded(self, name: str) -> str:
        """The same values, without the axes along which they only repeat. Their reader must broadcast."""
        node = self.graph.producers.get(name)
        if node is None or name not in self.graph.variable:
            return self._first_equal(name)
        if operator(node) == "Expand":
            return self._unexpanded(node.input[0])
        if operator(node) == "And" and len(kept := [each for each in node.input if not self._is_all_true(each)]) == 1:
            return self._unexpanded(kept[0])
        if operator(node) in _ELEMENTWISE:
            if name not in self._unexpanded_names:
                self._unexpanded_names[name] = self._like(node, [self._unexpanded(each) for each in node.input])
            return self._unexpanded_names[name]
        return self._first_equal(name)

    def _is_all_true(self, name: str) -> bool:
        """transformers gives a mask its axis of queries by the test `arange(tokens) >= 0`."""
        graph = self.graph
        if name not in graph.variable:
            return bool(graph.constant(name).all())
        node = graph.producers.get(name)
        if node and operator(node) in ("And", "Cast"):
            return all(map(self._is_all_true, node.input))
        if node is None or operator(node) != "GreaterOrEqual":
            return False
        places = graph.maker(node.input[0], through={"Unsqueeze"})
        if places is None or operator(places) != "Range":
            return False
        numbers = (places.input[0], places.input[2], node.input[1])  # its start, its step, and the bound
        return graph.variable.isdisjoint(numbers) and [graph.constant(each).tolist() for each in numbers] == [0, 1, 0]

    def _node(self, op_type: str, *inputs: str, **settings: Any) -> str:
        return self._like(helper.make_node(op_type, [], [], **settings), inputs)

    def _like(self, node: NodeProto, inputs: Sequence[str]) -> str:
        name = self._first_with.setdefault(_key(node, inputs), fresh := f"sooner/side/{len(self.nodes)}")
        if name == fresh:
            self.nodes.append(helper.make_node(node.op_type, inputs, [name]))
            self.nodes[-1].attribute.extend(node.attribute)
        return name

    def _first_equal(self, name: str) -> str:
        """The first tensor seen that is computed in the same way."""
        if name not in self._canonical:
            key: object = name
            if node := self.graph.producers.get(name):
                key = (list(node.output).index(name), _key(node, [self._first_equal(each) for each in node.input]))
            elif name in self.graph.initializers and name not in self.graph.large:
                value = self.graph.constant(name)
                key = (value.dtype, value.shape, value.tobytes())
            self._canonical[name] = self._first_with.setdefault(key, name)
        return self._canonical[name]


def _key(node: NodeProto, inputs: Sequence[str]) -> object:
    return operator(node), tuple(inputs), tuple(each.SerializeToString() for each in node.attribute)
