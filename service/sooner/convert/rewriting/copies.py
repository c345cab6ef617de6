"""The graph without the nodes that only copy, which a region would spend a pass over its tokens on.

A decoder's cache of earlier tokens is empty for a whole text. To join new keys to it is then a copy too.
"""

from collections.abc import Collection

from onnx import NodeProto, helper

from sooner.convert.probing.trace import Trace
from sooner.convert.reading.graph import SHAPE_READERS, Graph, operator, renamed


def empty_caches(graph: Graph, trace: Trace) -> list[str]:
    """The inputs that hold keys or values by head, and that hold none in the probes."""
    return [name for name in graph.inputs if len(shape := trace.sizes[name][0]) == 4 and shape[2] == 0]


def cache_outputs(graph: Graph, caches: Collection[str]) -> list[str]:
    """Those that hand the cache on."""
    copied = graph.downstream(caches, stop_at={*SHAPE_READERS, "MatMul", "Einsum", "Attention"})
    return [name for name in graph.outputs if name in copied]


def without_copies(graph: Graph, trace: Trace, kept: Collection[str]) -> tuple[Graph, dict[str, str]]:
    """The graph, and the original of each copy that is gone. The tensors in `kept` stay."""
    nodes, originals, caches = [], dict[str, str](), empty_caches(graph, trace)
    for node in graph.nodes:
        node, copy = renamed(node, originals), node.output[0]
        if original := _original(node, trace, caches):
            # The body of an If or a Loop would go on reading the old name.
            if copy not in kept and all(copy in user.input for user in graph.consumers[copy]):
                originals[copy] = original
                continue
            node = helper.make_node("Identity", [original], [copy])
        nodes.append(node)
    return graph.rebuilt(nodes), originals


def _original(node: NodeProto, trace: Trace, caches: Collection[str]) -> str | None:
    inputs = [name for name in node.input if name not in caches]
    if operator(node) not in ("Identity", "Cast", "Concat") or len(inputs) != 1 or inputs[0] not in trace.dtypes:
        return None
    return str(inputs[0]) if trace.dtypes[inputs[0]] == trace.dtypes[node.output[0]] else None
