"""Giving a loaded graph its tokenizer and its pooling, from the files beside it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.runtime.program import Program, Step
from sooner.runtime.signature import Signature, TensorSpec
from sooner.sources.folder import ModelFolder, read_folder
from sooner.sources.sentence_config import MODULES
from sooner.text.pooling import EMBEDDING, LOGITS, Pooling, find_pooling, token_states
from sooner.text.program import IDS, MASK, PAST, POSITIONS, PRESENT, TYPES, USE_CACHE, Padding
from sooner.text.rows import Tokens
from sooner.text.tokenizer import INPUT_TYPES, Tokenizer, plain_name

# Embedding tables are often padded a little beyond the vocabulary. BERT's cased and uncased ones differ by more.
_SPARE_ROWS = 1024
_SHORT, _LONG = 3, 5
# At its peak, exact attention holds three floats for each head and pair of tokens. 16 heads thus get 8,192 tokens.
_MAX_ATTENTION_GIB, _ATTENTION_BYTES = 12, 12


class TextModel(NamedTuple):
    tokenizer: Tokenizer
    padding: Padding
    pooling: Pooling | None  # None if the graph's outputs are the answer
    folder: ModelFolder
    classes: int  # the length of the last axis of its scores
    lacks_pooling: bool  # it gives token states, and nothing says how they become a vector

    def prompt_for(self, input_type: str | None) -> str | None:
        prompts, own = self.tokenizer.prompts, plain_name(input_type or "")
        synonyms = next((names for names in INPUT_TYPES if own in names), ())
        named = [name for wanted in (own, *synonyms) for name in prompts if plain_name(name) == wanted]
        # Even an empty prompt is chosen: a document must not get the default one, which is often the query's.
        return next(filter(prompts.get, named), named[0] if named else None)

    def describe(self) -> dict[str, Any]:
        tokenizer = self.tokenizer
        described: dict[str, Any] = {"max_tokens": tokenizer.max_tokens}
        if tokenizer.prompts:
            described |= {"prompts": tokenizer.prompts, "default_prompt_name": tokenizer.default_prompt_name}
        return described | (
            {"embedding": self.pooling.describe()} if self.pooling and self.pooling.gives != LOGITS else {}
        )

    def fingerprint_parts(self) -> list[Any]:
        """All but the graph that the exact answers depend on."""
        parts = [*self.tokenizer.fingerprint_parts(), self.padding.first_position]
        if pooling := self.pooling:
            parts.append(pooling.measures)
        return parts


def load_text(
    path: Path,
    graph: Program,
    *,
    max_tokens: int | None = None,
    prompts: Mapping[str, str] | None = None,
    pooling_mode: str | None = None,
    default_pooling: str | None = None,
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
    tokenizer.limits = _limits(folder, max_tokens)
    try:
        padding, example, step = probe_padding(graph, folder, tokenizer)
    except SoonerError as error:
        fault = f"{tokenizer.file} does not match {path.name}: {error}"
        raise SoonerError(f"{fault}; use the tokenizer that the model was trained with", "bad_model") from None
    pooling, outputs = None, {spec.name: step.outputs[spec.name] for spec in padding.outputs}
    by_token = [name for name, values in outputs.items() if name in padding.token_outputs and values.ndim == 3]
    has_states = may_embed and token_states(folder, outputs, by_token) is not None
    if may_embed:
        ids = [tokenizer.token_id(token) for token in folder.answer_tokens]
        pooling_by = partial(find_pooling, folder, example, outputs, by_token, normalize=normalize, answer_ids=ids)
        pooling = pooling_by(mode=pooling_mode)
        suits_default = folder.is_masked_language_model if default_pooling == "splade" else has_states
        if not pooling and default_pooling and suits_default:
            pooling = pooling_by(mode=default_pooling)
    if pooling and not pooling.modes and not pooling.includes_prompt and any(tokenizer.prompts.values()):
        fault = f"{MODULES}'s pooling sets include_prompt to false, and its graph pools all tokens by itself"
        raise SoonerError(f"{fault}; export or fetch it again, so that it gives its token states", "bad_model")
    lacks_pooling = has_states and not pooling
    if lacks_pooling and folder.answer_tokens:
        fault = "it is a language model that reranks, and its graph gives no logits"
        raise SoonerError(f"{fault}; export it with its head, or give its safetensors alone", "bad_model")

    tokenizer.max_tokens = min(tokenizer.max_tokens, padding.fixed_length or tokenizer.max_tokens)
    tokenizer.with_offsets = not pooling and not lacks_pooling and bool(padding.token_outputs)
    tokenizer.pools_prompt = pooling is None or pooling.includes_prompt
    if drops_segments(graph.signature, folder, tokenizer):
        tokenizer.refusals[2] = (
            "its tokenizer tells the two texts apart by token_type_ids, and its graph has no such input; export it "
            "with that, or if it was trained without, leave it out of model_input_names in tokenizer_config.json"
        )
    classes = pooling.width if pooling else step.scores.shape[-1]
    is_one_logit = classes == 1 and (pooling.gives == LOGITS if pooling else not padding.token_outputs)
    _apply_chat_template(tokenizer, folder, is_one_logit)
    return TextModel(tokenizer, padding, pooling, folder, classes, lacks_pooling)


def _limits(folder: ModelFolder, max_tokens: int | None) -> dict[int, str]:
    """Whoever sets `max_tokens` knows the machine's memory."""
    limits = {}
    if (heads := folder.attention_heads) and not max_tokens:
        limit = math.isqrt((_MAX_ATTENTION_GIB << 30) // (_ATTENTION_BYTES * heads))
        limits[limit] = f"its attention takes over {_MAX_ATTENTION_GIB} GiB, which only a larger max_tokens allows"
    if rotation := folder.changing_rotation:
        kind, limit = rotation
        limits[limit] = f"the rope_type {kind} of the model's config.json changes, which a graph's cannot"
    return limits


def _apply_chat_template(tokenizer: Tokenizer, folder: ModelFolder, is_one_logit: bool) -> None:
    """Where the folder says so, or else where CrossEncoder would. transformers' pipelines never do."""
    sentence = folder.sentence
    if sentence.messages is not None or (folder.answer_tokens and not sentence.is_saved):
        usual, other = (1, 2) if sentence.is_embedder else (2, 1)
        if refusal := tokenizer.use_chat_template(folder, usual):
            raise SoonerError(refusal, "bad_model")
        tokenizer.use_chat_template(folder, other)
    elif is_one_logit and not sentence.is_saved and folder.chat_template is not None:
        tokenizer.use_chat_template(folder, 2)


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


def takes_tokens(signature: Signature) -> bool:
    return any(spec.name == IDS for spec in signature.inputs)


def check_inputs(signature: Signature) -> None:
    for spec in signature.inputs:
        can_be_empty = spec.probe_shape is not None or spec.shape[1:].count(None) == 1
        is_cache = spec.name == USE_CACHE or (spec.name.startswith(PAST) and can_be_empty)
        if not is_cache and spec.name not in (IDS, MASK, TYPES, POSITIONS):
            fault = f"the graph needs an input {spec.name!r}, which no tokenizer gives"
            raise SoonerError(
                f"{fault}; send tensors with it, or export the model with that input fixed to the value that you need",
                "bad_model",
            )


def drops_segments(signature: Signature, folder: ModelFolder, tokenizer: Tokenizer) -> bool:
    """Whether the model tells a pair's texts apart by their segment ids, and its graph was exported without them."""
    segments = folder.config.get("type_vocab_size")
    has_segments = isinstance(segments, int) and segments > 1 and bool(tokenizer.around([0], [0]).type_ids.any())
    return has_segments and all(spec.name != TYPES for spec in signature.inputs)


def probe_padding(program: Program, folder: ModelFolder, tokenizer: Tokenizer) -> tuple[Padding, Tokens, Step]:
    """Also gives an example and the graph's answer to it. A SoonerError says why the graph does not suit the ids."""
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
    unused_id = tokenizer.size + _SPARE_ROWS
    if run(tokenizer.around([unused_id] * _SHORT)) and not run(tokenizer.around([2**31 - 1] * _SHORT)):
        raise SoonerError(f"it has {tokenizer.size:,} tokens, and the graph has over {unused_id:,}", "bad_model")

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
    return padding, long, long_step


def _sized(spec: TensorSpec, short: NDArray[Any], long: NDArray[Any]) -> TensorSpec:
    """Exporters often leave a width free that is fixed."""
    sizes = zip(short.shape[1:], long.shape[1:], strict=False)
    return replace(spec, shape=(None, *(size if size == other else None for size, other in sizes)), any_rank=False)


def _close(padded: NDArray[np.generic], alone: NDArray[np.generic]) -> bool:
    if padded.shape != alone.shape or alone.dtype.kind != "f":
        return bool(np.array_equal(padded, alone))
    return bool(np.allclose(padded, alone, 0, 1e-4 * float(np.abs(alone).max(initial=1))))
