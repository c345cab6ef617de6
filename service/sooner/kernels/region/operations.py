"""What a region is made of."""

from dataclasses import dataclass
from typing import Any

from sooner.kernels.layers import Elementwise, Floats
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
    """Of queries, keys and values. `mask` names what is added to the scaled scores.

    Keys and values may have fewer heads than the queries; neighbouring heads of queries then share one.
    """

    heads: int
    scale: float
    mask: str | None
    relative: Any = None


# None copies its input. With a pooled output, that picks the pooled token.
RegionLayer = RotatedPlane | Elementwise | Sum | Multiply | Rotary | LayerNorm | Attention | None


@dataclass(frozen=True)
class Operation:
    layer: RegionLayer
    inputs: tuple[str, ...]
    output: str
