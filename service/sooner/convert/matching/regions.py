"""Growing dense products into regions: the largest parts of a graph that the kernel for many rows runs in one call."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
from onnx import NodeProto

from sooner.convert.matching.attention import AttentionFinder
from sooner.convert.matching.operations import FoundOperation, OperationReader
from sooner.convert.matching.outlines import Forms
from sooner.convert.matching.packed_products import with_products_unpacked
from sooner.convert.matching.products import Product
from sooner.convert.probing.trace import Sizes, Trace, type_of
from sooner.convert.reading.graph import Graph, reads
from sooner.convert.rewriting.decoders import cache_outputs, empty_caches, with_rms_norms, without_copies
from sooner.convert.rewriting.one_token import with_read_tokens
from sooner.convert.rewriting.shapes import (
    find_lookup,
    first_tokens,
    values_after,
    with_early_shapes,
    with_whole_operands,
)
from sooner.kernels.layers import Elementwise
from sooner.kernels.region import Attention, LayerNorm, RegionLayer
from sooner.runtime.plan import OperationPlan, RegionPlan, TokenReading
from sooner.runtime.program import READ
from sooner.runtime.signature import Tensors

FoundRegion = RegionPlan[Product]


def find_regions(
    graph: Graph,
    trace: Trace,
    varied: Trace,
    products: Mapping[str, Product],
    results: Sequence[str],
    runs: Sequence[Tensors],
    forms: Forms,
) -> tuple[Graph, Trace, list[FoundRegion], NodeProto | None]:
    """`runs` are two inputs that differ in every free axis, and `varied` is their trace.

    The graph and `trace` gain what the regions read. The node is the Gather that makes a region's input, if
    onnxruntime is not needed for that.
    """
    products = {name: product for name, product in products.items() if fits_a_region(product, trace)}
    sizes, caches = dict(varied.sizes), empty_caches(graph, varied) if forms >= Forms.DECODERS else []
    handed_on = cache_outputs(graph, caches)
    wanted_by_texts = [name for name in results if name not in handed_on]
    if forms >= Forms.DECODERS:
        graph, originals = without_copies(graph, varied, results)
        graph = with_rms_norms(graph, varied)
        products = {name: replace(at, input=originals.get(at.input, at.input)) for name, at in products.items()}

    after_products, lookup = values_after(graph, products), None
    firsts = [product.input for product in products.values() if product.input not in after_products]
    first = first_tokens(graph, sizes, firsts, several=forms >= Forms.ROTARY)
    # Another input that is empty in the runs would add to some of the shapes.
    if first and all(tensor.size for name, tensor in runs[0].items() if name not in caches):
        if forms >= Forms.DECODERS and (lookup := find_lookup(graph, sizes, first)):
            graph, first = with_whole_operands(graph, sizes, lookup.output[0], first), lookup.output[0]
        graph = with_early_shapes(graph, sizes, first, values_after(graph, [first]) if lookup else after_products)
    if forms >= Forms.ROTARY:
        graph, products = with_products_unpacked(graph, products, sizes, runs)
        after_products = values_after(graph, products)

    graph, attentions = AttentionFinder(graph, sizes, varied.dtypes, after_products, first, forms).find(runs)
    reader = OperationReader(graph, varied, sizes, products, attentions, forms)
    regions = _grouped(graph, list(reader.operations()), results, sizes)
    if lookup:
        longer = _grouped(graph, list(reader.operations(lookup.output)), results, sizes)
        if len(longer) != len(regions):  # a step of the embeddings is one that no region can run
            lookup = None
        else:
            regions, lookup = longer, lookup if any(first in each.inputs for each in longer) else None
    for index, region in enumerate(regions):
        if forms >= Forms.DECODERS and first and not region.pooled:
            needed = graph.upstream(wanted_by_texts, region.outputs)
            read = {*wanted_by_texts, *(name for node in needed for name in reads(node))}.intersection(region.outputs)
            if len(read) == 1:
                graph, regions[index] = _with_reading(graph, sizes, region, read.pop(), first, after_products)

    added = {name: np.zeros(0, np.float32) for region in regions for name in (*region.inputs, *region.outputs)}
    added |= {each.reading.places: np.zeros(0, np.int64) for each in regions if each.reading}
    types = {name: type_of(name, value) for name, value in added.items()} | trace.types
    return graph, replace(trace, types=types), regions, lookup


def _with_reading(
    graph: Graph, sizes: Sizes, region: FoundRegion, states: str, first: str, after_products: Collection[str]
) -> tuple[Graph, FoundRegion]:
    """With what tells which tokens of `states` are read: the caller of an output, or else the graph's own head."""
    # A row's noise is that of the first product, and must not depend on what is read.
    measured = [each.output for each in region.operations if isinstance(each.layer, Product)][:1]
    pooled = frozenset(region.widths.keys() - _of_every_token(region.operations, {*region.inputs, *measured}))
    if states in graph.outputs and not graph.consumers[states]:
        return graph, replace(region, reading=TokenReading(states, READ, pooled))
    if found := with_read_tokens(graph, sizes, states, first, after_products):
        graph, places = found
        return graph, replace(region, inputs=(*region.inputs, places), reading=TokenReading(states, places, pooled))
    return graph, region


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
            operation = OperationPlan(merged, folded.pop(start).inputs, operation.output)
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


def _of_every_token(operations: Sequence[FoundOperation], wanted: set[str]) -> set[str]:
    """The tensors whose every token is needed. A head may read just one, and most of the last layer is then spared."""
    every_token = set(wanted)
    for each in reversed(operations):
        if each.output in every_token:
            every_token.update(each.inputs)
        if isinstance(each.layer, Attention):
            every_token.update(each.inputs[1:])
    return every_token


def _region(operations: list[FoundOperation], outside: Collection[str], sizes: Sizes) -> FoundRegion:
    shapes = {name: sizes[name][0] for each in operations for name in each.inputs if name in sizes}
    for each in operations:
        shapes[each.output] = sizes[each.output][0] if each.output in sizes else shapes[each.inputs[0]]
    outputs = tuple(each.output for each in operations if each.output in outside)

    by_token = {name for name, shape in shapes.items() if len(shape) > 2}
    every_token = _of_every_token(operations, by_token & {*outputs, *_inputs_of(operations)})
    pooled = frozenset(shapes.keys() - (every_token & by_token))
    widths = {name: shape[-1] for name, shape in shapes.items()}
    return RegionPlan(tuple(operations), _inputs_of(operations), outputs, widths, pooled)
