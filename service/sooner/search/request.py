"""A search's options, their checks, and its state from one resolution to the next."""

import time
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field

from sooner.errors import SoonerError
from sooner.formats.numeric import checked_numbers
from sooner.kernels.search import CANDIDATE_BYTES, STEPS, Doubles, Metric, Ranking, row_mask
from sooner.search.encoding import checked_lengths
from sooner.search.planes import Query
from sooner.stopping.options import validated

MAX_K = 10_000

Reason = Literal["exact", "deadline", "max_resolution", "cancelled"]


class SearchRequestOptions(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    k: int = Field(10, ge=1, le=MAX_K, strict=True, description="Rows to find; all of them, if there are fewer.")
    metric: Metric = Field("dot", description="Dot product, cosine similarity, or Euclidean distance.")
    # Checked as arrays, which is much faster for long lists.
    among: Any = Field(None, description="Search only these rows, numbered from 0.")
    exclude: Any = Field(None, description="Leave out these rows.")
    max_resolution: int | None = Field(None, ge=1, strict=True, description="Stop there at the latest.")
    deadline_ms: float | None = Field(None, gt=0, strict=True, description="From arrival; the best so far answers.")


@dataclass(slots=True)
class SearchEvent:
    """The best rows so far. Exactly one event of a search is `final`, and only that one has a `reason`."""

    id: str | int | None
    resolution: int
    resolutions: int
    rows: NDArray[np.int64]  # (queries, k), best first
    scores: Doubles  # (queries, k), exact for those rows
    bound: Doubles  # (queries,): no row left out scores better than the k-th by more than this
    candidates: NDArray[np.int64]  # (queries,): rows not ruled out, the k included
    exact: bool
    final: bool
    reason: Reason | None
    elapsed_ms: float


class Search:
    """Its driver takes queries, has the matrix advance them to `resolution`, and hands back each ranking."""

    def __init__(
        self,
        shape: tuple[int, int],
        query: Any,
        options: Mapping[str, Any],
        id: str | int | None,
        arrived: float,
        *,
        last_only: bool,
        limit: Callable[[int, int], None] = lambda queries, k: None,
    ) -> None:
        """With `last_only`, nobody sees the earlier events, so they are made only if a deadline may need them.

        `limit` may refuse a search that is too large.
        """
        asked = validated(SearchRequestOptions, {name: value for name, value in options.items() if value is not None})
        vectors = _checked_vectors(query, shape[1], asked.metric)
        allowed = _allowed_rows(shape[0], asked.among, asked.exclude)
        self.searched_rows = shape[0] if allowed is None else int(np.count_nonzero(allowed))
        self.k, mask = min(asked.k, self.searched_rows), None if allowed is None else row_mask(allowed)
        limit(len(vectors), self.k)
        self.queries = [Query(vector, asked.metric, self.k, mask) for vector in vectors]
        self.input_bytes = vectors.nbytes + (0 if mask is None else mask.nbytes)
        self.id, self.arrived = id, arrived
        self.deadline = None if asked.deadline_ms is None else arrived + asked.deadline_ms / 1000
        self.last: SearchEvent | None = None
        self.carry_bytes = 0  # of candidates, kept between resolutions
        self._last_resolution = min(asked.max_resolution or STEPS, STEPS)
        self.resolution = self._last_resolution if last_only and self.deadline is None else 1

        self._sign = -1.0 if asked.metric == "l2" else 1.0
        self._rankings = [Ranking(np.empty(0, np.int64), np.empty(0), 0, -np.inf)] * len(vectors)
        self._kept = [0] * len(vectors)
        self._waiting = list(range(len(vectors)))
        self._unfinished = len(vectors)

    @property
    def queries_left(self) -> int:
        return len(self._waiting)

    def take(self, most: int) -> list[int]:
        """The numbers of the next queries."""
        taken, self._waiting = self._waiting[:most], self._waiting[most:]
        return taken

    def absorb(self, numbers: Sequence[int], rankings: Sequence[Ranking], carry_room: int) -> SearchEvent | None:
        """Returns the event if this completes the resolution. Candidates beyond `carry_room` bytes are dropped."""
        for number, ranking in zip(numbers, rankings, strict=True):
            self._rankings[number] = ranking
            self.carry_bytes -= self._kept[number]
            size = ranking.open * CANDIDATE_BYTES
            if not size or self.carry_bytes + size > carry_room or self.resolution == self._last_resolution:
                self.queries[number].state, size = None, 0
            self._kept[number] = size
            self.carry_bytes += size
        self._unfinished -= len(numbers)
        return None if self._unfinished else self._release()

    def cut_short(self, reason: Literal["deadline", "cancelled"]) -> SearchEvent:
        if self.last is not None:
            return replace(self.last, final=True, reason=reason, elapsed_ms=self._elapsed_ms())
        if reason == "cancelled":
            raise SoonerError("the search was cancelled before its first result", "cancelled")
        raise SoonerError("deadline_ms passed before the first result; allow more time", "deadline_exceeded")

    def _release(self) -> SearchEvent:
        rows, scores, open, ceilings = (np.array(field) for field in zip(*self._rankings, strict=True))
        self._waiting = np.flatnonzero(open).tolist()
        self._unfinished, exact = len(self._waiting), not self._waiting
        reason: Reason | None = "max_resolution" if self.resolution == self._last_resolution else None
        reason = "exact" if exact else reason
        self.last = SearchEvent(
            id=self.id,
            resolution=STEPS if exact else self.resolution,
            resolutions=STEPS,
            rows=rows,
            scores=self._sign * scores,
            bound=np.zeros(len(rows)) if exact else np.maximum(ceilings - scores[:, -1], 0),
            candidates=open + self.k,
            exact=exact,
            final=reason is not None,
            reason=reason,
            elapsed_ms=self._elapsed_ms(),
        )
        self.resolution += 1
        return self.last

    def _elapsed_ms(self) -> float:
        return (time.monotonic() - self.arrived) * 1000


def _checked_vectors(query: Any, columns: int, metric: Metric) -> Doubles:
    """(queries, columns), a copy."""
    if query is None or isinstance(query, str | Mapping):
        raise SoonerError(f"query must be a list of {columns} numbers, or a list of such lists", "bad_shape")
    try:
        several = np.ndim(query[0]) > 0
    except (TypeError, LookupError, ValueError):
        several = False
    vectors = np.array(checked_numbers(query, "query", 2 if several else 1), np.float64, order="C", ndmin=2)
    if vectors.shape[1] != columns:
        raise SoonerError(f"query has {vectors.shape[1]} numbers, but the matrix's rows have {columns}", "bad_shape")
    lengths = checked_lengths(vectors, "query", range(len(vectors)))
    if metric == "cosine" and not lengths.all():
        problem = f"query {lengths.argmin()} is all zeros, and so has no cosine with any row"
        raise SoonerError(f"{problem}; leave it out, or use another metric", "bad_value")
    return vectors


def _allowed_rows(rows: int, among: Any, exclude: Any) -> NDArray[np.bool_] | None:
    if among is None and exclude is None:
        return None
    allowed = np.full(rows, among is None)
    if among is not None:
        allowed[_checked_row_numbers(among, "among", rows)] = True
    if exclude is not None:
        allowed[_checked_row_numbers(exclude, "exclude", rows)] = False
    return allowed


def _checked_row_numbers(value: Any, name: str, rows: int) -> NDArray[np.intp]:
    not_numbers = SoonerError(f"{name} must be a list of row numbers, each from 0 to {rows - 1}", "bad_option")
    try:
        numbers = np.asarray(list(value) if isinstance(value, Set) else value)
    except ValueError:
        raise not_numbers from None
    if numbers.ndim != 1 or (numbers.size and numbers.dtype.kind not in "iu"):
        raise not_numbers
    if (outside := numbers[(numbers < 0) | (numbers >= rows)]).size:
        raise SoonerError(f"{name} has row {outside[0]}, but the rows are numbered from 0 to {rows - 1}", "bad_option")
    return numbers.astype(np.intp)
