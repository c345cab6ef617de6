"""Choosing which of the served rows to learn from, and computing those at every resolution after their answer."""

import random
import time
import weakref
from collections import deque
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sooner.predict.calibration.learner import Learner
from sooner.predict.calibration.samples import observed
from sooner.predict.prediction import Piece, Prediction, run_together
from sooner.runtime.program import Program, Step
from sooner.runtime.signature import Tensors, shared_rows
from sooner.stopping.decisions.values import Rule, Samples
from sooner.stopping.options import StopOptions
from sooner.stopping.skipping import USUAL_TOKENS
from sooner.tasks.task import Question, Task
from sooner.work import FollowUp

# The most of one thread's time that learning and audits take from a busy server.
BACKGROUND_SHARE = 0.05
# While the bars are provisional, learning may spend this share of the time that stopping early saves.
_SHARE_OF_SAVING = 0.25
_NO_OUTPUTS = StopOptions(outputs=())


class Teacher:
    """Passes the learner what it wants of one task's rows. Any thread may call."""

    def __init__(self, task: Task, program: Program, learner: Learner) -> None:
        self._task, self._learner = task, learner
        self._signature = task.signature_of(program)
        usual_costs = program.traits.cost(USUAL_TOKENS)
        saving = usual_costs[-1] - min(usual_costs)
        self._provisional_share = _SHARE_OF_SAVING * saving / sum(usual_costs)
        # Made up now, since a server's event loop asks for them later, and that takes too long there.
        lacks_floor = task.takes_text and learner.learns and learner.calibration.made_up is None
        self._made_up = task.made_up_samples() if lacks_floor else None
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
        share, learner = answered.plan.share_to_learn, self._learner
        if (inputs := self._signature.samples_in(answered.inputs)) is None:
            return None
        count = shared_rows(inputs) if self._signature.independent_rows else 1
        if not (chosen := [row for row in range(count) if random.random() < share]):  # whatever their scores
            return None
        if len(chosen) < count:
            inputs = {name: array[chosen] for name, array in inputs.items()}
        is_unmeasured = learner.calibration.made_up is None and not self._measuring_made_up
        if self._made_up and is_unmeasured and learner.wants_floor(len(chosen)):
            inputs = {name: np.concatenate([self._made_up[name], array]) for name, array in inputs.items()}
            self._measuring_made_up.add(work := Measurement(answered, inputs, learner, shared_rows(self._made_up)))
        else:
            work = Measurement(answered, inputs, learner)
        # An MLP learns in seconds, and then answers many times faster, so it would be a loss to slow that down.
        return FollowUp(work, 1.0 if share == 1 and work.program.traits.is_one_chain else BACKGROUND_SHARE)


class _Done(NamedTuple):
    final: bool = True
    reason: str = "exact"
    elapsed_ms: float = 0


class Measurement(Prediction):
    """In one step, it takes rows through every resolution and gives the learner their errors."""

    def __init__(self, answered: Prediction, inputs: Tensors, learner: Learner, made_up_rows: int = 0) -> None:
        """The first of the rows may be made-up texts."""
        task, plan = answered.task, answered.plan._replace(options=_NO_OUTPUTS, share_to_learn=0)
        question = Question(inputs, task.decision, tokens=task.tokens_of(inputs))
        super().__init__(task, answered.program, question, [(None, plan)], None, answered.name, time.monotonic(), None)
        self._learner, self._made_up_rows, self._last_resolution = learner, made_up_rows, self.program.resolutions
        self._made_up: list[Samples] = []
        if inputs is answered.inputs and sum(piece.count for piece in answered.exact_pieces) == self.rows:
            self._waiting = deque(answered.exact_pieces)
            self._last_resolution -= 1

    @property
    def cost_key(self) -> Hashable:
        return self.program.identity, self.task.name, "up to", self._last_resolution

    @property
    def batch_key(self) -> Hashable:
        return id(self.program), "up to", self._last_resolution, self._row_shapes

    def run(self, pieces: Sequence[Piece]) -> list[Any]:
        results: list[list[Step]] = [[] for _ in pieces]
        for resolution in range(1, self._last_resolution + 1):
            steps = run_together(self.program, pieces, resolution)
            for piece, (_, scores, noise, carry), earlier in zip(pieces, steps, results, strict=True):
                piece.carry = carry if resolution < self._last_resolution else None
                earlier.append(Step({}, scores if self.divisible else scores[None], noise, None))
        return results

    def absorb(self, piece: Piece, steps: Any, /, carry_room: int) -> Any:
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
