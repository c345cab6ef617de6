"""Giving a loaded graph its tokenizer and its pooling, from the files beside it."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.runtime.program import Program, Step
from sooner.runtime.signature import Signature, TensorSpec
from sooner.sources.folder import ModelFolder, read_folder
from sooner.text.pooling import EMBEDDING, Pooling, find_pooling
from sooner.text.program import IDS, MASK, PAST, POSITIONS, PRESENT, TYPES, USE_CACHE, Padding
from sooner.text.rows import Tokens
from sooner.text.tokenizer import Tokenizer

# Embedding tables are often padded a little beyond the vocabulary: by this many rows, and this share, at most.
_SPARE_ROWS, _SPARE_SHARE = 1024, 0.02
_SHORT, _LONG = 3, 5
# What callers and models call the two kinds of text.
_INPUT_TYPES = (("query", "search_query"), ("document", "passage", "corpus", "search_document"))


class TextModel(NamedTuple):
    tokenizer: Tokenizer
    padding: Padding
    pooling: Pooling | None  # None unless it is an embedder
    folder: ModelFolder
    classes: int  # the length of the last axis of the graph's scores

    def prompt_for(self, input_type: str | None) -> str | None:
        """The name of the prompt for what other servers call an `input_type`. None stands for the default prompt."""
        prompts = self.tokenizer.prompts
        synonyms = next((names for names in _INPUT_TYPES if input_type in names), ())
        named = next((name for name in (input_type, *synonyms) if name and prompts.get(name)), None)
        # Without a prompt of its own, a document must not get the default one, which is often the query's.
        return named or next((name for name in synonyms if name in prompts), None)

    def describe(self) -> dict[str, Any]:
        tokenizer = self.tokenizer
        described: dict[str, Any] = {"max_tokens": tokenizer.max_tokens}
        if tokenizer.prompts:
            described |= {"prompts": tokenizer.prompts, "default_prompt_name": tokenizer.default_prompt_name}
        return described | ({"embedding": self.pooling.describe()} if self.pooling else {})


def load_text(
    path: Path,
    graph: Program,
    *,
    max_tokens: int | None = None,
    prompts: Mapping[str, str] | None = None,
    pooling_mode: str | None = None,
    normalize: bool | None = None,
    may_embed: bool = True,
) -> TextModel | None:
    """None if the model has no tokenizer, or takes no tokens. The keywords come from the model's settings."""
    if not takes_tokens(graph.signature) or not (folder := read_folder(path.parent)).has_tokenizer:
        return None
    if folder.sentence.refusal:
        raise folder.sentence.refusal
    check_inputs(graph.signature)
    tokenizer = Tokenizer(folder, min(max_tokens or folder.max_tokens, folder.max_tokens), prompts)
    try:
        padding, example, step = probe_padding(graph, folder, tokenizer)
    except SoonerError as error:
        fault = f"{tokenizer.file} does not match {path.name}: {error}"
        raise SoonerError(f"{fault}; use the tokenizer that the model was trained with", "bad_model") from None
    pooling = None
    if may_embed:
        outputs = {spec.name: step.outputs[spec.name] for spec in padding.outputs}
        pooling = find_pooling(
            folder,
            example,
            outputs,
            padding.token_outputs,
            mode=pooling_mode,
            normalize=normalize,
            has_prompts=any(tokenizer.prompts.values()),
        )
    tokenizer.max_tokens = min(tokenizer.max_tokens, padding.fixed_length or tokenizer.max_tokens)
    tokenizer.with_offsets = pooling is None and bool(padding.token_outputs)
    tokenizer.pools_prompt = pooling is None or pooling.includes_prompt
    if drops_segments(graph.signature, folder, tokenizer):
        tokenizer.why_no_pairs = (
            "its tokenizer tells the two texts apart by token_type_ids, and its graph has no such input; export it "
            "with that, or if it was trained without, leave it out of model_input_names in tokenizer_config.json"
        )
    return TextModel(tokenizer, padding, pooling, folder, classes=step.scores.shape[-1])


def text_refused(error: SoonerError, signature: Signature, path: Path, fault: SoonerError | None) -> SoonerError:
    """Explain why text was read as tensors and failed with `error`. `fault` is what `load_text` raised."""
    if any(spec.dtype == "object" for spec in signature.inputs):
        return error
    if fault:
        return SoonerError(f"this model takes no text: {fault}", "bad_value")
    if takes_tokens(signature):
        remedy = f"put its tokenizer.json and config.json beside {path.name}, or send token ids"
        return SoonerError(f"this model has no tokenizer, so it takes no text; {remedy}", error.code)
    return SoonerError(f"{error}. Only a model with a tokenizer.json and an input_ids input takes text", error.code)


class Probed(NamedTuple):
    padding: Padding
    example: Tokens
    step: Step  # the graph's answer to the example


def takes_tokens(signature: Signature) -> bool:
    return any(spec.name == IDS for spec in signature.inputs)


def check_inputs(signature: Signature) -> None:
    for spec in signature.inputs:
        can_be_empty = spec.probe_shape is not None or spec.shape[1:].count(None) == 1
        is_cache = spec.name == USE_CACHE or (spec.name.startswith(PAST) and can_be_empty)
        if not is_cache and spec.name not in (IDS, MASK, TYPES, POSITIONS):
            fault = f"the graph needs an input {spec.name!r}, which no tokenizer gives"
            raise SoonerError(f"{fault}; export it without that, or send tensors", "bad_model")


def drops_segments(signature: Signature, folder: ModelFolder, tokenizer: Tokenizer) -> bool:
    """Whether the model tells a pair's texts apart by their segment ids, and its graph was exported without them."""
    segments = folder.config.get("type_vocab_size")
    has_segments = isinstance(segments, int) and segments > 1 and bool(tokenizer.around([0], [0]).type_ids.any())
    return has_segments and all(spec.name != TYPES for spec in signature.inputs)


def probe_padding(program: Program, folder: ModelFolder, tokenizer: Tokenizer) -> Probed:
    """A SoonerError says why the graph does not suit the tokenizer's ids."""
    signature, largest_id = program.signature, tokenizer.largest_id
    shape = next(spec.shape for spec in signature.inputs if spec.name == IDS)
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

    specs = [spec for spec in signature.outputs if not spec.name.startswith(PRESENT)]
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
    masked = any(spec.name == MASK for spec in signature.inputs)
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
