"""Following attention's outline through a graph, however an exporter has spelt it.

It is followed from each softmax: a product of queries and keys, a scale and a mask before it, and a product with the
values after it. ONNX's Attention operator states the same. The reshaping on the way is not read at all, so an outline
is only a guess, which `attention.py` puts to the test.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
from onnx import NodeProto

from sooner.convert.probing.trace import Sizes
from sooner.convert.reading.graph import Graph, attributes, operator
from sooner.convert.rewriting.decoders import RMS_NORMS, rms_norm_of
from sooner.kernels.region import LayerNorm

QUERIES, KEYS, VALUES = range(3)

_COPIES = {"Identity", "Cast", "Dropout"}
_LAYOUTS = _COPIES | {"Reshape", "Transpose"}
_REPEATS = {"Unsqueeze", "Expand"}  # of each head of keys or values, for a group of queries
_KNOWN_SETTINGS = {"scale", "is_causal", "q_num_heads", "kv_num_heads", "softmax_precision", "qk_matmul_output_mode"}


class Forms(IntEnum):
    """What joins a region. A calibration measured the stages of its planes, so older planes keep their own forms."""

    ENCODERS = 1  # attention around a softmax, with as many keys as queries
    ROTARY = 2  # also the Attention operator, rotary embeddings, packed products and gated layers
    DECODERS = 3  # also RMSNorm, fewer heads of keys, an empty cache, relative positions and the last token

    @classmethod
    def of(cls, bits: Collection[int]) -> "Forms":
        return cls.DECODERS if 16 in bits else cls.ROTARY if 7 in bits else cls.ENCODERS


class _NoMatchError(Exception):
    pass


@dataclass(frozen=True)
class Rotation:
    """A rotary embedding, as the graph has it."""

    cosines: str
    sines: str
    half: bool = False  # the tables are half as wide as a head
    positions: str | None = None  # at which the tables are looked up


@dataclass
class Outline:
    node: NodeProto  # the softmax, or the Attention operator
    heads: int
    leading: list[tuple[int, ...]]  # the sequences and tokens of each run
    inputs: list[str] = field(default_factory=list)  # queries, keys and values, each (sequences, tokens, width)
    output: str = ""
    scale: float = 1.0
    scales: list[tuple[str, int]] = field(default_factory=list)  # further scalars, each with its power
    masking: list[tuple[NodeProto, str]] = field(default_factory=list)  # last first, each with its input of scores
    causal: bool = False
    # By the place among `inputs`. A head is normalised first, and then rotated.
    norms: dict[int, LayerNorm] = field(default_factory=dict)
    rotations: dict[int, Rotation] = field(default_factory=dict)
    summed_scores: str | None = None  # the scores before the mask, if the product is only one of their terms


@dataclass(frozen=True)
class OutlineReader:
    graph: Graph
    sizes: Sizes
    after_products: Collection[str]
    forms: Forms

    def outlines(self) -> list[Outline]:
        outlines = []
        for node in self.graph.nodes:
            try:
                if operator(node) == "Softmax" and len(self.sizes.get(node.output[0], [()])[0]) == 4:
                    outlines.append(self._around_softmax(node))
                elif operator(node) == "Attention" and self.forms >= Forms.ROTARY:
                    outlines.append(self._around_operator(node))
            except _NoMatchError:
                continue
        return outlines

    def _around_softmax(self, softmax: NodeProto) -> Outline:
        shapes = self.sizes[softmax.output[0]]
        outline = Outline(softmax, heads=shapes[0][1], leading=[(shape[0], shape[2]) for shape in shapes])
        scores = self._scores_before(softmax.input[0], outline)
        mixed = self._product_after(softmax.output[0])
        return self._completed(outline, [*scores.input, mixed.input[1]], mixed.output[0])

    def _around_operator(self, node: NodeProto) -> Outline:
        settings = attributes(node)
        # Probes could not show a cap that only large scores reach, or a window wider than they are.
        has_other_settings = any(value not in (0, -1) for key, value in settings.items() if key not in _KNOWN_SETTINGS)
        has_cache = any(node.input[4:]) or any(node.output[1:])
        if has_other_settings or has_cache or not all(name in self.sizes for name in node.input[:3]):
            raise _NoMatchError
        shapes = self.sizes[node.input[0]]
        heads, width = (shapes[0][1], shapes[0][3]) if len(shapes[0]) == 4 else (settings["q_num_heads"], 0)
        outline = Outline(
            node,
            heads=heads,
            leading=[(shape[0], shape[-2]) for shape in shapes],
            scale=settings.get("scale", (width or shapes[0][2] // heads) ** -0.5),
            causal=bool(settings.get("is_causal")),
        )
        return self._completed(outline, node.input[:3], node.output[0])

    def _completed(self, outline: Outline, by_head: Sequence[str], mixed: str) -> Outline:
        """With the tensors before the split into heads, and after they are joined again."""
        outline.inputs = [self._tokens_before(name, place, outline) for place, name in enumerate(by_head)]
        while not self._is_by_token(mixed, outline):
            mixed = self._only_user(mixed, _LAYOUTS).output[0]
        outline.output = mixed

        queries, keys, values = (self.sizes[name] for name in outline.inputs)
        width, rest = divmod(queries[0][2], outline.heads)
        if rest or queries != self.sizes[mixed] or keys != values or [shape[:2] for shape in keys] != outline.leading:
            raise _NoMatchError
        may_group = self.forms >= Forms.DECODERS and not outline.summed_scores
        is_grouped = may_group and keys[0][2] % width == 0 and queries[0][2] % keys[0][2] == 0
        has_plain_tables = all(self._has_plain_tables(each, outline, width) for each in outline.rotations.values())
        norms_heads = all(len(norm.gain) == width for norm in outline.norms.values())
        if not ((keys == queries or is_grouped) and has_plain_tables and norms_heads):
            raise _NoMatchError
        return outline

    def _has_plain_tables(self, rotation: Rotation, outline: Outline, width: int) -> bool:
        """One row for each token, of all sequences or of each; the same for every head."""
        for name in (rotation.cosines, rotation.sines):
            shapes = self.sizes.get(name) or [self.graph.constant(name).shape] * 2
            for shape, (sequences, tokens) in zip(shapes, outline.leading, strict=True):
                has_rows = rotation.positions or np.prod(shape[:-1]) in (tokens, sequences * tokens)
                if not has_rows or shape[-1:] != (width / (1 + rotation.half),):
                    return False
        return True

    def _scores_before(self, name: str, outline: Outline) -> NodeProto:
        while operator(node := self._producer(name)) != "MatMul":
            is_sum = operator(node) == "Add" and all(each in self.after_products for each in node.input)
            if is_sum and self.forms >= Forms.DECODERS:
                if outline.scales:
                    raise _NoMatchError
                outline.summed_scores = name
                return self._product_among_terms(node)
            name = self._activation_input(node)
            if operator(node) in ("Add", "Where") and not outline.scales:
                outline.masking.append((node, name))
            elif operator(node) not in _COPIES | self._newly({"Reshape"}):
                outline.scales.append(self._scale(node, name))
        return node

    def _product_among_terms(self, addition: NodeProto) -> NodeProto:
        """The one of queries and keys."""
        for node in map(self._producer, addition.input):
            if operator(node) == "MatMul" and all(each in self.after_products for each in node.input):
                return node
        raise _NoMatchError

    def _product_after(self, name: str) -> NodeProto:
        """On the way, a graph may put zeros in the place of NaN, or of the shares that its mask has hidden."""
        allowed = _COPIES | self._newly({"Reshape"}) | {"Where", "MatMul"}
        while operator(node := self._only_user(name, allowed)) != "MatMul":
            tests_for_nan = operator(self.graph.producers.get(node.input[0])) == "IsNaN"
            if operator(node) == "Where" and not (tests_for_nan or self._repeats_the_mask(node, name)):
                raise _NoMatchError
            name = node.output[0]
        return node

    def _repeats_the_mask(self, where: NodeProto, shares: str) -> bool:
        """Whether it has the condition of a Where that made the softmax's input."""
        softmax = self._producer(shares)
        masking = self.graph.producers.get(softmax.input[0])
        if self.forms < Forms.DECODERS or operator(softmax) != "Softmax" or not masking or operator(masking) != "Where":
            return False
        return self.graph.origin(where.input[0], {"Cast"}) == self.graph.origin(masking.input[0], {"Cast"})

    def _tokens_before(self, name: str, place: int, outline: Outline) -> str:
        """Back to the tensor before the split into heads."""
        while not self._is_by_token(name, outline) or self._is_inside_attention(name):
            node = self._producer(name)
            may_norm = self.forms >= Forms.DECODERS and place not in outline.norms
            may_rotate = self.forms >= Forms.ROTARY and place != VALUES and place not in outline.rotations
            if may_rotate and place not in outline.norms and operator(node) in ("Add", "RotaryEmbedding"):
                name, outline.rotations[place] = self._rotation(node)
                continue
            name = self._activation_input(node)
            if may_norm and operator(node) in RMS_NORMS and (norm := rms_norm_of(self.graph, node, self.sizes)):
                outline.norms[place] = norm
            elif operator(node) not in _LAYOUTS | self._newly(_REPEATS):
                if place == VALUES or place in outline.norms:
                    raise _NoMatchError
                outline.scales.append(self._scale(node, name))
        return name

    def _is_by_token(self, name: str, outline: Outline) -> bool:
        """Whether it is (sequences, tokens, width). Heads may pass through three axes too, with the sequences' one."""
        shapes = self.sizes[name]
        return len(shapes[0]) == 3 and (self.forms < Forms.DECODERS or [at[:2] for at in shapes] == outline.leading)

    def _is_inside_attention(self, name: str) -> bool:
        made_by = operator(self.graph.producers.get(name))
        return made_by in ("Reshape", "Transpose") or (self.forms >= Forms.ROTARY and made_by == "RotaryEmbedding")

    def _newly(self, operators: set[str]) -> set[str]:
        return operators if self.forms >= Forms.DECODERS else set()

    def _rotation(self, node: NodeProto) -> tuple[str, Rotation]:
        """The input and the tables of ONNX's operator, or of x · cosines + (−b, a) · sines."""
        if operator(node) == "RotaryEmbedding":
            _, cosines, sines, positions = [*node.input, ""][:4]
            return self._activation_input(node), Rotation(cosines, sines, half=True, positions=positions or None)
        terms = [self._producer(name) for name in node.input]
        if any(operator(term) != "Mul" for term in terms):
            raise _NoMatchError
        terms.sort(key=lambda term: operator(self._producer(self._activation_input(term))) == "Concat")
        activations = [self._activation_input(term) for term in terms]
        cosines, sines = (next(name for name in term.input if name not in activations) for term in terms)
        return activations[0], Rotation(cosines, sines)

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
