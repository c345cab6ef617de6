"""What a chain is made of."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, get_args

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]
Link = Literal["identity", "sigmoid", "softmax", "log_softmax"]
Function = Literal[
    "add", "multiply", "divide", "relu", "leaky_relu", "clip", "elu", "sigmoid", "tanh", "gelu", "gelu_tanh", "silu"
]
# The numbers by which kernels know them.
CODES = {name: code for code, name in enumerate((*get_args(Function), "softmax", "log_softmax", "identity"))}


@dataclass(frozen=True)
class Planes:
    """The 4-bit planes of an (inputs, outputs) matrix; each holds what the earlier ones left over.

    weights[i, j] ≈ input_scales[i] · Σ_p (digit[p, i, j] · steps[p, j] + offsets[p, j])
    """

    packed: NDArray[np.uint8]  # (planes, inputs, bytes per row)
    steps: Floats  # (planes, outputs)
    offsets: Floats  # (planes, outputs)
    input_scales: Floats  # (inputs,)
    bits: ClassVar[int] = 4


@dataclass(frozen=True)
class TwoBitPlane(Planes):
    """One plane of 2-bit digits."""

    correction: Floats  # (outputs,): the error at the samples' mean input, which joins the bias
    bits: ClassVar[int] = 2


@dataclass(frozen=True)
class Dense:
    """x @ weights + bias. Without planes it runs in float32 at every resolution."""

    weights: Floats  # (inputs, outputs), C order
    bias: Floats  # (outputs,)
    planes: Planes | None = None

    def lead(self, chain: Sequence["Dense"]) -> int:
        """A small layer adds as much error as a large one but costs little, so it runs one plane ahead."""
        return int(4 * self.weights.size < max(layer.weights.size for layer in chain))


@dataclass(frozen=True)
class Elementwise:
    """`operand` is one number per column for add, multiply and divide; [alpha] for leaky_relu and elu;
    [lowest, highest] for clip."""

    function: Function
    operand: Floats | None = None


Layer = Dense | Elementwise
