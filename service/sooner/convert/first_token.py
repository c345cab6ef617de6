"""A classifier reads one token of its last layer. After the last attention, its exact graph drops the others."""

from collections.abc import Collection, Sequence

import numpy as np
from onnx import NodeProto, helper

from sooner.convert.matching.regions import FoundRegion
from sooner.convert.reading.graph import Graph, operator, reads, renamed
from sooner.kernels.region import Attention

_FIRST = "sooner/first_token"


def with_first_token_early(graph: Graph, regions: Sequence[FoundRegion], results: Collection[str]) -> Graph:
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
