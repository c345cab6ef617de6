"""One request's way through the resolutions, as `Work`. Each resolution is a step.

Rows that are settled drop out. When no piece of a resolution is left, its event is released; a released event's
arrays are never written again, so another thread may send it while the next resolution is under way.
"""

import time
from bisect import bisect_right
from collections.abc import Callable, Hashable, Iterator, MutableSequence, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.runtime.program import Carry, Program, Step
from sooner.runtime.signature import Tensors, shared_rows
from sooner.stopping.decisions.ranking import RankingRule
from sooner.stopping.decisions.values import Rule, Verdict
from sooner.stopping.options import StopOptions
from sooner.tasks.events import Event, Reason
from sooner.tasks.task import Question, RowResults, Task, largest
from sooner.work import FollowUp

Rows = NDArray[np.intp]
Result = tuple[Step, NDArray[Any] | None]  # of a piece, with its rows' decisions
_NOT_SETTLED = Verdict(np.zeros(1, bool), 0)
_INT64 = np.dtype(np.int64)


class ResolutionPlan(NamedTuple):
    """For some of a request's rows. The plans of one request differ only in their bars and their early resolutions."""

    options: StopOptions  # with the model's defaults
    rule: Rule
    resolutions: tuple[int, ...]
    by_rows: bool  # False: the rows affect each other, so they go on or stop as one, in a pass of their own
    share_to_learn: float = 0  # of the rows, which are computed at every resolution after the answer

    def after(self, resolution: int) -> int:
        """The next resolution. After the last it is one beyond the plan."""
        at = bisect_right(self.resolutions, resolution)
        return self.resolutions[at] if at < len(self.resolutions) else resolution + 1


Part = tuple[Rows | None, ResolutionPlan]  # some of a request's rows, or None for all, and their plan


@dataclass(slots=True)
class Piece:
    """Some of one request's rows. Axis 0 of `inputs` has `count` entries."""

    rows: Rows | None  # which of the request's rows; None is all
    count: int
    inputs: Tensors
    plan: ResolutionPlan
    carry: Carry | None = None
    exact: Step | None = None  # its scores, where they are known and the learner wants them

    def take(self, program: Program, chosen: Rows | slice) -> "Piece":
        rows = (np.arange(self.count) if self.rows is None else self.rows)[chosen]
        inputs = {name: array[chosen] for name, array in self.inputs.items()}
        carry = None if self.carry is None else program.select(self.carry, chosen)
        return Piece(rows, len(rows), inputs, self.plan, carry, self.exact and _rows_of(program, self.exact, chosen))


class Prediction:
    """Its overhead is much of a small model's time, so the usual way, one piece that settles at once, is kept short."""

    exact_pieces: tuple[Piece, ...] = ()  # with their scores, if the learner wants every row

    def __init__(
        self,
        task: Task,
        program: Program,
        question: Question,
        parts: Sequence[Part],
        learn_from: "Callable[[Prediction], FollowUp | None] | None",
        name: str,
        arrived: float,
        request_id: str | int | None,
    ) -> None:
        self.name, self.arrived, self.id = name, arrived, request_id
        self.task, self._question, self._learn_from = task, question, learn_from
        self.inputs = inputs = question.inputs
        self.plan = plan = parts[0][1]
        self.options = options = plan.options
        self._output_names = names = options.outputs
        self.program = program if names is None else task.program_giving(program, names)
        self.deadline = None if options.deadline_ms is None else arrived + options.deadline_ms / 1000
        rows = shared_rows(inputs) if plan.by_rows else 0
        self.divisible, self.rows, self.carry_bytes = rows > 0, rows or 1, 0
        self.last: Event | None = None
        self._parts = parts
        self._columns: Sequence[Any] = ()  # each row's latest results, as arrays of shape (rows, ...)
        self._columns_are_released = False
        self._not_finite: Sequence[int] = ()  # the rows whose latest scores are not
        self._later: dict[int, list[Piece]] = {}  # by the resolution that they wait for
        if len(parts) == 1:
            self._waiting: MutableSequence[Piece] = [Piece(None, self.rows, inputs, plan)]
            self.resolution = self._first_with_all_rows = plan.resolutions[0]
            self.rows_left = self._unanswered = self.rows
        else:
            for piece in self._pieces_of(np.arange(self.rows)):
                self._later.setdefault(piece.plan.resolutions[0], []).append(piece)
            self._first_with_all_rows = max(self._later)
            self._start_next_step()

    @property
    def cost_key(self) -> Hashable:
        return self.program.identity, self.task.name, self.resolution

    @property
    def batch_key(self) -> Hashable:
        return id(self.program), self.resolution, self._row_shapes

    @property
    def answer_bytes(self) -> int:
        """About how large an event will be, as arrays."""
        signature = self.program.signature
        size = self.task.output_bytes(signature, self.inputs, self.options.outputs)
        if self.task.decision.probability_link is not None:
            # Probabilities, or a tagger's labels and offsets, are about as large as the output that they come from.
            size += self.task.output_bytes(signature, self.inputs, signature.head.outputs)
        return size

    @property
    def input_bytes(self) -> int:
        return self.task.input_bytes(self.inputs)

    @property
    def _row_shapes(self) -> Hashable:
        return tuple([array.shape[1:] for array in self.inputs.values()]) if self.divisible else id(self)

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
        pieces, waiting = [], self._waiting
        while waiting and max_rows > 0:
            piece = waiting[0]
            if piece.count > max_rows:
                waiting[0] = piece.take(self.program, slice(max_rows, None))
                piece = piece.take(self.program, slice(max_rows))
            else:
                del waiting[0]
            pieces.append(piece)
            max_rows -= piece.count
            self.rows_left -= piece.count
        return pieces

    def run(self, pieces: Sequence[Piece]) -> list[Result]:
        """A pass is decided at once: NumPy gives up the GIL for that, and a busy loop is slow to give it back."""
        whole, decision = _run_joined(self.program, pieces, self.resolution), self.plan.rule.decision
        decisions = decision.decide(whole.scores)
        if len(pieces) == 1:
            return [(whole, decisions)]
        results = []
        for piece, rows, step in _split(self.program, pieces, whole):
            own = piece.plan.rule.decision
            shared = decisions if own is decision else None
            results.append((step, own.decide(step.scores) if shared is None else shared[rows]))
        return results

    def absorb(self, piece: Piece, result: Result, /, carry_room: int) -> Event | None:
        (outputs, scores, noise, carry), decisions = result
        resolution, rule, count = self.resolution, piece.plan.rule, piece.count
        judged = scores if self.divisible else scores[None]
        if resolution < self.program.resolutions:
            verdict = rule.judge(judged, noise, resolution) if scores.size else _NOT_SETTLED
            _, settled_count, error_bars, probability_errors, angles = verdict
            if settled_count < count:
                self._go_on(piece, verdict, carry, carry_room)
        else:
            settled_count = 0
            error_bars = probability_errors = angles = None if rule.bars is None else np.zeros(count, "f")
            if piece.plan.share_to_learn == 1:
                self.exact_pieces += (replace(piece, exact=Step({}, judged, noise, None)),)
        # A row that is settled by itself is finite.
        if (settled_count < count or rule.is_joint or self._not_finite) and self.task.needs_finite_scores:
            self._note_not_finite(piece, judged)

        reached = np.empty(count if self.divisible else _rows_in(self.inputs, outputs), _INT64)
        reached.fill(resolution)
        if self._output_names is not None:
            outputs = _named(outputs, self._output_names + self._question.reads_outputs)
        kept_scores = scores if self._question.keeps_scores else None
        columns = (reached, decisions, kept_scores, error_bars, probability_errors, angles)
        if piece.rows is None:
            self._columns, self._outputs = columns, outputs
        else:
            self._record(piece.rows, columns, outputs)
        self._unanswered -= count
        return None if self._unanswered else self._end_step()

    def cut_short(self, reason: Literal["deadline", "cancelled"]) -> Event:
        """The final event after a deadline or a cancel: the last resolution again. Any thread may call."""
        if (last := self.last) is not None:
            return last if last.final else replace(last, final=True, reason=reason, elapsed_ms=self._elapsed_ms())
        if reason == "cancelled":
            raise SoonerError("the request was cancelled before its first resolution", "cancelled")
        raise SoonerError(
            f"no resolution can be ready within {self.options.deadline_ms:g} ms; allow more time, or send fewer rows",
            "deadline_exceeded",
        )

    def row_resolutions(self) -> NDArray[np.int64]:
        assert self.last is not None
        return self.last.row_resolutions

    def follow_up(self) -> FollowUp | None:
        return self._learn_from(self) if self.plan.share_to_learn and self._learn_from else None

    def _go_on(self, piece: Piece, verdict: Verdict, carry: Carry | None, carry_room: int) -> None:
        """The piece's rows that are not settled wait for their next resolution."""
        piece = Piece(piece.rows, piece.count, piece.inputs, piece.plan, carry)
        if verdict.settled_count:
            piece = piece.take(self.program, np.flatnonzero(~verdict.settled))
        if piece.carry is not None:
            if self.carry_bytes + piece.carry.nbytes > carry_room:
                piece.carry = None
            else:
                self.carry_bytes += piece.carry.nbytes
        self._later.setdefault(piece.plan.after(self.resolution), []).append(piece)

    def _note_not_finite(self, piece: Piece, scores: NDArray[Any]) -> None:
        finite = np.isfinite(scores)
        if self._not_finite or not finite.all():
            rows = np.arange(piece.count) if piece.rows is None else piece.rows
            faulty = rows[~finite.reshape(piece.count, -1).all(axis=1)]
            self._not_finite = sorted(set(self._not_finite).difference(rows.tolist()).union(faulty.tolist()))

    def _record(self, rows: Rows, columns: Sequence[Any], outputs: Tensors) -> None:
        """A column that is None stays so."""
        given = [*columns, *outputs.values()]
        kept: list[Any]
        if not self._columns:
            kept = [None if new is None else np.empty((self.rows, *new.shape[1:]), new.dtype) for new in given]
        else:
            kept = [*self._columns, *self._outputs.values()]
            if self._columns_are_released:
                kept = [None if old is None else old.copy() for old in kept]
        for column, new in zip(kept, given, strict=True):
            if column is not None:
                column[rows] = new
        self._columns, self._outputs = kept[: len(columns)], dict(zip(outputs, kept[len(columns) :], strict=True))
        self._columns_are_released = False

    def _start_next_step(self) -> None:
        self.resolution = min(self._later)
        self._waiting = self._later.pop(self.resolution)
        self.rows_left = self._unanswered = sum([piece.count for piece in self._waiting])

    def _end_step(self) -> Event | None:
        """Start the next step if a row is in doubt. Each resolution releases one event, however many steps it takes.

        It releases none while a row has no result, or one that is not finite. At the last, that is an error.
        """
        resolution, exact, plan = self.resolution, self.program.resolutions, self.plan
        self._columns_are_released = True
        if resolution < self._first_with_all_rows:
            self._start_next_step()
            return None
        reached, decisions, scores, error_bars, probability_errors, angles = self._columns
        last = plan.resolutions[-1]
        failed = [row for row in self._not_finite if reached[row] == last] if self._not_finite else None
        in_doubt: Rows | None
        if failed:
            in_doubt = np.array(failed)
        elif plan.rule.is_joint:
            in_doubt = self._judge_together(scores, error_bars, reached)
        else:
            in_doubt = self._unsettled_rows(len(reached)) if self._later else None
        is_exact = resolution == exact and reached.tolist().count(exact) == len(reached)
        reason: Reason | None = None
        if in_doubt is None:
            reason = "exact" if is_exact else "settled"
        elif failed or min(self._later) > last:
            reason = "max_resolution"
        else:
            self._start_next_step()
            if self._not_finite:
                return None
        final, outputs, error_bar = reason is not None, self._outputs.copy(), largest(error_bars)
        # Without keywords, it is made in half the time.
        event = Event(
            self.id, self.name, resolution, exact, outputs, decisions, reached, error_bar, is_exact, final, reason, 0
        )
        event.unsettled = in_doubt
        if finish := self._question.finish:  # it also turns `unsettled` into the caller's rows
            finish(event, RowResults(scores, error_bars, probability_errors, angles))
        if self._not_finite:
            raise _not_finite(self.name, event.unsettled)
        if self._output_names is not None:
            event.outputs = _named(event.outputs, self._output_names)
        event.elapsed_ms = self._elapsed_ms()
        self.last = event
        return event if final or self.resolution > resolution else None

    def _unsettled_rows(self, rows: int) -> Rows:
        pieces = chain.from_iterable(self._later.values())
        unsettled = np.concatenate([np.arange(rows) if piece.rows is None else piece.rows for piece in pieces])
        unsettled.sort()
        return unsettled

    def _judge_together(self, scores: NDArray[Any], error_bars: NDArray[Any], reached: NDArray[Any]) -> Rows | None:
        """The rows in doubt. The closest go on first, and none leaves this resolution before all have reached it."""
        rule = self.plan.rule
        assert isinstance(rule, RankingRule)
        resolution, in_doubt = self.resolution, rule.rows_in_doubt(scores, error_bars)
        if not in_doubt.size:
            return None
        first = rule.rows_to_refine_first(scores, error_bars)
        if (behind := in_doubt[reached[in_doubt] < resolution]).size:
            first_behind = np.intersect1d(first, behind)
            self._later = {resolution: self._pieces_of(first_behind if first_behind.size else behind)}
        else:
            self._later = {self.plan.after(resolution): self._pieces_of(first)}
        return in_doubt

    def _pieces_of(self, chosen: Rows) -> list[Piece]:
        """One for each plan that these rows have."""
        pieces = []
        for rows, plan in self._parts:
            if (shared := chosen if rows is None else np.intersect1d(rows, chosen, assume_unique=True)).size:
                pieces.append(Piece(None, self.rows, self.inputs, plan).take(self.program, shared))
        return pieces

    def _elapsed_ms(self) -> float:
        return (time.monotonic() - self.arrived) * 1000


def run_together(program: Program, pieces: Sequence[Piece], resolution: int) -> list[Step]:
    """One step for each piece, from one pass. Their rows must have the same shape. Their carries are consumed."""
    whole = _run_joined(program, pieces, resolution)
    return [whole] if len(pieces) == 1 else [step for _, _, step in _split(program, pieces, whole)]


def _run_joined(program: Program, pieces: Sequence[Piece], resolution: int) -> Step:
    if len(pieces) == 1:
        (piece,) = pieces
        carry, piece.carry = piece.carry, None
        return program.run(piece.inputs, resolution, carry)
    carries = [piece.carry for piece in pieces]
    for piece in pieces:
        piece.carry = None
    inputs = {name: _joined([piece.inputs[name] for piece in pieces]) for name in pieces[0].inputs}
    whole = all(carry is not None for carry in carries)
    return program.run(inputs, resolution, program.merge(carries) if whole else None)


def _split(program: Program, pieces: Sequence[Piece], whole: Step) -> Iterator[tuple[Piece, slice, Step]]:
    start = 0
    for piece in pieces:
        rows = slice(start, start := start + piece.count)
        yield piece, rows, _rows_of(program, whole, rows)


def _joined(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    """np.concatenate gives up the GIL for each array, and a busy event loop is slow to give it back."""
    first = arrays[0]
    if first.dtype.hasobject or not first.size:
        return np.concatenate(arrays)
    return np.frombuffer(bytearray().join([array.data for array in arrays]), first.dtype).reshape(-1, *first.shape[1:])


def _rows_of(program: Program, step: Step, rows: Rows | slice) -> Step:
    outputs = {name: array[rows] for name, array in step.outputs.items()}
    carry = None if step.carry is None else program.select(step.carry, rows)
    return Step(outputs, step.scores[rows], step.noise[rows], carry)


def _named(outputs: Tensors, names: Sequence[str]) -> Tensors:
    return {name: outputs[name] for name in names}


def _rows_in(inputs: Tensors, outputs: Tensors) -> int:
    """As the caller counts them, in a request that runs whole."""
    return shared_rows(inputs) or len(np.atleast_1d(next(iter(outputs.values()))))


def _not_finite(model: str, rows: Any) -> SoonerError:
    more = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
    fault = f"{model} gives NaN or infinity for the row at [{rows[0]}]{more}"
    return SoonerError(f"{fault}; its weights may be damaged, so replace them or leave that row out", "bad_value")
