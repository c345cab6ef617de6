"""The graph of a transformer's exact resolution: the model's own, without work that changes no result.

Its arithmetic stays the same. onnxruntime's fused operators for attention and normalisation are hardly faster than
this on one text, and are slower on batches.
"""

from collections.abc import Collection, Sequence

import numpy as np
from onnx import NodeProto, helper

from sooner.convert.matching.operations import FoundOperation
from sooner.convert.matching.regions import FoundRegion
from sooner.convert.matching.side_inputs import SideInputWriter
from sooner.convert.probing.trace import Trace
from sooner.convert.reading.graph import SHAPE_READERS, Graph, operator, reads, renamed
from sooner.kernels.region import Attention

_FIRST = "sooner/first_token"


def exact_graph(graph: Graph, trace: Trace, regions: Sequence[FoundRegion], results: Collection[str]) -> Graph:
    return _with_first_token_early(_with_lean_attention(graph, trace, regions), regions, results)


def _with_lean_attention(graph: Graph, trace: Trace, regions: Sequence[FoundRegion]) -> Graph:
    """Without the nodes that only work out attention's shapes, or that repeat its mask for each query."""
    writer, inside = SideInputWriter(graph), dict[str, tuple[FoundOperation, int]]()
    for operation in (each for region in regions for each in region.operations):
        if isinstance(operation.layer, Attention) and graph.producers.keys() >= set(operation.inputs):
            after = graph.downstream(operation.inputs, stop_at=SHAPE_READERS)
            made = (node.output[0] for node in graph.upstream([operation.output], operation.inputs))
            inside |= dict.fromkeys(after.intersection(made), (operation, operation.layer.heads))

    nodes = list[NodeProto]()
    for node in graph.nodes:
        written = len(writer.nodes)
        if node.output[0] in inside and operator(node) == "Add":
            inputs = [name if name in inside else writer.unexpanded(name) for name in node.input]
            node = helper.make_node("Add", inputs, node.output)
        elif node.output[0] in inside and (target := _fixed_target(node, trace, *inside[node.output[0]])):
            node = helper.make_node("Reshape", [node.input[0], writer.constant(np.array(target))], node.output)
        nodes += [*writer.nodes[written:], node]
    return graph.rebuilt(nodes, writer.constants).pruned()


def _fixed_target(node: NodeProto, trace: Trace, attention: FoundOperation, heads: int) -> list[int] | None:
    """For a Reshape that splits the last axis into heads, or joins them again. A 0 keeps an axis as it is."""
    before, after = (trace.shapes.get(name, ()) for name in (node.input[0], node.output[0]))
    if operator(node) != "Reshape" or before[:2] != after[:2]:
        return None
    if node.input[0] in attention.inputs and len(after) == 4 and after[2] == heads:
        return [0, 0, heads, -1]
    if node.output[0] == attention.output and len(before) == 4 and before[2] == heads:
        return [0, 0, -1]
    return None


def _with_first_token_early(graph: Graph, regions: Sequence[FoundRegion], results: Collection[str]) -> Graph:
    """A classifier reads one token of its last layer. After the last attention, the others are dropped."""
    for region in regions:
        # These operations treat each token by itself, and only the first one's result is used.
        inputs_of = {
            each.output: each.inputs
            for each in region.operations
            if each.output in region.pooled and not isinstance(each.layer, Attention)
        }
        for name in inputs_of:
            if operator(pick := graph.producers.get(name)) == "Gather" and pick and pick.input[0] in inputs_of:
                waiting, sources = [pick.input[0]], set[str]()
                while waiting:
                    sources.add(at := waiting.pop())
                    waiting += [each for each in inputs_of.get(at, ()) if each not in sources]
                graph = _picked_at(graph, pick, sources - inputs_of.keys(), results)
    return graph


def _picked_at(graph: Graph, pick: NodeProto, sources: set[str], results: Collection[str]) -> Graph:
    """The nodes from `sources` to `pick` get the first token alone, unless others need their values or shapes."""
    between = [node for node in graph.upstream(pick.input[:1], sources) if node.output[0] in graph.variable]
    made = {name for node in between for name in node.output}
    others = (node for node in graph.nodes if node is not pick and node.output[0] not in made)
    if not made.isdisjoint([*results, *(name for node in others for name in reads(node))]):
        return graph
    if not graph.variable & {name for node in between for name in reads(node)} <= made | sources:
        return graph

    nodes, firsts = list[NodeProto](), dict[str, str]()
    for node in graph.nodes:
        if node.output[0] in made:
            for name in node.input:
                if name in sources and name not in firsts:
                    firsts[name] = f"{name}/{pick.output[0]}/{_FIRST}"
                    nodes.append(helper.make_node("Gather", [name, _FIRST], [firsts[name]], axis=1))
            node = renamed(node, firsts)
        nodes.append(node)
    return graph.rebuilt(nodes, {_FIRST: np.zeros(1, np.int64)})
