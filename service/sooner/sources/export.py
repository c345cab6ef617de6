"""`python -m sooner.sources.export SOURCE TARGET`: a transformers checkpoint as a model folder.

It needs the `export` extra. It reads safetensors only, and runs none of the checkpoint's own code.
"""

import contextlib
import inspect
import json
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
from sooner.sources.written_folders import GRAPH, copy_files

_OPSET = 17
_TOLERANCE = 1e-3  # of an output's largest magnitude
_STATES, _EMBEDDING = "last_hidden_state", "sentence_embedding"
# By the end of the architecture's name: the class that loads it, and its outputs with whether each is by token.
_TASKS = {
    "ForSequenceClassification": ("AutoModelForSequenceClassification", {"logits": False}),
    "ForTokenClassification": ("AutoModelForTokenClassification", {"logits": True}),
    "ForQuestionAnswering": ("AutoModelForQuestionAnswering", {"start_logits": True, "end_logits": True}),
    "ForImageClassification": ("AutoModelForImageClassification", {"logits": False}),
    "ForMaskedLM": ("AutoModel", {_STATES: True}),
    "ForPreTraining": ("AutoModel", {_STATES: True}),
    "EncoderModel": ("AutoModelForTextEncoding", {_STATES: True}),
    "Model": ("AutoModel", {_STATES: True}),
}
_TRACED_TEXTS = ["A short one.", "And a sentence that is rather longer."]
_CHECKED_TEXTS = ["Other lengths, and another number of rows, show what the trace has fixed.", "Two.", "And a third."]
# Past the lengths at which sparse and sliding-window attention usually begin. The check's memory grows as its square.
_MAX_CHECKED_TOKENS = 1100

Inputs = dict[str, Any]


class _Traced(torch.nn.Module):  # type: ignore[misc]
    """The tracer passes inputs by position, and takes outputs as a tuple."""

    def __init__(self, model: Any, inputs: list[str], outputs: list[str], folder: ModelFolder) -> None:
        super().__init__()
        self.model, self._inputs, self._outputs, self._folder = model, inputs, outputs, folder

    def forward(self, *tensors: Any) -> tuple[Any, ...]:
        inputs = dict(zip(self._inputs, tensors, strict=True))
        if hasattr(self.model, "classification_head") and hasattr(self.model, "model"):
            return (self._logits_at_last_end_token(inputs),)
        return self.untraced(inputs)

    def untraced(self, inputs: Inputs) -> tuple[Any, ...]:
        """By the model's own `forward`."""
        result = self.model(**inputs)
        return tuple(self._pooled(result, inputs) if name == _EMBEDDING else result[name] for name in self._outputs)

    def _logits_at_last_end_token(self, inputs: Inputs) -> Any:
        """BART's own head selects the end tokens of all rows at once, and its trace would mix the rows."""
        ids, states = inputs["input_ids"], self.model.model(**inputs).last_hidden_state
        ends = (ids == self.model.config.eos_token_id).long()
        last = (ends * torch.ones_like(ids).cumsum(1)).argmax(1)
        chosen = states.gather(1, last[:, None, None].expand(-1, 1, self.model.config.hidden_size))
        return self.model.classification_head(chosen[:, 0])

    def _pooled(self, result: Any, inputs: Inputs) -> Any:
        pooling, *others = self._folder.sentence.modules
        states, mask = result.last_hidden_state, inputs["attention_mask"].unsqueeze(-1).float()
        vectors = states[:, 0] if pooling.pooling_modes == ("cls",) else (states * mask).sum(1) / mask.sum(1)
        return torch.nn.functional.normalize(vectors) if others else vectors


def export(source: Path, target: Path) -> None:
    folder = read_folder(source)
    model, outputs = _load(folder)
    of_tokenizer = (*names.TOKENIZER_FILES, *names.SENTENCEPIECE_FILES)
    copy_files({name: path for name, path in folder.files.items() if name not in of_tokenizer}, target)
    is_text = model.main_input_name == "input_ids"
    traced, *checked = _text_inputs(folder, target, model) if is_text else _image_inputs(folder, model)
    module = _Traced(model, list(traced), list(outputs), folder).eval()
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


def _load(folder: ModelFolder) -> tuple[Any, dict[str, bool]]:
    if folder.model_type not in transformers.CONFIG_MAPPING:
        raise ValueError("transformers does not know its architecture, and a repository's own code is never run")
    architecture = folder.architecture or "Model"
    if folder.sentence.is_embedder:  # sentence-transformers leaves out any head, and any decoder of T5
        architecture = "EncoderModel" if folder.model_type in ("t5", "mt5", "umt5") else "Model"
    task = next((task for ending, task in _TASKS.items() if architecture.endswith(ending)), None)
    if task is None or architecture.endswith("LMHeadModel"):
        raise ValueError(f"{architecture} is not a classifier, a tagger or an encoder")
    model, report = getattr(transformers, task[0]).from_pretrained(
        folder.files[names.CONFIG].parent,
        use_safetensors=True,
        trust_remote_code=False,
        attn_implementation="eager",
        dtype=torch.float32,
        output_loading_info=True,
    )
    # transformers fills missing weights at random. A bare encoder's pooler is not exported.
    unused = ("pooler.",) if _STATES in task[1] else ()
    if missing := [key for key in report["missing_keys"] if not key.startswith(unused)]:
        raise ValueError(f"its checkpoint has no weights for {min(missing)}")
    model.config.use_cache = False
    if getattr(model.config, "pad_token_id", 0) is None:
        # A decoder's head then takes one row only. With an id that no token has, it reads each row's last token.
        model.config.pad_token_id = -1
    return model.eval(), _embedder_outputs(folder) or task[1]


def _embedder_outputs(folder: ModelFolder) -> dict[str, bool] | None:
    """Pooling is done at run time. But release 0.2 put these cases in the graph, and tensor requests rely on that."""
    kinds = [module.kind for module in folder.sentence.modules]
    if kinds not in (["Pooling"], ["Pooling", "Normalize"]):
        return None
    pooling = folder.sentence.modules[0]
    if "pooling_mode" in pooling.config or pooling.pooling_modes not in (("mean",), ("cls",)):
        return None
    return {_EMBEDDING: False} if pooling.config.get("include_prompt", True) else {_EMBEDDING: False, _STATES: True}


def _text_inputs(folder: ModelFolder, target: Path, model: Any) -> list[Inputs]:
    """Those to trace, and then those to check."""
    if not folder.has_tokenizer:  # transformers would make up one that knows no words
        raise ValueError("it has no tokenizer.json and no vocabulary, so save its tokenizer in the same folder")
    settings = folder.sentence.tokenizer_settings | {"trust_remote_code": False, "padding_side": "right"}
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder.files[names.CONFIG].parent, **settings)
    _save_tokenizer(tokenizer, folder, target)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token or tokenizer.convert_ids_to_tokens(0)
    if hasattr(model.config, "type_vocab_size"):
        typed = model.config.type_vocab_size > 1
    else:  # GPT-2 has no segments, yet its answer changes if it is given their ids
        takes_them = "token_type_ids" in inspect.signature(model.forward).parameters
        typed = takes_them and "token_type_ids" in tokenizer.model_input_names
    length = min(folder.max_tokens, _MAX_CHECKED_TOKENS)
    long_text = " ".join(_CHECKED_TEXTS * length)
    options = {"truncation": True, "max_length": length, "return_attention_mask": True, "return_token_type_ids": typed}
    return [
        dict(tokenizer(texts, padding=True, return_tensors="pt", **options))
        for texts in (_TRACED_TEXTS, [long_text], _CHECKED_TEXTS)
    ]


def _save_tokenizer(tokenizer: Any, folder: ModelFolder, target: Path) -> None:
    """As transformers has built it, so that nothing depends on its class any more."""
    if not hasattr(tokenizer, "backend_tokenizer"):
        raise ValueError(f"its tokenizer_class, {type(tokenizer).__name__}, cannot be written as a tokenizer.json")
    tokenizer.backend_tokenizer.save(str(target / names.TOKENIZER))
    settings = {name: value for name, value in folder.tokenizer_config.items() if name != "added_tokens_decoder"}
    settings |= {
        "tokenizer_class": "TokenizersBackend",
        "model_input_names": tokenizer.model_input_names,
        "truncation_side": tokenizer.truncation_side,
    }
    (target / names.TOKENIZER_CONFIG).write_text(json.dumps(settings, indent=2))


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
            export(*map(Path, sys.argv[1:]))
    except Exception as error:
        sys.exit(" ".join(str(error).split())[:400] or type(error).__name__)
