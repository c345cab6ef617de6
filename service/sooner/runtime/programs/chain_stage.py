"""A chain as one stage of a graph."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.kernels.chain import Chain
from sooner.kernels.layers import Dense, Elementwise, Floats, Layer, Planes
from sooner.runtime.plan import ChainPlan, DensePlan, ElementwisePlan
from sooner.runtime.signature import Tensors
from sooner.weights.archive import Archive


def mapped_layers(plan: ChainPlan, archive: Archive) -> list[Layer]:
    layers: list[Layer] = []
    for layer in plan.layers:
        if isinstance(layer, DensePlan):
            planes = layer.planes and Planes(**archive.arrays(layer.planes))
            layers.append(Dense(archive.array(layer.weights), archive.array(layer.bias), planes or None))
        else:
            layers.append(mapped_elementwise(layer, archive))
    return layers


def mapped_elementwise(plan: ElementwisePlan, archive: Archive) -> Elementwise:
    return Elementwise(plan.function, archive.array(plan.operand) if plan.operand else None)


class ChainStage:
    def __init__(self, plan: ChainPlan, archive: Archive, threads: int) -> None:
        self.ends, self.inputs = plan.ends, (plan.ends.input,)
        self._width = plan.dense[0].weights.shape[0]
        self._chain = Chain(mapped_layers(plan, archive), plan.link, threads)

    def run(self, tensors: Tensors, planes: int, carry: Floats | None) -> tuple[Floats, Floats | None]:
        """Returns the noise (rows,) and the carry (rows, carry width), by rows of the chain's input matrix."""
        ends = self.ends
        x = tensors[ends.input].swapaxes(-1, -2) if ends.swap_input else tensors[ends.input]
        has_whole_rows = x.shape[-1:] == (self._width,) if ends.shape is None else x.size % self._width == 0
        if not has_whole_rows:
            fault = f"these inputs give {ends.input!r} the shape {x.shape}"
            raise SoonerError(f"{fault}, where the model expects {self._width} values per row", "bad_shape")
        with np.errstate(over="ignore"):
            matrix = np.ascontiguousarray(x, np.float32).reshape(-1, self._width)
            if carry is not None and len(carry) != len(matrix):
                carry = None  # the number of rows depends on the values, and has changed
            result = self._chain.run(matrix, planes, carry)
            tensors[ends.output] = self._tensor(result.outputs, x)
            if ends.scores != ends.output:
                tensors[ends.scores] = self._tensor(result.scores, x)
        return result.noise, result.carry

    def _tensor(self, matrix: Floats, x: NDArray[Any]) -> NDArray[Any]:
        ends = self.ends
        columns = () if ends.drops_axis else matrix.shape[1:]
        tensor = matrix.reshape(x.shape[:-1] + columns if ends.shape is None else ends.shape)
        return np.asarray(tensor.swapaxes(-1, -2) if ends.swap_output else tensor, ends.dtype, order="C")
