"""A program whose rows are texts of any length. It pads them for the graph, and takes the padding out of the results.

An output with a value for each token is kept as an array of objects, one array for each row. A tagger's outputs and
scores leave out the special tokens too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.layers import Floats
from sooner.runtime.program import LENGTHS, PREFIX, READ, Carry, Program, Step, Wrapper
from sooner.runtime.programs.staged import StagedProgram
from sooner.runtime.signature import Head, Tensors, TensorSpec
from sooner.text.pooling import EMBEDDING, SPARSE, Pooling
from sooner.text.rows import TEXT, Tokens

# One more call of the graph takes about as long as this many tokens of padding.
_CALL_TOKENS = 16
# Larger calls are no faster for each token, and take more memory.
_MAX_TOKENS_PER_CALL = 1024
_MAX_VALUES_PER_CALL = 1 << 24  # in its outputs, which for SPLADE have a logit for every word at every token
# The margin given to a tagger's row that has no token to decide, so that it counts as settled.
_CERTAIN = 1e9

IDS, MASK, TYPES, POSITIONS = "input_ids", "attention_mask", "token_type_ids", "position_ids"
# A decoder's cache of earlier tokens. A whole text needs none, so it goes in empty, and what comes out is dropped.
PAST, PRESENT, USE_CACHE = "past_key_values.", "present.", "use_cache_branch"
INDICES, VALUES = "indices", "values"  # the outputs that a sparse vector is given as


@dataclass(frozen=True)
class Padding:
    specs: tuple[TensorSpec, ...]
    pad_id: int
    first_position: int
    fixed_length: int | None  # the graph takes only this many tokens
    outputs: tuple[TensorSpec, ...] = ()  # those that a text's answer has, with the sizes that the probes found
    token_outputs: frozenset[str] = frozenset()  # those of shape (rows, tokens, ...)
    batches: bool = False  # several rows may share a call
    harmless: bool = False  # padding changes no output, beyond float rounding

    def tensors(self, rows: Sequence[Tokens] | NDArray[np.object_]) -> Tensors:
        """The graph's inputs, each (rows, tokens), padded on the right."""
        shape = (len(rows), self.fixed_length or max(map(len, rows)) or 1)
        ids, types, mask = np.zeros((3, *shape), np.int64)
        ids.fill(self.pad_id)
        for index, row in enumerate(rows):
            at = (index, slice(len(row.ids)))
            ids[at], types[at], mask[at] = row.ids, row.type_ids, 1
        usual = {IDS: ids, TYPES: types, MASK: mask}
        return {
            spec.name: np.asarray(usual[spec.name] if spec.name in usual else self._other(spec, ids, mask), spec.dtype)
            for spec in self.specs
        }

    def _other(self, spec: TensorSpec, ids: NDArray[np.int64], mask: NDArray[np.int64]) -> NDArray[Any]:
        if spec.name == USE_CACHE:
            return np.zeros(1)
        if spec.name.startswith(PAST):
            return np.zeros([len(ids), *(size or 0 for size in (spec.probe_shape or spec.shape)[1:])])
        if not self.first_position:
            return np.arange(ids.shape[1]) * mask
        counted = ids != self.pad_id  # RoBERTa passes over a pad token in the text too
        return np.asarray(counted.cumsum(1) * counted + self.pad_id)


class TextProgram(Wrapper):
    """Its one input is TEXT: (rows,) of `Tokens`. It keeps no carry.

    With `pooling`, what that gives is its scores. Only an embedder's come beside the graph's outputs.
    """

    def __init__(
        self, graph: Program, padding: Padding, tags: bool, pooling: Pooling | None = None, *, keeps_tokens: bool = True
    ) -> None:
        graph = graph.without_cache_outputs() if isinstance(graph, StagedProgram) else graph
        super().__init__(graph)
        self.graph, self.padding, self.tags, self.pooling = graph, padding, tags, pooling
        outputs = [spec for spec in padding.outputs if keeps_tokens or spec.name not in padding.token_outputs]
        if pooling and pooling.gives != EMBEDDING:
            outputs = []
        self._names = [spec.name for spec in outputs]
        self._reads_one_token = padding.token_outputs.isdisjoint(self._names)  # if its pooling does
        head = graph.signature.head
        head = replace(head, outputs=tuple(name for name in head.outputs if name in self._names))
        if pooling:
            made = _pooled_specs(pooling)
            outputs = [*(spec for spec in outputs if spec.name != EMBEDDING), *made]
            head = Head((made[-1].name,), "value")
        widths = [math.prod(size or 1 for size in spec.shape[2:]) for spec in padding.outputs]
        self._max_tokens = min(_MAX_TOKENS_PER_CALL, _MAX_VALUES_PER_CALL // max(widths)) if padding.batches else 0
        self.signature = replace(
            graph.signature,
            inputs=(TensorSpec(TEXT, "object", (None,)),),
            outputs=tuple(outputs),
            head=head,
            optional_inputs=(),
            independent_rows=True,
        )

    @cached_property
    def pooled_only(self) -> "TextProgram":
        """It lets go of each group's token states once they are pooled, where a pass would hold hundreds of MB."""
        return TextProgram(self.graph, self.padding, self.tags, self.pooling, keeps_tokens=False)

    def run(self, inputs: Tensors, resolution: int, carry: Carry | None) -> Step:
        rows = inputs[TEXT]
        if len(rows) == 1:
            return self._run_group(rows, resolution)
        groups = self._groups(rows, resolution)
        steps = [self._run_group(rows[group], resolution) for group in groups]
        order = np.argsort(np.concatenate(groups))
        outputs = {name: np.concatenate([step.outputs[name] for step in steps])[order] for name in steps[0].outputs}
        width = max(step.scores.shape[1] for step in steps)
        scores = np.concatenate([resized(step.scores, width) for step in steps])[order]
        return Step(outputs, scores, np.concatenate([step.noise for step in steps])[order], None)

    def graph_inputs(self, rows: NDArray[np.object_], resolution: int) -> list[Tensors]:
        """Those of each call that `run` makes of the graph."""
        return [self._padded(rows[group], resolution) for group in self._groups(rows, resolution)]

    def _groups(self, rows: NDArray[np.object_], resolution: int) -> list[list[int]]:
        """The rows' indices, in groups of similar length.

        Before the exact resolution, padding must not count in a row's noise, and so in when it stops. Unless the
        graph skips it, only rows of equal length share a group there.
        """
        if self._skips_padding(resolution):
            max_padding = _MAX_TOKENS_PER_CALL
        else:
            max_padding = _CALL_TOKENS if self.padding.harmless and resolution == self.resolutions else 0
        lengths = [self.padding.fixed_length or len(row) for row in rows]
        groups: list[list[int]] = []
        tokens = 0  # in the last group, without padding
        for row in sorted(range(len(rows)), key=lengths.__getitem__):
            tokens += lengths[row]
            if groups and (len(groups[-1]) + 1) * lengths[row] <= min(tokens + max_padding, self._max_tokens):
                groups[-1].append(row)
            else:
                groups.append([row])
                tokens = lengths[row]
        return groups

    def _skips_padding(self, resolution: int) -> bool:
        return self.padding.harmless and self.traits.skips_padding and resolution < self.resolutions

    def _padded(self, rows: NDArray[np.object_], resolution: int) -> Tensors:
        tensors = self.padding.tensors(rows)
        if self._skips_padding(resolution):
            tensors[LENGTHS] = np.array([len(row) for row in rows], np.int64)
            if (prefix := rows[0].prefix) and all(row.prefix is prefix for row in rows):
                tensors[PREFIX] = np.array([prefix] * len(rows))
        if self._reads_one_token and self.pooling and self.pooling.read_token(rows[0]) is not None:
            tensors[READ] = np.array([self.pooling.read_token(row) for row in rows], np.int64)
        return tensors

    def _run_group(self, rows: NDArray[np.object_], resolution: int) -> Step:
        step = self.graph.run(self._padded(rows, resolution), resolution, None)
        outputs = {name: step.outputs[name] for name in self._names}
        for name in self.padding.token_outputs.intersection(outputs):
            outputs[name] = np.fromiter(map(self._kept, outputs[name], rows), object, len(rows))
        if self.pooling:
            scores, lengths = self.pooling.pool(step.outputs, rows)
            return Step(outputs | _pooled_outputs(self.pooling, scores, lengths, rows), scores, step.noise, None)
        return Step(outputs, self._scores(step, outputs, rows), step.noise, None)

    def _scores(self, step: Step, unpadded: Tensors, rows: NDArray[np.object_]) -> Floats:
        decided = self.signature.head.outputs
        if decided == self.graph.signature.head.outputs:
            if self.padding.token_outputs.isdisjoint(decided):
                return step.scores
            if len(decided) == 1 and step.scores.ndim > 2:
                return _stacked(list(map(self._kept, step.scores, rows)))
        by_row = zip(*(unpadded[name] for name in decided), strict=True)
        return _stacked([np.concatenate([np.reshape(part, (-1, 1)) for part in row]) for row in by_row])

    def _kept(self, values: NDArray[Any], row: Tokens) -> NDArray[Any]:
        values = values[: len(row)]
        return values[row.real] if self.tags else values


def _pooled_specs(pooling: Pooling) -> list[TensorSpec]:
    if pooling.gives == SPARSE:
        return [TensorSpec(INDICES, "int64", (None, None)), TensorSpec(VALUES, "float32", (None, None))]
    return [TensorSpec(pooling.gives, "float32", (None, pooling.width))]


def _pooled_outputs(pooling: Pooling, scores: Floats, lengths: Floats, rows: NDArray[np.object_]) -> Tensors:
    if pooling.gives == SPARSE:
        indices = np.fromiter(map(np.flatnonzero, scores), object, len(rows))
        return {INDICES: indices, VALUES: np.fromiter(map(np.take, scores, indices), object, len(rows))}
    if all(scaled := [row.scaled for row in rows]):
        return {pooling.gives: scores}
    return {pooling.gives: scores * np.where(scaled, 1, lengths)[:, np.newaxis]}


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
