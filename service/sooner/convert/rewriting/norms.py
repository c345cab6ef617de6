"""RMSNorm as one node. Exporters spell it in many ways, so it is recognised by evaluating it."""

import numpy as np
from onnx import NodeProto, helper

from sooner.convert.probing.trace import Sizes, Trace, type_of
from sooner.convert.reading.graph import Evaluator, Graph, attributes, operator
from sooner.kernels.region import LayerNorm
from sooner.runtime.signature import Tensors

# onnxruntime has the first in every opset.
RMS_NORMS = ("SimplifiedLayerNormalization", "RMSNormalization")
_ARITHMETIC = {"Pow", "Mul", "Div", "Add", "Sqrt", "Reciprocal", "ReduceMean", "ReduceSum"}
_MAX_NODES = 8
_TINY = 1e-12  # beside its square, any epsilon is all that counts


def rms_norm_of(graph: Graph, node: NodeProto, sizes: Sizes) -> LayerNorm | None:
    """The layer for one of the `RMS_NORMS`, if it runs along the last axis with a constant gain."""
    settings, shape = attributes(node), sizes[node.output[0]][0]
    if node.input[1] in graph.variable or settings.get("axis", -1) not in (-1, len(shape) - 1):
        return None
    gain = graph.constant(node.input[1])
    is_plain = gain.shape == shape[-1:] and gain.dtype == np.float32
    return LayerNorm(gain, np.zeros_like(gain), settings.get("epsilon", 1e-5), centred=False) if is_plain else None


def with_rms_norms(graph: Graph, trace: Trace) -> Graph:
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
