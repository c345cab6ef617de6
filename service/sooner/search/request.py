"""A search's options, their checks, and its state from one resolution to the next."""

import time
from collections.abc import Callable, Hashable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field

from sooner.errors import SoonerError
from sooner.kernels.search.layout import BLOCK_ROWS, STEPS
from sooner.search.encoding import Doubles, checked_lengths
from sooner.search.passes import CANDIDATE_BYTES, NOTHING, Metric, Query, Ranking, row_mask
from sooner.search.planes import Searchable
from sooner.search.rows import checked_numbers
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


class _Piece(NamedTuple):
    numbers: list[int]
    queries: list[Query]


class Search:
    """Implements `Work`. Its rows are queries, and those of any searches on one matrix can share a scan."""

    def __init__(
        self,
        matrix: Searchable,
        query: Any,
        options: Mapping[str, Any],
        *,
        name: str = "",
        id: str | int | None,
        arrived: float,
        last_only: bool,
        always_answers: bool = False,
        limit: Callable[[int, int], None] = lambda queries, k: None,
    ) -> None:
        """With `last_only`, nobody sees the earlier events, so they are made only if a deadline may need them.

        With `always_answers`, the deadline waits for the first event. `limit` may refuse a search that is too large.
        """
        rows, columns = matrix.shape
        asked = validated(SearchRequestOptions, {key: value for key, value in options.items() if value is not None})
        vectors = _checked_vectors(query, columns, asked.metric)
        allowed = _allowed_rows(rows, asked.among, asked.exclude)
        mask = None if allowed is None else row_mask(allowed)
        self._searched_rows = rows if allowed is None else int(np.count_nonzero(allowed))
        self._k = min(asked.k, self._searched_rows)
        self.results = len(vectors) * self._k  # in each event
        limit(len(vectors), self._k)

        self.name, self.id, self.arrived = name, id, arrived
        self.input_bytes = vectors.nbytes + (0 if mask is None else mask.nbytes)
        self.carry_bytes = 0  # of candidates, kept between resolutions
        self.last: SearchEvent | None = None
        self._matrix, self._always_answers = matrix, always_answers
        self._queries = [Query(vector, asked.metric, self._k, mask) for vector in vectors]
        self._deadline = None if asked.deadline_ms is None else arrived + asked.deadline_ms / 1000
        self._last_resolution = min(asked.max_resolution or STEPS, STEPS)
        self._resolution = self._last_resolution if last_only and self._deadline is None else 1
        self._sign = -1.0 if asked.metric == "l2" else 1.0
        self._rankings = [NOTHING] * len(vectors)
        self._kept_bytes = [0] * len(vectors)
        self._waiting = list(range(len(vectors)))
        self._unfinished = len(vectors)

    @property
    def deadline(self) -> float | None:
        return None if self._always_answers and self.last is None else self._deadline

    @property
    def rows_left(self) -> int:
        return len(self._waiting)

    def size_of(self, count: int) -> int:
        """The matrix rows that the queries read. A scan reads the whole block of each row that a filter allows."""
        if self.last is not None:
            return count * max(1, int(self.last.candidates.mean()))
        return count * max(1, min(self._matrix.shape[0], BLOCK_ROWS * self._searched_rows))

    @property
    def cost_key(self) -> Hashable:
        # A pass that waits for the planes says nothing about later ones. A large k costs many exact scores.
        return self._matrix.ready, self._matrix.shape[1], self.last is None, self._resolution, self._k.bit_length()

    @property
    def batch_key(self) -> Hashable:
        return id(self._matrix), self.last is None, self._resolution

    def take(self, max_rows: int) -> list[_Piece]:
        numbers, self._waiting = self._waiting[:max_rows], self._waiting[max_rows:]
        return [_Piece(numbers, [self._queries[number] for number in numbers])]

    def run(self, pieces: Sequence[_Piece]) -> list[list[Ranking]]:
        queries = [query for piece in pieces for query in piece.queries]
        rankings = iter(self._matrix.advance(queries, self._resolution))
        return [[next(rankings) for _ in piece.queries] for piece in pieces]

    def absorb(self, piece: _Piece, rankings: list[Ranking], /, carry_room: int) -> SearchEvent | None:
        for number, ranking in zip(piece.numbers, rankings, strict=True):
            self._rankings[number] = ranking
            self.carry_bytes -= self._kept_bytes[number]
            size = ranking.open * CANDIDATE_BYTES
            goes_on = ranking.open > 0 and self._resolution < self._last_resolution
            if not goes_on or self.carry_bytes + size > carry_room:
                self._queries[number].state, size = None, 0
            self._kept_bytes[number] = size
            self.carry_bytes += size
        self._unfinished -= len(piece.numbers)
        return None if self._unfinished else self._release()

    def row_resolutions(self) -> NDArray[np.int64]:
        assert self.last is not None
        return np.full(len(self._queries), self.last.resolution)

    def follow_up(self) -> None:
        return None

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
        reason: Reason | None = None
        if exact or self._resolution == self._last_resolution:
            reason = "exact" if exact else "max_resolution"
        self.last = SearchEvent(
            id=self.id,
            resolution=STEPS if exact else self._resolution,
            resolutions=STEPS,
            rows=rows,
            scores=self._sign * scores,
            bound=np.zeros(len(rows)) if exact else np.maximum(ceilings - scores[:, -1], 0),
            candidates=open + self._k,
            exact=exact,
            final=reason is not None,
            reason=reason,
            elapsed_ms=self._elapsed_ms(),
        )
        self._resolution += 1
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
