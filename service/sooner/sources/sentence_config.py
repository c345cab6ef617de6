"""What sentence-transformers' own files say: the modules after the transformer, the prompts and the length."""

import os
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any, Literal, NamedTuple

from sooner.errors import SoonerError
from sooner.sources.json_files import damaged, read_json, read_object, unsupported

MODULES, MODEL_CONFIG = "modules.json", "config_sentence_transformers.json"
MODULE_CONFIG, MODULE_WEIGHTS = "config.json", "model.safetensors"
# The settings of the first module. Early releases named the file after the architecture.
_TRANSFORMER_CONFIGS = tuple(
    f"sentence_{name}_config.json"
    for name in ("bert", "roberta", "distilbert", "camembert", "albert", "xlm-roberta", "xlnet")
)
SENTENCE_FILES = (*_TRANSFORMER_CONFIGS, MODEL_CONFIG, MODULES)

# In the order in which their vectors are joined.
_POOLING_FLAGS = {
    "pooling_mode_cls_token": "cls",
    "pooling_mode_max_tokens": "max",
    "pooling_mode_mean_tokens": "mean",
    "pooling_mode_mean_sqrt_len_tokens": "mean_sqrt_len_tokens",
    "pooling_mode_weightedmean_tokens": "weightedmean",
    "pooling_mode_lasttoken": "lasttoken",
}
PoolingMode = Literal["cls", "max", "mean", "mean_sqrt_len_tokens", "weightedmean", "lasttoken"]

_TOKENIZER_ARGUMENTS = ("tokenizer_args", "processor_kwargs")
_MODEL_ARGUMENTS = ("model_args", "model_kwargs", "config_args", "config_kwargs")
# These change how a model is loaded, and not what it computes in float32.
_LOADING_ARGUMENTS = {"trust_remote_code", "dtype", "torch_dtype", "attn_implementation", "add_pooling_layer"}
_KNOWN_SETTINGS = {"max_seq_length", "do_lower_case", "unpad_inputs", "backend", *_TOKENIZER_ARGUMENTS}
# By the transformer's task, the only values of these settings that Sooner follows.
_USUAL_SETTINGS = {
    task: {
        "transformer_task": task,
        "modality_config": {"text": {"method": "forward", "method_output_name": output}},
        "module_output_name": feature,
    }
    for task, output, feature in (
        ("feature-extraction", "last_hidden_state", "token_embeddings"),
        ("sequence-classification", "logits", "scores"),
    )
}


class Module(NamedTuple):
    """One of those after the transformer."""

    kind: str  # "Pooling", "Dense" and so on; the whole name of a class that is not sentence-transformers' own
    config: dict[str, Any]
    folder: Path

    @property
    def pooling_modes(self) -> tuple[str, ...]:
        """Of a Pooling module, from the new form of its settings or else from the old."""
        if stated := self.config.get("pooling_mode"):
            return tuple(map(str, stated)) if isinstance(stated, list) else (str(stated),)
        return tuple(mode for flag, mode in _POOLING_FLAGS.items() if self.config.get(flag)) or ("mean",)


@dataclass(frozen=True)
class SentenceConfig:
    modules: tuple[Module, ...] = ()
    max_tokens: Any = None
    lower_case: bool = False
    tokenizer_settings: dict[str, Any] = field(default_factory=dict)  # over those of tokenizer_config.json
    prompts: dict[str, str] = field(default_factory=dict)
    default_prompt_name: str | None = None
    dimensions: int | None = None  # vectors are cut to this many
    refusal: SoonerError | None = None  # why the model can take no text

    @property
    def is_embedder(self) -> bool:
        return any(module.kind == "Pooling" for module in self.modules)


def read_sentence_config(files: dict[str, Path], model_config: dict[str, Any]) -> SentenceConfig:
    """`model_config` is config.json's content."""
    listed = _listed_modules(files[MODULES]) if MODULES in files else []
    own_path = next((files[name] for name in _TRANSFORMER_CONFIGS if name in files), None)
    own, overall = read_object(own_path), read_object(files.get(MODEL_CONFIG))
    modules = tuple(_read_module(kind, path, files) for kind, path in listed[1:])
    given = [own[name] for name in _TOKENIZER_ARGUMENTS if isinstance(own.get(name), dict)]
    tokenizer_settings = given[0] if given else {}
    prompts = overall.get("prompts") or {}
    if not isinstance(prompts, dict) or not all(isinstance(text, str | None) for text in prompts.values()):
        raise damaged(files[MODEL_CONFIG], "its prompts are not texts by name")
    dimensions = overall.get("truncate_dim")
    if dimensions is not None and not (isinstance(dimensions, int) and dimensions > 0):
        raise damaged(files[MODEL_CONFIG], "its truncate_dim is not a positive whole number")
    return SentenceConfig(
        modules=modules,
        max_tokens=tokenizer_settings.get("model_max_length") or own.get("max_seq_length"),
        lower_case=bool(own.get("do_lower_case")),
        tokenizer_settings=tokenizer_settings,
        prompts={name: text or "" for name, text in prompts.items()},
        default_prompt_name=str(name) if (name := overall.get("default_prompt_name")) else None,
        dimensions=dimensions,
        refusal=(
            _refusal_of_kind(files, listed, overall)
            or _refusal_of_transformer(own_path, own)
            or _refusal_of_activation(files, overall, model_config)
        ),
    )


def module_files(folder: Path) -> tuple[Path, list[str]]:
    """The folder of the transformer's own files, and the names of the other modules' files. It raises no error."""
    try:
        listed = _listed_modules(folder / MODULES) if os.path.exists(folder / MODULES) else []
    except SoonerError:
        listed = []
    names = [f"{path}/{name}" for _, path in listed[1:] if path for name in (MODULE_CONFIG, MODULE_WEIGHTS)]
    return folder / (listed[0][1] if listed else ""), names


def _listed_modules(file: Path) -> list[tuple[str, str]]:
    """Each module's kind, and its folder's name."""
    entries, listed = read_json(file), []
    if not isinstance(entries, list) or not all(isinstance(entry, dict) and "type" in entry for entry in entries):
        raise damaged(file, "it is not a list of modules")
    for index, entry in enumerate(entries):
        kind = str(entry["type"])
        if kind.startswith("sentence_transformers."):
            kind = kind.rpartition(".")[2]
        path = PurePosixPath(str(entry.get("path", f"{index}_{kind}" if index else "")))
        if path.is_absolute() or ".." in path.parts or "\0" in str(path):
            raise damaged(file, f"the path {str(path)!r} leaves the model's folder")
        listed.append((kind, "/".join(path.parts)))
    return listed


def _read_module(kind: str, path: str, files: dict[str, Path]) -> Module:
    folder, config = files[MODULES].parent / path, files.get(f"{path}/{MODULE_CONFIG}")
    if config is None and kind in ("Pooling", "Dense"):
        raise damaged(folder / MODULE_CONFIG, f"{MODULES} names it, and it is missing")
    return Module(kind, read_object(config), folder)


def _refusal_of_kind(
    files: dict[str, Path], listed: list[tuple[str, str]], overall: dict[str, Any]
) -> SoonerError | None:
    kinds = [kind for kind, _ in listed]
    model_kind = overall.get("model_type") or "SentenceTransformer"
    if model_kind not in ("SentenceTransformer", "CrossEncoder"):
        return unsupported(files[MODEL_CONFIG], "model_type", model_kind)
    if kinds and kinds[0] != "Transformer":
        return unsupported(files[MODULES], "the first module", kinds[0])
    if kinds[1:] and (model_kind == "CrossEncoder" or "Pooling" not in kinds):
        return unsupported(files[MODULES], "the modules", kinds)
    return None


def _refusal_of_transformer(file: Path | None, settings: dict[str, Any]) -> SoonerError | None:
    usual = _USUAL_SETTINGS.get(str(settings.get("transformer_task")), _USUAL_SETTINGS["feature-extraction"])
    for name, value in settings.items():
        only_loads = name in _MODEL_ARGUMENTS and isinstance(value, dict) and value.keys() <= _LOADING_ARGUMENTS
        if value and not only_loads and name not in _KNOWN_SETTINGS and value != usual.get(name):
            return unsupported(str(file), name, value)
    return None


def _refusal_of_activation(
    files: dict[str, Path], overall: dict[str, Any], model_config: dict[str, Any]
) -> SoonerError | None:
    """A CrossEncoder's. Sooner gives both its logits and their sigmoid, and no other function of them."""
    nested = model_config.get("sentence_transformers")
    places = (
        (MODEL_CONFIG, "activation_fn", overall),
        ("config.json", "activation_fn", nested if isinstance(nested, dict) else {}),
        ("config.json", "sbert_ce_default_activation_function", model_config),
    )
    for file, name, settings in places:
        if activation := settings.get(name):
            known = str(activation).startswith("torch.") and str(activation).endswith((".Identity", ".Sigmoid"))
            return None if known else unsupported(files[file], name, activation)
    return None
