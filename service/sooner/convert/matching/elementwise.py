"""Reading the nodes around a dense product as the kernel's elementwise layers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from onnx import NodeProto

from sooner.convert.probing.trace import Trace, type_of
from sooner.convert.reading.graph import LINKS, RESHAPES, Evaluator, Graph, attributes, operator
from sooner.kernels.layers import Elementwise, Floats, Function, Link

_PLAIN: dict[str, Function] = {"Relu": "relu", "Sigmoid": "sigmoid", "Tanh": "tanh"}
_SMOOTH = {"Add", "Sub", "Mul", "Div", "Pow", "Neg", "Exp", "Erf", "Tanh", "Sigmoid", "Reciprocal", "Identity", "Sum"}
_MAX_NODES_IN_A_FUNCTION = 12
_GRID = np.concatenate([np.linspace(-12, 12, 481), [-80, -30, 30, 80, 1e3, 1e6]])
_CURVES: dict[Function, Callable[[Any], Any]] = {
    "gelu": lambda x: x * (1 + np.vectorize(math.erf)(x / math.sqrt(2))) / 2,
    "gelu_tanh": lambda x: x * (1 + np.tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x**3))) / 2,
    "silu": lambda x: x / (1 + np.exp(-x)),
}


class _NotPerColumnError(Exception):
    """An operand is not one constant number per column."""


@dataclass(frozen=True)
class Segment:
    """Elementwise layers from one tensor to another. Nothing else reads the tensors in between."""

    start: str
    end: str
    layers: list[Elementwise]


def link_of(graph: Graph, node: NodeProto | None, shape: tuple[int | None, ...] | None) -> Link | None:
    """The link that a node applies along the last axis of a tensor of this shape."""
    link = LINKS.get(operator(node))
    if node is None or link is None or link == "sigmoid":
        return link
    if not shape:
        return None
    axis = attributes(node).get("axis", -1 if graph.opset >= 13 else 1) % len(shape)
    # Before opset 13 it spans all axes from `axis` on.
    last = axis == len(shape) - 1 or (graph.opset < 13 and set(shape[axis:-1]) == {1})
    return link if last else None


def segment_from(graph: Graph, trace: Trace, start: str, width: int) -> Segment | None:
    """The layers that follow `start`, seen as (rows, width), if nothing else reads it."""
    if start in graph.outputs:
        return None
    if len(graph.consumers[start]) == 1:
        return segment_through(graph, trace, graph.consumers[start][0], width)
    return _spelt_out_function(graph, trace, start)


def segment_through(graph: Graph, trace: Trace, node: NodeProto, width: int) -> Segment | None:
    variable = [name for name in node.input if name in graph.variable]
    end = node.output[0]
    if len(variable) != 1 or any(graph.consumers[name] or name in graph.outputs for name in node.output[1:]):
        return None
    start = variable[0]
    if start not in trace.shapes or end not in trace.shapes or trace.dtypes[start] != trace.dtypes[end]:
        return None
    if operator(node) in RESHAPES:
        return Segment(start, end, []) if trace.reshape_target(end) is not None else None
    if trace.shapes[start] != trace.shapes[end]:
        return None
    try:
        layers = _layers(graph, node, start, _ColumnReader(graph, trace.shapes[start], width))
    except _NotPerColumnError:
        return None
    if layers is None or not all(layer.operand is None or not np.isnan(layer.operand).any() for layer in layers):
        return None
    return Segment(start, end, layers)


@dataclass(frozen=True)
class _ColumnReader:
    graph: Graph
    shape: tuple[int | None, ...]
    width: int

    def spread(self, operand: ArrayLike) -> Floats:
        """The operand, broadcast as ONNX would, as one number for each column."""
        values = np.asarray(operand, np.float32)
        if values.size == 1:
            return np.full(self.width, values.item(), np.float32)
        for axis in range(len(self.shape)):
            tail = [size or 0 for size in self.shape[axis:]]
            if math.prod(tail) == self.width and math.prod(values.shape[: -len(tail)]) == 1:
                return np.broadcast_to(values.reshape(values.shape[-len(tail) :]), tail).flatten()
        raise _NotPerColumnError

    def single(self, name: str) -> float:
        if name in self.graph.variable or (value := self.graph.constant(name)).size != 1:
            raise _NotPerColumnError
        return float(value.item())


def _layers(graph: Graph, node: NodeProto, start: str, columns: _ColumnReader) -> list[Elementwise] | None:
    name, settings, first = operator(node), attributes(node), node.input[0] == start

    def scaled(function: Function, operand: ArrayLike) -> Elementwise:
        return Elementwise(function, columns.spread(operand))

    def tuned(function: Function, *numbers: float) -> Elementwise:
        with np.errstate(over="ignore"):
            return Elementwise(function, np.array(numbers, np.float32))

    if name in ("Add", "Sub", "Mul", "Div"):
        operand = graph.constant(node.input[1 if first else 0])
        if name == "Sub":
            return [scaled("add", -operand)] if first else [scaled("multiply", -1), scaled("add", operand)]
        if name == "Div":
            return [scaled("divide", operand)] if first else None
        return [scaled("add" if name == "Add" else "multiply", operand)]
    if not first:
        return None
    match name:
        case "Identity" | "Cast":
            return []
        case "Dropout":
            return None if node.input[2:] and node.input[2] and columns.single(node.input[2]) else []
        case "Relu" | "Sigmoid" | "Tanh":
            return [Elementwise(_PLAIN[name])]
        case "Neg":
            return [scaled("multiply", -1)]
        case "LeakyRelu":
            return [tuned("leaky_relu", settings.get("alpha", 0.01))]
        case "PRelu":
            return [tuned("leaky_relu", columns.single(node.input[1]))]
        case "Elu":
            return [tuned("elu", settings.get("alpha", 1))]
        case "Selu":
            return [tuned("elu", settings.get("alpha", 1.6732632)), scaled("multiply", settings.get("gamma", 1.050701))]
        case "Gelu":
            return [Elementwise("gelu_tanh" if settings.get("approximate") == b"tanh" else "gelu")]
        case "Swish" if settings.get("alpha", 1) == 1:
            return [Elementwise("silu")]
        case "HardSigmoid":
            slope, offset = settings.get("alpha", 0.2), settings.get("beta", 0.5)
            return [scaled("multiply", slope), scaled("add", offset), tuned("clip", 0, 1)]
        case "Clip":
            settings |= {key: columns.single(at) for key, at in zip(("min", "max"), node.input[1:], strict=False) if at}
            return [tuned("clip", settings.get("min", -math.inf), settings.get("max", math.inf))]
        case "Scaler" if len(columns.shape) <= 2:
            return [scaled("add", np.negative(settings.get("offset", 0))), scaled("multiply", settings.get("scale", 1))]
        case "BatchNormalization" if not settings.get("training_mode") and not any(node.output[1:]):
            channels = (-1, *[1] * (len(columns.shape) - 2))
            scale, bias, mean, variance = (graph.constant(at).astype(float).reshape(channels) for at in node.input[1:])
            with np.errstate(all="ignore"):
                factor = scale / np.sqrt(variance + settings.get("epsilon", 1e-5))
                return [scaled("multiply", factor), scaled("add", bias - mean * factor)]
    return None


def _spelt_out_function(graph: Graph, trace: Trace, start: str) -> Segment | None:
    """GELU or SiLU written as arithmetic. Exporters differ, so it is recognised by evaluating it on a grid."""
    inside, waiting = {start}, {start: list(graph.consumers[start])}
    for _ in range(_MAX_NODES_IN_A_FUNCTION):
        ready = (node for nodes in waiting.values() for node in nodes if inside >= graph.variable & set(node.input))
        node = next(ready, None)
        if node is None or operator(node) not in _SMOOTH or trace.shapes.get(node.output[0]) != trace.shapes.get(start):
            return None
        if any(graph.constant(name).size != 1 for name in node.input if name not in inside):
            return None
        end = node.output[0]
        inside.add(end)
        waiting = {name: rest for name, nodes in waiting.items() if (rest := [at for at in nodes if at is not node])}
        if not waiting and (function := _curve(graph, trace, start, end)):
            return Segment(start, end, [Elementwise(function)])
        if end in graph.outputs:
            return None
        waiting[end] = list(graph.consumers[end])
    return None


def _curve(graph: Graph, trace: Trace, start: str, end: str) -> Function | None:
    grid = _GRID[np.abs(_GRID) < 40] if trace.dtypes[start] == np.float16 else _GRID
    x = grid.astype(trace.dtypes[start])
    seen = Evaluator(graph, [end], {start: type_of(start, x)}).run({start: x})[end].ravel()
    tolerance = max(2e-6, 2 * float(np.finfo(x.dtype).eps))
    matches = (name for name, curve in _CURVES.items() if np.allclose(seen, curve(grid), tolerance, tolerance))
    return next(matches, None)
