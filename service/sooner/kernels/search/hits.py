"""Keeping the best k of many hits. Unlike with a heap, the time for each hit does not grow with k.

An array has room for 2·k. Its first k are the best as of the last selection, and end with their worst, the *floor*.
Better hits that have come since lie behind them, and the caller counts these `extra` ones.
"""

from typing import Any

from sooner.kernels.search.layout import NO_ROW, Hits
from sooner.kernels.vectors.tracing import kernel


@kernel
def empty(hits: Hits, floor: float) -> None:
    """Any row that reaches the floor is better than these hits."""
    for at in range(len(hits) // 2):
        hits[at].score, hits[at].row = floor, NO_ROW + at


@kernel
def offer(hits: Hits, extra: int, score: float, row: Any) -> int:
    """Returns the new number of extra hits."""
    k = len(hits) // 2
    if is_better(score, row, hits[k - 1].score, hits[k - 1].row):
        hits[k + extra].score, hits[k + extra].row = score, row
        extra += 1
    if extra < k:
        return extra
    select(hits, extra)
    return 0


@kernel
def select(hits: Hits, extra: int) -> None:
    """Quickselect, after which there are no extra hits. It has no branch that depends on a hit."""
    k = len(hits) // 2
    first, end = 0, k + extra if extra else 0
    while end - first > 1:
        _swap(hits, first + hits[first].row * 40503 % (end - first), end - 1)  # no natural order makes this pivot bad
        score, row, better = hits[end - 1].score, hits[end - 1].row, first
        for at in range(first, end - 1):
            goes_ahead = is_better(hits[at].score, hits[at].row, score, row)
            _swap(hits, at, better)
            better += goes_ahead
        _swap(hits, better, end - 1)
        first, end = (better + 1, end) if better < k - 1 else (first, better) if better > k - 1 else (0, 0)


@kernel
def is_better(score: float, row: Any, other_score: float, other_row: Any) -> bool:
    return (score > other_score) | ((score == other_score) & (row < other_row))


@kernel
def _swap(hits: Hits, one: int, other: int) -> None:
    score, row = hits[one].score, hits[one].row
    hits[one] = hits[other]
    hits[other].score, hits[other].row = score, row
