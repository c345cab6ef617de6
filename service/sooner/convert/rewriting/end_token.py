"""BART's head, which reads the state of each row's last end token.

It is exported as `states[ids == end].reshape(rows, -1, width)[:, -1]`. That fails without an end token, and mixes up
rows that have different numbers of them, such as a text and a pair.
"""

import numpy as np
from onnx import NodeProto, TensorProto, helper

from sooner.convert.reading.graph import Graph, attributes, operator
from sooner.runtime.signature import Tensors

_SPELLING = ("Gather", "Reshape", "GatherND", "Transpose", "NonZero")
_BEYOND_ANY_ROW = 1 << 30
_FIRST_OPSET = 12  # for select_last_index and batch_dims


def with_each_rows_own_end(graph: Graph) -> Graph:
    """Every row then gets what it gets alone. One without an end token is still refused."""
    constants = Tensors()
    nodes = [each for node in graph.nodes for each in _rewritten(graph, node, constants)]
    return graph.rebuilt(nodes, constants)


def _rewritten(graph: Graph, last: NodeProto, constants: Tensors) -> list[NodeProto]:
    spelt = [last]
    for followed in (0, 0, 1, 0):
        inputs = spelt[-1].input[followed:]
        if not inputs or inputs[0] not in graph.producers:
            return [last]
        spelt.append(graph.producers[inputs[0]])
    if tuple(map(operator, spelt)) != _SPELLING or graph.opset < _FIRST_OPSET or last.input[1] in graph.variable:
        return [last]
    if attributes(last).get("axis") != 1 or graph.constant(last.input[1]).tolist() != -1:
        return [last]

    states, is_end = spelt[2].input[0], spelt[4].input[0]
    ends, place, found, far, index = (f"{last.output[0]}/sooner/{at}" for at in ("ends", "at", "found", "far", "index"))
    constants[far] = np.array(_BEYOND_ANY_ROW, np.int64)
    return [
        helper.make_node("Cast", [is_end], [ends], to=TensorProto.INT32),
        helper.make_node("ArgMax", [ends], [place], axis=1, select_last_index=1),
        helper.make_node("GatherElements", [is_end, place], [found], axis=1),
        helper.make_node("Where", [found, place, far], [index]),
        helper.make_node("GatherND", [states, index], last.output, batch_dims=1),
    ]
