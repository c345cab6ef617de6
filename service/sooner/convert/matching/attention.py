"""Finding multi-head self-attention, however an exporter has spelt it.

Its outline is followed from each softmax: a product of queries and keys, a scale and a mask before it, and a product
with the values after it. The reshaping around that is not read at all. Instead, the result must equal plain attention
on probe inputs. The mask stays in the graph, so padding, causal masks and position biases all keep working.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
from onnx import NodeProto, helper

from sooner.convert.probing.reference import agree
from sooner.convert.reading.graph import Evaluator, Graph, operator
from sooner.convert.rewriting.normalising import rebuilt
from sooner.convert.rewriting.shapes import Sizes
from sooner.kernels.region import Attention, Operation
from sooner.runtime.signature import Tensors

_COPIES = {"Identity", "Cast", "Dropout"}
_LAYOUTS = _COPIES | {"Reshape", "Transpose"}


class _NoMatchError(Exception):
    pass


@dataclass
class _AttentionMatch:
    softmax: str
    heads: int
    inputs: list[str] = field(default_factory=list)  # queries, keys and values, each (sequences, tokens, width)
    output: str = ""
    scales: list[tuple[str, int]] = field(default_factory=list)  # a scalar, and the power that it is taken to
    masking: list[tuple[NodeProto, str]] = field(default_factory=list)  # last first, each with its input of scores


def find_attention(
    graph: Graph, sizes: Sizes, after_products: Collection[str], runs: Sequence[Tensors]
) -> tuple[Graph, list[Operation]]:
    """The attentions, and the graph with a node for each mask that they name."""
    reader, outlines = _AttentionReader(graph, sizes, after_products), []
    for node in graph.nodes:
        if operator(node) == "Softmax" and len(sizes.get(node.output[0], [()])[0]) == 4:
            try:
                outlines.append(reader.outline(node))
            except _NoMatchError:
                continue
    if not outlines:
        return graph, []

    masks = _MaskWriter(graph)
    mask_names, inserted = [], {}
    for outline in outlines:
        written = len(masks.nodes)
        mask_names.append(masks.add(outline.masking))
        inserted[outline.softmax] = masks.nodes[written:]
    nodes = [each for node in graph.nodes for each in (*inserted.get(node.output[0], ()), node)]
    graph = rebuilt(graph, nodes, masks.constants)
    wanted = [name for each in outlines for name in (*each.inputs, each.output, *(name for name, _ in each.scales))]
    evaluator = Evaluator(graph, list(dict.fromkeys([*wanted, *filter(None, mask_names)])), graph.inputs)
    results = [evaluator.run(run) for run in runs]

    operations = []
    for outline, mask in zip(outlines, mask_names, strict=True):
        scale = float(np.prod([results[0][name].item() ** power for name, power in outline.scales]))
        layer = Attention(outline.heads, scale, mask)
        if all(agree(_attend(layer, outline.inputs, tensors), tensors[outline.output]) for tensors in results):
            operations.append(Operation(layer, tuple(outline.inputs), outline.output))
    return graph, operations


def _attend(layer: Attention, inputs: Sequence[str], tensors: Tensors) -> object:
    shape = tensors[inputs[0]].shape
    queries, keys, values = (tensors[name].reshape(*shape[:2], layer.heads, -1).swapaxes(1, 2) for name in inputs)
    scores = queries @ keys.swapaxes(2, 3) * np.float32(layer.scale)
    with np.errstate(all="ignore"):
        scores += tensors[layer.mask] if layer.mask else 0
        shares = np.exp(scores - scores.max(axis=-1, keepdims=True))
        return (shares / shares.sum(axis=-1, keepdims=True) @ values).swapaxes(1, 2).reshape(shape)


@dataclass(frozen=True)
class _AttentionReader:
    graph: Graph
    sizes: Sizes
    after_products: Collection[str]

    def outline(self, softmax: NodeProto) -> _AttentionMatch:
        outline = _AttentionMatch(softmax.output[0], self.sizes[softmax.output[0]][0][1])
        scores = self._scores_before(softmax.input[0], outline)
        mixed = self._product_after(softmax.output[0])
        outline.inputs = [self._tokens_before(name, outline) for name in scores.input]
        outline.inputs.append(self._tokens_before(mixed.input[1], None))
        name = mixed.output[0]
        while len(self.sizes[name][0]) != 3:
            name = self._only_user(name, _LAYOUTS).output[0]
        outline.output = name
        if (
            any(self.sizes[each] != self.sizes[name] for each in outline.inputs)
            or self.sizes[name][0][2] % outline.heads
        ):
            raise _NoMatchError
        return outline

    def _scores_before(self, name: str, outline: _AttentionMatch) -> NodeProto:
        while operator(node := self._producer(name)) != "MatMul":
            name = self._activation_input(node)
            if operator(node) in ("Add", "Where") and not outline.scales:
                outline.masking.append((node, name))
            elif operator(node) not in _COPIES:
                outline.scales.append(self._scale(node, name))
        return node

    def _product_after(self, name: str) -> NodeProto:
        # Some exporters turn a fully masked row from NaN to 0. Here it stays NaN, so it is never settled.
        while operator(node := self._only_user(name, _COPIES | {"Where", "MatMul"})) != "MatMul":
            if operator(node) == "Where" and operator(self._producer(node.input[0])) != "IsNaN":
                raise _NoMatchError
            name = node.output[0]
        return node

    def _tokens_before(self, name: str, outline: _AttentionMatch | None) -> str:
        """Back to the tensor before the split into heads."""
        split = True
        while split or len(self.sizes[name][0]) != 3:
            node = self._producer(name)
            name = self._activation_input(node)
            if operator(node) not in _LAYOUTS:
                if outline is None:
                    raise _NoMatchError
                outline.scales.append(self._scale(node, name))
            # Keys may pass through (sequences · heads, tokens, width of a head) on their way.
            before = self.graph.producers.get(name)
            split = before is not None and operator(before) in ("Reshape", "Transpose")
        return name

    def _scale(self, node: NodeProto, activation: str) -> tuple[str, int]:
        other = next((name for name in node.input if name != activation), activation)
        power = {"Mul": 1, "Div": -1 if node.input[0] == activation else 0}.get(operator(node))
        if not power or other in self.graph.value_dependent:
            raise _NoMatchError
        if np.prod(self.sizes[other][0] if other in self.sizes else self.graph.constant(other).shape) != 1:
            raise _NoMatchError
        return other, power

    def _producer(self, name: str) -> NodeProto:
        if name not in self.graph.producers:
            raise _NoMatchError
        return self.graph.producers[name]

    def _activation_input(self, node: NodeProto) -> str:
        names = [name for name in node.input if name in self.after_products]
        if len(names) != 1 or names[0] not in self.sizes:
            raise _NoMatchError
        return str(names[0])

    def _only_user(self, name: str, allowed: Collection[str]) -> NodeProto:
        users = [node for node in self.graph.consumers[name] if operator(node) not in ("Shape", "IsNaN")]
        if len(users) != 1 or operator(users[0]) not in allowed or users[0].output[0] not in self.sizes:
            raise _NoMatchError
        return users[0]


class _MaskWriter:
    """Adds nodes that compute each additive mask, by applying the masking to zero scores. Equal masks are shared."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._zero = "sooner/zero"
        self.constants: Tensors = {self._zero: np.zeros((), np.float32)}
        self.nodes: list[NodeProto] = []
        self._first_with: dict[object, str] = {}
        self._canonical: dict[str, str] = {}

    def add(self, masking: Sequence[tuple[NodeProto, str]]) -> str | None:
        mask = self._zero
        for node, scores in reversed(masking):
            inputs = [mask if name == scores else self._unexpanded(name) for name in node.input]
            mask = self._node(node, inputs)
        return None if mask == self._zero else mask

    def _unexpanded(self, name: str) -> str:
        """The kernel broadcasts by itself."""
        node = self._graph.producers.get(name)
        if node and operator(node) == "Expand":
            return self._unexpanded(node.input[0])
        if node and operator(node) == "Cast":
            return self._node(node, [self._unexpanded(node.input[0])])
        return self._first_equal(name)

    def _node(self, like: NodeProto, inputs: Sequence[str]) -> str:
        name = self._first_with.setdefault(_key(like, inputs), fresh := f"sooner/mask/{len(self.nodes)}")
        if name == fresh:
            self.nodes.append(helper.make_node(like.op_type, inputs, [name]))
            self.nodes[-1].attribute.extend(like.attribute)
        return name

    def _first_equal(self, name: str) -> str:
        """The first tensor seen that is computed in the same way."""
        if name not in self._canonical:
            key: object = name
            if node := self._graph.producers.get(name):
                key = (list(node.output).index(name), _key(node, [self._first_equal(each) for each in node.input]))
            elif name in self._graph.initializers and name not in self._graph.large:
                value = self._graph.constant(name)
                key = (value.dtype, value.shape, value.tobytes())
            self._canonical[name] = self._first_with.setdefault(key, name)
        return self._canonical[name]


def _key(node: NodeProto, inputs: Sequence[str]) -> object:
    return operator(node), tuple(inputs), tuple(each.SerializeToString() for each in node.attribute)
