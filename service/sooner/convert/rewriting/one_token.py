"""Heads that read one token of each row: the first, an end token, or one that the request decides."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto, helper

from sooner.convert.probing.trace import Sizes
from sooner.convert.reading.graph import (
    RESHAPES,
    SHAPE_READERS,
    Graph,
    NodeWriter,
    attributes,
    operator,
    reads,
    renamed,
)
from sooner.kernels.region import Attention
from sooner.runtime.plan import RegionPlan

_FIRST = "sooner/first_token"
_END_TOKEN_SPELLING = ("Gather", "Reshape", "GatherND", "Transpose", "NonZero")
_BEYOND_ANY_ROW = 1 << 30
_FIRST_OPSET = 12  # for select_last_index and batch_dims
_BY_TOKEN = {"MatMul", "Add", "Sub", "Mul", "Div", "Cast", "Identity"}  # with a constant, these mix no tokens
_PICKS = {"Gather", "GatherElements", "GatherND", "Slice"}


def with_first_token_early(graph: Graph, regions: Sequence[RegionPlan[Any]], results: Collection[str]) -> Graph:
    """A classifier reads one token of its last layer. After the last attention, its exact graph drops the others."""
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


def with_each_rows_own_end(graph: Graph) -> Graph:
    """BART's head reads each row's last end token as `states[ids == end].reshape(rows, -1, width)[:, -1]`.

    That mixes up rows that have different numbers of them, such as a text and a pair. Here every row gets what it gets
    alone. One without an end token is still refused.
    """
    return graph.rewritten(_read_own_end)


def _read_own_end(write: NodeWriter, last: NodeProto) -> None:
    graph, spelt = write.graph, [last]
    for followed in (0, 0, 1, 0):
        inputs = spelt[-1].input[followed:]
        if not inputs or inputs[0] not in graph.producers:
            return
        spelt.append(graph.producers[inputs[0]])
    if tuple(map(operator, spelt)) != _END_TOKEN_SPELLING or graph.opset < _FIRST_OPSET:
        return
    is_constant = last.input[1] not in graph.variable
    if not is_constant or attributes(last).get("axis") != 1 or graph.constant(last.input[1]).tolist() != -1:
        return

    states, is_end = spelt[2].input[0], spelt[4].input[0]
    place = write.add("ArgMax", write.add("Cast", is_end, to=TensorProto.INT32), axis=1, select_last_index=1)
    index = write.add("Where", write.add("GatherElements", is_end, place, axis=1), place, _BEYOND_ANY_ROW)
    write.add("GatherND", states, index, output=last.output[0], batch_dims=1)


def with_read_tokens(
    graph: Graph, sizes: Sizes, states: str, first: str, after_products: Collection[str]
) -> tuple[Graph, str] | None:
    """The graph with a tensor of the places that are read of `states`, and its name. `first` has as many tokens.

    The way in which a head finds them is not read. A copy of it is run on the tokens' places instead of their states,
    and before the region. Each request then shows whether the region's last layer is needed for one token alone.
    """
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

    write = NodeWriter(graph)
    shape = write.add("Shape", first)
    places = write.add("Reshape", write.add("Range", 0, write.add("Gather", shape, 1), 1), [-1, 1])
    copies = {node.output[0]: f"{node.output[0]}/sooner/read" for node in picking}
    like_states = write.add("Concat", write.add("Gather", shape, [0, 1]), [width], axis=0)
    copies[start] = write.add("Expand", places, like_states)
    nodes = [*graph.nodes, *write.nodes, *(renamed(node, copies) for node in picking)]
    return graph.rebuilt(nodes, write.constants), copies[picked]
