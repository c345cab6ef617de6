"""Growing dense products into regions: the largest parts of a graph that the kernel for many rows runs in one call."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sooner.convert.matching.attention import AttentionFinder
from sooner.convert.matching.operations import FoundOperation, OperationReader
from sooner.convert.matching.products import Product
from sooner.convert.probing.trace import Sizes, Trace, type_of
from sooner.convert.reading.graph import Graph, reads
from sooner.convert.rewriting.packed_products import with_products_unpacked
from sooner.convert.rewriting.shapes import first_tokens, values_after, with_early_shapes
from sooner.kernels.layers import Elementwise
from sooner.kernels.region import Attention, LayerNorm, RegionLayer, Rotary
from sooner.runtime.signature import Tensors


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
    varied: Trace,
    products: Mapping[str, Product],
    results: Sequence[str],
    runs: Sequence[Tensors],
    *,
    all_forms: bool,
) -> tuple[Graph, Trace, list[FoundRegion]]:
    """`runs` are two inputs that differ in every free axis, and `varied` is their trace.

    The graph and `trace` gain what the regions read.

    Without `all_forms`, the regions are those of release 0.2: they leave out the Attention operator, rotary embeddings,
    packed products and gated layers.
    """
    products = {name: product for name, product in products.items() if fits_a_region(product, trace)}
    sizes = dict(varied.sizes)
    after_products = values_after(graph, products)
    firsts = [product.input for product in products.values() if product.input not in after_products]
    first = first_tokens(graph, sizes, firsts, several=all_forms)
    # An input that is empty in the runs, such as a cache of earlier tokens, would add to some of those shapes.
    if first and all(tensor.size for tensor in runs[0].values()):
        graph = with_early_shapes(graph, sizes, first, after_products)
    if all_forms:
        graph, products = with_products_unpacked(graph, products, sizes, runs)
        after_products = values_after(graph, products)
    finder = AttentionFinder(graph, sizes, varied.dtypes, after_products, first=first, all_forms=all_forms)
    graph, found = finder.find(runs)

    attentions = [FoundOperation(each.layer, each.inputs, each.output) for each in found]
    added = {*products, *(name for each in attentions for name in each.reads)} - trace.types.keys()
    trace = replace(trace, types=trace.types | {name: type_of(name, np.zeros(0, np.float32)) for name in added})

    reader = OperationReader(graph, varied, sizes, products, attentions, gates=all_forms)
    return graph, trace, _grouped(graph, list(reader.operations()), results, sizes)


def fits_a_region(product: Product, trace: Trace) -> bool:
    plain = not (product.swap_input or product.swap_output or product.drops_axis) and product.alpha == 1
    ranks = {len(trace.shapes.get(name, ())) for name in (product.input, product.output)}
    return (
        product.layered and plain and len(ranks) == 1 and min(ranks) > 1 and trace.dtypes[product.input] == np.float32
    )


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
        level = max(levels.get(name, 0) + (name not in by_output) for name in operation.reads)
        levels[operation.output] = level
        # Products of one input go together even if nothing else joins them: the kernel then rounds it once.
        keys = [f"{level} {name}" for name in (*operation.inputs, operation.output)]
        joined = {id(groups[key]): groups[key] for key in keys if key in groups}
        group = [*(each for part in joined.values() for each in part), operation]
        groups.update((f"{level} {name}", group) for each in group for name in (*each.inputs, each.output))

    for node in graph.upstream([*results, *(name for each in operations for name in each.reads)]):
        level_of_inputs = max((levels.get(name, 0) for name in reads(node)), default=0)
        levels.update({name: level_of_inputs for name in node.output if name not in by_output})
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
    widths = {name: shape[-1] for name, shape in shapes.items()}
    return FoundRegion(operations, inputs=_inputs_of(operations), outputs=outputs, widths=widths, pooled=pooled)
