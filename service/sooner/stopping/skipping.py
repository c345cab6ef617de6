"""Which early resolutions pay, for a caller who waits only for the last event."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# A rougher resolution must be faster than a sharper one by at least this share to be worth running before it.
_MIN_TIME_SAVED = 0.15


class ResolutionSelection(NamedTuple):
    early: tuple[int, ...]  # the resolutions to try before exact, counted from 1
    cost: float  # for a row, on average


def cheapest_selection(settled: NDArray[np.bool_], costs: Sequence[float], incremental: bool) -> ResolutionSelection:
    """`settled` is (rows, early resolutions). `costs` has each resolution's own, and the exact one's last.

    If each resolution builds on the one before, the only choice is how many to try.
    """
    early = range(1, len(costs))
    choices = [choice for count in range(len(costs)) for choice in combinations(early, count)]
    allowed = (choice for choice in choices if not incremental or choice == tuple(early[: len(choice)]))
    return min(
        (ResolutionSelection(choice, selection_cost(settled, costs, choice)) for choice in allowed),
        key=lambda selection: selection.cost,
    )


def selection_cost(settled: NDArray[np.bool_], costs: Sequence[float], early: Sequence[int]) -> float:
    going_on, cost = np.ones(len(settled), bool), 0.0
    for resolution in early:
        cost += going_on.mean() * costs[resolution - 1]
        going_on &= ~settled[:, resolution - 1]
    return float(cost + going_on.mean() * costs[-1])


def faster_resolutions(costs: Sequence[float]) -> tuple[int, ...]:
    """For when the share that settles is unknown: the resolutions that are clearly faster than all later ones."""
    return tuple(at for at in range(1, len(costs)) if costs[at - 1] < (1 - _MIN_TIME_SAVED) * min(costs[at:]))
