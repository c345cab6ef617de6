"""Reading shapes from constants, or from the start of a transformer rather than from inside it.

Exporters ask for the shape of whatever tensor is at hand. Each such read would cut a region in two, though all of them
say the same: the number of sequences, the number of tokens, and constants.
"""

from collections.abc import Collection, Sequence

import numpy as np
from onnx import NodeProto, helper

from sooner.convert.probing.trace import Sizes, Trace
from sooner.convert.reading.graph import RESHAPES, SHAPE_READERS, Graph, attributes, operator
from sooner.convert.reading.normalising import reshaped
from sooner.runtime.signature import Tensors


def with_constant_reshapes(graph: Graph, trace: Trace) -> Graph:
    """`x.view(x.size(0), -1)` and its like, without the nodes that compute the shape."""
    nodes, constants = [], Tensors()
    for node in graph.nodes:
        computed = operator(node) in RESHAPES and len(node.input) > 1 and node.input[1] in graph.variable
        target = trace.reshape_target(node.output[0]) if computed and node.output[0] in graph.value_dependent else None
        nodes.append(node if target is None else reshaped(node, target, constants))
    return graph.rebuilt(nodes, constants).pruned()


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
    nodes, constants = list[NodeProto](), Tensors()
    for node in graph.nodes:
        if operator(node) != "Shape" or node.input[0] not in after_products or node.input[0] not in sizes:
            nodes.append(node)
            continue
        settings = attributes(node)
        axes = list(zip(*sizes[node.input[0]], strict=True))[settings.get("start") : settings.get("end")]
        if not all(one == other or (one, other) in known for one, other in axes):
            nodes.append(node)
            continue
        shape, fixed, table, places = (f"{node.output[0]}/sooner/{part}" for part in ("first", "fixed", "table", "at"))
        constants[fixed] = np.array([one for one, _ in axes], np.int64)
        constants[places] = np.array(
            [3 + axis if size[0] == size[1] else known.index(size) for axis, size in enumerate(axes)], np.int64
        )
        nodes += [
            helper.make_node("Shape", [first], [shape]),
            helper.make_node("Concat", [shape, fixed], [table], axis=0),
            helper.make_node("Gather", [table, places], node.output),
        ]
    return graph.rebuilt(nodes, constants)


def values_after(graph: Graph, names: Collection[str]) -> set[str]:
    """The tensors whose values, and not only their shapes, depend on these."""
    return graph.downstream(names, stop_at=SHAPE_READERS)
