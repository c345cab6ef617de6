"""The kinds of stage: onnxruntime, a lookup, a chain and a region. Each reads and adds to a request's tensors."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Literal
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.kernels.chain import Chain
from sooner.kernels.layers import Dense, Floats
from sooner.kernels.region import Operation, Region
from sooner.kernels.rotated import RotatedPlane, padded
from sooner.runtime.plan import ChainPlan, LookupPlan, OperationPlan, RegionPlan, Rotated, SubgraphPlan
from sooner.runtime.program import LENGTHS, PREFIX, Fitted
from sooner.runtime.sessions import INPUT_ERRORS, Session, cause_of
from sooner.runtime.signature import Tensors
from sooner.weights.archive import release

# A stage remembers this many results, of at most this size. For a larger one, its call is little of the time.
_MAX_REMEMBERED, _MAX_REMEMBERED_BYTES = 64, 2 << 20

# Programs of one model, such as those before and after a fit, share their sessions and so hold the weights once.
# They are found by the address of their graph, which a session keeps mapped, and by their threads.
_sessions = WeakValueDictionary[tuple[int, int], Session]()


class SubgraphStage:
    def __init__(self, plan: SubgraphPlan, threads: int, *, main: bool = False, part: bool = False) -> None:
        """The `main` stage does most of a model's work."""
        self.inputs, self.outputs = plan.inputs, plan.outputs
        if (session := _sessions.get(key := (plan.model.ctypes.data, threads))) is None:
            copied = {name: array for name, array in plan.weights.items() if name not in plan.tables}
            session = Session(plan.model, threads, weights=copied, columns=plan.columns, part=part, main=main)
            for array in copied.values():
                release(array)
        self._session = _sessions[key] = session
        self._tables = {name: plan.weights[name] for name in plan.tables}
        self._remembered_by, self._remembered = plan.remembered_by, dict[Hashable, Tensors]()

    def run(self, tensors: Tensors) -> None:
        inputs = {name: tensors[name] for name in self.inputs}
        if self._remembered_by is None:
            tensors.update(self._computed(inputs))
            return
        key = (*[each.shape for each in inputs.values()], *[inputs[name].tobytes() for name in self._remembered_by])
        if (outputs := self._remembered.get(key)) is None:
            outputs = self._computed(inputs)
            # A mask grows with the square of the length, so small inputs do not mean a small result.
            held = (*outputs.values(), *(inputs[name] for name in self._remembered_by))
            if sum(getattr(each, "nbytes", math.inf) for each in held) <= _MAX_REMEMBERED_BYTES:
                if len(self._remembered) >= _MAX_REMEMBERED:
                    self._remembered.clear()
                self._remembered[key] = outputs
        tensors.update(outputs)

    def _computed(self, inputs: Tensors) -> Tensors:
        try:
            return self._session.run(self.outputs, inputs | self._tables)
        except INPUT_ERRORS as error:
            raise SoonerError(f"the model cannot run on these inputs: {cause_of(error)}", "bad_value") from None


class LookupStage:
    def __init__(self, plan: LookupPlan) -> None:
        self.inputs, self.outputs, self._table = plan.inputs, plan.outputs, plan.table

    def run(self, tensors: Tensors) -> None:
        try:
            tensors[self.outputs[0]] = self._table.take(tensors[self.inputs[0]], axis=0)
        except IndexError as error:  # the exact graph then says which input is at fault
            raise ValueError(error) from None


class RegionStage:
    """One native call at each early resolution, each on a plane of its own."""

    def __init__(self, plan: RegionPlan[Rotated], bits: Sequence[int], fitted: Fitted | None, threads: int) -> None:
        self.inputs = plan.inputs
        self._pooled, self._has_tokens = plan.pooled, plan.has_tokens
        self._rows = {name: plan.widths[name] for name in plan.inputs if name in plan.widths}  # all but the masks
        self._reading = plan.reading if plan.reading and plan.outputs == (plan.reading.states,) else None
        operations = [[_on_plane(each, index, fitted) for each in plan.operations] for index in range(len(bits))]

        def regions(pooled: frozenset[str], token: Literal["first", "last"]) -> list[Region]:
            return [Region(each, plan.widths, pooled, plan.outputs, threads, pooled_token=token) for each in operations]

        self._whole = regions(plan.pooled, "first")
        if self._reading:
            self._first, self._last = regions(self._reading.pooled, "first"), regions(self._reading.pooled, "last")

    def run(self, tensors: Tensors, resolution: int) -> Floats:
        """Returns each sequence's noise. Raises ValueError if the inputs' shapes do not fit together."""
        shape = max((tensors[name].shape[:-1] for name in self._rows), key=len)
        count, tokens = (math.prod(shape[:-1]), shape[-1]) if len(shape) > 1 else (shape[0], 1)
        for name, width in self._rows.items():
            if tensors[name].shape != ((count, width) if name in self._pooled else (*shape, width)):
                raise ValueError(f"{name!r} has the shape {tensors[name].shape}")
        lengths = tensors[LENGTHS] if self._has_tokens and LENGTHS in tensors else np.full(count, tokens, np.int64)
        regions = self._regions_for(tensors, lengths)
        prefix = tensors[PREFIX][0] if PREFIX in tensors else None
        outputs, noise = regions[resolution - 1].run(tensors, lengths, tokens, prefix)
        for name, output in outputs.items():
            if regions is not self._whole:  # the one token stands for all
                tensors[name] = np.broadcast_to(output[:, np.newaxis], (*shape, output.shape[-1]))
            else:
                tensors[name] = output if output.ndim == 2 else output.reshape(*shape, output.shape[-1])
        return noise

    def _regions_for(self, tensors: Tensors, lengths: NDArray[np.int64]) -> list[Region]:
        """Where one token is read, the last layer is computed for that one alone. Its bits are the same."""
        if not self._reading or (places := tensors.get(self._reading.places)) is None or not places.size:
            return self._whole
        if not places.any():
            return self._first
        is_last = (lengths - 1 == places.reshape(len(lengths), -1).T).all()
        return self._last if is_last else self._whole


def _on_plane(operation: OperationPlan[Rotated], index: int, fitted: Fitted | None) -> Operation:
    if isinstance(layer := operation.layer, Rotated):
        plane = layer.planes[index]
        plane = RotatedPlane(plane.bits, **fitted[layer.name][index]) if fitted else plane
        layer = replace(plane, bias=plane.bias + padded(layer.bias))
    return Operation(layer, operation.inputs, operation.output)


class ChainStage:
    def __init__(self, plan: ChainPlan[Dense], threads: int) -> None:
        self._plan, self.inputs, self.output = plan, plan.inputs, plan.output
        self._width = plan.dense[0].weights.shape[0]
        self._chain = Chain(plan.layers, plan.link, threads)

    def run(self, tensors: Tensors, planes: int, carry: Floats | None) -> tuple[Floats, Floats | None]:
        """Returns the noise (rows,) and the carry (rows, carry width), by rows of the chain's input matrix."""
        plan = self._plan
        x = tensors[plan.input].swapaxes(-1, -2) if plan.swap_input else tensors[plan.input]
        has_whole_rows = x.shape[-1:] == (self._width,) if plan.shape is None else x.size % self._width == 0
        if not has_whole_rows:
            fault = f"these inputs give {plan.input!r} the shape {x.shape}"
            raise SoonerError(f"{fault}, where the model expects {self._width} values per row", "bad_shape")
        with np.errstate(over="ignore"):
            matrix = np.ascontiguousarray(x, np.float32).reshape(-1, self._width)
            if carry is not None and len(carry) != len(matrix):
                carry = None  # the number of rows depends on the values, and has changed
            result = self._chain.run(matrix, planes, carry)
            tensors[plan.output] = self._tensor(result.outputs, x)
            if plan.scores != plan.output:
                tensors[plan.scores] = self._tensor(result.scores, x)
        return result.noise, result.carry

    def _tensor(self, matrix: Floats, x: NDArray[Any]) -> NDArray[Any]:
        plan = self._plan
        columns = () if plan.drops_axis else matrix.shape[1:]
        tensor = matrix.reshape(x.shape[:-1] + columns if plan.shape is None else plan.shape)
        return np.asarray(tensor.swapaxes(-1, -2) if plan.swap_output else tensor, plan.dtype, order="C")
