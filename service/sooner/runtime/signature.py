"""What a model takes and gives, as read from its graph."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.layers import Link

Tensors = dict[str, NDArray[Any]]
Labels = tuple[int | str, ...]
NonFinite = Literal["nan", "inf", "-inf"]
ALL_NON_FINITE: tuple[NonFinite, ...] = ("nan", "inf", "-inf")


@dataclass(frozen=True)
class TensorSpec:
    name: str
    dtype: str  # a NumPy name; "object" holds strings
    shape: tuple[int | None, ...]  # None: any size
    any_rank: bool = False  # the graph declares no shape, so `shape` says nothing
    categories: Labels = ()  # a few of the values that an encoder in the graph knows, for probes
    probe_shape: tuple[int | None, ...] | None = None  # for probes, if the model refuses free axes of one size
    end_token: int | None = None  # for probes, if the model refuses a row without it
    declared_rows: int | None = None  # the file's size of axis 0, where `shape` has been freed of it
    non_finite: tuple[NonFinite, ...] = ()  # those that this input takes
    is_cache: bool = False  # of earlier tokens. The early resolutions take an input that is one to be empty

    @property
    def declared_shape(self) -> tuple[int | None, ...]:
        return self.shape if self.declared_rows is None else (self.declared_rows, *self.shape[1:])

    @cached_property
    def plain_row_size(self) -> int:
        """Values in a row, if this takes any number of float32 rows of one shape; otherwise 0."""
        plain = self.dtype == "float32" and self.shape[:1] == (None,)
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

    def out_of_range(self, values: NDArray[Any]) -> tuple[NDArray[np.bool_], str] | None:
        """For an input that takes less than its type holds: which of these values it refuses, and why."""
        return None

    def into_range(self, probe: NDArray[Any]) -> NDArray[Any]:
        """Random values, moved to where this input takes them."""
        return probe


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
    free_rows: int | None = None  # and for axis 0, if that must match another axis
    optional_inputs: tuple[TensorSpec, ...] = ()  # those with a default

    def overridden(self, inputs: Tensors) -> bool:
        """Whether a request gives what the plan took for granted: an optional input, or earlier tokens."""
        if not (self.optional_inputs or self._caches):
            return False
        return any(spec.name in inputs for spec in self.optional_inputs) or self.has_earlier_tokens(inputs)

    def has_earlier_tokens(self, inputs: Tensors) -> bool:
        return bool(self._caches) and any(inputs[name].size for name in self._caches)

    def divisible(self, inputs: Tensors) -> bool:
        """Whether this request's rows may be batched, split and stopped one by one. Any other runs whole."""
        return self.independent_rows and shared_rows(inputs) > 0 and not self.overridden(inputs)

    def finite(self, inputs: Tensors) -> bool:
        names = self._may_be_non_finite
        return not names or all(np.isfinite(inputs[name]).all() for name in names if name in inputs)

    def samples_in(self, inputs: Tensors) -> Tensors | None:
        """What a calibration may learn from: finite values, with the defaults, and as rows if the model has rows."""
        if self.overridden(inputs) or not all(inputs[name].size for name in inputs.keys() - self._caches):
            return None
        if not self.independent_rows:
            return inputs if self.finite(inputs) else None
        if not shared_rows(inputs):
            rows = max(map(len, inputs.values()))
            if any(len(tensor) not in (1, rows) for tensor in inputs.values()):
                return None
            inputs = {name: tensor.repeat(rows // len(tensor), axis=0) for name, tensor in inputs.items()}
        if self.finite(inputs):
            return inputs
        checked = [inputs[name] for name in self._may_be_non_finite if name in inputs]
        kept = np.all([np.isfinite(tensor).reshape(len(tensor), -1).all(axis=1) for tensor in checked], axis=0)
        return {name: tensor[kept] for name, tensor in inputs.items()} if kept.any() else None

    def with_any_values(self) -> "Signature":
        """Every float input takes NaN and infinity."""

        def opened(specs: tuple[TensorSpec, ...]) -> tuple[TensorSpec, ...]:
            return tuple(replace(at, non_finite=ALL_NON_FINITE) if "float" in at.dtype else at for at in specs)

        return replace(self, inputs=opened(self.inputs), optional_inputs=opened(self.optional_inputs))

    @cached_property
    def _caches(self) -> set[str]:
        return {spec.name for spec in self.inputs if spec.is_cache}

    @cached_property
    def _may_be_non_finite(self) -> list[str]:
        return [spec.name for spec in (*self.inputs, *self.optional_inputs) if spec.non_finite]


def shared_rows(inputs: Tensors) -> int:
    """The length of axis 0 if every input has the same and not all are empty; otherwise 0."""
    rows, size = None, 0
    for tensor in inputs.values():
        if not tensor.ndim or rows not in (None, len(tensor)):
            return 0
        rows, size = len(tensor), size + tensor.size
    return rows if rows and size else 0
