"""The kinds of stage, each reading and adding to a request's tensors by name."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.kernels import Chain
from sooner.kernels.layers import Dense, Elementwise, Floats, Layer, Planes
from sooner.kernels.region import Attention, LayerNorm, Operation, Region, RegionLayer
from sooner.kernels.rotated import RotatedPlane, padded
from sooner.runtime.plan import (
    PLAIN_LAYERS,
    ChainPlan,
    DensePlan,
    ElementwisePlan,
    LayerNormPlan,
    OperationPlan,
    RegionPlan,
    RotatedPlan,
    SubgraphPlan,
)
from sooner.runtime.program import LENGTHS, Fitted
from sooner.runtime.sessions import INPUT_ERRORS, Session, cause_of
from sooner.runtime.signature import Tensors
from sooner.weights.archive import Archive, Stored

# Programs of one model, such as those before and after a fit, share their sessions and so hold the weights once.
_sessions: "WeakValueDictionary[tuple[Archive, Stored, int], Session]" = WeakValueDictionary()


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


class SubgraphStage:
    def __init__(
        self, plan: SubgraphPlan, archive: Archive, threads: int, *, main: bool = False, part: bool = False
    ) -> None:
        """The `main` stage does most of a model's work."""
        self.inputs, self.outputs = plan.inputs, plan.outputs
        if (session := _sessions.get(key := (archive, plan.model, threads))) is None:
            copied = {name: stored for name, stored in plan.weights.items() if name not in plan.tables}
            model, weights = archive.array(plan.model), archive.arrays(copied)
            session = Session(model, threads, weights=weights, columns=plan.columns, part=part, main=main)
            for stored in copied.values():
                archive.release(stored)
        self._session = _sessions[key] = session
        self._tables = {name: archive.array(plan.weights[name]) for name in plan.tables}

    def run(self, tensors: Tensors) -> None:
        inputs = {name: tensors[name] for name in self.inputs} | self._tables
        try:
            tensors.update(self._session.run(self.outputs, inputs))
        except INPUT_ERRORS as error:
            raise SoonerError(f"the model cannot run on these inputs: {cause_of(error)}", "bad_value") from None


class RegionStage:
    """One native call at each early resolution, each on a plane of its own."""

    def __init__(self, plan: RegionPlan, archive: Archive, bits: Sequence[int], fitted: Fitted, threads: int) -> None:
        self.inputs = plan.inputs
        self._pooled, self._has_tokens = plan.pooled, plan.has_tokens
        self._rows = {name: plan.widths[name] for name in plan.inputs if name in plan.widths}  # all but the masks
        self._regions = []
        for index, count in enumerate(bits):
            layers = (_mapped_operation(each, archive, fitted, index, count) for each in plan.operations)
            operations = [
                Operation(layer, each.inputs, each.output) for layer, each in zip(layers, plan.operations, strict=True)
            ]
            self._regions.append(Region(operations, plan.widths, plan.pooled, plan.outputs, threads))

    def run(self, tensors: Tensors, resolution: int) -> Floats:
        """Returns each sequence's noise. Raises ValueError if the inputs' shapes do not fit together."""
        shape = max((tensors[name].shape[:-1] for name in self._rows), key=len)
        count, tokens = (math.prod(shape[:-1]), shape[-1]) if len(shape) > 1 else (shape[0], 1)
        for name, width in self._rows.items():
            if tensors[name].shape != ((count, width) if name in self._pooled else (*shape, width)):
                raise ValueError(f"{name!r} has the shape {tensors[name].shape}")
        lengths = tensors[LENGTHS] if self._has_tokens and LENGTHS in tensors else np.full(count, tokens, np.int64)
        outputs, noise = self._regions[resolution - 1].run(tensors, lengths, tokens)
        for name, output in outputs.items():
            tensors[name] = output if output.ndim == 2 else output.reshape(*shape, output.shape[-1])
        return noise


def _mapped_operation(operation: OperationPlan, archive: Archive, fitted: Fitted, index: int, bits: int) -> RegionLayer:
    match layer := operation.layer:
        case RotatedPlan():
            arrays = fitted[layer.name][index] if fitted else archive.arrays(layer.planes[index])
            plane = RotatedPlane(bits, **arrays)
            return replace(plane, bias=plane.bias + padded(archive.array(layer.bias)))
        case ElementwisePlan():
            return mapped_elementwise(layer, archive)
        case LayerNormPlan():
            return LayerNorm(archive.array(layer.gain), archive.array(layer.bias), layer.epsilon)
        case Attention():
            return layer
    return PLAIN_LAYERS[layer]
