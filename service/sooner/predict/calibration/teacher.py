"""Choosing which of the served rows to learn from, and computing those at every resolution after their answer."""

import math
import threading
import time
import weakref
from collections import deque
from collections.abc import Hashable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.predict.calibration.learner import Learner
from sooner.predict.calibration.samples import observed
from sooner.predict.prediction import Piece, PieceQueue, Prediction, run_together
from sooner.runtime.program import Program, Step
from sooner.runtime.signature import Tensors, shared_rows
from sooner.stopping.decisions.values import Rule, Samples
from sooner.stopping.options import StopOptions
from sooner.tasks.task import Task
from sooner.work import FollowUp

# The most of one thread's time that learning and audits take from a busy server.
BACKGROUND_SHARE = 0.05
# While the bars are provisional, learning may spend this share of the time that stopping early saves.
_SHARE_OF_SAVING = 0.25


class Teacher:
    """Passes the learner what it wants of one task's rows. Any thread may call."""

    def __init__(self, task: Task, program: Program, learner: Learner, usual_costs: Sequence[float]) -> None:
        self._task, self._program, self._learner = task, program, learner
        self._signature = task.signature_of(program)
        saving = usual_costs[-1] - min(usual_costs)
        self._provisional_share = _SHARE_OF_SAVING * saving / sum(usual_costs)
        self._random, self._choosing = np.random.default_rng(), threading.Lock()
        self._chance_left = self._random.exponential()
        # Made up now, since a server's event loop asks for them later, and that takes too long there.
        self._made_up = task.made_up_samples() if task.takes_text and learner.lacks_floor else None
        self._measuring_made_up: weakref.WeakSet[Measurement] = weakref.WeakSet()

    def share_to_learn(self, rule: Rule, options: StopOptions, *, shows_steps: bool) -> float:
        """Of the rows of such a request. It is the same for every length, or the samples would not be typical."""
        learner = self._learner
        if not learner.learns or options.learn is False or not self._task.teaches:
            return 0
        would_use_bars = (rule.needs_bars or shows_steps) and options.max_resolution is None
        gains = learner.decision.gains_from_calibration
        if (would_use_bars and learner.lacks_bars(options.risk or learner.risk)) or (
            gains and learner.lacks_bars(learner.risk)
        ):
            return 1
        is_provisional = learner.in_force(learner.risk).provisional
        return max(learner.audit_share, self._provisional_share if is_provisional else 0)

    def follow_up(self, answered: Prediction) -> FollowUp | None:
        share, program = answered.plan.share_to_learn, self._program
        if (inputs := self._signature.samples_in(answered.inputs)) is None:
            return None
        has_rows = self._signature.independent_rows
        count = shared_rows(inputs) if has_rows else 1
        pieces = [Piece(None, count, inputs, answered.plan)]
        if share < 1:
            if not (chosen := self.choose(count, share)):
                return None
            if has_rows:
                inputs = {name: array[chosen] for name, array in inputs.items()}
                pieces = [Piece(None, len(chosen), inputs, answered.plan)]
        elif inputs is answered.inputs and sum(piece.count for piece in answered.exact_pieces) == count:
            pieces = answered.exact_pieces

        made_up = None
        if not self._measuring_made_up and self._learner.wants_floor(count):
            made_up = self._made_up
        if made_up is not None:
            inputs = {name: np.concatenate([made_up[name], array]) for name, array in inputs.items()}
            pieces = [Piece(None, shared_rows(inputs), inputs, answered.plan)]
        work = Measurement(answered, program, self._learner, inputs, pieces, shared_rows(made_up or {}))
        if made_up is not None:
            self._measuring_made_up.add(work)
        # An MLP learns in seconds, and then answers many times faster, so it would be a loss to slow that down.
        return FollowUp(work, 1.0 if share == 1 and program.traits.is_one_chain else BACKGROUND_SHARE)

    def choose(self, rows: int, share: float) -> list[int]:
        """Each row has this chance, whatever its scores. The gaps are drawn, since most requests have no such row."""
        chosen, row, rate = [], 0, -math.log1p(-share)
        with self._choosing:
            while (row := row + int(self._chance_left / rate)) < rows:
                chosen.append(row)
                row, self._chance_left = row + 1, self._random.exponential()
            self._chance_left = (row - rows) * rate + self._chance_left % rate
        return chosen


class _Done(NamedTuple):
    final: bool = True
    reason: str = "exact"
    elapsed_ms: float = 0


class Measurement(PieceQueue):
    """`Work` of one step, which takes rows through every resolution and gives the learner their errors."""

    deadline = last = None
    carry_bytes = 0

    def __init__(
        self,
        answered: Prediction,
        program: Program,
        learner: Learner,
        inputs: Tensors,
        pieces: list[Piece],
        made_up: int,
    ) -> None:
        """The first `made_up` rows are made-up texts."""
        self.name, self.arrived, self.task = answered.name, time.monotonic(), answered.task
        self.program, self.inputs = self.task.program_giving(program, ()), inputs
        self.divisible = program.signature.divisible(inputs)
        self.rows = self.rows_left = self._unanswered = sum(piece.count for piece in pieces)
        self._waiting, self._tokens = deque(pieces), self.task.tokens_of(inputs)
        self._learner, self._made_up_rows = learner, made_up
        self._made_up: list[Samples] = []
        self._last_resolution = program.resolutions - (pieces[0].exact is not None)

    @property
    def cost_key(self) -> Hashable:
        return self.program.identity, self.task.name, "up to", self._last_resolution

    @property
    def batch_key(self) -> Hashable:
        return self.program, "up to", self._last_resolution, self.row_shapes

    def run(self, pieces: Sequence[Piece]) -> list[list[Step]]:
        results: list[list[Step]] = [[] for _ in pieces]
        for resolution in range(1, self._last_resolution + 1):
            steps = run_together(self.program, pieces, resolution)
            for piece, (_, scores, noise, carry), earlier in zip(pieces, steps, results, strict=True):
                piece.carry = carry if resolution < self._last_resolution else None
                earlier.append(Step({}, scores if self.divisible else scores[None], noise, None))
        return results

    def absorb(self, piece: Piece, steps: list[Step], /, carry_room: int) -> _Done | None:
        steps = [*steps, piece.exact] if piece.exact else steps
        samples, changed = observed(self.task, self._learner.decision, piece.inputs, steps)
        if still_made_up := max(0, self._made_up_rows - (self.rows - self._unanswered)):
            self._made_up.append(samples[:still_made_up])
            if still_made_up <= piece.count:
                self._learner.add_floor(np.concatenate(self._made_up))
        if still_made_up < piece.count:
            self._learner.observe(samples[still_made_up:], changed[still_made_up:])
        self._unanswered -= piece.count
        return None if self._unanswered else _Done()

    def cut_short(self, reason: Literal["deadline", "cancelled"]) -> _Done:
        raise SoonerError("the measurement was given up", "cancelled")

    def row_resolutions(self) -> NDArray[np.int64]:
        return np.zeros(0, np.int64)

    def follow_up(self) -> None:
        return None
