"""A request as a series of steps. Predictions and searches implement `Work`; the scheduler or `advance` drives it."""

import time
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

# Beyond this, a request's carries are dropped, and computed again when needed.
MAX_CARRY_BYTES = 64 << 20
# Rows that `advance` computes between looks at the clock.
_ROWS_AT_A_TIME = 256


class Release(Protocol):
    """One event of a request. It is never changed after its release, so any thread may read it."""

    @property
    def final(self) -> bool: ...

    @property
    def reason(self) -> str | None: ...

    @property
    def elapsed_ms(self) -> float: ...


class Work(Protocol):
    """A request's rows go through a series of steps, and each step ends in an event.

    For one pass the scheduler calls `take` on one or more requests, `run` on the first with the pieces of them all,
    and `absorb` for each piece. A request is in one pass at a time; passes of other requests run beside it.
    """

    name: str  # of the model or index. Each name has its own queue, and its own label in the metrics.
    arrived: float  # by time.monotonic

    @property
    def deadline(self) -> float | None: ...

    @property
    def last(self) -> Release | None:
        """The latest event."""

    @property
    def rows_left(self) -> int:
        """Rows that the current step has not yet taken."""

    @property
    def cost_key(self) -> Hashable:
        """Steps with the same key take the same time for each unit of `size_of`."""

    @property
    def batch_key(self) -> Hashable:
        """Requests whose current steps have the same key can share a pass."""

    @property
    def input_bytes(self) -> int: ...

    @property
    def carry_bytes(self) -> int:
        """Memory kept between steps only to save time."""

    def size_of(self, count: int) -> int:
        """The work in the next `count` of `rows_left`, in any unit that time is proportional to: values, or tokens."""

    def take(self, max_rows: int) -> Sequence[Any]:
        """Remove up to `max_rows` of `rows_left`, as pieces to be run."""

    def run(self, pieces: Sequence[Any]) -> Sequence[Any]:
        """One result for each piece. After a failure it is called again, for one piece at a time."""

    def absorb(self, piece: Any, result: Any, /, carry_room: int) -> Release | None:
        """Store a result, keeping at most `carry_room` in `carry_bytes`. Returns the event if the step is complete."""

    def cut_short(self, reason: Literal["deadline", "cancelled"]) -> Release:
        """The final event, made from `last`; a SoonerError if there is none. May be called during a pass."""

    def row_resolutions(self) -> NDArray[np.int64]:
        """The resolution that each row has reached in `last`, for the metrics."""

    def follow_up(self) -> "FollowUp | None":
        """Background work for after the answer, such as an audit."""


class FollowUp(NamedTuple):
    work: Work
    time_share: float  # the most of one thread's time that it may take while the server is busy


def advance(work: Work) -> Any:
    """Compute the next event on this thread."""
    deadline = work.deadline
    while deadline is None or time.monotonic() < deadline:
        pieces = work.take(_ROWS_AT_A_TIME)
        for at, result in enumerate(work.run(pieces)):
            if (event := work.absorb(pieces[at], result, MAX_CARRY_BYTES)) is not None:
                return event
    return work.cut_short("deadline")


def events(work: Work) -> Iterator[Any]:
    """Each event is computed when it is asked for."""
    while not (event := advance(work)).final:
        yield event
    yield event


def complete(work: Work) -> Any:
    """Compute the final event on this thread."""
    while not (event := advance(work)).final:
        pass
    return event
