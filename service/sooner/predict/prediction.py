"""One request's way through the resolutions, as `Work`. Each resolution is a step.

Rows that are settled drop out. When no piece of a resolution is left, its event is released; a released event's
arrays are never written again, so another thread may send it while the next resolution is under way.
"""

import time
from collections import deque
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.predict.batching import Columns, Piece, run_together
from sooner.predict.policy import Policy, ResolutionPlan
from sooner.runtime.program import Step
from sooner.runtime.signature import shared_rows
from sooner.stopping.options import StopOptions
from sooner.stopping.rules import Verdict
from sooner.tasks.events import Event, Reason
from sooner.tasks.task import Question, RowResults, largest
from sooner.work import FollowUp

# The most of one thread's time that learning and audits take from a busy server.
BACKGROUND_SHARE = 0.05
_NO_OUTPUTS = StopOptions(outputs=())
_NOT_SETTLED = Verdict(np.zeros(1, bool), 0)


class Prediction:
    def __init__(
        self,
        policy: Policy,
        question: Question,
        plan: ResolutionPlan,
        options: StopOptions,
        *,
        name: str,
        arrived: float,
        request_id: str | int | None = None,
    ) -> None:
        """`options` have the model's defaults filled in."""
        self.options, outputs = options, options.outputs
        self.name, self.arrived, self.id = name, arrived, request_id
        self.task, self.plan, self.inputs = policy.task, plan, question.inputs
        self.program = policy.task.program_giving(policy.program, outputs)
        self.deadline = None if plan.deadline_ms is None else arrived + plan.deadline_ms / 1000
        self._policy, self._question, self._outputs = policy, question, outputs
        # Rows that affect each other go on or stop as one, and share a pass with no other request.
        self._divisible = self.program.signature.divisible(self.inputs)
        self.rows = len(next(iter(self.inputs.values()))) if self._divisible else 1
        self._row_shapes = tuple([array.shape[1:] for array in self.inputs.values()]) if self._divisible else object()
        self.carry_bytes = 0
        self.last: Event | None = None
        self._columns = Columns(self.rows)
        self._exact_pieces: deque[Piece] = deque()  # each with its exact step as its trace, if the learner wants them
        self._start(plan.resolutions[0], deque([Piece(None, self.rows, self.inputs)]))

    @property
    def cost_key(self) -> Hashable:
        return self.program.identity, self.task.name, self.resolution

    @property
    def batch_key(self) -> Hashable:
        return self.program, self.resolution, self._row_shapes

    @property
    def input_bytes(self) -> int:
        return self.task.input_bytes(self.inputs)

    @property
    def answer_bytes(self) -> int:
        """About how large an event will be, as arrays."""
        signature = self.program.signature
        size = self.task.output_bytes(signature, self.inputs, self._outputs)
        if self.task.decision.probability_link is not None:
            # Probabilities, or a tagger's labels and offsets, are about as large as the output that they come from.
            size += self.task.output_bytes(signature, self.inputs, signature.head.outputs)
        return size

    def size_of(self, count: int) -> int:
        """In tokens for text, and otherwise in input values."""
        if (tokens := self._question.tokens) is None:
            return count * max(1, sum([array.size for array in self.inputs.values()]) // self.rows)
        size = 0
        for piece in tuple(self._waiting):
            size += sum((tokens[:count] if piece.rows is None else tokens[piece.rows[:count]]).tolist())
            if (count := count - piece.count) <= 0:
                break
        return size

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

    def run(self, pieces: Sequence[Piece]) -> list[Step]:
        return run_together(self.program, pieces, self.resolution)

    def absorb(self, piece: Piece, step: Step, /, carry_room: int) -> Event | None:
        scores, decisions = step.scores, self.plan.rule.decision.decide(step.scores)
        if not self._divisible:
            step = step._replace(scores=scores[None])
        if self.resolution == self.program.resolutions:
            error_bars = probability_errors = None if self.plan.rule.bars is None else np.zeros(piece.count, np.float32)
            self._pass_on_exact(piece, step)
        else:
            _, _, error_bars, probability_errors = self._judge(piece, step, carry_room)

        row_count = piece.count if self._divisible else shared_rows(self.inputs) or _rows_given(step)
        reached = np.empty(row_count, np.int64)
        reached.fill(self.resolution)
        kept_scores = scores if self._question.keeps_scores else None
        outputs = step.outputs
        if self._outputs is not None:
            outputs = {name: outputs[name] for name in (*self._outputs, *self._question.reads_outputs)}
        self._columns.record(
            piece.rows, [reached, decisions, kept_scores, error_bars, probability_errors, *outputs.values()]
        )
        self._unanswered -= piece.count
        return None if self._unanswered else self._end_step(list(outputs))

    def cut_short(self, reason: Literal["deadline", "cancelled"]) -> Event:
        """The final event after a deadline or a cancel: the last resolution again. Any thread may call."""
        if (last := self.last) is not None:
            return last if last.final else replace(last, final=True, reason=reason, elapsed_ms=self._elapsed_ms())
        if reason == "cancelled":
            raise SoonerError("the request was cancelled before its first resolution", "cancelled")
        raise SoonerError(
            f"no resolution can be ready within {self.plan.deadline_ms:g} ms; allow more time, or send fewer rows",
            "deadline_exceeded",
        )

    def row_resolutions(self) -> NDArray[np.int64]:
        assert self.last is not None
        return self.last.row_resolutions

    def follow_up(self) -> FollowUp | None:
        """A request that runs the rows that the learner wants through every resolution."""
        if self.plan.sampled == "none":
            return None
        is_observed_already = self.plan.traced and self.last is not None and self.last.exact
        if is_observed_already or (inputs := self._policy.rows_to_audit(self.inputs, self.plan)) is None:
            return None
        question = Question(inputs, self.task.decision, tokens=self.task.tokens_of(inputs))
        plan = self._policy.full_plan()
        audit = Prediction(self._policy, question, plan, _NO_OUTPUTS, name=self.name, arrived=time.monotonic())
        if inputs is self.inputs and sum(piece.count for piece in self._exact_pieces) == self.rows:
            # The exact scores are known, and come along as each piece's trace.
            audit.plan = plan._replace(resolutions=plan.resolutions[:-1])
            audit._waiting = self._exact_pieces.copy()
        # An MLP learns in seconds, and then answers many times faster, so it would be a loss to slow that down.
        at_once = self.plan.sampled == "all" and self.program.traits.is_one_chain
        return FollowUp(audit, 1.0 if at_once else BACKGROUND_SHARE)

    def _start(self, resolution: int, pieces: deque[Piece]) -> None:
        self.resolution = resolution
        self._waiting = pieces
        self._unsettled: deque[Piece] = deque()
        if self.plan.skipping is not None:
            self._set_aside(self.plan.skipping[resolution])
            if not self._waiting:
                self._start(self._next_resolution(), self._unsettled)
                return
        self.rows_left = self._unanswered = sum([piece.count for piece in self._waiting])

    def _set_aside(self, skipping: NDArray[np.bool_]) -> None:
        """The rows that skip this resolution wait for the next one."""
        pieces, self._waiting = self._waiting, deque()
        for piece in pieces:
            skips = skipping if piece.rows is None else skipping[piece.rows]
            for queue, chosen in ((self._unsettled, skips), (self._waiting, ~skips)):
                if chosen.any():
                    queue.append(piece.take(self.program, np.flatnonzero(chosen)))

    def _next_resolution(self) -> int:
        """The current one again, if it is the plan's last."""
        return next((later for later in self.plan.resolutions if later > self.resolution), self.resolution)

    def _judge(self, piece: Piece, step: Step, carry_room: int) -> Verdict:
        if self.plan.traced and self.resolution == self.plan.resolutions[-1]:  # see `follow_up`
            exact, *earlier = piece.trace
            self._policy.observe(piece.inputs, [*earlier, step, exact])
        verdict = self.plan.rule.judge(step.scores, step.noise, self.resolution) if step.scores.size else _NOT_SETTLED
        if verdict.settled_count == piece.count:
            return verdict
        trace = (*piece.trace, step._replace(outputs={}, carry=None)) if self.plan.traced else ()
        piece = Piece(piece.rows, piece.count, piece.inputs, step.carry, trace)
        if verdict.settled_count:
            piece = piece.take(self.program, np.flatnonzero(~verdict.settled))
        if piece.carry is not None:
            if self.carry_bytes + piece.carry.nbytes > carry_room:
                piece.carry = None
            else:
                self.carry_bytes += piece.carry.nbytes
        self._unsettled.append(piece)
        return verdict

    def _pass_on_exact(self, piece: Piece, step: Step) -> None:
        """Give the learner the rows that it wants, now or in `follow_up`."""
        if self.plan.traced:
            self._policy.observe(piece.inputs, [*piece.trace, step])
        elif self.plan.sampled == "all":
            trace = (step._replace(outputs={}, carry=None),)
            self._exact_pieces.append(Piece(piece.rows, piece.count, piece.inputs, None, trace))

    def _end_step(self, output_names: list[str]) -> Event | None:
        """Start the next step if a row is in doubt. Each resolution releases one event, however many steps it takes."""
        resolution, exact = self.resolution, self.program.resolutions
        if self._unsettled and self.plan.skipping is not None:  # some rows may have no result yet
            self._start(self._next_resolution(), self._unsettled)
            return None
        reached, decisions, scores, error_bars, probability_errors, *outputs = self._columns.share()
        in_doubt = self._judge_together(scores, error_bars) if self.plan.rule.joint else self._unsettled_rows(reached)
        is_exact = resolution == exact and bool((reached == exact).all())
        reason: Reason | None = None
        if in_doubt is None:
            reason = "exact" if is_exact else "settled"
        elif resolution == self.plan.resolutions[-1] < exact:
            reason = "max_resolution"
        else:
            self._start(self._next_resolution(), self._unsettled)
        event = Event(
            id=self.id,
            model=self.name,
            resolution=resolution,
            resolutions=exact,
            outputs=dict(zip(output_names, outputs, strict=True)),
            decisions=decisions,
            row_resolutions=reached,
            error_bar=largest(error_bars),
            exact=is_exact,
            final=reason is not None,
            reason=reason,
            elapsed_ms=0,
            unsettled=in_doubt,
        )
        if self._question.finish:
            self._question.finish(event, RowResults(scores, error_bars, probability_errors, self.plan.rule.bars))
        if self._outputs is not None:
            event.outputs = {name: event.outputs[name] for name in self._outputs}
        event.elapsed_ms = self._elapsed_ms()
        self.last = event
        return event if event.final or self.resolution > resolution else None

    def _unsettled_rows(self, reached: NDArray[np.int64]) -> NDArray[np.intp] | None:
        if not self._unsettled:
            return None
        parts = [np.arange(len(reached)) if piece.rows is None else piece.rows for piece in self._unsettled]
        return parts[0] if len(parts) == 1 else np.sort(np.concatenate(parts))

    def _judge_together(self, scores: NDArray[Any], error_bars: NDArray[Any]) -> NDArray[np.intp] | None:
        """The rows in doubt. Those that go on first become the unsettled piece."""
        rule = self.plan.rule
        in_doubt = rule.rows_in_doubt(scores, error_bars)
        if not in_doubt.size:
            return None
        goes_to_exact = self._next_resolution() == self.program.resolutions
        first = rule.rows_to_make_exact(scores, error_bars) if goes_to_exact else in_doubt
        self._unsettled = deque([Piece(None, self.rows, self.inputs).take(self.program, first)])
        return in_doubt

    def _elapsed_ms(self) -> float:
        return (time.monotonic() - self.arrived) * 1000


def _rows_given(step: Step) -> int:
    return len(np.atleast_1d(next(iter(step.outputs.values()))))
