"""A prediction as work for the scheduler."""

from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import NDArray

from sooner.predict.batching import Piece, run_together
from sooner.predict.model import Model
from sooner.predict.refinement import Refinement
from sooner.runtime.program import Step
from sooner.tasks.events import Event
from sooner.text.program import TextRefinement
from sooner.text.tokenizer import TEXT
from sooner.work import FollowUp

BACKGROUND_SHARE = 0.05


class PredictionWork:
    """Implements `Work`. Each resolution is a step."""

    def __init__(self, model: Model, refinement: Refinement) -> None:
        self._model, self.refinement = model, refinement
        self.name, self.arrived, self.deadline = model.name, refinement.arrived, refinement.deadline
        self.take, self.absorb, self.cut_short = refinement.take, refinement.absorb, refinement.cut_short
        arrays = refinement.inputs.values()
        self.input_bytes = sum([array.nbytes for array in arrays])
        if isinstance(refinement, TextRefinement):
            self.input_bytes += sum([row.nbytes for row in refinement.inputs[TEXT]])
        self._row_size = refinement.row_values
        # Rows that affect each other cannot share a pass with other requests.
        self._shapes = tuple([array.shape[1:] for array in arrays]) if refinement.divisible else object()

    @property
    def last(self) -> Event | None:
        return self.refinement.last

    @property
    def rows_left(self) -> int:
        return self.refinement.rows_left

    @property
    def carry_bytes(self) -> int:
        return self.refinement.carry_bytes

    @property
    def cost_key(self) -> Hashable:
        return self.refinement.program.identity, self.refinement.resolution

    @property
    def batch_key(self) -> Hashable:
        return self.refinement.program, self.refinement.resolution, self._shapes

    def size_of(self, count: int) -> int:
        return count * self._row_size

    def run(self, pieces: Sequence[Piece]) -> list[Step]:
        return run_together(self.refinement.program, pieces, self.refinement.resolution)

    def row_resolutions(self) -> NDArray[np.int64]:
        assert self.refinement.last is not None
        return self.refinement.last.row_resolutions

    def follow_up(self) -> FollowUp | None:
        if (audit := self._model._begin_audit(self.refinement)) is None:
            return None
        # An MLP learns in seconds, and then answers many times faster, so it would be a loss to slow that down.
        at_once = self.refinement.plan.sampled == "all" and audit.program.traits.is_one_chain
        return FollowUp(PredictionWork(self._model, audit), 1.0 if at_once else BACKGROUND_SHARE)
