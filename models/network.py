"""A multilayer perceptron in NumPy: its training with Adam, and its export as PyTorch would write it."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import TensorProto, helper, numpy_helper
from rich.console import Console
from rich.progress import track

Floats = NDArray[np.float32]

_GELU_SCALE = math.sqrt(2 / math.pi)
_GELU_CUBIC = 0.044715
_ADAM_CHUNK = 1 << 15  # numbers updated at a time, so that Adam's temporaries stay in cache


@dataclass(frozen=True)
class Recipe:
    """One output makes a parity model with a sigmoid; ten make a digit classifier with a softmax."""

    sizes: tuple[int, ...]
    epochs: int
    batch: int
    learning_rate: float
    activation: Literal["relu", "gelu"] = "relu"
    input_scale: float = 1.0
    limits: tuple[float, ...] | None = None  # the largest magnitude of each layer's weights and biases


class Network:
    def __init__(self, recipe: Recipe, seed: int) -> None:
        self.recipe = recipe
        self.binary = recipe.sizes[-1] == 1
        self._random = np.random.default_rng(seed)
        shapes = [(outputs, inputs) for inputs, outputs in itertools.pairwise(recipe.sizes)]
        self.weights = [self._random.standard_normal(shape, np.float32) * math.sqrt(2 / shape[1]) for shape in shapes]
        self.biases = [np.zeros(outputs, np.float32) for outputs, _ in shapes]

    def targets(self, digits: NDArray[Any]) -> NDArray[Any]:
        """The right decisions for these digits; for parity, 1 means odd."""
        return digits % 2 if self.binary else digits

    def probabilities(self, pixels: Floats) -> Floats:
        return self._forward(pixels)[0]

    def accuracy(self, pixels: Floats, digits: NDArray[Any]) -> float:
        found = np.concatenate([self.probabilities(pixels[at : at + 1000]) for at in range(0, len(pixels), 1000)])
        decisions = found[:, 0] > 0.5 if self.binary else found.argmax(axis=1)
        return float(np.mean(decisions == self.targets(digits)))

    def fit(self, pixels: Floats, digits: NDArray[Any], title: str = "training") -> None:
        recipe = self.recipe
        wanted = self.targets(digits)[:, None] if self.binary else np.eye(recipe.sizes[-1])[digits]
        parameters = self.weights + self.biases
        moments = [np.zeros((2, parameter.size), np.float32) for parameter in parameters]
        orders = [self._random.permutation(len(pixels)) for _ in range(recipe.epochs)]
        batches = [order[at : at + recipe.batch] for order in orders for at in range(0, len(order), recipe.batch)]
        console = Console(stderr=True)
        shown = track(batches, title, console=console, transient=True, disable=not console.is_terminal)
        for step, rows in enumerate(shown, 1):
            rate = recipe.learning_rate * math.sqrt(1 - 0.999**step) / (1 - 0.9**step)
            gradients = self._gradients(pixels[rows], wanted[rows].astype(np.float32))
            for parameter, gradient, moment in zip(parameters, gradients, moments, strict=True):
                _adam_step(parameter.reshape(-1), gradient.reshape(-1), moment, rate)
            for parameter, limit in zip(parameters, (recipe.limits or ()) * 2, strict=False):
                np.clip(parameter, -limit, limit, out=parameter)

    def to_onnx(self) -> onnx.ModelProto:
        nodes, constants = [], []

        def add(operator: str, *operands: str, **attributes: Any) -> str:
            name = f"/{len(nodes)}/{operator}"
            nodes.append(helper.make_node(operator, operands, [f"{name}_output_0"], name, **attributes))
            return f"{name}_output_0"

        def constant(name: str, value: Floats) -> str:
            constants.append(numpy_helper.from_array(value, name))
            return name

        value = "pixels"
        if self.recipe.input_scale != 1:
            value = add("Mul", value, constant("input_scale", np.array(self.recipe.input_scale, np.float32)))
        for layer, (weights, bias) in enumerate(zip(self.weights, self.biases, strict=True), 1):
            operands = constant(f"fc{layer}.weight", weights), constant(f"fc{layer}.bias", bias)
            value = add("Gemm", value, *operands, alpha=1.0, beta=1.0, transB=1)
            if layer == len(self.weights):
                value = add("Sigmoid", value) if self.binary else add("Softmax", value, axis=1)
            else:
                gelu = self.recipe.activation == "gelu"
                value = add("Gelu", value, approximate="tanh") if gelu else add("Relu", value)
        nodes[-1].output[0] = "odd" if self.binary else "probabilities"
        graph = helper.make_graph(
            nodes,
            "main_graph",
            [helper.make_tensor_value_info("pixels", TensorProto.FLOAT, ["batch", self.recipe.sizes[0]])],
            [helper.make_tensor_value_info(nodes[-1].output[0], TensorProto.FLOAT, ["batch", self.recipe.sizes[-1]])],
            constants,
        )
        opsets = [helper.make_opsetid("", 20)]
        return helper.make_model(graph, producer_name="sooner", opset_imports=opsets, ir_version=9)

    def _forward(self, pixels: Floats) -> tuple[Floats, list[Floats], list[Floats]]:
        """The probabilities, each layer's input, and the slope of each activation."""
        inputs, slopes = [pixels * np.float32(self.recipe.input_scale)], []
        for weights, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            activate = _gelu if self.recipe.activation == "gelu" else _relu
            activated, slope = activate(inputs[-1] @ weights.T + bias)
            inputs.append(activated)
            slopes.append(slope)
        logits = inputs[-1] @ self.weights[-1].T + self.biases[-1]
        if self.binary:
            return 0.5 + 0.5 * np.tanh(logits / 2), inputs, slopes
        powers = np.exp(logits - logits.max(axis=1, keepdims=True))
        return powers / powers.sum(axis=1, keepdims=True), inputs, slopes

    def _gradients(self, pixels: Floats, wanted: Floats) -> list[Floats]:
        """Of the mean cross-entropy, in the order of `weights + biases`."""
        probabilities, inputs, slopes = self._forward(pixels)
        error = (probabilities - wanted) / len(pixels)
        error[np.abs(error) < 1e-12] = 0  # left in, these become subnormal numbers, which are slow
        of_weights, of_biases = [], []
        for layer in reversed(range(len(self.weights))):
            of_weights.append(error.T @ inputs[layer])
            of_biases.append(error.sum(axis=0))
            if layer:
                error = (error @ self.weights[layer]) * slopes[layer - 1]
        return of_weights[::-1] + of_biases[::-1]


def _relu(x: Floats) -> tuple[Floats, Floats]:
    return np.maximum(x, 0), (x > 0).astype(np.float32)


def _gelu(x: Floats) -> tuple[Floats, Floats]:
    tanh = np.tanh(_GELU_SCALE * (x + _GELU_CUBIC * x * x * x))
    inner_slope = _GELU_SCALE * (1 + 3 * _GELU_CUBIC * x * x)
    return 0.5 * x * (1 + tanh), 0.5 * (1 + tanh + x * (1 - tanh * tanh) * inner_slope)


def _adam_step(parameter: Floats, gradient: Floats, moments: Floats, rate: float) -> None:
    for start in range(0, len(parameter), _ADAM_CHUNK):
        part = slice(start, start + _ADAM_CHUNK)
        mean, square = moments[:, part]
        mean += 0.1 * (gradient[part] - mean)
        square += 0.001 * (gradient[part] * gradient[part] - square)
        parameter[part] -= rate * mean / (np.sqrt(square) + 1e-8)
