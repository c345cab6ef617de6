"""Which early resolutions pay, for a caller who waits only for the last event."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# The length that is planned for where a row is no text, or where one figure must stand for all.
USUAL_TOKENS = 48
# A rougher resolution must be faster than a sharper one by at least this share to be worth running before it.
_MIN_TIME_SAVED = 0.15
# Costs are estimates, so a smaller gain over exact alone may be none.
_MIN_GAIN = 0.05


class ResolutionSelection(NamedTuple):
    early: tuple[int, ...]  # the resolutions to try before exact, counted from 1
    cost: float  # for a row, on average


def cheapest_selection(settled: NDArray[np.bool_], costs: Sequence[float], incremental: bool) -> ResolutionSelection:
    """`settled` is (rows, early resolutions). `costs` has each resolution's own, and the exact one's last.

    If each resolution builds on the one before, the only choice is how many to try.
    """
    early = range(1, len(costs))
    choices = [each for count in range(len(costs)) for each in combinations(early, count)]
    choices = [each for each in choices if not incremental or each == tuple(early[: len(each)])]
    selections = [ResolutionSelection(choice, selection_cost(settled, costs, choice)) for choice in choices]
    cheapest = min(selections, key=lambda selection: selection.cost)
    exact_alone = selections[0]
    is_too_close_to_tell = not incremental and cheapest.cost > (1 - _MIN_GAIN) * exact_alone.cost
    return exact_alone if is_too_close_to_tell else cheapest


def selection_cost(settled: NDArray[np.bool_], costs: Sequence[float], early: Sequence[int]) -> float:
    going_on, cost = np.ones(len(settled), bool), 0.0
    for resolution in early:
        cost += going_on.mean() * costs[resolution - 1]
        going_on &= ~settled[:, resolution - 1]
    return float(cost + going_on.mean() * costs[-1])


def faster_resolutions(costs: Sequence[float]) -> tuple[int, ...]:
    """The resolutions that are clearly faster than all later ones."""
    return tuple(at for at in range(1, len(costs)) if costs[at - 1] < (1 - _MIN_TIME_SAVED) * min(costs[at:]))


def first_true(settled: NDArray[np.bool_]) -> NDArray[Any]:
    """For each row, the index of the resolution at which it stops. The one past the last is exact."""
    return np.asarray(np.where(settled.any(axis=1), settled.argmax(axis=1), settled.shape[1]))
