"""A loaded model's arithmetic: rows and a resolution in, outputs out. It knows nothing of when to stop."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.layers import Floats
from sooner.runtime.signature import Signature, Tensors

# State that one resolution keeps for the next. It has `nbytes`; all else is private to the program.
Carry = Any
# By the name of each layer that has fitted planes, the arrays of each such plane.
Fitted = Mapping[str, Sequence[Mapping[str, NDArray[Any]]]]
# An extra input for a program that `skips_padding`: (rows,) int64, how many tokens come before each row's padding.
LENGTHS = "sooner/lengths"
# An extra input for any program: (rows,) int64, the only token of each row at which the outputs are read.
READ = "sooner/read"
# An extra input beside LENGTHS: (rows,) objects, the `Prefix` of the one request that all rows belong to.
PREFIX = "sooner/prefix"


@dataclass
class Fallbacks:
    """The calls at an early resolution that failed, and that the exact resolution answered in its place."""

    count: int = 0

    def add(self, cause: Exception) -> None:
        self.count += 1
        if self.count.bit_count() == 1:  # at 1, 2, 4, ..., so that steady traffic does not fill the log
            message = "an early resolution failed, so the exact one answered (%d so far for this model): %s"
            logging.getLogger("sooner").warning(message, self.count, cause)


@dataclass(frozen=True)
class Traits:
    """What callers need to know of a program's resolutions."""

    # For a row of so many tokens, each resolution's own time, in float32 multiply-adds. See `costs.py`.
    cost: Callable[[int], tuple[float, ...]]
    incremental: bool = True  # each early resolution builds on the one before, so none can be skipped alone
    skips_padding: bool = False  # before exact; its results are then undefined at the padding
    is_one_chain: bool = False  # a plain MLP: a row's early resolutions together take less time than its exact one
    fallbacks: Fallbacks = field(default_factory=Fallbacks, compare=False)


class Step(NamedTuple):
    outputs: Tensors  # each (rows, ...)
    scores: Floats  # (rows, ..., classes), C order: the head's outputs before their link
    noise: Floats  # (rows,): grows in proportion to the rounding error that the row can expect
    carry: Carry | None


class Program(Protocol):
    """Safe to call from several threads. A row's result does not depend on the other rows of the call."""

    signature: Signature
    identity: str  # changes with the model's content and with any setting that changes a resolution
    resolutions: int  # the last one is exact
    bytes_read: tuple[int, ...]  # of weights, by each resolution, if no activation is zero
    traits: Traits

    def run(self, inputs: Tensors, resolution: int, carry: Carry | None) -> Step:
        """Compute a resolution, counted from 1. `carry` comes from the one before (any, for exact) and is consumed.

        A carry only saves time: without one, the earlier resolutions are replayed and give the same bits.
        """

    def select(self, carry: Carry, rows: NDArray[np.intp] | slice) -> Carry | None:
        """The carry of these rows alone, or None if it cannot be taken apart."""

    def merge(self, carries: Sequence[Carry]) -> Carry | None:
        """The carry of several calls' rows, one after another, or None if they cannot be joined."""

    def describe(self) -> dict[str, Any]:
        """JSON for `inspect`: "stages", and "notes" on what is not layered and why."""


class Wrapper(Program):
    """A program that is like another, but for what a subclass changes."""

    def __init__(self, inner: Program) -> None:
        self.inner, self.signature, self.identity = inner, inner.signature, inner.identity
        self.resolutions, self.bytes_read, self.traits = inner.resolutions, inner.bytes_read, inner.traits

    def select(self, carry: Carry, rows: NDArray[np.intp] | slice) -> Carry | None:
        return self.inner.select(carry, rows)

    def merge(self, carries: Sequence[Carry]) -> Carry | None:
        return self.inner.merge(carries)

    def describe(self) -> dict[str, Any]:
        return self.inner.describe()
