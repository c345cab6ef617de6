"""A text model's embeddings as a lookup of its tokens, and then operations that a region can run.

What else they take, such as positions, seldom depends on the tokens. Nor does the mask. So a short text need not call
onnxruntime at all, once one of its length has.
"""

import math

from onnx import NodeProto, TensorProto, helper

from sooner.convert.probing.trace import Sizes
from sooner.convert.reading.graph import Graph, attributes, operator, renamed
from sooner.convert.rewriting.shapes import values_after

WHOLE = "/sooner/whole"  # ends the name of an operand that has been given the embeddings' shape


def find_lookup(graph: Graph, sizes: Sizes, first: str) -> NodeProto | None:
    """The Gather of an input's rows from the largest table that leads to `first`, the first product's input."""
    lookups = [
        node
        for node in graph.upstream([first])
        if operator(node) == "Gather" and node.input[0] in graph.initializers and node.input[1] in graph.inputs
        if not attributes(node).get("axis") and sizes[node.input[1]] == [shape[:2] for shape in sizes[first]]
        if sizes[node.output[0]] == sizes[first] and graph.initializers[node.input[0]].data_type == TensorProto.FLOAT
    ]
    return max(lookups, key=lambda node: math.prod(graph.initializers[node.input[0]].dims), default=None)


def with_whole_operands(graph: Graph, sizes: Sizes, embeddings: str, first: str) -> Graph:
    """What is added to or multiplied with the `embeddings` gets their shape. `sizes` gains those tensors."""
    embedded, shape = values_after(graph, [embeddings]), f"{embeddings}/sooner/shape"
    on_the_way = {node.output[0] for node in graph.upstream([first], [embeddings])} & embedded
    nodes = []
    for node in graph.nodes:
        if node.output[0] in on_the_way and operator(node) in ("Add", "Mul"):
            for name in graph.variable.intersection(node.input) - embedded:
                whole = node.output[0] + WHOLE
                nodes.append(helper.make_node("Expand", [name, shape], [whole]))
                node, sizes[whole] = renamed(node, {name: whole}), sizes[node.output[0]]
        nodes.append(node)
        if node.output[0] == embeddings:
            nodes.append(helper.make_node("Shape", [embeddings], [shape]))
    return graph.rebuilt(nodes)
