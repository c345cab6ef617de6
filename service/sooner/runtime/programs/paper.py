"""The paper's own mode: a plain MLP on Algorithm 2, with its truncated digits, followed by an exact resolution."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.kernels import layers as native
from sooner.method import activations
from sooner.method.network import Layer, LayeredNetwork, State
from sooner.runtime.costs import Workload
from sooner.runtime.plan import Plan
from sooner.runtime.program import Program, Step, Traits, Wrapper
from sooner.runtime.signature import Tensors, TensorSpec
from sooner.stopping.scores import linked

_SUITS = "the paper's partitions suit a plain chain of dense layers with ReLU, leaky ReLU or sigmoid between them"


@dataclass(frozen=True)
class PaperPartitions:
    input_partition: Sequence[int]
    weight_partitions: Sequence[Sequence[int]]  # one for each dense layer
    h_min: int | None = None


@dataclass(frozen=True, kw_only=True)
class _PartitionedInput(TensorSpec):
    """The input partition holds only magnitudes below 2 ** top_bit, after the model's own scaling."""

    top_bit: int
    scale: float
    offset: float

    @cached_property
    def plain_row_size(self) -> int:
        return 0  # plain rows would skip the check of their range

    def scaled(self, values: NDArray[Any]) -> NDArray[Any]:
        with np.errstate(over="ignore"):
            return (values.astype(np.float64) * self.scale + self.offset).astype(np.float32)

    def out_of_range(self, values: NDArray[Any]) -> tuple[NDArray[np.bool_], str] | None:
        magnitudes = np.abs(self.scaled(np.where(np.isfinite(values), values, 0)))
        largest = float(magnitudes.max(initial=0))
        if largest < 2.0**self.top_bit:
            return None
        fault = f"P_0 = {self.top_bit} holds only magnitudes below {2.0**self.top_bit:g}"
        if (self.scale, self.offset) != (1, 0):
            fault = f"the model scales it to {largest:g}, and {fault}"
        _, fitting_bit = math.frexp(min(largest, float(np.finfo(np.float32).max)))
        return magnitudes == largest, f"{fault}; scale the input, or give input_partition P_0 = {fitting_bit}"

    def into_range(self, probe: NDArray[Any]) -> NDArray[Any]:
        if self.out_of_range(probe) is None:
            return probe
        return np.asarray((probe * 2.0 ** (self.top_bit - 1) - self.offset) / self.scale, probe.dtype)


class PaperProgram(Wrapper):
    def __init__(self, plan: Plan, exact: Program, partitions: PaperPartitions) -> None:
        super().__init__(exact)
        if (chain := plan.only_chain) is None:
            raise SoonerError(f"{_SUITS}; remove them to serve this model on planes", "bad_partition")
        scale, offset, rest = _leading_scaling(chain.layers)
        layers = _paper_layers(rest)
        self._network = LayeredNetwork(
            layers, partitions.input_partition, partitions.weight_partitions, partitions.h_min
        )
        self._chain, self._partitions = chain, partitions
        top_bit = self._network.input_partition[0]
        self._input = _PartitionedInput(**asdict(plan.signature.inputs[0]), top_bit=top_bit, scale=scale, offset=offset)
        self.signature = replace(plan.signature, inputs=(self._input,))
        self.resolutions = self._network.resolutions + 1
        # NumPy holds both A and ΔA as float64.
        self.bytes_read = (*[4 * exact.bytes_read[-1]] * self._network.resolutions, exact.bytes_read[-1])
        self.traits = Traits(partial(Workload().on_plain_planes, self.bytes_read))

    def run(self, inputs: Tensors, resolution: int, carry: State | None) -> Step:
        if resolution == self.resolutions:
            step = self.inner.run(inputs, self.inner.resolutions, None)
            return step._replace(noise=np.ones_like(step.noise))
        chain = self._chain
        x = self._input.scaled(inputs[chain.input]).reshape(len(inputs[chain.input]), -1)
        while carry is None or carry.resolution < resolution:
            carry = self._network.step(x, carry)
        scores = self._network.outputs(carry)
        outputs = linked(scores, chain.link).astype(np.float32).reshape(chain.shape or ())
        scores32 = scores.astype(np.float32).reshape(outputs.shape if outputs.ndim > 1 else scores.shape)
        return Step({chain.output: outputs}, scores32, np.ones(len(x), np.float32), carry)

    def select(self, carry: State, rows: NDArray[np.intp] | slice) -> State:
        return carry.select(rows)

    def merge(self, carries: Sequence[State]) -> State:
        return State.merge(carries)

    def describe(self) -> dict[str, Any]:
        (stage,) = self.inner.describe()["stages"]
        operators = [name.removesuffix(" (float)") for name in stage["operators"]]
        partitions = self._partitions
        note = (
            f"runs the paper's Algorithm 2 in NumPy, with input_partition {list(partitions.input_partition)}, "
            f"weight_partitions {[list(each) for each in partitions.weight_partitions]} and h_min {partitions.h_min}"
        )
        return {"stages": [stage | {"kind": "paper", "operators": operators}], "notes": [note]}


def _leading_scaling(layers: Sequence[native.Layer]) -> tuple[float, float, Sequence[native.Layer]]:
    """The scale and offset that the model gives all its inputs, and the layers after that."""
    scale, offset = 1.0, 0.0
    while isinstance(layer := layers[0], native.Elementwise) and layer.operand is not None:
        number = float(layer.operand[0])
        if layer.function not in ("add", "multiply", "divide") or np.any(layer.operand != number) or not number:
            break
        factor = {"multiply": number, "divide": 1 / number}.get(layer.function)
        scale, offset = (scale, offset + number) if factor is None else (scale * factor, offset * factor)
        layers = layers[1:]
    return scale, offset, layers


def _paper_layers(layers: Sequence[native.Layer]) -> list[Layer]:
    result: list[Layer] = []
    for layer in layers:
        if isinstance(layer, native.Dense):
            result.append(Layer(layer.weights, layer.bias))
        elif result and result[-1].activation is activations.identity and (activation := _activation(layer)):
            result[-1] = result[-1]._replace(activation=activation)
        else:
            raise SoonerError(f"{_SUITS}, but this one has {layer.function!r}; remove them", "bad_partition")
    return result


def _activation(layer: native.Elementwise) -> activations.Activation | None:
    if layer.function == "leaky_relu" and layer.operand is not None:
        return activations.leaky_relu(float(layer.operand[0]))
    return {"relu": activations.relu, "sigmoid": activations.piecewise_sigmoid}.get(layer.function)
