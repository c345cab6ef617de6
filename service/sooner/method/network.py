"""The paper's Algorithm 2: a network evaluated one digit of its weights and inputs at a time.

Each layer keeps its input before activation, H. Resolution r brings one more digit ΔA of the weights, on top of the
digits A that came before, and a change Δs of the activated input s. The layer's output changes by
A·Δs + ΔA·(s + Δs), floored to a multiple of 2^h_min.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sooner.errors import SoonerError
from sooner.method.activations import Activation, identity
from sooner.method.digits import LOWEST_POSITION, Reals, checked_partition, split, weighted


class Layer(NamedTuple):
    """activation(x @ weights + bias)"""

    weights: ArrayLike  # (inputs, outputs)
    bias: ArrayLike  # (outputs,)
    activation: Activation = identity


@dataclass(frozen=True)
class State:
    """Where a batch of rows stands after `resolution` resolutions. It is never changed in place."""

    resolution: int
    totals: tuple[Reals, ...]  # H, each (rows, width): the input so far, then each layer's output before activation

    @property
    def scores(self) -> Reals:
        """The last layer's running total, before its activation."""
        return self.totals[-1]

    @property
    def nbytes(self) -> int:
        return sum(total.nbytes for total in self.totals)

    def select(self, rows: NDArray[np.intp] | NDArray[np.bool_] | slice) -> "State":
        return State(self.resolution, tuple(total[rows] for total in self.totals))

    @staticmethod
    def merge(states: Sequence["State"]) -> "State":
        """The rows of several states of one resolution, one after another."""
        layers = zip(*(state.totals for state in states), strict=True)
        return State(states[0].resolution, tuple(np.concatenate(totals) for totals in layers))


class LayeredNetwork:
    """Hidden activations should be piecewise linear; the last one may be anything, as it sees only the total."""

    def __init__(
        self,
        layers: Sequence[Layer],
        input_partition: Sequence[int],
        weight_partitions: Sequence[Sequence[int]],
        h_min: int | None = None,
    ) -> None:
        self.input_partition = checked_partition(input_partition, "input_partition")
        self.resolutions = len(self.input_partition) - 1
        if len(weight_partitions) != len(layers) or any(len(p) != self.resolutions + 1 for p in weight_partitions):
            raise SoonerError(
                f"weight_partitions must hold one partition for each of the {len(layers)} layers, each with "
                f"{self.resolutions + 1} positions like input_partition",
                "bad_partition",
            )
        if h_min is not None and abs(h_min) > -LOWEST_POSITION // 2:
            raise SoonerError(f"h_min {h_min} is out of range; give a bit position such as -4", "bad_partition")
        self._h_min = h_min
        self._activations = [identity, *(layer.activation for layer in layers)]
        self._digits: list[list[Reals]] = []  # ΔA by layer and resolution; the bias is the last row
        for number, (layer, positions) in enumerate(zip(layers, weight_partitions, strict=True), start=1):
            partition = checked_partition(positions, f"the partition of layer {number}")
            digits, _ = split(np.vstack([layer.weights, layer.bias]), partition, f"layer {number}")
            self._digits.append(weighted(digits, partition))
        self._earlier = [np.cumsum([np.zeros_like(digits[0]), *digits[:-1]], axis=0) for digits in self._digits]  # A

    def step(self, x: ArrayLike, state: State | None = None) -> State:
        """The next resolution of the rows x (rows, inputs): the first, without a state."""
        x_digits, _ = split(x, self.input_partition)
        state = state or self._start(x_digits[0].shape)
        r = state.resolution
        change = weighted(x_digits, self.input_partition)[r]
        totals = []
        for layer, activation in enumerate(self._activations[:-1]):
            totals.append(state.totals[layer] + change)
            s_before, s = activation(state.totals[layer]), activation(totals[-1])
            a, delta_a = self._earlier[layer][r], self._digits[layer][r]
            change = self._floored(_times(s - s_before, a[:-1]) + _times(s, delta_a[:-1]) + delta_a[-1])
        return State(r + 1, (*totals, state.scores + change))

    def outputs(self, state: State) -> Reals:
        """Ω_r: the last activation of the running total."""
        return self._activations[-1](state.scores)

    def refine(self, x: ArrayLike) -> Iterator[Reals]:
        """Ω_1, Ω_2, … for the rows x."""
        state = None
        for _ in range(self.resolutions):
            state = self.step(x, state)
            yield self.outputs(state)

    def _start(self, shape: tuple[int, ...]) -> State:
        inputs = len(self._digits[0][0]) - 1
        if len(shape) != 2 or shape[1] != inputs:
            raise SoonerError(f"the input has shape {shape}; give (rows, {inputs})", "bad_shape")
        widths = [inputs, *(digits[0].shape[1] for digits in self._digits)]
        return State(0, tuple(np.zeros((shape[0], width)) for width in widths))

    def _floored(self, change: Reals) -> Reals:
        if self._h_min is None:
            return change
        floored: Reals = np.ldexp(np.floor(np.ldexp(change, -self._h_min)), self._h_min)
        return floored


def _times(rows: Reals, weights: Reals) -> Reals:
    """One product per row, so that a row's rounding does not depend on the size of its batch."""
    return (rows[:, None, :] @ weights)[:, 0]
