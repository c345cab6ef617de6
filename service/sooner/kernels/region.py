"""Part of a graph, such as a transformer's encoder, as one native call. native/region/region.h explains how it runs."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.kernels import _native
from sooner.kernels.cpu import instruction_set
from sooner.kernels.layers import CODES, Elementwise, Floats
from sooner.kernels.rotated import RotatedPlane


@dataclass(frozen=True)
class Sum:
    """Of two inputs."""


@dataclass(frozen=True)
class Multiply:
    """Two inputs, element by element."""


@dataclass(frozen=True)
class Rotary:
    """Of x, cosines and sines, the last two as wide as one head. In each head, with a and b the two halves of x:

    output = x · cosines + (−b, a) · sines
    """


@dataclass(frozen=True)
class LayerNorm:
    """Of each run of len(gain) values. One that is not `centred` is RMSNorm."""

    gain: Floats
    bias: Floats
    epsilon: float
    centred: bool = True


@dataclass(frozen=True)
class RelativePositions:
    """DeBERTa's terms of a head's score[i, j]: q_i · keys[:, reach + j − i] + k_j · queries[:, reach + i − j]."""

    keys: Floats  # (width, 2 · reach + 1); a longer distance counts as `reach`
    queries: Floats


@dataclass(frozen=True)
class Attention:
    """Of queries, keys and values. `mask` names what is added to the scaled scores."""

    heads: int
    scale: float
    mask: str | None
    relative: Any = None  # RelativePositions


# None copies its input. With a pooled output, that picks the first token.
RegionLayer = RotatedPlane | Elementwise | Sum | Multiply | Rotary | LayerNorm | Attention | None


@dataclass(frozen=True)
class Operation:
    layer: RegionLayer
    inputs: tuple[str, ...]
    output: str


class Region:
    """Each tensor is (sequences, tokens, width), or (sequences, width) if it is `pooled`: of the first token alone."""

    def __init__(
        self,
        operations: Sequence[Operation],
        widths: Mapping[str, int],
        pooled: Collection[str],
        outputs: Sequence[str],
        threads: int = 1,
    ) -> None:
        made = {operation.output for operation in operations}
        inputs = list(dict.fromkeys(name for each in operations for name in each.inputs if name not in made))
        forms = {name: (width, name in pooled) for name, width in widths.items()}
        slots, places = _assign_slots(operations, forms, inputs, outputs)
        masks = (each.layer.mask for each in operations if isinstance(each.layer, Attention) and each.layer.mask)
        self._masks = list(dict.fromkeys(masks))
        self._inputs = [(name, places[name]) for name in inputs]
        self._outputs = [(name, places[name], *forms[name]) for name in outputs]

        native, previous_rounding = [], None
        for each in operations:
            kind, fields = self._fields(each.layer)
            if isinstance(each.layer, RotatedPlane):
                plane = each.layer
                scaling = (plane.shifts.tobytes(), plane.scales.tobytes())
                rounding = (each.inputs, each.output in pooled, plane.bits, scaling)
                already_rounded = rounding == previous_rounding
                fields, previous_rounding = (*fields, already_rounded), rounding
            three_inputs = (each.inputs * 3)[:3]  # the kernel ignores those that an operation does not have
            native.append((kind, places[each.output], tuple(places[name] for name in three_inputs), fields))
        self._native = _native.build_region(instruction_set(), slots, native, threads)

    def run(
        self, tensors: Mapping[str, NDArray[Any]], lengths: NDArray[np.int64], tokens: int
    ) -> tuple[dict[str, Floats], Floats]:
        """The outputs, which are zero past each sequence's length, and each sequence's noise."""
        count = len(lengths)
        inputs = [(slot, _floats(tensors[name])) for name, slot in self._inputs]
        masks = [_mask(tensors[name], tokens) for name in self._masks]
        outputs = [
            (slot, np.empty((count, width) if pooled else (count, tokens, width), np.float32))
            for _, slot, width, pooled in self._outputs
        ]
        noise = np.zeros(count, np.float32)
        _native.run_region(self._native, count, tokens, lengths, inputs, masks, outputs, noise)
        return {port[0]: array for port, (_, array) in zip(self._outputs, outputs, strict=True)}, noise

    def _fields(self, layer: RegionLayer) -> tuple[int, tuple[Any, ...]]:
        """The number of its `Kind` in region.h, and its parameters."""
        match layer:
            case RotatedPlane():
                return 0, (layer.bits, layer.digits, layer.shifts, layer.scales, layer.steps, layer.bias)
            case Elementwise():
                return 1, (CODES[layer.function], layer.operand)
            case Sum():
                return 2, ()
            case LayerNorm():
                return 3, (layer.gain, layer.bias, layer.epsilon)
            case Attention():
                return 4, (layer.heads, layer.scale, self._masks.index(layer.mask) if layer.mask else -1)
            case Multiply():
                return 5, ()
            case Rotary():
                return 6, ()
        return 1, (CODES["identity"], None)


def _assign_slots(
    operations: Sequence[Operation],
    forms: Mapping[str, tuple[int, bool]],
    inputs: Sequence[str],
    outputs: Sequence[str],
) -> tuple[list[tuple[int, bool]], dict[str, int]]:
    """Each slot's form, and each tensor's slot. The slot freed last is reused first: it is still in the cache."""
    last_use = {name: index for index, operation in enumerate(operations) for name in operation.inputs}
    slots = [forms[name] for name in inputs]
    places, free = {name: slot for slot, name in enumerate(inputs)}, list[int]()
    for index, operation in enumerate(operations):
        spent = [
            places[name] for name in dict.fromkeys(operation.inputs) if last_use[name] == index and name not in outputs
        ]
        in_place = not isinstance(operation.layer, Attention)
        form, usable = forms[operation.output], free + spent * in_place
        slot = next((slot for slot in reversed(usable) if slots[slot] == form), len(slots))
        slots[slot : slot + 1] = [form]
        places[operation.output] = slot
        free = [each for each in free + spent if each != slot]
    return slots, places


def _mask(mask: NDArray[Any], tokens: int) -> tuple[Floats, int, int, int]:
    sequences, heads, queries, keys = (1,) * (4 - mask.ndim) + mask.shape
    if keys != tokens:
        mask = np.broadcast_to(mask, (sequences, heads, queries, tokens))
    return _floats(mask), sequences, heads, queries


def _floats(array: NDArray[Any]) -> Floats:
    """As the kernel reads them: contiguous and aligned."""
    floats = np.ascontiguousarray(array, np.float32)
    return floats if floats.flags.aligned else floats.copy()
