"""Which tokens a head reads of a region's output, such as a decoder's last one that is not padding.

The way in which it finds them is not read. A copy of it is run on the tokens' places in the place of their states, and
before the region. Each request then shows whether the region's last layer is needed for one token alone.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
from onnx import NodeProto, helper

from sooner.convert.probing.trace import Sizes
from sooner.convert.reading.graph import RESHAPES, SHAPE_READERS, Graph, operator, reads, renamed

_BY_TOKEN = {"MatMul", "Add", "Sub", "Mul", "Div", "Cast", "Identity"}  # with a constant, these mix no tokens
_PICKS = {"Gather", "GatherElements", "GatherND", "Slice"}


def with_read_tokens(
    graph: Graph, sizes: Sizes, states: str, first: str, after_products: Collection[str]
) -> tuple[Graph, str] | None:
    """The graph with a tensor of the places that are read of `states`, and its name. `first` has as many tokens."""
    start, picking, leading = states, list[NodeProto](), [shape[:2] for shape in sizes[first]]
    if [shape[:-1] for shape in sizes[states]] != leading:
        return None
    while not picking or operator(picking[-1]) not in _PICKS:
        name = picking[-1].output[0] if picking else start
        node = graph.only_user(name, ignored=SHAPE_READERS)
        if not node or node.output[0] not in sizes:
            return None
        is_by_token = operator(node) in _BY_TOKEN and graph.variable.intersection(node.input) == {name}
        is_by_token &= operator(node) != "MatMul" or node.input[0] == name
        if is_by_token and not picking and [at[:-1] for at in sizes[node.output[0]]] == leading:
            start = node.output[0]
        elif operator(node) in RESHAPES | _PICKS and node.input[0] == name:
            picking.append(node)
        else:
            return None

    others = [name for node in picking for name in node.input[1:]]
    needed = {*others, *(name for node in graph.upstream(others) for name in reads(node))}
    width, picked = sizes[start][0][-1], picking[-1].output[0]
    one_for_each = all(np.prod(at) == rows * width for at, (rows, *_) in zip(sizes[picked], sizes[first], strict=True))
    if not one_for_each or not needed.isdisjoint(after_products):
        return None

    def name_of(part: str) -> str:
        return f"{states}/sooner/read/{part}"

    values = {"zero": 0, "one": 1, "column": [-1, 1], "leading": [0, 1], "width": [width]}
    steps: list[tuple[str, list[str], str, dict[str, Any]]] = [
        ("Shape", [first], "sizes", {}),
        ("Gather", [name_of("sizes"), name_of("one")], "count", {}),
        ("Range", [name_of("zero"), name_of("count"), name_of("one")], "range", {}),
        ("Reshape", [name_of("range"), name_of("column")], "places", {}),
        ("Gather", [name_of("sizes"), name_of("leading")], "tokens", {}),
        ("Concat", [name_of("tokens"), name_of("width")], "shape", {"axis": 0}),
        ("Expand", [name_of("places"), name_of("shape")], start, {}),
    ]
    constants = {name_of(part): np.array(value, np.int64) for part, value in values.items()}
    nodes = [helper.make_node(kind, inputs, [name_of(output)], **settings) for kind, inputs, output, settings in steps]
    copies = {name: name_of(name) for name in (start, *(node.output[0] for node in picking))}
    nodes += [renamed(node, copies) for node in picking]
    return graph.rebuilt([*graph.nodes, *nodes], constants), copies[picked]
