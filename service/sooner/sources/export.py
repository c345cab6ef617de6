"""`python -m sooner.sources.export SOURCE TARGET [splade]`: a transformers checkpoint as a model folder.

It needs the `export` extra. It reads safetensors only, and runs none of the checkpoint's own code.
"""

import contextlib
import inspect
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
import transformers

from sooner.errors import SoonerError
from sooner.runtime.sessions import Session
from sooner.sources import folder as names
from sooner.sources.folder import ModelFolder, read_folder
from sooner.sources.image_processor import read_image_processor
from sooner.sources.tokenizer_files import load_with_transformers, one_line
from sooner.sources.written_folders import GRAPH, copy_files

_OPSET = 17
_NO_TOKEN = -1
_TOLERANCE = 1e-3  # of an output's largest magnitude
_STATES = "last_hidden_state"
# By the end of the architecture's name: the class that loads it, and its outputs with whether each is by token.
_TASKS = {
    "ForSequenceClassification": ("AutoModelForSequenceClassification", {"logits": False}),
    "ForTokenClassification": ("AutoModelForTokenClassification", {"logits": True}),
    "ForQuestionAnswering": ("AutoModelForQuestionAnswering", {"start_logits": True, "end_logits": True}),
    "ForImageClassification": ("AutoModelForImageClassification", {"logits": False}),
    "ForMaskedLM": ("AutoModel", {_STATES: True}),
    "ForPreTraining": ("AutoModel", {_STATES: True}),
    "ForCausalLM": ("AutoModel", {_STATES: True}),
    "EncoderModel": ("AutoModelForTextEncoding", {_STATES: True}),
    "Model": ("AutoModel", {_STATES: True}),
}
_SPLADE, _CAUSAL_RERANKER = ("AutoModelForMaskedLM", {"logits": True}), ("AutoModelForCausalLM", {"logits": False})
# What checkpoints carry without using it: the heads of pretraining, T5's decoder, and tables that are now computed.
_LEFTOVERS = re.compile(
    r"(^|\.)(pooler|cls|lm_head|head|decoder|sop_classifier|(\w+_)?predictions|generator_lm_head|vocab_\w+)\."
    r"|(position_ids|position_embeddings\.weight|inv_freq|attn\.bias|masked_bias|final_logits_bias)$"
)
_TRACED_TEXTS = ["A short one.", "And a sentence that is rather longer."]
_CHECKED_TEXTS = ["Other lengths, and another number of rows, show what the trace has fixed.", "Two.", "And a third."]
# Past the lengths at which sparse and sliding-window attention usually begin. The check's memory grows as its square.
_MAX_CHECKED_TOKENS = 1100

Inputs = dict[str, Any]


class _Traced(torch.nn.Module):  # type: ignore[misc]
    """The tracer passes inputs by position, and takes outputs as a tuple."""

    def __init__(self, model: Any, inputs: list[str], outputs: list[str], answer_ids: list[int]) -> None:
        super().__init__()
        self.model, self._inputs, self._outputs, self._answer_ids = model, inputs, outputs, answer_ids
        if answer_ids:
            self.answer_head = _AnswerHead(model.get_output_embeddings(), answer_ids)

    def forward(self, *tensors: Any) -> tuple[Any, ...]:
        inputs = dict(zip(self._inputs, tensors, strict=True))
        if self._answer_ids:
            return (self._answer_at_last_token(inputs),)
        if hasattr(self.model, "classification_head") and hasattr(self.model, "model"):
            return (self._logits_at_last_end_token(inputs),)
        return self.untraced(inputs)

    def untraced(self, inputs: Inputs) -> tuple[Any, ...]:
        """By the model's own `forward`."""
        if getattr(self.model.config, "pad_token_id", 0) == _NO_TOKEN:
            inputs = inputs | {"input_ids": inputs["input_ids"].masked_fill(inputs["attention_mask"] == 0, _NO_TOKEN)}
        result = self.model(**inputs)
        if self._answer_ids:
            last = inputs["attention_mask"].sum(1) - 1
            return (_yes_less_no(result.logits[torch.arange(len(last)), last][:, self._answer_ids]),)
        return tuple(result[name] for name in self._outputs)

    def _answer_at_last_token(self, inputs: Inputs) -> Any:
        """Still through the model's `forward`, since some models scale or cap their logits there."""
        whole_head, self.answer_head.last = self.model.get_output_embeddings(), inputs["attention_mask"].sum(1) - 1
        self.model.set_output_embeddings(self.answer_head)
        logits = self.model(**inputs).logits
        self.model.set_output_embeddings(whole_head)
        return _yes_less_no(logits[:, 0])

    def _logits_at_last_end_token(self, inputs: Inputs) -> Any:
        """BART's own head selects the end tokens of all rows at once, and its trace would mix the rows."""
        ids, states = inputs["input_ids"], self.model.model(**inputs).last_hidden_state
        ends = (ids == self.model.config.eos_token_id).long()
        last = (ends * torch.ones_like(ids).cumsum(1)).argmax(1)
        chosen = states.gather(1, last[:, None, None].expand(-1, 1, self.model.config.hidden_size))
        return self.model.classification_head(chosen[:, 0])


class _AnswerHead(torch.nn.Module):  # type: ignore[misc]
    """A language model's head, for each row's last token and a few words only."""

    def __init__(self, head: Any, ids: list[int]) -> None:
        super().__init__()
        self.weight = torch.nn.Parameter(head.weight[ids])
        self.bias = None if head.bias is None else torch.nn.Parameter(head.bias[ids])
        self.last: Any = None  # (rows,)

    def forward(self, states: Any) -> Any:
        chosen = states.gather(1, self.last[:, None, None].expand(-1, 1, self.weight.shape[1]))
        return torch.nn.functional.linear(chosen, self.weight, self.bias)


def _yes_less_no(logits: Any) -> Any:
    return logits[:, :1] - logits[:, 1:] if logits.size(1) == 2 else logits


def export(source: Path, target: Path, splade: bool = False) -> None:
    folder = read_folder(source)
    model, outputs = _load(folder, splade)
    copy_files(folder.files_without_tokenizer, target)
    tokenizer = _saved_tokenizer(folder, target) if model.main_input_name == "input_ids" else None
    traced, *checked = _text_inputs(folder, tokenizer, model) if tokenizer else _image_inputs(folder, model)
    module = _Traced(model, list(traced), list(outputs), _answer_ids(folder, tokenizer, model)).eval()
    try:
        _trace(module, traced, checked, outputs, target)
    except Exception as error:  # PyTorch, transformers and onnxruntime share no narrower base
        raise ValueError(f"PyTorch cannot make a graph of a {type(model).__name__}: {error}") from error


def _trace(module: _Traced, traced: Inputs, checked: list[Inputs], outputs: dict[str, bool], target: Path) -> None:
    is_text = "input_ids" in traced
    # Before the trace, and the longest first: BigBird gives up its sparse attention for good on seeing a short text.
    expected = [module.untraced(inputs) for inputs in checked]
    by_token = dict.fromkeys(traced, True) | outputs
    torch.onnx.export(
        module,
        tuple(traced.values()),
        str(target / GRAPH),
        input_names=list(traced),
        output_names=list(outputs),
        dynamic_axes={name: {0: "rows"} | ({1: "tokens"} if is_text and by else {}) for name, by in by_token.items()},
        opset_version=_OPSET,
        dynamo=False,
    )
    session = Session(target / GRAPH)
    for inputs, wanted in zip(checked, expected, strict=True):
        actual = session.run(list(outputs), {name: x.numpy() for name, x in inputs.items()})
        for name, values in zip(outputs, wanted, strict=True):
            if not np.allclose(actual[name], values.numpy(), 0, _TOLERANCE * float(values.abs().max())):
                case = f" on a text of {inputs['input_ids'].shape[1]} tokens" if is_text else ""
                raise ValueError(f"the exported graph's {name} differ from PyTorch's{case}")


def _loader_and_outputs(folder: ModelFolder, splade: bool) -> tuple[str, dict[str, bool]]:
    if folder.model_type not in transformers.CONFIG_MAPPING:
        raise ValueError("transformers does not know its architecture, and a repository's own code is never run")
    if splade or folder.sentence.module("SpladePooling"):
        return _SPLADE
    if folder.answer_tokens:
        return _CAUSAL_RERANKER
    architecture = folder.architecture or "Model"
    if folder.sentence.module("Pooling"):  # sentence-transformers leaves out any head, and any decoder of T5
        architecture = "EncoderModel" if folder.model_type in ("t5", "mt5", "umt5") else "Model"
    for ending, task in _TASKS.items():
        if architecture.endswith(ending):
            return task
    raise ValueError(f"{architecture} is not a classifier, a tagger, a reranker or an embedder")


def _load(folder: ModelFolder, splade: bool) -> tuple[Any, dict[str, bool]]:
    loader, outputs = _loader_and_outputs(folder, splade)
    if "transformers_weights" in folder.config:
        raise ValueError("its config.json names other weights than the usual, in transformers_weights")
    model, report = getattr(transformers, loader).from_pretrained(
        folder.files[names.CONFIG].parent,
        use_safetensors=True,
        trust_remote_code=False,
        attn_implementation="eager",
        dtype=torch.float32,
        output_loading_info=True,
    )
    # transformers fills missing weights at random. A bare encoder's pooler is not exported.
    unused = ("pooler.",) if _STATES in outputs else ()
    if missing := [key for key in report["missing_keys"] if not key.startswith(unused)]:
        raise ValueError(f"its checkpoint has no weights for {min(missing)}")
    has_dropped_head = _STATES in outputs and folder.architecture.endswith("Classification")
    dropped = ("classifier", "pre_classifier", "score") if has_dropped_head else ()
    if extra := [key for key in report["unexpected_keys"] if not (_LEFTOVERS.search(key) or key.startswith(dropped))]:
        raise ValueError(f"its checkpoint has weights that a {type(model).__name__} does not use, such as {min(extra)}")
    model.config.use_cache = False
    if loader.endswith("SequenceClassification") and model.config.pad_token_id is None:
        # A decoder's head finds each row's last token by the pad id, so padding gets an id that no token has.
        model.config.pad_token_id = _NO_TOKEN
        model.get_input_embeddings().register_forward_pre_hook(lambda _, ids: ids[0].clamp(min=0))
    return model.eval(), outputs


def _saved_tokenizer(folder: ModelFolder, target: Path) -> Any:
    if not folder.has_tokenizer:  # transformers would make up one that knows no words
        raise ValueError("it has no tokenizer.json and no vocabulary, so save its tokenizer in the same folder")
    tokenizer, files = load_with_transformers(folder)
    files.write(target)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token or tokenizer.convert_ids_to_tokens(0)
    return tokenizer


def _answer_ids(folder: ModelFolder, tokenizer: Any, model: Any) -> list[int]:
    ids = []
    for token in folder.answer_tokens:
        id = tokenizer.get_vocab().get(token) if isinstance(token, str) else token
        if id is None or not 0 <= id < len(model.get_output_embeddings().weight):
            raise ValueError(f"it has no token {token!r} to answer with")
        ids.append(id)
    return ids


def _text_inputs(folder: ModelFolder, tokenizer: Any, model: Any) -> list[Inputs]:
    """Those to trace, and then those to check."""
    if hasattr(model.config, "type_vocab_size"):
        typed = model.config.type_vocab_size > 1
    else:  # GPT-2 has no segments, yet its answer changes if it is given their ids
        takes_them = "token_type_ids" in inspect.signature(model.forward).parameters
        typed = takes_them and "token_type_ids" in tokenizer.model_input_names
    length = min(folder.max_tokens, _MAX_CHECKED_TOKENS)
    if rotation := folder.changing_rotation:  # longer texts are refused
        length = min(length, rotation[1])
    long_text = " ".join(_CHECKED_TEXTS * length)
    options = {"truncation": True, "max_length": length, "return_attention_mask": True, "return_token_type_ids": typed}
    return [
        dict(tokenizer(texts, padding=True, return_tensors="pt", **options))
        for texts in (_TRACED_TEXTS, [long_text], _CHECKED_TEXTS)
    ]


def _image_inputs(folder: ModelFolder, model: Any) -> list[Inputs]:
    if model.main_input_name != "pixel_values":
        raise ValueError(f"it takes {model.main_input_name}, and only models of text and of images are exported")
    processor = folder.image_config
    size = processor.get("crop_size") or getattr(model.config, "image_size", None) or processor.get("size") or 224
    if isinstance(size, dict):
        size = size.get("shortest_edge") or (size["height"], size["width"])
    with contextlib.suppress(SoonerError):  # the model then takes only tensors, of the size above
        if processor and (width_and_height := read_image_processor(folder).size):
            size = width_and_height[::-1]
    shape = (getattr(model.config, "num_channels", 3), *((size, size) if isinstance(size, int) else size))
    return [{"pixel_values": torch.randn(rows, *shape)} for rows in (2, 3)]


if __name__ == "__main__":
    try:
        with torch.no_grad():
            export(Path(sys.argv[1]), Path(sys.argv[2]), splade="splade" in sys.argv[3:])
    except Exception as error:
        sys.exit(one_line(error))
