"""Random graphs of dense products in all their spellings, joined by branches, norms and activations."""

import os

import numpy as np
import pytest
from onnx import helper, numpy_helper

from onnx_graphs import GraphBuilder, all_steps, assert_same_outputs, dense_layers, load_program, onnxruntime_outputs

GRAPHS = int(os.environ.get("RANDOM_GRAPHS", "150"))


class RandomGraph(GraphBuilder):
    def __init__(self, seed):
        super().__init__(seed, opset=[9, 11, 13, 17, 21][seed % 5])
        self.dtype = np.dtype(self.pick(np.float32, np.float32, np.float32, np.float64))
        self.rows = self.pick("rows", "rows", 1, 3)
        self.between = self.pick((), (), (), (2,), (3, 2))
        self.products = 0

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def width(self):
        return self.pick(17, 18, 24, 33, 70)  # over 16, so that every product is layered

    def hidden(self, *shape):
        """Weights, behind whatever exporters put in front of them."""
        match self.pick("plain", "plain", "transpose", "cast", "node", "scaled"):
            case "transpose":
                return self.Transpose(self.weights(*shape[::-1]))
            case "cast":
                return self.Cast(self.weights(*shape).astype("f2"), to=helper.np_dtype_to_tensor_dtype(self.dtype))
            case "node":
                return self.Constant(value=numpy_helper.from_array(self.weights(*shape)))
            case "scaled":
                return self.Mul(self.weights(*shape), 1.5)
        return self.constant(self.weights(*shape))

    def product(self, x, inputs, outputs):
        self.products += 1
        swap = [*range(len(self.between)), len(self.between) + 1, len(self.between)]
        einsum = ["einsum"] * (self.opset >= 13)
        match self.pick("matmul", "left", *einsum, *["gemm", "gemm", "left gemm"] * (not self.between)):
            case "gemm":
                a, b = self.pick(0, 0, 1), self.pick(0, 1)
                bias = self.weights(*self.pick((outputs,), (1, outputs), (1,), ()))
                weights = self.hidden(*((outputs, inputs) if b else (inputs, outputs)))
                scales = {"alpha": self.pick(1.0, 1.0, -0.7), "beta": self.pick(1.0, 0.0, 2.0)}
                return self.Gemm(self.Transpose(x) if a else x, weights, bias, transA=a, transB=b, **scales)
            case "left gemm":
                a = self.pick(0, 1)
                weights = self.hidden(*((inputs, outputs) if a else (outputs, inputs)))
                return self.Transpose(self.Gemm(weights, x, self.weights(outputs, 1), transA=a, transB=1, beta=0.5))
            case "left":
                product = self.MatMul(self.hidden(outputs, inputs), self.Transpose(x, perm=swap))
                return self.Transpose(product, perm=swap)
            case "einsum":
                return self.Einsum(x, self.hidden(outputs, inputs), equation="...i,oi->...o")
        operands = [self.MatMul(x, self.hidden(inputs, outputs)), self.weights(*self.pick((outputs,), (1, outputs)))]
        return self.Add(*operands[:: self.pick(1, -1)])

    def function(self, x, width):
        choices = [
            self.Relu,
            self.Tanh,
            self.Sigmoid,
            self.Neg,
            self.Abs,
            self.Identity,
            lambda x: self.Mul(x, self.Sigmoid(x)),
            lambda x: self.Mul(x, self.Tanh(x)),
            lambda x: self.Sub(self.weights(width), x),
            lambda x: self.Div(x, 1 + np.abs(self.weights(width))),
            lambda x: self.Mul(x, 1 + self.weights(*self.between, width)),
            lambda x: self.Softmax(x, axis=len(self.between) + 1),
            lambda x: self.Reshape(self.Reshape(x, [0, -1]), [-1, *self.between, width]),
            lambda x: self.Reshape(self.Flatten(x), self.Shape(x)),
        ]
        channels = (*self.between, width)[0]
        if self.dtype == np.float32:
            choices += [
                lambda x: self.LeakyRelu(x, alpha=0.2),
                lambda x: self.Elu(x, alpha=0.7),
                self.Selu,
                self.HardSigmoid,
                self.Softplus,
                lambda x: self.Clip(x, -0.3, 0.6) if self.opset > 9 else self.Clip(x, min=-0.3),
                lambda x: self.PRelu(x, self.weights(self.pick(1, width))),
                lambda x: self.Mul(self.Mul(x, self.Add(self.Erf(self.Div(x, 2**0.5)), 1.0)), 0.5),
                lambda x: self.BatchNormalization(x, *(1 + np.abs(self.weights(channels)) for _ in range(4))),
            ]
        if self.opset >= 17:
            choices.append(lambda x: self.LayerNormalization(x, 1 + self.weights(width), self.weights(width)))
        return self.pick(*choices)(x)

    def grow(self, x, width):
        match self.pick("layer", "layer", "function", "function", "residual", "branches", "shared"):
            case "function":
                return self.function(x, width), width
            case "residual":
                inner = self.width()
                return self.Add(
                    x, self.product(self.function(self.product(x, width, inner), inner), inner, width)
                ), width
            case "branches":
                a, b = self.width(), self.width()
                return self.Concat(
                    self.product(x, width, a), self.product(x, width, b), axis=len(self.between) + 1
                ), a + b
            case "shared":
                self.products += 2
                weights = self.hidden(width, width)
                return self.MatMul(
                    self.Tanh(self.MatMul(x, weights)), self.pick(weights, self.Transpose(weights))
                ), width
        outputs = self.width()
        return self.function(self.product(x, width, outputs), outputs), outputs

    def build(self):
        """The outputs' names, and inputs of seven rows."""
        width, inputs = self.width(), {}
        for name in self.pick("x", "x", "xy"):
            self.input(self.rows, *self.between, width, name=name)
            inputs[name] = self.random.normal(size=(7, *self.between, width)).astype(self.dtype)
        x = self.product(self.Sub("x", "y") if len(inputs) == 2 else "x", width, width)
        tensors = [x]
        for _ in range(self.random.integers(1, 6)):
            x, width = self.grow(x, width)
            tensors.append(x)
        return list(dict.fromkeys([x, self.pick(x, x, *tensors)])), inputs


@pytest.mark.parametrize("seed", range(GRAPHS))
def test_every_product_is_layered_and_the_end_is_onnxruntimes_answer(seed, tmp_path, caplog):
    graph = RandomGraph(seed)
    outputs, inputs = graph.build()
    path = graph.save(tmp_path, *outputs)
    program = load_program(path, bits=(4, 8, 16))

    assert not caplog.records
    assert len(dense_layers(program)) == graph.products
    assert program.signature.independent_rows
    expected = onnxruntime_outputs(path, inputs, block=None if graph.rows == "rows" else graph.rows)
    steps = all_steps(program, inputs)
    assert_same_outputs(steps[-1].outputs, expected)
    assert_same_outputs(steps[-2].outputs, expected, tolerance=0.01)
    assert all(len(step.scores) == 7 and step.noise.shape == (7,) for step in steps)

    # Replaying gives the same bits, and rows that are taken apart and joined again keep their results.
    assert_same_outputs(program.run(inputs, 3, None).outputs, steps[2].outputs, tolerance=0)
    order = np.array([5, 2, 0, 1])
    carry = program.run(inputs, 1, None).carry
    parts = [program.select(carry, order[:2]), program.select(carry, slice(0, 2))]
    merged = None if any(part is None for part in parts) else program.merge(parts)
    moved = program.run({name: tensor[order] for name, tensor in inputs.items()}, 2, merged)
    np.testing.assert_allclose(moved.scores, steps[1].scores[order], atol=0.01 * np.abs(steps[1].scores).max())
