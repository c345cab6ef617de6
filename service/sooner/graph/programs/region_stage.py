"""A region as a stage: one native call at each early resolution, each on a plane of its own."""

import math
from dataclasses import replace

import numpy as np

from sooner.graph.plan import ElementwisePlan, LayerNormPlan, OperationPlan, RegionPlan, RotatedPlan
from sooner.graph.program import LENGTHS, Fitted
from sooner.graph.programs.stages import mapped_elementwise
from sooner.graph.signature import Tensors
from sooner.kernels.layers import Floats
from sooner.kernels.region import Attention, LayerNorm, Operation, Region, RegionLayer, Sum
from sooner.kernels.rotated import RotatedPlane, padded
from sooner.weights.archive import Archive


class RegionStage:
    def __init__(self, plan: RegionPlan, archive: Archive, count: int, fitted: Fitted, threads: int) -> None:
        """`count` is the number of early resolutions."""
        self.inputs = plan.inputs
        self._pooled = plan.pooled
        self._rows = {name: plan.widths[name] for name in plan.inputs if name in plan.widths}  # all but the masks
        self._regions = []
        for index in range(count):
            layers = (_mapped(each, archive, fitted, index) for each in plan.operations)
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
        lengths = tensors[LENGTHS] if LENGTHS in tensors else np.full(count, tokens, np.int64)
        outputs, noise = self._regions[resolution - 1].run(tensors, lengths, tokens)
        for name, output in outputs.items():
            tensors[name] = output if output.ndim == 2 else output.reshape(*shape, output.shape[-1])
        return noise


def _mapped(operation: OperationPlan, archive: Archive, fitted: Fitted, index: int) -> RegionLayer:
    match layer := operation.layer:
        case RotatedPlan():
            plane = RotatedPlane(**fitted[layer.name][index] if fitted else archive.arrays(layer.planes[index]))
            return replace(plane, bias=plane.bias + padded(archive.array(layer.bias)))
        case ElementwisePlan():
            return mapped_elementwise(layer, archive)
        case LayerNormPlan():
            return LayerNorm(archive.array(layer.gain), archive.array(layer.bias), layer.epsilon)
        case Attention():
            return layer
    return Sum() if layer == "sum" else None
