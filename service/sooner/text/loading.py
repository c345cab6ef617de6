"""Giving a loaded graph its tokenizer and its labels, from the files beside it."""

from pathlib import Path
from typing import NamedTuple

from sooner.errors import SoonerError
from sooner.predict.settings import ModelSettings
from sooner.runtime.program import Program
from sooner.runtime.signature import Signature
from sooner.sources.location import text_folder
from sooner.stopping.decisions import Decision
from sooner.text.config import Config
from sooner.text.padding import Padding, probe_padding, takes_tokens
from sooner.text.tokenizer import Tokenizer


class TextModel(NamedTuple):
    tokenizer: Tokenizer
    padding: Padding
    decision: Decision
    tags: bool  # it decides each token


def load_text(path: Path, graph: Program, settings: ModelSettings, decision: Decision) -> TextModel | None:
    """None if the model has no tokenizer, or takes no tokens. `decision` is that of tensor requests."""
    folder = text_folder(path)
    if not takes_tokens(graph.signature) or not (file := folder / "tokenizer.json").exists():
        return None
    config = Config(folder)
    tokenizer = Tokenizer(file, min(settings.max_tokens or config.max_tokens, config.max_tokens))
    try:
        padding, classes = probe_padding(graph, config.pad_id, tokenizer.largest_id)
    except SoonerError as error:
        fault = f"{file} does not match {path.name}: {error}"
        raise SoonerError(f"{fault}; use the tokenizer that the model was trained with", "bad_model") from None
    tokenizer.max_tokens = min(tokenizer.max_tokens, padding.fixed_length or tokenizer.max_tokens)
    decided = graph.signature.head.outputs
    by_token = len(decided) == 1 and decided[0] in padding.token_outputs
    if len(decided) == 1 and settings.decision != "value":
        decision = config.decision(decision, classes, by_token, settings.threshold)
    return TextModel(tokenizer, padding, decision, by_token and decision.kind != "value")


def image_decision(path: Path, graph: Program, settings: ModelSettings, decision: Decision) -> Decision:
    """`decision` as config.json has it, for a classifier that takes no tokens."""
    shapes = [spec.shape for spec in graph.signature.outputs if (spec.name,) == graph.signature.head.outputs]
    if (
        takes_tokens(graph.signature)
        or settings.decision == "value"
        or not shapes
        or len(shapes[0]) != 2
        or not shapes[0][1]
    ):
        return decision
    return Config(text_folder(path)).decision(decision, shapes[0][1], False, settings.threshold)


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
