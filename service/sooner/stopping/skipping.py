"""Which early resolutions pay, for a caller who waits only for the last event."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# A rougher resolution must be faster than a sharper one by at least this share to be worth running before it.
_MIN_TIME_SAVED = 0.15
# Times that differ by less than this share may differ only by chance.
_TIMING_NOISE = 0.05
_SHORTEST_CLASS_TOKENS = 16
# The share of rows that settle is taken from at least this many samples.
_MIN_SAMPLES_OF_LIKE_LENGTH = 40


def length_class(tokens: int) -> int:
    """Texts are timed and planned for in classes of length: up to 16 tokens, up to 32, and so on by powers of two."""
    return (max(tokens, _SHORTEST_CLASS_TOKENS) - 1).bit_length()


class Timings(NamedTuple):
    """The seconds that one row takes at each resolution, the exact one last."""

    usual: tuple[float, ...]
    by_length_class: tuple[tuple[int, tuple[float, ...]], ...] = ()

    def of(self, length: int | None) -> tuple[float, ...]:
        """Those of the nearest class of length that was timed."""
        if length is None or not self.by_length_class:
            return self.usual
        seconds = list(min(self.by_length_class, key=lambda timed: abs(timed[0] - length))[1])
        # A class is timed on few rows. Where the usual times show no gain over the next resolution, its own are chance.
        clearly_faster = faster_resolutions(self.usual[:-1])
        for index in range(len(seconds) - 2):
            if index + 1 not in clearly_faster:
                seconds[index] = max(seconds[index], seconds[index + 1])
        return tuple(seconds)


class ResolutionSelection(NamedTuple):
    early: tuple[int, ...]  # the resolutions to try before exact, counted from 1
    cost: float  # for a row, on average


def cheapest_selection(settled: NDArray[np.bool_], costs: Sequence[float], incremental: bool) -> ResolutionSelection:
    """`settled` is (rows, early resolutions). `costs` has each resolution's own, and the exact one's last.

    If each resolution builds on the one before, the only choice is how many to try.
    """
    choices: list[tuple[int, ...]]
    if incremental:
        choices = [tuple(range(1, count + 1)) for count in range(len(costs))]
    else:
        sharpest_early = len(costs) - 1
        useful = (*faster_resolutions(costs[:-1]), sharpest_early)
        choices = [choice for count in range(len(useful) + 1) for choice in combinations(useful, count)]
    selections = [ResolutionSelection(choice, selection_cost(settled, costs, choice)) for choice in choices]
    cheapest = min(selections, key=lambda selection: selection.cost)
    exact_alone = selections[0]
    is_too_close_to_tell = not incremental and cheapest.cost > (1 - _TIMING_NOISE) * exact_alone.cost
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


def settled_at_length(
    settled: NDArray[np.bool_], tokens: NDArray[Any], length: int, *, decides_each_token: bool
) -> NDArray[np.bool_]:
    """The part of `settled` that stands for rows of one class of length. `tokens` has each sample's length."""
    if not tokens.any():
        return settled
    counts, groups = np.unique(tokens, return_inverse=True)
    distances = np.array([abs(length_class(count) - length) for count in counts.tolist()])[groups]
    reach = np.sort(distances)[:_MIN_SAMPLES_OF_LIKE_LENGTH][-1]
    near = distances <= reach
    if not decides_each_token:
        return np.asarray(settled[near])
    # A row settles only if all of its tokens do, so one of twice the length settles as seldom as two samples together.
    usual_tokens = 0.75 * 2**length
    samples_in_a_row = max(1, round(usual_tokens / float(tokens[near].mean())))
    return np.asarray(np.all([np.roll(settled[near], shift, axis=0) for shift in range(samples_in_a_row)], axis=0))


def first_true(settled: NDArray[np.bool_]) -> NDArray[Any]:
    """For each row, the index of the resolution at which it stops. The one past the last is exact."""
    return np.asarray(np.where(settled.any(axis=1), settled.argmax(axis=1), settled.shape[1]))
