"""A prediction as work for the scheduler."""

from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import NDArray

from sooner.graph.program import Step
from sooner.predict.batching import Piece, run_together
from sooner.predict.events import Event
from sooner.predict.model import Model
from sooner.predict.refinement import Refinement


class PredictionWork:
    """Implements `Work`. Each resolution is a step."""

    def __init__(self, model: Model, refinement: Refinement) -> None:
        self._model, self.refinement = model, refinement
        self.name, self.arrived, self.deadline = model.name, refinement.arrived, refinement.deadline
        self.take, self.absorb, self.cut_short = refinement.take, refinement.absorb, refinement.cut_short
        arrays = refinement.inputs.values()
        self.input_bytes = sum([array.nbytes for array in arrays])
        self.row_size = max(1, sum([array.size for array in arrays]) // refinement.rows)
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

    def run(self, pieces: Sequence[Piece]) -> list[Step]:
        return run_together(self.refinement.program, pieces, self.refinement.resolution)

    def row_resolutions(self) -> NDArray[np.int64]:
        assert self.refinement.last is not None
        return self.refinement.last.row_resolutions

    def follow_up(self) -> "PredictionWork | None":
        audit = self._model._begin_audit(self.refinement)
        return None if audit is None else PredictionWork(self._model, audit)
