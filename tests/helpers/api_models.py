"""Small ONNX models for the server's tests, and onnxruntime's answers to compare with."""

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from onnx_graphs import onnxruntime_outputs


def reference(path, **inputs):
    return onnxruntime_outputs(path, inputs)


def rows(count, width=4, seed=0):
    return np.random.default_rng(seed).random((count, width), np.float32)


def _tensor(name, width, kind=TensorProto.FLOAT):
    return helper.make_tensor_value_info(name, kind, ["rows", width])


def _save(path, nodes, inputs, outputs, **weights):
    constants = [numpy_helper.from_array(np.asarray(value, np.float32), name) for name, value in weights.items()]
    graph = helper.make_graph(nodes, "test", inputs, outputs, constants)
    path.parent.mkdir(parents=True, exist_ok=True)
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8), path)
    return path


def classifier(path, seed=0, outputs=3, last="Softmax", scale=1.0):
    """x (rows, 4) to y (rows, outputs)."""
    normal = np.random.default_rng(seed).normal
    nodes = [
        helper.make_node("MatMul", ["x", "first"], ["hidden"]),
        helper.make_node("Relu", ["hidden"], ["active"]),
        helper.make_node("MatMul", ["active", "second"], ["scores"]),
        helper.make_node(last, ["scores"], ["y"]),
    ]
    weights = {"first": normal(size=(4, 32)) * scale, "second": normal(size=(32, outputs)) * scale}
    return _save(path, nodes, [_tensor("x", 4)], [_tensor("y", outputs)], **weights)


def branches(path):
    """Two inputs and two outputs, by square Gemms side by side, so that a wrong transpose still has the right shape."""
    normal = np.random.default_rng(1).normal
    nodes = [
        helper.make_node("Gemm", ["a", "plain", "bias"], ["left"], transB=0),
        helper.make_node("Gemm", ["a", "turned", "bias"], ["right"], transB=1),
        helper.make_node("Add", ["left", "right"], ["total"]),
        helper.make_node("Mul", ["right", "b"], ["product"]),
    ]
    weights = {"plain": normal(size=(4, 4)), "turned": normal(size=(4, 4)), "bias": normal(size=4)}
    return _save(
        path, nodes, [_tensor("a", 4), _tensor("b", 4)], [_tensor("total", 4), _tensor("product", 4)], **weights
    )


def echo(path):
    """Gives back text, integers and flags."""
    kinds = {"text": TensorProto.STRING, "count": TensorProto.INT64, "flag": TensorProto.BOOL}
    nodes = [helper.make_node("Identity", [name], [f"same_{name}"]) for name in kinds]
    inputs = [_tensor(name, 2, kind) for name, kind in kinds.items()]
    return _save(path, nodes, inputs, [_tensor(f"same_{name}", 2, kind) for name, kind in kinds.items()])


def zoo(folder):
    classifier(folder / "small.onnx")
    classifier(folder / "binary.onnx", outputs=1, last="Sigmoid")
    classifier(folder / "overflowing.onnx", last="Identity", scale=1e18)
    classifier(folder / "broad.onnx", outputs=4096, last="Identity")
    classifier(folder / "versioned/3/model.onnx")
    branches(folder / "branches.onnx")
    echo(folder / "echo.onnx")
    return folder
