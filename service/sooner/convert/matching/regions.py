"""Growing dense products into regions: the largest parts of a graph that the kernel for many rows runs in one call."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from onnx import NodeProto

from sooner.convert.matching.attention import AttentionFinder
from sooner.convert.matching.elementwise import segment_from, segment_through
from sooner.convert.matching.products import Product
from sooner.convert.probing.trace import Trace, trace_of, type_of
from sooner.convert.reading.graph import RESHAPES, Graph, attributes, operator, reads
from sooner.convert.rewriting.packed_products import with_products_unpacked
from sooner.convert.rewriting.shapes import Sizes, first_tokens, values_after, with_early_shapes
from sooner.kernels.layers import Elementwise
from sooner.kernels.region import Attention, LayerNorm, Multiply, RegionLayer, Rotary, Sum
from sooner.runtime.signature import Tensors

_SPELT_OUT_NORM = ("ReduceMean", "Sub", "Pow", "ReduceMean", "Add", "Sqrt", "Div")


@dataclass(frozen=True)
class FoundOperation:
    layer: Product | RegionLayer
    inputs: tuple[str, ...]
    output: str

    @property
    def reads(self) -> tuple[str, ...]:
        mask = self.layer.mask if isinstance(self.layer, Attention) else None
        return (*self.inputs, mask) if mask else self.inputs


@dataclass(frozen=True)
class FoundRegion:
    operations: list[FoundOperation]
    inputs: tuple[str, ...]  # with the masks
    outputs: tuple[str, ...]
    widths: dict[str, int]
    pooled: frozenset[str]

    @property
    def tables(self) -> set[str]:
        """The cosines and sines, each (sequences, tokens, width of a head)."""
        return {name for each in self.operations if isinstance(each.layer, Rotary) for name in each.inputs[1:]}

    @property
    def layers(self) -> list[Product | RegionLayer]:
        return [each.layer for each in self.operations]


def find_regions(
    graph: Graph,
    trace: Trace,
    products: Mapping[str, Product],
    results: Sequence[str],
    runs: Sequence[Tensors],
    *,
    all_forms: bool,
) -> tuple[Graph, Trace, list[FoundRegion]]:
    """`runs` are two inputs that differ in every free axis. The graph and its trace gain what the regions read.

    Without `all_forms`, the regions are those of release 0.2: they leave out the Attention operator, rotary embeddings,
    packed products and gated layers.
    """
    products = {name: product for name, product in products.items() if fits_a_region(product, trace)}
    sizes: dict[str, list[tuple[int, ...]]] = {}

    def note_shapes(name: str, values: list[Any]) -> None:
        if all(isinstance(value, np.ndarray) and value.ndim == values[0].ndim for value in values):
            sizes[name] = [value.shape for value in values]

    varied = trace_of(graph, runs, rows_vary=False, watch=note_shapes)
    after_products = values_after(graph, products)
    firsts = [product.input for product in products.values() if product.input not in after_products]
    first = first_tokens(graph, sizes, firsts, several=all_forms)
    # An input that is empty in the runs, such as a cache of earlier tokens, would add to some of those shapes.
    if first and all(tensor.size for tensor in runs[0].values()):
        graph = with_early_shapes(graph, sizes, first, after_products)
    if all_forms:
        graph, products = with_products_unpacked(graph, products, sizes, runs)
        after_products = values_after(graph, products)
    finder = AttentionFinder(graph, sizes, varied.dtypes, after_products, first, all_forms)
    graph, found = finder.find(runs)

    attentions = [FoundOperation(each.layer, each.inputs, each.output) for each in found]
    added = {*products, *(name for each in attentions for name in each.reads)} - trace.types.keys()
    trace = replace(trace, types=trace.types | {name: type_of(name, np.zeros(0, np.float32)) for name in added})

    reader = _OperationReader(graph, varied, sizes, products, attentions, gates=all_forms)
    return graph, trace, _grouped(graph, list(reader.operations()), results, sizes)


def fits_a_region(product: Product, trace: Trace) -> bool:
    plain = not (product.swap_input or product.swap_output or product.drops_axis) and product.alpha == 1
    ranks = {len(trace.shapes.get(name, ())) for name in (product.input, product.output)}
    return (
        product.layered and plain and len(ranks) == 1 and min(ranks) > 1 and trace.dtypes[product.input] == np.float32
    )


@dataclass(frozen=True)
class _OperationReader:
    """Reads each node that follows a product as an operation, if the kernel has one for it."""

    graph: Graph
    trace: Trace
    sizes: Sizes
    products: Mapping[str, Product]
    attentions: Sequence[FoundOperation]  # each after the rotations that it reads
    gates: bool  # whether the product of two activations is an operation

    def operations(self) -> Iterator[FoundOperation]:
        native, spanned = set[str](), dict[str, list[FoundOperation]]()
        attentions = {each.output: each for each in self.attentions}
        for node in self.graph.nodes:
            name = node.output[0]
            if product := self.products.get(name):
                found = [FoundOperation(product, (product.input,), name)]
            elif attention := attentions.get(name):
                found = [
                    *(
                        each
                        for each in self.attentions
                        if isinstance(each.layer, Rotary) and each.output in attention.inputs
                    ),
                    attention,
                ]
            elif name not in spanned and self._is_gate(node, native):
                found = [FoundOperation(Multiply(), tuple(node.input), name)]
            else:
                found = spanned.get(name) or ([] if native.isdisjoint(node.input) else self._single(node))
            if found:
                yield from found
                native.add(name)
                spanned |= {each[-1].output: each for each in self._spans(name)}

    def _is_gate(self, node: NodeProto, native: set[str]) -> bool:
        if not (self.gates and operator(node) == "Mul" and native.issuperset(node.input)):
            return False
        first, second = (self.sizes[name] for name in node.input)
        return first == second and len(first[0]) == 3

    def _single(self, node: NodeProto) -> list[FoundOperation]:
        graph, name, start = self.graph, operator(node), node.input[0]
        end, settings = node.output[0], attributes(node)
        if name in RESHAPES or end not in self.sizes or self.trace.dtypes[end] != np.float32:
            return []
        constants = [each for each in node.input[1:] if each and each not in graph.variable]
        if name == "Add" and all(self.sizes.get(each) == self.sizes[end] for each in node.input):
            return [FoundOperation(Sum(), tuple(node.input), end)]
        if name == "Gather" and constants and settings.get("axis") == 1 and len(self.sizes[start][0]) == 3:
            return [FoundOperation(None, (start,), end)] if graph.constant(constants[0]).tolist() == 0 else []
        width = self.sizes[end][0][-1] if self.sizes[end][0] else 0
        if name == "LayerNormalization" and len(constants) == len(node.input) - 1:
            gain, bias = [*map(graph.constant, constants), np.zeros(width, np.float32)][:2]
            last_axis = settings.get("axis", -1) in (-1, len(self.sizes[end][0]) - 1)
            if last_axis and gain.shape == bias.shape == (width,):
                return [FoundOperation(LayerNorm(gain, bias, settings.get("epsilon", 1e-5)), (start,), end)]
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
                yield [FoundOperation(layer, (start,), nodes[-1].output[0])]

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
    return [FoundOperation(layer, (names[index],), names[index + 1]) for index, layer in enumerate(layers)]


def _grouped(graph: Graph, operations: list[FoundOperation], results: Sequence[str], sizes: Sizes) -> list[FoundRegion]:
    """Operations share a region if they are connected, and no onnxruntime stage has to run between them."""
    operations, outside = _needed(graph, operations, results)
    operations = _folded(operations, outside)
    by_output = {each.output: each for each in operations}

    levels, groups = dict[str, int](), dict[str, list[FoundOperation]]()

    def place(operation: FoundOperation) -> None:
        for name in operation.inputs:  # made up of several layers, so the graph has no node for it
            if name in by_output and name not in levels:
                place(by_output[name])
        level = levels[operation.output] = max(
            levels.get(name, 0) + (name not in by_output) for name in operation.reads
        )
        # Products of one input go together even if nothing else joins them: the kernel then rounds it once.
        keys = [f"{level} {name}" for name in (*operation.inputs, operation.output)]
        joined = {id(groups[key]): groups[key] for key in keys if key in groups}
        group = [*(each for part in joined.values() for each in part), operation]
        groups.update((f"{level} {name}", group) for each in group for name in (*each.inputs, each.output))

    for node in graph.upstream([*results, *(name for each in operations for name in each.reads)]):
        levels.update(
            {
                name: max((levels.get(at, 0) for at in reads(node)), default=0)
                for name in node.output
                if name not in by_output
            }
        )
        if node.output[0] in by_output:
            place(by_output[node.output[0]])

    parts = list({id(group): group for group in groups.values()}.values())
    outside |= {name for part in parts for name in _inputs_of(part)}
    return [_region(part, outside, sizes) for part in parts]


def _needed(
    graph: Graph, operations: list[FoundOperation], results: Sequence[str]
) -> tuple[list[FoundOperation], set[str]]:
    """The operations that lead to a result, and the tensors that onnxruntime or the caller reads."""
    by_output = {each.output: each for each in operations}
    waiting, seen, outside = list(results), set[str](), set(results)
    while waiting:
        if (name := waiting.pop()) not in seen:
            seen.add(name)
            if name in by_output:
                waiting += by_output[name].reads
            elif node := graph.producers.get(name):
                waiting += reads(node)
                outside.update(reads(node))
    return [each for each in operations if each.output in seen], outside


def _folded(operations: list[FoundOperation], outside: Collection[str]) -> list[FoundOperation]:
    """With each bias and gain taken into the product or normalisation before it."""
    uses = Counter(name for each in operations for name in each.inputs)
    folded = dict[str, FoundOperation]()
    for operation in operations:
        start, layer = operation.inputs[0], operation.layer
        private = start in folded and uses[start] == 1 and start not in outside
        if private and isinstance(layer, Elementwise) and (merged := _merged(folded[start].layer, layer)):
            operation = FoundOperation(merged, folded.pop(start).inputs, operation.output)
        folded[operation.output] = operation
    return list(folded.values())


def _merged(layer: Product | RegionLayer, following: Elementwise) -> Product | LayerNorm | None:
    function, operand = following.function, following.operand
    if operand is not None and function == "add" and isinstance(layer, Product | LayerNorm):
        return replace(layer, bias=layer.bias + operand)
    if operand is not None and function == "multiply" and isinstance(layer, LayerNorm):
        return replace(layer, gain=layer.gain * operand, bias=layer.bias * operand)
    return None


def _inputs_of(operations: Sequence[FoundOperation]) -> tuple[str, ...]:
    made = {each.output for each in operations}
    return tuple(dict.fromkeys(name for each in operations for name in each.reads if name not in made))


def _region(operations: list[FoundOperation], outside: Collection[str], sizes: Sizes) -> FoundRegion:
    shapes = {name: sizes[name][0] for each in operations for name in each.inputs if name in sizes}
    for each in operations:
        shapes[each.output] = sizes[each.output][0] if each.output in sizes else shapes[each.inputs[0]]
    outputs = tuple(each.output for each in operations if each.output in outside)

    # A classifier reads one token of its last layer, so most of that layer is computed for that token alone.
    every_token = {*outputs, *_inputs_of(operations)}
    for each in reversed(operations):
        if each.output in every_token and len(shapes[each.output]) > 2:
            every_token.update(each.inputs)
        if isinstance(each.layer, Attention):
            every_token.update(each.inputs[1:])
    pooled = frozenset(name for name, shape in shapes.items() if len(shape) == 2 or name not in every_token)
    return FoundRegion(
        operations, _inputs_of(operations), outputs, {name: shape[-1] for name, shape in shapes.items()}, pooled
    )
