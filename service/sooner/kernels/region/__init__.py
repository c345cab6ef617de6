"""Part of a graph, such as a transformer's encoder, as one call of a kernel."""

from sooner.kernels.region.operations import (
    Attention,
    LayerNorm,
    Multiply,
    Operation,
    RegionLayer,
    RelativePositions,
    Rotary,
    Sum,
)
from sooner.kernels.region.prefixes import Prefix
from sooner.kernels.region.region import Region

__all__ = [
    "Attention",
    "LayerNorm",
    "Multiply",
    "Operation",
    "Prefix",
    "Region",
    "RegionLayer",
    "RelativePositions",
    "Rotary",
    "Sum",
]
