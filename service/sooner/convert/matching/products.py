"""Finding the dense products with constant weights, in all the ways that they are written."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from onnx import NodeProto

from sooner.convert.probing.trace import Trace
from sooner.convert.reading.graph import Graph, attributes, operator
from sooner.convert.reading.model_file import subgraphs
from sooner.kernels.layers import Floats

_PRODUCTS = {"Gemm", "MatMul", "Einsum"}
_QUANTIZED = {"DequantizeLinear", "MatMulInteger", "QLinearMatMul", "QGemm", "MatMulNBits", "DynamicQuantizeMatMul"}
_HOLD_PRODUCTS = ("MatMul", "Gemm", "Attention", "LSTM", "GRU", "RNN")
_ALREADY_QUANTIZED = "its weights are already quantized"
_FEW_OUTPUTS = 16


class _NotLayeredError(Exception):
    pass


@dataclass(frozen=True)
class Product:
    """output = alpha · input @ weights + bias, once the axes have been swapped as the flags say."""

    input: str
    output: str
    weights: str
    shape: tuple[int, int]  # (inputs, outputs)
    transposed: bool  # the graph holds the weights as (outputs, inputs)
    alpha: float
    bias: Floats  # (outputs,)
    swap_input: bool
    swap_output: bool
    drops_axis: bool  # the weights are a vector
    layered: bool = True
    columns: NDArray[np.int64] | None = None  # the outputs of `weights` that it has, if it is part of a larger product

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def matrix(self, graph: Graph) -> Floats:
        inputs = self.shape[0]
        weights = graph.constant(self.weights).reshape((-1, inputs) if self.transposed else (inputs, -1))
        if self.columns is not None:
            weights = weights.take(self.columns, axis=0 if self.transposed else 1)
        if not self.transposed:
            return np.ascontiguousarray(weights, np.float32)
        matrix = np.empty(self.shape, np.float32)
        for start in range(0, len(weights), 64):  # in strips, which stay in the CPU's cache
            matrix[:, start : start + 64] = weights[start : start + 64].T
        return matrix


def find_products(graph: Graph, trace: Trace) -> tuple[dict[str, Product], list[str]]:
    """The products by their output, and notes on those that cannot be layered."""
    products, reasons = {}, Counter[tuple[str, str]]()
    for node in graph.nodes:
        try:
            if node.output[0] in graph.variable and (product := _product(graph, trace, node)):
                products[product.output] = product
        except _NotLayeredError as reason:
            reasons[node.op_type, str(reason)] += 1
    notes = [f"{name}{f' ×{n}' * (n > 1)} is not layered: {reason}" for (name, reason), n in reasons.items()]

    largest = max((product.size for product in products.values()), default=0)
    for name, product in products.items():
        if product.shape[1] <= _FEW_OUTPUTS and 4 * product.size < largest:
            products[name] = replace(product, layered=False)
    if floats := sum(not product.layered for product in products.values()):
        notes.append(f"{floats} small dense layer{'s stay' if floats > 1 else ' stays'} in float: planes would not pay")
    if not products:
        operators = ", ".join(list(dict.fromkeys(node.op_type for node in graph.nodes))[:8])
        cause = "" if reasons else f": none of its operators ({operators}) is a dense product with constant weights"
        notes.insert(0, f"there is nothing to layer, so the model has one exact resolution{cause}")
    return products, notes


def _product(graph: Graph, trace: Trace, node: NodeProto) -> Product | None:
    name = operator(node)
    if name not in _PRODUCTS:
        if node.op_type in _QUANTIZED - {"DequantizeLinear"}:
            raise _NotLayeredError(_ALREADY_QUANTIZED)
        if _has_product_in_a_body(node):
            raise _NotLayeredError("onnxruntime decides when the products in its body run")
        has_weights = any(name and name not in graph.variable for name in node.input[:3])
        if node.op_type.startswith("Linear") or (has_weights and any(word in node.op_type for word in _HOLD_PRODUCTS)):
            raise _NotLayeredError("its product cannot be taken out of the operator")
        return None
    if len(node.input) < 2 or (node.input[0] in graph.variable) == (node.input[1] in graph.variable):
        return None
    left = node.input[1] in graph.variable
    x, weights = node.input[1::-1] if left else node.input[:2]
    if any(source.op_type in _QUANTIZED for source in graph.upstream([weights])):
        raise _NotLayeredError(_ALREADY_QUANTIZED)
    values, rank, settings = graph.constant(weights), len(trace.shapes.get(x, ())), attributes(node)
    if values.dtype.kind != "f":
        raise _NotLayeredError(f"its weights are {values.dtype}")
    if not values.size or not max(abs(float(values.min())), abs(float(values.max()))) <= np.finfo(np.float32).max:
        raise _NotLayeredError("its weights are not all finite in float32")
    if not rank or values.size != np.prod(values.shape[-2:]) or values.ndim > max(rank, 2):
        raise _NotLayeredError("it is not a product with one matrix")

    if name == "Gemm":
        a, b = bool(settings.get("transA")), bool(settings.get("transB"))
        transposed, swap_input, swap_output = (not a, not b, True) if left else (b, a, False)
    elif name == "MatMul":
        transposed, swap_input, swap_output = left, left and rank > 1, left and rank > 1 and values.ndim > 1
    else:
        transposed, swap_input, swap_output = _einsum_is_transposed(settings["equation"].decode(), left), False, False
    rows, columns = (*values.shape, 1) if values.ndim == 1 else values.shape[-2:]
    transposed = transposed and values.ndim > 1
    shape = (columns, rows) if transposed else (rows, columns)
    bias = np.zeros(shape[1], np.float32)
    if name == "Gemm" and node.input[2:] and node.input[2]:
        bias += settings.get("beta", 1) * graph.constant(node.input[2]).ravel()
    return Product(
        input=x,
        output=node.output[0],
        weights=weights,
        shape=shape,
        transposed=transposed,
        alpha=settings.get("alpha", 1.0),
        bias=bias,
        swap_input=swap_input,
        swap_output=swap_output,
        drops_axis=values.ndim == 1,
    )


def _has_product_in_a_body(node: NodeProto) -> bool:
    inner = [each for body in subgraphs(node) for each in body.node]
    return any(each.op_type.removeprefix("Fused") in _PRODUCTS or _has_product_in_a_body(each) for each in inner)


def _einsum_is_transposed(equation: str, left: bool) -> bool:
    """Only for equations that say `x @ weights` or `x @ weights.T`."""
    operands, _, result = equation.replace(" ", "").partition("->")
    x, weights, *more = operands.split(",")[:: -1 if left else 1]
    letters = x.replace("...", "") + result[-1:]
    if not more and result and result[:-1] == x[:-1] and len(set(letters)) == len(letters) and letters.isalpha():
        for transposed, form in enumerate((x[-1] + result[-1], result[-1] + x[-1])):
            if weights == form:
                return bool(transposed)
    raise _NotLayeredError("it is not a product with one matrix")
