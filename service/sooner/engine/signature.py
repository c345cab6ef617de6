"""What a model takes and gives, as read from its graph."""

from dataclasses import dataclass
from typing import Any, Literal

from numpy.typing import NDArray

from sooner.kernels.layers import Link

Tensors = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class TensorSpec:
    name: str
    dtype: str  # a NumPy name; "object" holds strings
    shape: tuple[int | None, ...]  # None: any size


@dataclass(frozen=True)
class Head:
    """Where the decision is read. Stopping works on the scores, from which `link` makes the output."""

    outputs: tuple[str, ...]  # one for a classifier; every float output for a model with bare outputs
    decision: Literal["argmax", "threshold", "value"]
    link: Link = "identity"
    labels: tuple[int | str, ...] | None = None  # by class index


@dataclass(frozen=True)
class Signature:
    inputs: tuple[TensorSpec, ...]
    outputs: tuple[TensorSpec, ...]
    head: Head
    # True when axis 0 of every input and output counts rows, and no row affects another.
    independent_rows: bool
