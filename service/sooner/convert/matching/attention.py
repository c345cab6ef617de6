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
from sooner.convert.matching.side_inputs import SCORES, SideInputWriter
from sooner.convert.probing.reference import agree
from sooner.convert.probing.trace import Sizes, type_of
from sooner.convert.reading.graph import Evaluator, Graph, operator
from sooner.kernels.region import Attention, LayerNorm, RelativePositions, Rotary
from sooner.runtime.plan import OperationPlan
from sooner.runtime.sessions import INPUT_ERRORS
from sooner.runtime.signature import Tensors

_HIDDEN = -10_000  # a mask hides a key with this or less
# The distances that are probed in turn. Buckets widen with the distance, so the last one must fill half of the probe.
_DISTANCES = (1024, 2048)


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
                relative = _read_relative_positions(graph, self.sizes, outline.summed_scores, by_token, layer)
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
        expected = _split_into_heads(tensors[last.output], mixed.shape[-1])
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
    keys, values = (_split_into_heads(each, width).repeat(group, axis=1) for each in (keys, values))
    scores = _head_scores(layer, _split_into_heads(queries, width), keys)
    with np.errstate(all="ignore"):
        scores += mask
        shares = np.exp(scores - scores.max(axis=-1, keepdims=True))
        return np.asarray(shares / shares.sum(axis=-1, keepdims=True) @ values)


def _split_into_heads(x: NDArray[Any], width: int) -> NDArray[Any]:
    """From (sequences, tokens, heads · width) to (sequences, heads, tokens, width)."""
    return x.reshape(*x.shape[:2], -1, width).swapaxes(1, 2)


def _head_scores(layer: Attention, queries: NDArray[Any], keys: NDArray[Any]) -> NDArray[Any]:
    """Before the mask, for queries and keys that are split into heads."""
    scores: NDArray[Any] = queries @ keys.swapaxes(2, 3)
    if layer.relative:
        scores += _by_distance(queries, layer.relative.keys)
        scores += _by_distance(keys, layer.relative.queries).swapaxes(2, 3)
    scores *= np.float32(layer.scale)
    return scores


def _by_distance(heads: NDArray[Any], table: NDArray[Any]) -> NDArray[Any]:
    """[..., i, j] is heads[..., i, :] · table[:, reach + j − i]."""
    reach, places = table.shape[1] // 2, np.arange(heads.shape[2])
    products = heads @ table.reshape(-1, heads.shape[3], table.shape[1])
    columns = (places - places[:, np.newaxis]).clip(-reach, reach) + reach
    return np.asarray(products.reshape(*heads.shape[:2], -1).take(columns + table.shape[1] * places[:, np.newaxis], 2))


def _read_relative_positions(
    graph: Graph, sizes: Sizes, scores: str, by_token: Sequence[str], layer: Attention
) -> RelativePositions | None:
    """DeBERTa's scores also multiply each query and each key by an embedding of their distance.

    The buckets and lookups that choose those embeddings are not read. Queries that are unit vectors, with keys of zero,
    make the graph show the embedding for each distance; and likewise keys. Random ones then prove the form.

    `by_token` are the queries, the keys, and other tensors of tokens whose shapes the `scores` may depend on.
    """
    given = graph.inputs | {name: type_of(name, np.zeros(0, np.float32)) for name in by_token}
    evaluator, (sequences, probed, width) = Evaluator(graph, [scores], given), sizes[by_token[0]][1]
    head_width = width // layer.heads

    def scores_of(queries: NDArray[Any], keys: NDArray[Any]) -> NDArray[Any]:
        """(heads, tokens, tokens), for one sequence's queries and keys."""
        tokens, inputs = len(queries), {}
        for name in evaluator.inputs:
            axes = zip(*sizes[name], strict=True)
            shape = [tokens if one != other == probed else other for one, other in axes]
            inputs[name] = np.zeros(shape, helper.tensor_dtype_to_np_dtype(given[name].type.tensor_type.elem_type))
        inputs |= {name: np.stack([x] * sequences) for name, x in zip(by_token, (queries, keys), strict=False)}
        return np.asarray(evaluator.run(inputs)[scores].reshape(-1, layer.heads, tokens, tokens)[0])

    for distance in _DISTANCES:
        tokens = head_width * (distance // head_width + 2)
        units = np.tile(np.eye(head_width, dtype=np.float32), (tokens // head_width, layer.heads))
        try:
            shown = [scores_of(units, 0 * units), scores_of(0 * units, units).swapaxes(1, 2)]
        except (*INPUT_ERRORS, ValueError):  # the graph takes no such length
            return None
        tables = np.stack([_table(each, head_width, distance) for each in shown]) / np.float32(layer.scale)
        changes = np.flatnonzero((tables[..., 1:] != tables[..., :-1]).any(axis=(0, 1)))
        reach = int(max(distance - changes.min(initial=distance), changes.max(initial=0) + 1 - distance, 1))
        if 2 * reach <= distance:
            relative = RelativePositions(*np.ascontiguousarray(tables[..., distance - reach : distance + reach + 1]))
            queries, keys = np.random.default_rng(0).standard_normal((2, 1, tokens, width), np.float32)
            heads = (_split_into_heads(each, head_width) for each in (queries, keys))
            is_proven = agree(
                _head_scores(replace(layer, relative=relative), *heads)[0], scores_of(queries[0], keys[0])
            )
            return relative if is_proven else None
    return None


def _table(scores: NDArray[Any], head_width: int, distance: int) -> NDArray[Any]:
    """(width, 2 · distance + 1). Token i was unit vector i % head_width: the first ones see ahead, the last behind."""
    first = np.arange(head_width)[:, np.newaxis]
    last = scores.shape[1] - head_width + first
    behind, ahead = scores[:, last, last + np.arange(-distance, 0)], scores[:, first, first + np.arange(distance + 1)]
    return np.concatenate([behind, ahead], axis=2).reshape(-1, 2 * distance + 1)
