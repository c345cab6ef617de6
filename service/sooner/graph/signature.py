"""What a model takes and gives, as read from its graph."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.layers import Link

Tensors = dict[str, NDArray[Any]]
Labels = tuple[int | str, ...]


@dataclass(frozen=True)
class DigitRange:
    """What the paper's input partition can hold: magnitudes below 2 ** top_bit, after the model's own scaling."""

    top_bit: int
    scale: float = 1.0
    offset: float = 0.0

    def scaled(self, values: NDArray[Any]) -> NDArray[Any]:
        with np.errstate(over="ignore"):
            return (values.astype(np.float64) * self.scale + self.offset).astype(np.float32)


@dataclass(frozen=True)
class TensorSpec:
    name: str
    dtype: str  # a NumPy name; "object" holds strings
    shape: tuple[int | None, ...]  # None: any size
    any_rank: bool = False  # the graph declares no shape, so `shape` says nothing
    digit_range: DigitRange | None = None
    categories: Labels = ()  # a few of the values that an encoder in the graph knows, for probes

    @cached_property
    def plain_row_size(self) -> int:
        """Values in a row, if this takes any number of float32 rows of one shape and any magnitude; otherwise 0."""
        plain = self.dtype == "float32" and self.shape[:1] == (None,) and self.digit_range is None
        return math.prod(size or 0 for size in self.shape[1:]) if plain else 0

    @cached_property
    def usual_shapes(self) -> dict[tuple[int, ...], tuple[int, ...]]:
        """The shapes in which a few plain rows come, each with the shape that the model takes."""
        size, row = self.plain_row_size, tuple(size or 0 for size in self.shape[1:])
        shapes = {(size,): (1, *row), row: (1, *row)}
        shapes |= {(rows, *each): (rows, *row) for rows in range(1, 17) for each in ((size,), row)}
        return shapes if size else {}

    @property
    def shape_text(self) -> str:
        if self.any_rank:
            return "any shape"
        return f"({', '.join('any' if size is None else str(size) for size in self.shape)})"


@dataclass(frozen=True)
class Head:
    """Where the decision is read. Stopping works on the scores, from which `link` makes the output."""

    outputs: tuple[str, ...]  # one for a classifier; every float output for a model with bare outputs
    decision: Literal["argmax", "threshold", "value"]
    link: Link = "identity"
    labels: Labels | None = None  # by class index


@dataclass(frozen=True)
class Signature:
    inputs: tuple[TensorSpec, ...]
    outputs: tuple[TensorSpec, ...]
    head: Head
    # True when axis 0 of every input and output counts rows, and no row affects another.
    independent_rows: bool
    free_size: int = 8  # a size that the model accepts for its free axes other than axis 0
