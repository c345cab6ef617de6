"""A transformer's start: the lookup of its tokens, and the tensor from which all shapes can be read.

Exporters ask for the shape of whatever tensor is at hand. Each such read would cut a region in two, though all of them
say the same: the number of sequences, the number of tokens, and constants.
"""

import math
from collections.abc import Collection, Sequence

import numpy as np
from onnx import NodeProto, TensorProto, helper

from sooner.convert.probing.trace import Sizes, Trace
from sooner.convert.reading.graph import RESHAPES, SHAPE_READERS, Graph, NodeWriter, attributes, operator, renamed

WHOLE = "/sooner/whole"  # ends the name of an operand that has been given the embeddings' shape


def with_constant_reshapes(graph: Graph, trace: Trace) -> Graph:
    """`x.view(x.size(0), -1)` and its like, without the nodes that compute the shape."""

    def rewrite(write: NodeWriter, node: NodeProto) -> None:
        computed = operator(node) in RESHAPES and len(node.input) > 1 and node.input[1] in graph.variable
        target = trace.reshape_target(node.output[0]) if computed and node.output[0] in graph.value_dependent else None
        if target is not None:
            write.add("Reshape", node.input[0], np.array(target, np.int64), output=node.output[0])

    return graph.rewritten(rewrite).pruned()


def first_tokens(graph: Graph, sizes: Sizes, firsts: Sequence[str], *, several: bool) -> str | None:
    """The (sequences, tokens, width) tensor that all products descend from, of the `firsts` that products read.

    There may be `several`, such as an encoder's and a decoder's embeddings, if they are made from the same inputs.
    """
    firsts = list(dict.fromkeys(firsts))
    if not firsts or len(sizes[firsts[0]][0]) != 3:
        return None

    def origin(name: str) -> tuple[object, ...]:
        read = {each for node in graph.upstream([name]) for each in node.input}
        return sizes[name], (read | {name}) & graph.inputs.keys()

    is_only = len(firsts) == 1 or (several and all(origin(name) == origin(firsts[0]) for name in firsts))
    return firsts[0] if is_only else None


def with_early_shapes(graph: Graph, sizes: Sizes, first: str, after_products: Collection[str]) -> Graph:
    """The shapes of tensors after products are read from `first`, where the runs show that they follow from it."""
    known = list(zip(*sizes[first], strict=True))

    def rewrite(write: NodeWriter, node: NodeProto) -> None:
        if operator(node) != "Shape" or node.input[0] not in after_products or node.input[0] not in sizes:
            return
        settings = attributes(node)
        axes = list(zip(*sizes[node.input[0]], strict=True))[settings.get("start") : settings.get("end")]
        if all(one == other or (one, other) in known for one, other in axes):
            table = write.add("Concat", write.add("Shape", first), np.array([one for one, _ in axes], np.int64), axis=0)
            places = [3 + axis if size[0] == size[1] else known.index(size) for axis, size in enumerate(axes)]
            write.add("Gather", table, np.array(places, np.int64), output=node.output[0])

    return graph.rewritten(rewrite)


def values_after(graph: Graph, names: Collection[str]) -> set[str]:
    """The tensors whose values, and not only their shapes, depend on these."""
    return graph.downstream(names, stop_at=SHAPE_READERS)


def find_lookup(graph: Graph, sizes: Sizes, first: str) -> NodeProto | None:
    """The Gather of an input's rows from the largest table that leads to `first`, the first product's input.

    What else the embeddings take, such as positions, seldom depends on the tokens. Nor does the mask. So a short text
    need not call onnxruntime at all, once one of its length has.
    """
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
