"""Rows of tokens as a graph's tensors. A few probes find what the graph takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.runtime.program import Program, Step
from sooner.runtime.signature import Signature, Tensors, TensorSpec
from sooner.sources.folder import ModelFolder
from sooner.text.sentence_modules import EMBEDDING
from sooner.text.tokenizer import Tokenizer
from sooner.text.tokens import Tokens

_IDS, _MASK, _TYPES, _POSITIONS = "input_ids", "attention_mask", "token_type_ids", "position_ids"
# A decoder's cache of earlier tokens. A whole text needs none, so it goes in empty, and what comes out is dropped.
_PAST, _PRESENT, _USE_CACHE = "past_key_values.", "present.", "use_cache_branch"
# Embedding tables are often padded a little beyond the vocabulary: by this many rows, and this share, at most.
_SPARE_ROWS, _SPARE_SHARE = 1024, 0.02
_SHORT, _LONG = 3, 5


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
        shape = (len(rows), self.fixed_length or max(map(len, rows)))
        ids, types, mask = np.zeros((3, *shape), np.int64)
        ids.fill(self.pad_id)
        for index, row in enumerate(rows):
            at = (index, slice(len(row.ids)))
            ids[at], types[at], mask[at] = row.ids, row.type_ids, 1
        usual = {_IDS: ids, _TYPES: types, _MASK: mask}
        return {
            spec.name: np.asarray(usual[spec.name] if spec.name in usual else self._other(spec, ids, mask), spec.dtype)
            for spec in self.specs
        }

    def _other(self, spec: TensorSpec, ids: NDArray[np.int64], mask: NDArray[np.int64]) -> NDArray[Any]:
        if spec.name == _USE_CACHE:
            return np.zeros(1)
        if spec.name.startswith(_PAST):
            return np.zeros([len(ids), *(size or 0 for size in (spec.probe_shape or spec.shape)[1:])])
        if not self.first_position:
            return np.arange(ids.shape[1]) * mask
        counted = ids != self.pad_id  # RoBERTa passes over a pad token in the text too
        return np.asarray(counted.cumsum(1) * counted + self.pad_id)


class Probed(NamedTuple):
    padding: Padding
    example: Tokens
    step: Step  # the graph's answer to the example


def takes_tokens(signature: Signature) -> bool:
    return any(spec.name == _IDS for spec in signature.inputs)


def check_inputs(signature: Signature) -> None:
    for spec in signature.inputs:
        can_be_empty = spec.probe_shape is not None or spec.shape[1:].count(None) == 1
        is_cache = spec.name == _USE_CACHE or (spec.name.startswith(_PAST) and can_be_empty)
        if not is_cache and spec.name not in (_IDS, _MASK, _TYPES, _POSITIONS):
            fault = f"the graph needs an input {spec.name!r}, which no tokenizer gives"
            raise SoonerError(f"{fault}; export it without that, or send tensors", "bad_model")


def drops_segments(signature: Signature, folder: ModelFolder, tokenizer: Tokenizer) -> bool:
    """Whether the model tells a pair's texts apart by their segment ids, and its graph was exported without them."""
    segments = folder.config.get("type_vocab_size")
    has_segments = isinstance(segments, int) and segments > 1 and bool(tokenizer.around([0], [0]).type_ids.any())
    return has_segments and all(spec.name != _TYPES for spec in signature.inputs)


def probe_padding(program: Program, folder: ModelFolder, tokenizer: Tokenizer) -> Probed:
    """A SoonerError says why the graph does not suit the tokenizer's ids."""
    signature, largest_id = program.signature, tokenizer.largest_id
    shape = next(spec.shape for spec in signature.inputs if spec.name == _IDS)
    padding = Padding(
        specs=signature.inputs,
        pad_id=folder.pad_id,
        first_position=folder.first_position,
        fixed_length=shape[1] if len(shape) == 2 else None,
    )

    def run(*rows: Tokens) -> Step | None:
        try:
            return program.run(padding.tensors(rows), program.resolutions, None)
        except ValueError:  # a SoonerError, or a row that is longer than the fixed length
            return None

    # With the special tokens, since a head may look for them: BART's reads the last end token.
    short, long = tokenizer.around([largest_id // 2] * _SHORT), tokenizer.around([largest_id] * _LONG)
    if (long_step := run(long)) is None or (short_step := run(short)) is None:
        raise SoonerError(f"the graph cannot run on its token ids, which go up to {largest_id:,}", "bad_model")
    unused_id = int(largest_id * (1 + _SPARE_SHARE)) + _SPARE_ROWS
    if run(tokenizer.around([unused_id] * _SHORT)) and not run(tokenizer.around([2**31 - 1] * _SHORT)):
        raise SoonerError(f"it has {largest_id + 1:,} tokens, and the graph has over {unused_id:,}", "bad_model")

    specs = [spec for spec in signature.outputs if not spec.name.startswith(_PRESENT)]
    names = [spec.name for spec in specs]
    lengths = [(padding.fixed_length or len(row),) for row in (short, long)]
    by_token = frozenset(
        name
        for name in names
        if name != EMBEDDING and [step.outputs[name].shape[1:2] for step in (short_step, long_step)] == lengths
    )

    def answers_short_alike(together: Step | None) -> bool:
        """Whether the first row of a call, which is `short`, got the answer that it gets alone."""
        kept = {name: np.s_[:1, : len(short)] if name in by_token else np.s_[:1] for name in names}
        return together is not None and all(
            _close(together.outputs[name][at], short_step.outputs[name][at]) for name, at in kept.items()
        )

    # A head that picks out the end tokens of all rows at once mixes rows that have unequal numbers of them.
    more_ends = tokenizer.around([largest_id] + [int(long.ids[-1])] * (_SHORT - 1))
    by_rows = signature.divisible(padding.tensors([short, more_ends]))
    batches = by_rows and answers_short_alike(run(short, more_ends))
    masked = any(spec.name == _MASK for spec in signature.inputs)
    harmless = batches and masked and answers_short_alike(run(short, long))
    outputs = tuple(_sized(spec, short_step.outputs[spec.name], long_step.outputs[spec.name]) for spec in specs)
    padding = replace(padding, outputs=outputs, token_outputs=by_token, batches=batches, harmless=harmless)
    return Probed(padding, long, long_step)


def _sized(spec: TensorSpec, short: NDArray[Any], long: NDArray[Any]) -> TensorSpec:
    """Exporters often leave a width free that is fixed."""
    sizes = zip(short.shape[1:], long.shape[1:], strict=False)
    return replace(spec, shape=(None, *(size if size == other else None for size, other in sizes)), any_rank=False)


def _close(padded: NDArray[np.generic], alone: NDArray[np.generic]) -> bool:
    if padded.shape != alone.shape or alone.dtype.kind != "f":
        return bool(np.array_equal(padded, alone))
    return bool(np.allclose(padded, alone, 0, 1e-4 * float(np.abs(alone).max(initial=1))))
