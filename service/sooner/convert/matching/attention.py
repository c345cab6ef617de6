"""Finding multi-head attention, however an exporter has spelt it.

Its outline is followed from each softmax: a product of queries and keys, a scale and a mask before it, and a product
with the values after it. ONNX's Attention operator states the same. Queries and keys may have a rotary embedding.

The reshaping around that is not read at all. Instead, the result must equal plain attention on probe inputs. The mask
stays in the graph, so padding, causal masks and position biases all keep working.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import NodeProto, helper

from sooner.convert.matching.side_inputs import SCORES, SideInputWriter
from sooner.convert.probing.reference import agree
from sooner.convert.reading.graph import Evaluator, Graph, attributes, operator
from sooner.convert.rewriting.normalising import rebuilt
from sooner.kernels.region import Attention, Operation, Rotary
from sooner.runtime.signature import Tensors

_COPIES = {"Identity", "Cast", "Dropout"}
_LAYOUTS = _COPIES | {"Reshape", "Transpose"}
_KNOWN_SETTINGS = {"scale", "is_causal", "q_num_heads", "kv_num_heads", "softmax_precision", "qk_matmul_output_mode"}


class _NoMatchError(Exception):
    pass


@dataclass(frozen=True)
class _Rotation:
    """A rotary embedding, as the graph has it."""

    cosines: str
    sines: str
    half: bool = False  # the tables are half as wide as a head
    positions: str | None = None  # at which the tables are looked up


@dataclass
class _Outline:
    node: NodeProto  # the softmax, or the Attention operator
    heads: int
    inputs: list[str] = field(default_factory=list)  # queries, keys and values, each (sequences, tokens, width)
    output: str = ""
    scale: float = 1.0
    scales: list[tuple[str, int]] = field(default_factory=list)  # further scalars, each with its power
    masking: list[tuple[NodeProto, str]] = field(default_factory=list)  # last first, each with its input of scores
    causal: bool = False
    rotations: dict[int, _Rotation] = field(default_factory=dict)  # by the place among `inputs`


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
    sizes: dict[str, list[tuple[int, ...]]]  # gains the shapes of the tables
    dtypes: dict[str, np.dtype[Any]]
    after_products: Collection[str]
    first: str | None  # a (sequences, tokens, width) tensor from before all products
    all_forms: bool  # also the operator and rotary embeddings

    def find(self, runs: Sequence[Tensors]) -> tuple[Graph, list[Operation]]:
        """The attentions with their rotations, and the graph with a node for each mask and table that they name."""
        outlines = self._outlines()
        if not outlines:
            return self.graph, []

        writer, sides, inserted = SideInputWriter(self.graph), [], {}
        for outline in outlines:
            written = len(writer.nodes)
            sides.append(self._side_inputs(outline, writer))
            inserted[outline.node.output[0]] = writer.nodes[written:]
        nodes = [each for node in self.graph.nodes for each in (*inserted.get(node.output[0], ()), node)]
        graph = rebuilt(self.graph, nodes, writer.constants)

        wanted = [name for each in outlines for name in (*each.inputs, each.output, *dict(each.scales))]
        wanted += [name for side in sides for name in side.names]
        evaluator = Evaluator(graph, list(dict.fromkeys(wanted)), graph.inputs)
        results = [evaluator.run(run) for run in runs]

        operations = []
        for outline, side in zip(outlines, sides, strict=True):
            scale = outline.scale * float(np.prod([results[0][name].item() ** power for name, power in outline.scales]))
            layer = Attention(outline.heads, scale, side.mask)
            if all(self._agrees(layer, outline, side, tensors) for tensors in results):
                inputs = list(outline.inputs)
                for place, tables in side.tables.items():
                    inputs[place] = f"{outline.output}/sooner/rotated/{place}"
                    operations.append(Operation(Rotary(), (outline.inputs[place], *tables), inputs[place]))
                operations.append(Operation(layer, tuple(inputs), outline.output))
        return graph, operations

    def _side_inputs(self, outline: _Outline, writer: SideInputWriter) -> _SideInputs:
        queries, masking = outline.inputs[0], list(outline.masking)
        # To read a shape from the queries themselves would cut the region in two.
        same_tokens = self.first and _leading(self.sizes[self.first]) == _leading(self.sizes[queries])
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
            self.sizes[cosines] = self.sizes[sines] = [(*leading, width) for leading in _leading(self.sizes[queries])]
        return _SideInputs(writer.mask(masking), tables)

    def _agrees(self, layer: Attention, outline: _Outline, side: _SideInputs, tensors: Tensors) -> bool:
        shape = tensors[outline.inputs[0]].shape
        by_head = [tensors[name].reshape(*shape[:2], layer.heads, -1).swapaxes(1, 2) for name in outline.inputs]
        try:
            for place, (cosines, sines) in side.tables.items():
                by_head[place] = _rotated(by_head[place], tensors[cosines], tensors[sines])
            mixed = _attended(by_head, layer.scale, tensors[layer.mask] if layer.mask else np.zeros((), np.float32))
        except ValueError:  # a table or a mask of another shape than the kernel takes
            return False
        mixed, expected = mixed.swapaxes(1, 2).reshape(shape), tensors[outline.output]
        if self.all_forms:
            # Some graphs turn a fully masked row from NaN to 0. In the kernel it stays NaN, so it is never settled.
            mixed = np.where(np.isnan(mixed) & (expected == 0), expected, mixed)
        return agree(mixed, expected)

    def _outlines(self) -> list[_Outline]:
        outlines = []
        for node in self.graph.nodes:
            try:
                if operator(node) == "Softmax" and len(self.sizes.get(node.output[0], [()])[0]) == 4:
                    outlines.append(self._around_softmax(node))
                elif operator(node) == "Attention" and self.all_forms:
                    outlines.append(self._around_operator(node))
            except _NoMatchError:
                continue
        return outlines

    def _around_softmax(self, softmax: NodeProto) -> _Outline:
        outline = _Outline(softmax, heads=self.sizes[softmax.output[0]][0][1])
        scores = self._scores_before(softmax.input[0], outline)
        mixed = self._product_after(softmax.output[0])
        return self._completed(outline, [*scores.input, mixed.input[1]], mixed.output[0])

    def _around_operator(self, node: NodeProto) -> _Outline:
        settings = attributes(node)
        # Probes could not show a cap that only large scores reach, or a window wider than they are.
        has_other_settings = any(value not in (0, -1) for key, value in settings.items() if key not in _KNOWN_SETTINGS)
        has_cache = any(node.input[4:]) or any(node.output[1:])
        if has_other_settings or has_cache or not all(name in self.sizes for name in node.input[:3]):
            raise _NoMatchError
        shape = self.sizes[node.input[0]][0]
        heads, width = (shape[1], shape[3]) if len(shape) == 4 else (settings["q_num_heads"], 0)
        scale = settings.get("scale", (width or shape[2] // heads) ** -0.5)
        outline = _Outline(node, heads=heads, scale=scale, causal=bool(settings.get("is_causal")))
        return self._completed(outline, node.input[:3], node.output[0])

    def _completed(self, outline: _Outline, by_head: Sequence[str], mixed: str) -> _Outline:
        """With the tensors before the split into heads, and after they are joined again."""
        outline.inputs = [self._tokens_before(name, place, outline) for place, name in enumerate(by_head)]
        while len(self.sizes[mixed][0]) != 3:
            mixed = self._only_user(mixed, _LAYOUTS).output[0]
        outline.output = mixed
        same_sizes = all(self.sizes[name] == self.sizes[mixed] for name in outline.inputs)
        if not same_sizes or self.sizes[mixed][0][2] % outline.heads:
            raise _NoMatchError
        width = self.sizes[mixed][0][2] // outline.heads
        if not all(self._has_plain_tables(each, mixed, width) for each in outline.rotations.values()):
            raise _NoMatchError
        return outline

    def _has_plain_tables(self, rotation: _Rotation, tokens_like: str, width: int) -> bool:
        """One row for each token, of all sequences or of each; the same for every head."""
        for name in (rotation.cosines, rotation.sines):
            shapes = self.sizes.get(name) or [self.graph.constant(name).shape] * 2
            for shape, (sequences, tokens, _) in zip(shapes, self.sizes[tokens_like], strict=True):
                has_rows = rotation.positions or np.prod(shape[:-1]) in (tokens, sequences * tokens)
                if not has_rows or shape[-1:] != (width / (1 + rotation.half),):
                    return False
        return True

    def _scores_before(self, name: str, outline: _Outline) -> NodeProto:
        while operator(node := self._producer(name)) != "MatMul":
            name = self._activation_input(node)
            if operator(node) in ("Add", "Where") and not outline.scales:
                outline.masking.append((node, name))
            elif operator(node) not in _COPIES:
                outline.scales.append(self._scale(node, name))
        return node

    def _product_after(self, name: str) -> NodeProto:
        while operator(node := self._only_user(name, _COPIES | {"Where", "MatMul"})) != "MatMul":
            if operator(node) == "Where" and operator(self._producer(node.input[0])) != "IsNaN":
                raise _NoMatchError
            name = node.output[0]
        return node

    def _tokens_before(self, name: str, place: int, outline: _Outline) -> str:
        """Back to the tensor before the split into heads."""
        is_values = place == 2
        while len(self.sizes[name][0]) != 3 or self._is_inside_attention(name):
            node = self._producer(name)
            may_rotate = self.all_forms and not is_values and place not in outline.rotations
            if may_rotate and operator(node) in ("Add", "RotaryEmbedding"):
                name, outline.rotations[place] = self._rotation(node)
                continue
            name = self._activation_input(node)
            if operator(node) not in _LAYOUTS:
                if is_values:
                    raise _NoMatchError
                outline.scales.append(self._scale(node, name))
        return name

    def _is_inside_attention(self, name: str) -> bool:
        """Keys may pass through (sequences · heads, tokens, width of a head) on their way."""
        made_by = operator(self.graph.producers.get(name))
        return made_by in ("Reshape", "Transpose") or (self.all_forms and made_by == "RotaryEmbedding")

    def _rotation(self, node: NodeProto) -> tuple[str, _Rotation]:
        """The input and the tables of ONNX's operator, or of x · cosines + (−b, a) · sines."""
        if operator(node) == "RotaryEmbedding":
            _, cosines, sines, positions = [*node.input, ""][:4]
            return self._activation_input(node), _Rotation(cosines, sines, half=True, positions=positions or None)
        terms = [self._producer(name) for name in node.input]
        if any(operator(term) != "Mul" for term in terms):
            raise _NoMatchError
        terms.sort(key=lambda term: operator(self._producer(self._activation_input(term))) == "Concat")
        activations = [self._activation_input(term) for term in terms]
        cosines, sines = (next(name for name in term.input if name not in activations) for term in terms)
        return activations[0], _Rotation(cosines, sines)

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


def _on_scores(op_type: str, *inputs: str) -> tuple[NodeProto, str]:
    return helper.make_node(op_type, inputs, []), SCORES


def _leading(shapes: Sequence[tuple[int, ...]]) -> list[tuple[int, ...]]:
    return [shape[:2] for shape in shapes]


def _rotated(by_head: NDArray[Any], cosines: NDArray[Any], sines: NDArray[Any]) -> NDArray[Any]:
    first, second = np.split(by_head, 2, axis=-1)
    turned = np.concatenate([-second, first], axis=-1)
    return np.asarray(by_head * cosines[:, np.newaxis] + turned * sines[:, np.newaxis])


def _attended(by_head: Sequence[NDArray[Any]], scale: float, mask: NDArray[Any]) -> NDArray[Any]:
    queries, keys, values = by_head
    scores = queries @ keys.swapaxes(2, 3) * np.float32(scale)
    with np.errstate(all="ignore"):
        scores += mask
        shares = np.exp(scores - scores.max(axis=-1, keepdims=True))
        return np.asarray(shares / shares.sum(axis=-1, keepdims=True) @ values)
