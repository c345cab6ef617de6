"""The state of one request. A driver calls `take` for rows, runs them, and passes each result to `absorb`.
`advance` does so on the spot; the server does so for many requests at once.

Rows that are settled drop out. When no piece of a resolution is left, its event is released; a released event's
arrays are never written again, so another thread may send it while the next resolution is under way.
"""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.predict.batching import Piece, run_together
from sooner.predict.policy import ResolutionPlan
from sooner.runtime.program import Program, Step
from sooner.runtime.signature import Tensors, shared_rows
from sooner.tasks.events import Event, Reason

# Beyond this, a request's carries are dropped, and replayed when needed.
CARRY_BYTES = 64 << 20
# Rows that `advance` computes between looks at the clock.
_ROWS_AT_A_TIME = 256
_UNSETTLED = np.zeros(1, bool)

Observer = Callable[[Tensors, list[Step]], None]


class Refinement:
    def __init__(
        self,
        name: str,
        program: Program,
        plan: ResolutionPlan,
        inputs: Tensors,
        observer: Observer,
        request_id: str | int | None,
        arrived: float,
    ) -> None:
        self.program, self.plan, self.inputs, self.arrived = program, plan, inputs, arrived
        self._name, self._observer, self._id = name, observer, request_id
        self.divisible = program.signature.divisible(inputs)
        # Rows that affect each other go on or stop as one.
        self.rows = len(next(iter(inputs.values()))) if self.divisible else 1
        self.resolution = plan.resolutions[0]  # the one under way
        self.rows_left = self.rows  # to be taken for that one
        self.carry_bytes = 0
        self.last: Event | None = None
        self._waiting = deque([Piece(None, self.rows, inputs)])
        self._unsettled: deque[Piece] = deque()
        self._unanswered = self.rows
        self._exact_pieces: deque[Piece] = deque()  # each with its exact step as its trace, if the learner wants them
        self._columns: list[NDArray[Any] | None] = []  # each (rows, ...): resolutions, error bars, decisions, outputs
        self._shared = True  # the columns belong to a sent event or a step, so copy them before writing

    @property
    def deadline(self) -> float | None:
        return None if self.plan.deadline_ms is None else self.arrived + self.plan.deadline_ms / 1000

    @property
    def row_values(self) -> int:
        """The input values in a row, on average. A pass takes time in proportion to them."""
        return max(1, sum([array.size for array in self.inputs.values()]) // self.rows)

    def advance(self) -> Event:
        """Compute the next event on this thread."""
        deadline = self.deadline
        while deadline is None or time.monotonic() < deadline:
            if self.rows_left == self.rows <= _ROWS_AT_A_TIME and len(self._waiting) == 1:  # fast path
                piece = self._waiting.pop()
                step = self.program.run(piece.inputs, self.resolution, piece.carry)
                return self.absorb(piece, step)  # type: ignore[return-value]
            pieces = self.take(_ROWS_AT_A_TIME)
            for piece, step in zip(pieces, run_together(self.program, pieces, self.resolution), strict=True):
                if event := self.absorb(piece, step):
                    return event
        return self.cut_short("deadline")

    def take(self, max_rows: int) -> list[Piece]:
        pieces = []
        while self._waiting and max_rows > 0:
            piece = self._waiting.popleft()
            if piece.count > max_rows:
                self._waiting.appendleft(piece.take(self.program, slice(max_rows, None)))
                piece = piece.take(self.program, slice(max_rows))
            pieces.append(piece)
            max_rows -= piece.count
            self.rows_left -= piece.count
        return pieces

    def absorb(self, piece: Piece, step: Step, carry_room: int = CARRY_BYTES) -> Event | None:
        """Take in a piece's result. If it was the resolution's last, return the event."""
        rule, resolution = self.plan.rule, self.resolution
        decisions = rule.decision.decide(step.scores)
        if not self.divisible:
            step = step._replace(scores=step.scores[None])
        if resolution == self.program.resolutions:
            error_bars = None if rule.bars is None else np.zeros(piece.count, np.float32)
            if self.plan.traced:
                self._observe(piece.inputs, [*piece.trace, step])
            elif self.plan.sampled == "all":
                trace = (step._replace(outputs={}, carry=None),)
                self._exact_pieces.append(Piece(piece.rows, piece.count, piece.inputs, None, trace))
        else:
            if self.plan.traced and resolution == self.plan.resolutions[-1]:  # see `reuse_exact`
                self._observe(piece.inputs, [*piece.trace[1:], step, piece.trace[0]])
            judged = rule.judge(step.scores, step.noise, resolution) if step.scores.size else (_UNSETTLED, None, 0)
            settled, error_bars, stopping = judged
            if stopping < piece.count:
                self._keep_unsettled(piece, step, np.flatnonzero(~settled) if stopping else None, carry_room)

        row_count = piece.count if self.divisible else shared_rows(self.inputs) or _rows_given(step)
        reached = np.empty(row_count, np.int64)
        reached.fill(resolution)
        self._record(piece, [reached, error_bars, decisions, *step.outputs.values()])
        self._unanswered -= piece.count
        return None if self._unanswered else self._release(step)

    def reuse_exact(self, answered: "Refinement") -> None:
        """Before a traced plan starts: leave out the exact resolution if `answered` has it for the same rows."""
        if answered.inputs is self.inputs and sum(piece.count for piece in answered._exact_pieces) == self.rows:
            self.plan = self.plan._replace(resolutions=self.plan.resolutions[:-1])
            self._waiting = answered._exact_pieces.copy()

    def cut_short(self, reason: Reason) -> Event:
        """The final event after a deadline or a cancel: the last resolution again. Any thread may call."""
        if (last := self.last) is not None:
            if last.final:
                return last
            return replace(last, final=True, reason=reason, elapsed_ms=(time.monotonic() - self.arrived) * 1000)
        if reason == "cancelled":
            raise SoonerError("the request was cancelled before its first resolution", "cancelled")
        raise SoonerError(
            f"no resolution can be ready within {self.plan.deadline_ms:g} ms; allow more time, or send fewer rows",
            "deadline_exceeded",
        )

    def _observe(self, inputs: Tensors, steps: list[Step]) -> None:
        self._observer(inputs, steps)

    def _extend_event(self, event: Event) -> Event:
        """Where a subclass adds to an event before it is released."""
        return event

    def _keep_unsettled(self, piece: Piece, step: Step, unsettled: NDArray[np.intp] | None, carry_room: int) -> None:
        trace = (*piece.trace, step._replace(outputs={}, carry=None)) if self.plan.traced else ()
        piece = Piece(piece.rows, piece.count, piece.inputs, step.carry, trace)
        if unsettled is not None:
            piece = piece.take(self.program, unsettled)
        if piece.carry is not None:
            if self.carry_bytes + piece.carry.nbytes > carry_room:
                piece.carry = None
            else:
                self.carry_bytes += piece.carry.nbytes
        self._unsettled.append(piece)

    def _record(self, piece: Piece, columns: list[NDArray[Any] | None]) -> None:
        if piece.rows is None:
            self._columns, self._shared = columns, True
            return
        if not self._columns:
            self._columns = [
                None if new is None else np.empty((self.rows, *new.shape[1:]), new.dtype) for new in columns
            ]
        elif self._shared:
            self._columns = [None if old is None else old.copy() for old in self._columns]
        self._shared = False
        for column, new in zip(self._columns, columns, strict=True):
            if column is not None:
                column[piece.rows] = new

    def _release(self, step: Step) -> Event:
        reached, error_bars, decisions, *outputs = self._columns
        assert reached is not None
        resolution, plan = self.resolution, self.plan.resolutions
        exact = resolution == self.program.resolutions and bool((reached == resolution).all())
        reason: Reason | None = None
        if not self._unsettled:
            reason = "exact" if exact else "settled"
        elif resolution == plan[-1]:
            reason = "max_resolution"
        else:
            self.resolution = plan[plan.index(resolution) + 1]
            self._waiting, self._unsettled = self._unsettled, deque()
            self.rows_left = self._unanswered = sum(piece.count for piece in self._waiting)
        self._shared = True
        event = Event(
            self._id,
            self._name,
            resolution,
            self.program.resolutions,
            dict(zip(step.outputs, outputs, strict=True)),  # type: ignore[arg-type]
            decisions,
            reached,
            None if error_bars is None else float(error_bars[0] if len(error_bars) == 1 else error_bars.max()),
            exact,
            reason is not None,
            reason,
            (time.monotonic() - self.arrived) * 1000,
        )
        self.last = self._extend_event(event)
        return self.last


def _rows_given(step: Step) -> int:
    return len(np.atleast_1d(next(iter(step.outputs.values()))))
