"""A decoder as a region wants it: with RMSNorm as one node, and without copies, each a pass over its tokens."""

from collections.abc import Collection

import numpy as np
from onnx import NodeProto, helper

from sooner.convert.probing.trace import Sizes, Trace, type_of
from sooner.convert.reading.graph import SHAPE_READERS, Evaluator, Graph, attributes, operator, renamed
from sooner.kernels.region import LayerNorm
from sooner.runtime.signature import Tensors

# onnxruntime has the first in every opset.
RMS_NORMS = ("SimplifiedLayerNormalization", "RMSNormalization")
_ARITHMETIC = {"Pow", "Mul", "Div", "Add", "Sqrt", "Reciprocal", "ReduceMean", "ReduceSum"}
_MAX_NODES = 8
_TINY = 1e-12  # beside its square, any epsilon is all that counts


def empty_caches(graph: Graph, trace: Trace) -> list[str]:
    """The inputs that hold keys or values by head, and that hold none in the probes."""
    return [name for name in graph.inputs if len(shape := trace.sizes[name][0]) == 4 and shape[2] == 0]


def cache_outputs(graph: Graph, caches: Collection[str]) -> list[str]:
    """Those that hand the cache on."""
    copied = graph.downstream(caches, stop_at={*SHAPE_READERS, "MatMul", "Einsum", "Attention"})
    return [name for name in graph.outputs if name in copied]


def without_copies(graph: Graph, trace: Trace, kept: Collection[str]) -> tuple[Graph, dict[str, str]]:
    """The graph, and the original of each copy that is gone. The tensors in `kept` stay.

    A decoder's cache of earlier tokens is empty for a whole text. To join new keys to it is then a copy too.
    """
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


def rms_norm_of(graph: Graph, node: NodeProto, sizes: Sizes) -> LayerNorm | None:
    """The layer for one of the `RMS_NORMS`, if it runs along the last axis with a constant gain."""
    settings, shape = attributes(node), sizes[node.output[0]][0]
    if node.input[1] in graph.variable or settings.get("axis", -1) not in (-1, len(shape) - 1):
        return None
    gain = graph.constant(node.input[1])
    is_plain = gain.shape == shape[-1:] and gain.dtype == np.float32
    return LayerNorm(gain, np.zeros_like(gain), settings.get("epsilon", 1e-5), centred=False) if is_plain else None


def with_rms_norms(graph: Graph, trace: Trace) -> Graph:
    """With each RMSNorm as one node. Exporters spell it in many ways, so it is recognised by evaluating it."""
    replaced, constants = dict[str, NodeProto](), Tensors()
    for square in graph.nodes:
        start = square.input[0] if operator(square) in ("Pow", "Mul") else ""
        # Layer normalisation ends in the same way, once it has subtracted the mean.
        if trace.dtypes.get(start) != np.float32 or operator(graph.producers.get(start)) == "Sub":
            continue
        if not (end := _end_of_norm(graph, square)) or (epsilon := _epsilon(graph, trace, start, end)) is None:
            continue
        gain, ones = f"{end}/sooner/gain", np.ones(trace.sizes[start][0][-1], np.float32)
        constants[gain] = ones
        if (scaling := graph.only_user(end)) and operator(scaling) == "Mul":
            factors = [graph.constant(name) for name in scaling.input if name not in graph.variable]
            if [each.shape for each in factors] == [ones.shape]:
                constants[gain], end = factors[0], scaling.output[0]
        replaced[end] = helper.make_node(RMS_NORMS[0], [start, gain], [end], axis=-1, epsilon=epsilon)
    return graph.rebuilt([replaced.get(node.output[0], node) for node in graph.nodes], constants).pruned()


def _end_of_norm(graph: Graph, square: NodeProto) -> str | None:
    """Where arithmetic on nothing but the square meets the tensor that was squared."""
    start, node = square.input[0], square
    if graph.variable.intersection(square.input) != {start}:
        return None
    for _ in range(_MAX_NODES):
        before = node.output[0]
        if not (user := graph.only_user(before)) or operator(node := user) not in _ARITHMETIC:
            return None
        if others := graph.variable.intersection(node.input) - {before}:
            return str(node.output[0]) if others == {start} else None
    return None


def _epsilon(graph: Graph, trace: Trace, start: str, end: str) -> float | None:
    """None unless `end` is the RMSNorm of `start`, at every scale."""
    if start not in trace.sizes or trace.sizes[start] != trace.sizes.get(end) or len(trace.sizes[start][0]) < 2:
        return None
    *leading, width = trace.sizes[start][0]
    if trace.shapes[start][-1] is None:
        return None
    scales = np.array([_TINY, 1e-4, 1e-3, 1e-2, 1, 1e4], np.float32)
    x = np.random.default_rng(0).uniform(0.5, 1, (len(scales), *[2] * (len(leading) - 1), width)).astype(np.float32)
    x *= scales.reshape(-1, *[1] * len(leading))
    try:
        seen = Evaluator(graph, [end], {start: type_of(start, x)}).run({start: x})[end]
    except Exception:  # it has constants for other shapes
        return None
    with np.errstate(all="ignore"):
        epsilon = float(np.square(np.float64(x.flat[0]) / seen.flat[0]))
        expected = x / np.sqrt(np.square(x).mean(axis=-1, keepdims=True) + epsilon)
    return epsilon if seen.shape == x.shape and np.allclose(seen[1:], expected[1:], rtol=1e-5, atol=0) else None
