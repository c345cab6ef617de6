"""Giving a loaded graph its tokenizer and its labels, from the files beside it."""

from pathlib import Path
from typing import NamedTuple

from sooner.errors import SoonerError
from sooner.runtime.program import Program
from sooner.runtime.signature import Signature
from sooner.sources.location import text_folder
from sooner.text.config import Config
from sooner.text.padding import Padding, probe_padding, takes_tokens
from sooner.text.tokenizer import Tokenizer


class TextModel(NamedTuple):
    tokenizer: Tokenizer
    padding: Padding
    config: Config
    classes: int  # the length of the scores' last axis


def load_text(path: Path, graph: Program, max_tokens: int | None) -> TextModel | None:
    """None if the model has no tokenizer, or takes no tokens."""
    folder = text_folder(path)
    if not takes_tokens(graph.signature) or not (file := folder / "tokenizer.json").exists():
        return None
    config = Config(folder)
    tokenizer = Tokenizer(file, min(max_tokens or config.max_tokens, config.max_tokens))
    try:
        padding, classes = probe_padding(graph, config.pad_id, tokenizer.largest_id)
    except SoonerError as error:
        fault = f"{file} does not match {path.name}: {error}"
        raise SoonerError(f"{fault}; use the tokenizer that the model was trained with", "bad_model") from None
    tokenizer.max_tokens = min(tokenizer.max_tokens, padding.fixed_length or tokenizer.max_tokens)
    return TextModel(tokenizer, padding, config, classes)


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
