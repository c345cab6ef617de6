"""Multi-head attention as the kernel's operations. An outline counts only if they give its result on probe inputs.

The mask stays in the graph, so padding, causal masks, sliding windows and position biases all keep working.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import NodeProto, helper

from sooner.convert.matching.operations import FoundOperation
from sooner.convert.matching.outlines import Forms, Outline, OutlineReader
from sooner.convert.matching.relative_positions import head_scores, read_relative_positions, split_into_heads
from sooner.convert.matching.side_inputs import SCORES, SideInputWriter
from sooner.convert.probing.reference import agree
from sooner.convert.probing.trace import Sizes
from sooner.convert.reading.graph import Evaluator, Graph, operator
from sooner.kernels.region import Attention, LayerNorm, Rotary
from sooner.runtime.plan import OperationPlan
from sooner.runtime.signature import Tensors

_HIDDEN = -10_000  # a mask hides a key with this or less


@dataclass(frozen=True)
class _SideInputs:
    mask: str | None
    tables: dict[int, tuple[str, str]]  # the cosines and sines of each rotation

    @property
    def names(self) -> list[str]:
        return [*filter(None, [self.mask]), *(name for pair in self.tables.values() for name in pair)]


@dataclass(frozen=True)
class AttentionFinder:
    graph: Graph
    sizes: Sizes  # gains the shapes of the tables
    dtypes: dict[str, np.dtype[Any]]
    after_products: Collection[str]
    first: str | None  # a (sequences, tokens, width) tensor from before all products
    forms: Forms

    def find(self, runs: Sequence[Tensors]) -> tuple[Graph, dict[str, list[FoundOperation]]]:
        """The graph with a node for each mask and table, and by each attention's output, its operations."""
        outlines = OutlineReader(self.graph, self.sizes, self.after_products, self.forms).outlines()
        if not outlines:
            return self.graph, {}

        writer, sides, inserted = SideInputWriter(self.graph), [], {}
        for outline in outlines:
            written = len(writer.nodes)
            sides.append(self._side_inputs(outline, writer))
            inserted[outline.node.output[0]] = writer.nodes[written:]
        nodes = [each for node in self.graph.nodes for each in (*inserted.get(node.output[0], ()), node)]
        graph = self.graph.rebuilt(nodes, writer.constants)

        wanted = [name for each in outlines for name in (*each.inputs, each.output, *dict(each.scales))]
        wanted += [name for side in sides for name in side.names]
        evaluator = Evaluator(graph, list(dict.fromkeys(wanted)), graph.inputs)
        results = [evaluator.run(run) for run in runs]

        found = {}
        for outline, side in zip(outlines, sides, strict=True):
            scale = outline.scale * float(np.prod([results[0][name].item() ** power for name, power in outline.scales]))
            layer = Attention(outline.heads, scale, side.mask)
            if outline.summed_scores:
                by_token = [*outline.inputs, *filter(None, [self.first])]
                relative = read_relative_positions(graph, self.sizes, outline.summed_scores, by_token, layer)
                layer = replace(layer, relative=relative)
            operations = _operations(outline, side, layer)
            is_known = layer.relative or not outline.summed_scores
            if is_known and all(self._agrees(operations, tensors) for tensors in results):
                found[outline.output] = operations
        return graph, found

    def _side_inputs(self, outline: Outline, writer: SideInputWriter) -> _SideInputs:
        queries, masking = outline.inputs[0], list(outline.masking)
        # To read a shape from the queries themselves would cut the region in two.
        same_tokens = self.first and [shape[:2] for shape in self.sizes[self.first]] == outline.leading
        tokens_like = self.first if self.first and same_tokens else queries
        if operator(outline.node) == "Attention" and (mask := [*outline.node.input, ""][3]):
            if (self.dtypes[mask] if mask in self.dtypes else self.graph.constant(mask).dtype) == np.bool_:
                masking.append(_on_scores("Where", mask, SCORES, writer.constant(np.float32(-np.inf))))
            else:
                masking.append(_on_scores("Add", SCORES, mask))
        if outline.causal:
            masking.append(_on_scores("Add", SCORES, writer.causal_mask(tokens_like)))

        width, tables = self.sizes[queries][0][2] // outline.heads, {}
        for place, rotation in outline.rotations.items():
            cosines, sines = (
                writer.table(name, tokens_like, width, half=rotation.half, positions=rotation.positions)
                for name in (rotation.cosines, rotation.sines)
            )
            tables[place] = cosines, sines
            self.sizes[cosines] = self.sizes[sines] = [(*leading, width) for leading in outline.leading]
        return _SideInputs(writer.mask(masking), tables)

    def _agrees(self, operations: Sequence[FoundOperation], seen: Tensors) -> bool:
        tensors, last = dict(seen), operations[-1]
        assert isinstance(last.layer, Attention)
        mask = tensors[last.layer.mask] if last.layer.mask else np.zeros(1, np.float32)
        try:
            for each in operations[:-1]:
                inputs = [tensors[name] for name in each.inputs]
                is_norm = isinstance(each.layer, LayerNorm)
                tensors[each.output] = _normalised(inputs[0], each.layer) if is_norm else _rotated(*inputs)
            queries, keys, values = (tensors[name] for name in last.inputs)
            mixed = _attended(last.layer, queries, keys, values, mask)
        except ValueError:  # a table or a mask of another shape than the kernel takes
            return False
        expected = split_into_heads(tensors[last.output], mixed.shape[-1])
        if self.forms >= Forms.ROTARY:
            # Some graphs give 0 for a query that sees no key, which only padding can be.
            sees_nothing = (mask <= _HIDDEN).all(axis=-1, keepdims=True) if self.forms >= Forms.DECODERS else False
            mixed = np.where((np.isnan(mixed) | sees_nothing) & (expected == 0), expected, mixed)
        return agree(mixed, expected)


def _operations(outline: Outline, side: _SideInputs, layer: Attention) -> list[FoundOperation]:
    operations, inputs = list[FoundOperation](), list(outline.inputs)
    for place, norm in outline.norms.items():
        operations.append(OperationPlan(norm, (inputs[place],), f"{outline.output}/sooner/normalised/{place}"))
        inputs[place] = operations[-1].output
    for place, tables in side.tables.items():
        operations.append(OperationPlan(Rotary(), (inputs[place], *tables), f"{outline.output}/sooner/rotated/{place}"))
        inputs[place] = operations[-1].output
    return [*operations, OperationPlan(layer, tuple(inputs), outline.output)]


def _on_scores(op_type: str, *inputs: str) -> tuple[NodeProto, str]:
    return helper.make_node(op_type, inputs, []), SCORES


def _normalised(x: NDArray[Any], norm: Any) -> NDArray[Any]:
    heads = x.reshape(-1, len(norm.gain))
    roots = np.sqrt(np.square(heads).mean(axis=1, keepdims=True) + np.float32(norm.epsilon))
    return np.asarray(heads / roots * norm.gain).reshape(x.shape)


def _rotated(x: NDArray[Any], cosines: NDArray[Any], sines: NDArray[Any]) -> NDArray[Any]:
    heads = x.reshape(*x.shape[:2], -1, cosines.shape[-1])
    first, second = np.split(heads, 2, axis=-1)
    turned = np.concatenate([-second, first], axis=-1)
    return np.asarray(heads * cosines[:, :, np.newaxis] + turned * sines[:, :, np.newaxis]).reshape(x.shape)


def _attended(
    layer: Attention, queries: NDArray[Any], keys: NDArray[Any], values: NDArray[Any], mask: NDArray[Any]
) -> NDArray[Any]:
    """(sequences, heads, tokens, width of a head)"""
    width, group = queries.shape[-1] // layer.heads, queries.shape[-1] // keys.shape[-1]
    keys, values = (split_into_heads(each, width).repeat(group, axis=1) for each in (keys, values))
    scores = head_scores(layer, split_into_heads(queries, width), keys)
    with np.errstate(all="ignore"):
        scores += mask
        shares = np.exp(scores - scores.max(axis=-1, keepdims=True))
        return np.asarray(shares / shares.sum(axis=-1, keepdims=True) @ values)
