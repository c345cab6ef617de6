"""Giving a loaded graph its tokenizer and its pooling, from the files beside it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from sooner.errors import SoonerError
from sooner.runtime.program import Program
from sooner.runtime.signature import Signature
from sooner.sources.folder import ModelFolder, read_folder
from sooner.text.padding import Padding, check_inputs, drops_segments, probe_padding, takes_tokens
from sooner.text.pooling import Pooling, find_pooling
from sooner.text.tokenizer import Tokenizer


class TextModel(NamedTuple):
    tokenizer: Tokenizer
    padding: Padding
    pooling: Pooling | None  # None unless it is an embedder
    folder: ModelFolder
    classes: int  # the length of the last axis of the graph's scores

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
