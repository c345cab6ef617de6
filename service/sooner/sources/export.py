"""`python -m sooner.sources.export SOURCE TARGET`: a transformers checkpoint as a model folder.

It needs the `export` extra. It reads safetensors only, and runs none of the checkpoint's own code.
"""

import json
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
import transformers

from sooner.runtime.sessions import Session

_OPSET = 17
_TOLERANCE = 1e-3  # of an output's largest magnitude
# By the end of the architecture's name: the class that loads it, and its outputs with whether each is by token.
_TASKS = {
    "ForSequenceClassification": ("AutoModelForSequenceClassification", {"logits": False}),
    "ForTokenClassification": ("AutoModelForTokenClassification", {"logits": True}),
    "ForQuestionAnswering": ("AutoModelForQuestionAnswering", {"start_logits": True, "end_logits": True}),
    "ForImageClassification": ("AutoModelForImageClassification", {"logits": False}),
    "ForMaskedLM": ("AutoModel", {"last_hidden_state": True}),
    "ForPreTraining": ("AutoModel", {"last_hidden_state": True}),
    "Model": ("AutoModel", {"last_hidden_state": True}),
}
_TRACED_TEXTS = ["A short one.", "And a sentence that is rather longer."]
_CHECKED_TEXTS = ["Other lengths, and another number of rows, show what the trace has fixed.", "Two.", "And a third."]

Inputs = dict[str, Any]


class _Traced(torch.nn.Module):  # type: ignore[misc]
    """The tracer passes inputs by position, and takes outputs as a tuple."""

    def __init__(self, model: Any, inputs: list[str], outputs: Callable[[Any, Inputs], tuple[Any, ...]]) -> None:
        super().__init__()
        self.model, self._inputs, self._outputs = model, inputs, outputs

    def forward(self, *tensors: Any) -> tuple[Any, ...]:
        inputs = dict(zip(self._inputs, tensors, strict=True))
        return self._outputs(self.model(**inputs), inputs)


def export(source: Path, target: Path) -> None:
    model, outputs = _load(source)
    shutil.copyfile(source / "config.json", target / "config.json")
    is_text = model.main_input_name == "input_ids"
    traced, checked = _text_inputs(source, target, model) if is_text else _image_inputs(source, model)
    if pooling := _pooling(source):
        outputs = {"sentence_embedding": False}
    module = _Traced(model, list(traced), pooling or (lambda result, _: tuple(result[name] for name in outputs))).eval()
    by_token = dict.fromkeys(traced, True) | outputs
    torch.onnx.export(
        module,
        tuple(traced.values()),
        str(target / "model.onnx"),
        input_names=list(traced),
        output_names=list(outputs),
        dynamic_axes={name: {0: "rows"} | ({1: "tokens"} if is_text and by else {}) for name, by in by_token.items()},
        opset_version=_OPSET,
        dynamo=False,
    )
    actual = Session(target / "model.onnx").run(list(outputs), {name: x.numpy() for name, x in checked.items()})
    for name, expected in zip(outputs, module(*checked.values()), strict=True):
        if not np.allclose(actual[name], expected.numpy(), 0, _TOLERANCE * float(expected.abs().max())):
            raise ValueError(f"the exported graph's {name} differ from PyTorch's")


def _load(source: Path) -> tuple[Any, dict[str, bool]]:
    config = _json(source / "config.json")
    if config.get("model_type") not in transformers.CONFIG_MAPPING:
        raise ValueError("transformers does not know its architecture, and a repository's own code is never run")
    architecture = (config.get("architectures") or ["Model"])[0]
    task = next((task for ending, task in _TASKS.items() if architecture.endswith(ending)), None)
    if task is None or architecture.endswith("LMHeadModel"):
        raise ValueError(f"{architecture} is not a classifier, a tagger or an encoder")
    model, report = getattr(transformers, task[0]).from_pretrained(
        source,
        use_safetensors=True,
        trust_remote_code=False,
        attn_implementation="eager",
        dtype=torch.float32,
        output_loading_info=True,
    )
    # transformers fills missing weights at random. A bare encoder's pooler is not exported.
    if missing := [key for key in report["missing_keys"] if not key.startswith("pooler.")]:
        raise ValueError(f"its checkpoint has no weights for {min(missing)}")
    model.config.use_cache = False
    return model.eval(), task[1]


def _text_inputs(source: Path, target: Path, model: Any) -> list[Inputs]:
    """Also writes the tokenizer's files, since many repositories have only a vocabulary."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(source, trust_remote_code=False, padding_side="right")
    tokenizer.backend_tokenizer.save(str(target / "tokenizer.json"))
    limit = _json(source / "sentence_bert_config.json").get("max_seq_length") or tokenizer.model_max_length
    (target / "tokenizer_config.json").write_text(json.dumps({"model_max_length": limit}))
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    typed = getattr(model.config, "type_vocab_size", 0) > 1
    return [
        dict(tokenizer(texts, padding=True, return_tensors="pt", return_token_type_ids=typed))
        for texts in (_TRACED_TEXTS, _CHECKED_TEXTS)
    ]


def _image_inputs(source: Path, model: Any) -> list[Inputs]:
    if model.main_input_name != "pixel_values":
        raise ValueError(f"it takes {model.main_input_name}, and only models of text and of images are exported")
    processor = _json(source / "preprocessor_config.json")
    size = processor.get("crop_size") or getattr(model.config, "image_size", None) or processor.get("size") or 224
    if isinstance(size, dict):
        size = size.get("shortest_edge") or (size["height"], size["width"])
    shape = (getattr(model.config, "num_channels", 3), *((size, size) if isinstance(size, int) else size))
    return [{"pixel_values": torch.randn(rows, *shape)} for rows in (2, 3)]


def _pooling(source: Path) -> Callable[[Any, Inputs], tuple[Any, ...]] | None:
    """How a sentence-transformers model makes one vector of its tokens' states, if it is by the mean or the first."""
    modules = [module["type"].rpartition(".")[2] for module in _json(source / "modules.json")]
    modes = [mode for mode, on in _json(source / "1_Pooling/config.json").items() if "pooling_mode" in mode and on]
    if modules[1:] not in (["Pooling"], ["Pooling", "Normalize"]):
        return None
    if modes not in (["pooling_mode_mean_tokens"], ["pooling_mode_cls_token"]):
        return None

    def pool(result: Any, inputs: Inputs) -> tuple[Any, ...]:
        states, mask = result.last_hidden_state, inputs["attention_mask"].unsqueeze(-1).float()
        vectors = states[:, 0] if modes == ["pooling_mode_cls_token"] else (states * mask).sum(1) / mask.sum(1)
        return (torch.nn.functional.normalize(vectors) if "Normalize" in modules else vectors,)

    return pool


def _json(path: Path) -> Any:
    return json.loads(path.read_bytes()) if path.exists() else {}


if __name__ == "__main__":
    try:
        with torch.no_grad():
            export(*map(Path, sys.argv[1:]))
    except Exception as error:
        sys.exit(" ".join(str(error).split())[:400] or type(error).__name__)
