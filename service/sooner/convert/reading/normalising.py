"""Rewrites that normalise a graph. The final check against onnxruntime covers each of them."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import onnx
from onnx import ModelProto, NodeProto, ValueInfoProto, helper, inliner, version_converter

from sooner.convert.reading.graph import Graph, attributes, operator
from sooner.runtime.signature import Tensors

_SAFE_IR_VERSION = 10
_UPGRADED_OPSET = 13
_FIRST_SUPPORTED_OPSET = 7
_FUSED = {"com.microsoft.FusedGemm", "com.microsoft.FusedMatMul"}


def upgraded(model: ModelProto) -> ModelProto:
    """For a file whose versions onnxruntime does not take: an opset below 7, or a newer file format."""
    copy = ModelProto()
    copy.CopyFrom(model)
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
    nodes, constants = [], Tensors()
    for node in graph.upstream(graph.outputs):
        if operator(node) == "ZipMap":
            nodes.append(helper.make_node("Identity", node.input, node.output))
        elif operator(node) == "Gemm" and _has_odd_bias(graph, node):
            a, b, c = node.input
            name, settings = node.output[0], attributes(node)
            zero, beta, product, addend = (f"{name}/sooner/{part}" for part in ("zero", "beta", "product", "addend"))
            dtype = graph.constant(a if b in graph.variable else b).dtype
            constants |= {zero: np.zeros((), dtype), beta: np.asarray(settings.pop("beta", 1), dtype)}
            nodes += [
                helper.make_node("Gemm", [a, b, zero], [product], **settings),
                helper.make_node("Mul", [c, beta], [addend]),
                helper.make_node("Add", [product, addend], [name]),
            ]
        else:
            nodes.append(node)
    return graph.rebuilt(nodes, constants)


def unfused(graph: Graph) -> Graph:
    """With the products taken out of onnxruntime's fused operators. If there are none, the very same graph."""
    constants = Tensors()
    nodes = [plain for node in graph.nodes for plain in _unfused(graph, node, constants)]
    return graph if list(map(id, nodes)) == list(map(id, graph.nodes)) else graph.rebuilt(nodes, constants)


def with_free_rows(graph: Graph, fixed: int) -> Graph:
    """A guess at the graph for any number of rows, to be tried against the original."""
    nodes, constants = [], Tensors()
    for node in graph.nodes:
        reshapes = operator(node) == "Reshape" and node.input[0] in graph.variable and len(node.input) > 1
        if reshapes and node.input[1] not in graph.variable:
            target = graph.constant(node.input[1]).tolist()
            if target and target[0] > 0 and target[0] % fixed == 0 and (-1 not in target or target[0] == fixed):
                node = reshaped(node, [0 if -1 in target else -1, *target[1:]], constants)
        elif operator(node) == "Flatten" and fixed == 1 and attributes(node).get("axis") == 0:
            node = (
                helper.make_node("Flatten", node.input, node.output) if node.input[0] in graph.value_dependent else node
            )
        nodes.append(node)
    return with_free_inputs(graph.rebuilt(nodes, constants))


def with_free_inputs(graph: Graph) -> Graph:
    inputs = {}
    for name, value in graph.inputs.items():
        inputs[name] = ValueInfoProto()
        inputs[name].CopyFrom(value)
        inputs[name].type.tensor_type.shape.dim[0].dim_param = f"sooner_rows_{name}"  # the inputs may differ in it
    return replace(graph, inputs=inputs)


def _unfused(graph: Graph, node: NodeProto, constants: Tensors) -> list[NodeProto]:
    """Plain operators for a FusedGemm or FusedMatMul with constant weights; any other node as it is."""
    weights = [name for name in node.input[:2] if name not in graph.variable]
    if operator(node) not in _FUSED or len(weights) != 1:
        return [node]
    settings, output = attributes(node), node.output[0]
    product, alpha = f"{output}/sooner/unfused", f"{output}/sooner/alpha"
    if node.op_type == "FusedGemm":
        activation = settings.pop("activation", b"Identity").decode()
        own = {key.removeprefix("activation_"): settings.pop(key) for key in list(settings) if "activation_" in key}
        gemm = helper.make_node("Gemm", node.input, [product], **settings)
        return [gemm, helper.make_node(activation, [product], [output], **own)]

    values = graph.constant(weights[0])
    if values.ndim != 2 or settings.get("transBatchA") or settings.get("transBatchB"):
        return [node]
    nodes, operands = [], list(node.input)
    for at, flag in enumerate(("transA", "transB")):
        if settings.get(flag):
            operands[at] = f"{output}/sooner/{flag}"
            if node.input[at] in weights:
                nodes.append(helper.make_node("Transpose", [node.input[at]], [operands[at]]))
            else:  # its rank is not known yet
                nodes.append(helper.make_node("Einsum", [node.input[at]], [operands[at]], equation="...ij->...ji"))
    if settings.get("alpha", 1) == 1:
        return [*nodes, helper.make_node("MatMul", operands, [output])]
    constants[alpha] = np.asarray(settings["alpha"], values.dtype)
    return [
        *nodes,
        helper.make_node("MatMul", operands, [product]),
        helper.make_node("Mul", [product, alpha], [output]),
    ]


def _has_odd_bias(graph: Graph, gemm: NodeProto) -> bool:
    a, b, c = [*gemm.input, ""][:3]
    if not c or (a in graph.variable) == (b in graph.variable):
        return False
    return c in graph.variable or b in graph.variable or graph.constant(c).shape[:-1] not in ((), (1,))


def reshaped(node: NodeProto, target: Iterable[int], constants: Tensors) -> NodeProto:
    name = f"{node.output[0]}/sooner/shape"
    constants[name] = np.array(list(target), np.int64)
    return helper.make_node("Reshape", [node.input[0], name], node.output)
