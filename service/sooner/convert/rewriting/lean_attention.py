"""The exact graph without the nodes that only work out attention's shapes, or that repeat its mask for each query.

Its arithmetic stays the same. onnxruntime's fused operators for attention and normalisation are hardly faster than
this on one text, and are slower on batches.
"""

from collections.abc import Sequence

import numpy as np
from onnx import NodeProto, helper

from sooner.convert.matching.operations import FoundOperation
from sooner.convert.matching.regions import FoundRegion
from sooner.convert.matching.side_inputs import SideInputWriter
from sooner.convert.probing.trace import Trace
from sooner.convert.reading.graph import SHAPE_READERS, Graph, operator
from sooner.kernels.region import Attention


def with_lean_attention(graph: Graph, trace: Trace, regions: Sequence[FoundRegion]) -> Graph:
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
