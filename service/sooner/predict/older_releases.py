"""What exists only so that the calibrations of older releases go on stopping rows early.

A calibration holds only for the planes that it measured, so a model keeps those until it is calibrated again.
"""

from pathlib import Path
from typing import NamedTuple

from sooner.runtime.plan import Plan

# Releases 0.1 and 0.2 gave these to every model whose settings named none.
_RELEASED_BITS = (4, 8)


class OlderPlanes(NamedTuple):
    """How to convert a model as an older release did."""

    bits: tuple[int, ...]
    plain: bool  # no rotated planes, and fused products left to onnxruntime


def older_planes(plan: Plan, asked_bits: tuple[int, ...] | None) -> list[OlderPlanes]:
    """The planes that older releases gave this model, where they differ from those of `plan`. The newest come first."""
    bits, found = asked_bits or _RELEASED_BITS, []
    if bits != plan.bits and plan.regions:  # 0.2 had no 7-bit plane
        found.append(OlderPlanes(bits, plain=False))
    if plan.regions or plan.unfused:  # 0.1 had plain planes only
        found.append(OlderPlanes(bits, plain=True))
    return found


def older_names(graph: Path) -> list[str]:
    """Release 0.1 served a model folder as "model" or "onnx", and stored what it learnt under that name."""
    return ["model", "onnx"] if graph.name == "model.onnx" else []
