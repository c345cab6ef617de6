"""A request of texts on its way through the resolutions."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.graph.program import Step
from sooner.graph.signature import Tensors
from sooner.predict.events import Event
from sooner.predict.refinement import Refinement
from sooner.predict.text.config import LabelLists
from sooner.predict.text.program import TextProgram, resized
from sooner.predict.text.tokenizer import TEXT


class TextRefinement(Refinement):
    program: TextProgram

    @property
    def row_values(self) -> int:
        tokens = self.program.padding.fixed_length or sum(map(len, self.inputs[TEXT])) // self.rows
        return tokens * len(self.program.padding.specs)

    def _observe(self, inputs: Tensors, steps: list[Step]) -> None:
        # Each resolution's scores are as wide as the longest text of the pass that computed them.
        width = min(step.scores.shape[1] for step in steps)
        super()._observe(inputs, [step._replace(scores=resized(step.scores, width)) for step in steps])

    def _completed(self, event: Event) -> Event:
        rows = self.inputs[TEXT]
        event.truncated = np.array([row.truncated for row in rows])
        for name in self.program.padding.token_outputs:
            event.outputs[name] = _stacked_if_even(event.outputs[name])
        if self.program.tags:
            event.offsets = np.fromiter((row.offsets for row in rows), object, self.rows)
            if event.decisions is not None and isinstance(self.course.rule.decision, LabelLists):
                lists = (labels[: len(row.offsets)] for labels, row in zip(event.decisions, rows, strict=True))
                event.decisions = np.fromiter(lists, object, self.rows)
        return event


def _stacked_if_even(rows: NDArray[Any]) -> NDArray[Any]:
    return np.stack(list(rows)) if len(set(map(len, rows))) == 1 else rows
