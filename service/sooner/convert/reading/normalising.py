"""Rewrites that normalise a graph. The final check against onnxruntime covers each of them.

The names of the products that they write may never change: calibrations and fitted planes hold them.
"""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import onnx
from onnx import ModelProto, NodeProto, inliner, version_converter

from sooner.convert.reading.graph import Graph, NodeWriter, attributes, operator

_SAFE_IR_VERSION = 10
_UPGRADED_OPSET = 13
_FIRST_SUPPORTED_OPSET = 7
_FUSED = {"com.microsoft.FusedGemm", "com.microsoft.FusedMatMul"}


def upgraded(model: ModelProto) -> ModelProto:
    """For a file whose versions onnxruntime does not take: an opset below 7, or a newer file format."""
    copy = deepcopy(model)
    copy.ir_version = min(max(model.ir_version, 4), _SAFE_IR_VERSION)
    if not copy.opset_import:
        copy.opset_import.add(domain="", version=1)
    if any(entry.domain in ("", "ai.onnx") and entry.version < _FIRST_SUPPORTED_OPSET for entry in copy.opset_import):
        return version_converter.convert_version(copy, _UPGRADED_OPSET)
    return copy


def inlined(model: ModelProto) -> ModelProto:
    try:
        return inliner.inline_local_functions(model) if model.functions else model
    except (RuntimeError, onnx.checker.ValidationError):
        return model


def tidied(graph: Graph) -> Graph:
    """Without ZipMap and unused nodes, and with each Gemm's C apart unless it is a plain bias."""

    def rewrite(write: NodeWriter, node: NodeProto) -> None:
        if operator(node) == "ZipMap":
            write.add("Identity", *node.input, output=node.output[0])
        elif operator(node) == "Gemm" and _has_odd_bias(graph, node):
            (a, b, c), name, settings = node.input, node.output[0], attributes(node)
            dtype = graph.constant(a if b in graph.variable else b).dtype
            beta = np.asarray(settings.pop("beta", 1), dtype)
            product = write.add("Gemm", a, b, np.zeros((), dtype), output=f"{name}/sooner/product", **settings)
            write.add("Add", product, write.add("Mul", c, beta), output=name)

    return graph.pruned().rewritten(rewrite)


def unfused(graph: Graph) -> Graph:
    """With the products taken out of onnxruntime's fused operators. If there are none, the very same graph."""
    plain = graph.rewritten(_unfuse)
    return graph if list(map(id, plain.nodes)) == list(map(id, graph.nodes)) else plain


def with_free_rows(graph: Graph, fixed: int) -> Graph:
    """A guess at the graph for any number of rows, to be tried against the original."""

    def rewrite(write: NodeWriter, node: NodeProto) -> None:
        reshapes = operator(node) == "Reshape" and node.input[0] in graph.variable and len(node.input) > 1
        flattens = operator(node) == "Flatten" and node.input[0] in graph.value_dependent
        if reshapes and node.input[1] not in graph.variable:
            target = graph.constant(node.input[1]).tolist()
            if target and target[0] > 0 and target[0] % fixed == 0 and (-1 not in target or target[0] == fixed):
                write.add("Reshape", node.input[0], [0 if -1 in target else -1, *target[1:]], output=node.output[0])
        elif flattens and fixed == 1 and attributes(node).get("axis") == 0:
            write.add("Flatten", *node.input, output=node.output[0])

    inputs = deepcopy(graph.inputs)
    for name, value in inputs.items():
        value.type.tensor_type.shape.dim[0].dim_param = f"sooner_rows_{name}"  # the inputs may differ in it
    return replace(graph.rewritten(rewrite), inputs=inputs)


def _unfuse(write: NodeWriter, node: NodeProto) -> None:
    """Plain operators for a FusedGemm or FusedMatMul with constant weights."""
    weights = [name for name in node.input[:2] if name not in write.graph.variable]
    if operator(node) not in _FUSED or len(weights) != 1:
        return
    settings, output = attributes(node), node.output[0]
    product = f"{output}/sooner/unfused"
    if node.op_type == "FusedGemm":
        activation = settings.pop("activation", b"Identity").decode()
        own = {key.removeprefix("activation_"): settings.pop(key) for key in list(settings) if "activation_" in key}
        write.add(activation, write.add("Gemm", *node.input, output=product, **settings), output=output, **own)
        return

    values, operands = write.graph.constant(weights[0]), list(node.input)
    if values.ndim != 2 or settings.get("transBatchA") or settings.get("transBatchB"):
        return
    for at, flag in enumerate(("transA", "transB")):
        if settings.get(flag) and operands[at] in weights:
            operands[at] = write.add("Transpose", operands[at])
        elif settings.get(flag):  # its rank is not known yet
            operands[at] = write.add("Einsum", operands[at], equation="...ij->...ji")
    if settings.get("alpha", 1) == 1:
        write.add("MatMul", *operands, output=output)
    else:
        alpha = np.asarray(settings["alpha"], values.dtype)
        write.add("Mul", write.add("MatMul", *operands, output=product), alpha, output=output)


def _has_odd_bias(graph: Graph, gemm: NodeProto) -> bool:
    a, b, c = [*gemm.input, ""][:3]
    if not c or (a in graph.variable) == (b in graph.variable):
        return False
    return c in graph.variable or b in graph.variable or graph.constant(c).shape[:-1] not in ((), (1,))
