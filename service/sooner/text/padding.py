"""Rows of tokens as a graph's tensors. A few probes find what the graph takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.runtime.program import Program, Step
from sooner.runtime.signature import Signature, Tensors, TensorSpec
from sooner.text.tokenizer import Tokens

_IDS, _MASK, _TYPES, _POSITIONS = "input_ids", "attention_mask", "token_type_ids", "position_ids"
# Embedding tables are often padded a little beyond the vocabulary: by this many rows, and this share, at most.
_SPARE_ROWS, _SPARE_SHARE = 1024, 0.02
_SHORT, _LONG = 3, 5


@dataclass(frozen=True)
class Padding:
    specs: tuple[TensorSpec, ...]
    pad_id: int
    fixed_length: int | None  # the graph takes only this many tokens
    harmless: bool = False  # padding changes no output, beyond float rounding
    token_outputs: frozenset[str] = frozenset()  # those of shape (rows, tokens, ...)

    def tensors(self, rows: Sequence[Tokens] | NDArray[np.object_]) -> Tensors:
        """The graph's inputs, each (rows, tokens), padded on the right."""
        lengths = np.array([len(row) for row in rows])
        positions = np.arange(self.fixed_length or lengths.max())
        mask = positions < lengths[:, np.newaxis]
        values = {_IDS: np.full(mask.shape, self.pad_id), _TYPES: np.zeros(mask.shape, np.int64)}
        values[_IDS][mask] = np.concatenate([row.ids for row in rows])
        values[_TYPES][mask] = np.concatenate([row.type_ids for row in rows])
        values |= {_MASK: mask, _POSITIONS: positions * mask}
        return {spec.name: np.asarray(values[spec.name], spec.dtype) for spec in self.specs}


def takes_tokens(signature: Signature) -> bool:
    return any(spec.name == _IDS for spec in signature.inputs)


def probe_padding(program: Program, pad_id: int, largest_id: int) -> tuple[Padding, int]:
    """Also the number of classes. A SoonerError says why the graph does not suit ids up to `largest_id`."""
    specs = program.signature.inputs
    if other := [spec.name for spec in specs if spec.name not in (_IDS, _MASK, _TYPES, _POSITIONS)]:
        raise SoonerError(f"the graph needs an input {other[0]!r}, which no tokenizer gives", "bad_model")
    shape = next(spec.shape for spec in specs if spec.name == _IDS)
    padding = Padding(specs, pad_id, shape[1] if len(shape) == 2 else None)
    masked = any(spec.name == _MASK for spec in specs)

    def run(*rows: Sequence[int]) -> Step | None:
        tokens = [Tokens(ids, 0 * ids, ids >= 0, ids[:0], False) for ids in map(np.array, rows)]
        try:
            return program.run(padding.tensors(tokens), program.resolutions, None)
        except SoonerError:
            return None

    short, long = [largest_id // 2] * _SHORT, [largest_id] * _LONG
    if (long_step := run(long)) is None or (short_step := run(short)) is None:
        raise SoonerError(f"the graph cannot run on its token ids, which go up to {largest_id:,}", "bad_model")
    unused_id = int(largest_id * (1 + _SPARE_SHARE)) + _SPARE_ROWS
    if run([unused_id] * _SHORT) and not run([2**31 - 1] * _SHORT):
        raise SoonerError(f"it has {largest_id + 1:,} tokens, and the graph has over {unused_id:,}", "bad_model")

    short_outputs, long_outputs = short_step.outputs, long_step.outputs
    lengths = (padding.fixed_length or _SHORT,), (padding.fixed_length or _LONG,)
    by_token = frozenset(
        name for name in long_outputs if (short_outputs[name].shape[1:2], long_outputs[name].shape[1:2]) == lengths
    )
    step = run(short, long) if masked and program.signature.independent_rows else None
    together = step.outputs if step else {}
    harmless = bool(together) and all(
        _close(together[name][0, :_SHORT], alone[0, :_SHORT]) if name in by_token else _close(together[name][:1], alone)
        for name, alone in short_outputs.items()
    )
    return replace(padding, harmless=harmless, token_outputs=by_token), long_step.scores.shape[-1]


def _close(padded: NDArray[np.generic], alone: NDArray[np.generic]) -> bool:
    if padded.shape != alone.shape or alone.dtype.kind != "f":
        return bool(np.array_equal(padded, alone))
    return bool(np.allclose(padded, alone, 0, 1e-4 * float(np.abs(alone).max(initial=1))))
