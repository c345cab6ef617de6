"""A program whose rows are texts of any length. It pads them for the graph, and takes the padding out of the results.

An output with a value for each token is kept as an array of objects, one array for each row. A tagger's outputs and
scores leave out the special tokens too.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.layers import Floats
from sooner.runtime.program import LENGTHS, Carry, Program, Step
from sooner.runtime.signature import Tensors, TensorSpec
from sooner.text.padding import Padding
from sooner.text.tokenizer import TEXT, Tokens

# One more call of the graph takes about as long as this many tokens of padding.
_CALL_TOKENS = 16
# Larger calls are no faster for each token, and take more memory.
_MAX_TOKENS_PER_CALL = 1024
# The margin given to a tagger's row that has no token to decide, so that it counts as settled.
_CERTAIN = 1e9


class TextProgram:
    """Its one input is TEXT: (rows,) of `Tokens`. It keeps no carry."""

    def __init__(self, graph: Program, padding: Padding, tags: bool) -> None:
        self.graph, self.padding, self.tags = graph, padding, tags
        inputs = (TensorSpec(TEXT, "object", (None,)),)
        self.signature = replace(graph.signature, inputs=inputs, optional_inputs=(), independent_rows=True)
        self.identity, self.resolutions, self.bytes_read = graph.identity, graph.resolutions, graph.bytes_read
        self.traits = graph.traits

    def run(self, inputs: Tensors, resolution: int, carry: Carry | None) -> Step:
        rows = inputs[TEXT]
        groups = self.padded_groups(rows, resolution)
        steps = [self._unpadded(self.graph.run(tensors, resolution, None), rows[at]) for at, tensors in groups]
        if len(rows) == 1:
            return steps[0]
        order = np.argsort(np.concatenate([at for at, _ in groups]))
        outputs = {name: np.concatenate([step.outputs[name] for step in steps])[order] for name in steps[0].outputs}
        width = max(step.scores.shape[1] for step in steps)
        scores = np.concatenate([resized(step.scores, width) for step in steps])[order]
        return Step(outputs, scores, np.concatenate([step.noise for step in steps])[order], None)

    def select(self, carry: Carry, rows: NDArray[np.intp] | slice) -> None:
        return None

    def merge(self, carries: Sequence[Carry]) -> None:
        return None

    def describe(self) -> dict[str, Any]:
        return self.graph.describe()

    def padded_groups(self, rows: NDArray[np.object_], resolution: int) -> list[tuple[list[int], Tensors]]:
        """Split rows into groups of similar length, and pad each: the rows' indices, and the graph's inputs.

        Before the exact resolution, padding must not count in a row's noise, and so in when it stops. Unless the
        graph skips it, only rows of equal length share a group there.
        """
        lengths = [self.padding.fixed_length or len(row) for row in rows]
        exact = resolution == self.resolutions
        skipped = self.padding.harmless and self.traits.skips_padding and not exact
        max_padding = _MAX_TOKENS_PER_CALL if skipped else _CALL_TOKENS if self.padding.harmless and exact else 0
        max_tokens = _MAX_TOKENS_PER_CALL if self.graph.signature.independent_rows else 0
        groups: list[list[int]] = []
        tokens = 0  # in the last group, without padding
        for row in sorted(range(len(rows)), key=lengths.__getitem__):
            tokens += lengths[row]
            if groups and (len(groups[-1]) + 1) * lengths[row] <= min(tokens + max_padding, max_tokens):
                groups[-1].append(row)
            else:
                groups.append([row])
                tokens = lengths[row]
        padded = [(group, self.padding.tensors(rows[group])) for group in groups]
        for group, tensors in padded if skipped else ():
            tensors[LENGTHS] = np.array([len(row) for row in rows[group]], np.int64)
        return padded

    def _unpadded(self, step: Step, rows: NDArray[np.object_]) -> Step:
        outputs, scores, decided = dict(step.outputs), step.scores, self.signature.head.outputs
        for name in self.padding.token_outputs:
            outputs[name] = np.fromiter(map(self._kept, outputs[name], rows), object, len(rows))
        if not self.padding.token_outputs.isdisjoint(decided):
            if len(decided) == 1 and scores.ndim > 2:
                scores = _stacked(list(map(self._kept, scores, rows)))
            else:
                by_row = zip(*(outputs[name] for name in decided), strict=True)
                scores = _stacked([np.concatenate([np.reshape(part, (-1, 1)) for part in row]) for row in by_row])
        return Step(outputs, scores, step.noise, None)

    def _kept(self, values: NDArray[Any], row: Tokens) -> NDArray[Any]:
        values = values[: len(row)]
        return values[row.real] if self.tags else values


def resized(scores: Floats, width: int) -> Floats:
    """Scores with `width` places on axis 1. Each row's last token is repeated, which changes neither its smallest
    margin nor its largest error."""
    return scores if scores.shape[1] == width else scores.take(np.arange(width), axis=1, mode="clip")


def _stacked(rows: list[NDArray[Any]]) -> Floats:
    """(rows, tokens, classes), filled as `resized` does."""
    scores = np.zeros((len(rows), max(1, *map(len, rows)), *rows[0].shape[1:]), np.float32)
    for target, row in zip(scores, rows, strict=True):
        if len(row):
            target[: len(row)], target[len(row) :] = row, row[-1]
        else:
            target[..., 0] = _CERTAIN
    return scores
