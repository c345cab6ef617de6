"""What sentence-transformers' own files say: the modules after the transformer, the prompts and the length."""

import os
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any, Literal, NamedTuple

from sooner.errors import SoonerError
from sooner.sources.files import damaged, read_json, read_object, unsupported

MODULES, MODEL_CONFIG = "modules.json", "config_sentence_transformers.json"
MODULE_CONFIG, MODULE_WEIGHTS = "config.json", "model.safetensors"
# The settings of the first module. Early releases named the file after the architecture.
TRANSFORMER_CONFIGS = tuple(
    f"sentence_{name}_config.json"
    for name in ("bert", "roberta", "distilbert", "camembert", "albert", "xlm-roberta", "xlnet")
)
SENTENCE_FILES = (*TRANSFORMER_CONFIGS, MODEL_CONFIG, MODULES)

# In the order in which their vectors are joined.
_POOLING_FLAGS = {
    "pooling_mode_cls_token": "cls",
    "pooling_mode_max_tokens": "max",
    "pooling_mode_mean_tokens": "mean",
    "pooling_mode_mean_sqrt_len_tokens": "mean_sqrt_len_tokens",
    "pooling_mode_weightedmean_tokens": "weightedmean",
    "pooling_mode_lasttoken": "lasttoken",
}
PoolingMode = Literal["cls", "max", "mean", "mean_sqrt_len_tokens", "weightedmean", "lasttoken", "splade"]

_TOKENIZER_ARGUMENTS = ("tokenizer_args", "processor_kwargs")
_MODEL_ARGUMENTS = ("model_args", "model_kwargs", "config_args", "config_kwargs")
# These change how a model is loaded, and not what it computes in float32.
_LOADING_ARGUMENTS = {"trust_remote_code", "dtype", "torch_dtype", "attn_implementation", "add_pooling_layer"}
_KNOWN_SETTINGS = {"max_seq_length", "do_lower_case", "unpad_inputs", "backend", *_TOKENIZER_ARGUMENTS}
# By the transformer's task: the output that it reads, what it calls that, and the modules that may come next.
_TRANSFORMER_TASKS = {
    "feature-extraction": ("last_hidden_state", "token_embeddings", ("Pooling", None)),
    "sequence-classification": ("logits", "scores", (None,)),
    "text-generation": ("logits", "causal_logits", ("LogitScore",)),
    "fill-mask": ("logits", "token_embeddings", ("SpladePooling",)),
}
# These arguments of apply_chat_template are not a template's variables.
_CHAT_ARGUMENTS = {
    *("chat_template", "continue_final_message", "tools", "documents", "sanitize_control_tokens"),
    *("padding", "truncation", "max_length", "restore_suffix"),
}
_TEXT_ARGUMENTS = {"max_length", "truncation", "padding", "pad_to_multiple_of"}  # of each call of the tokenizer
_OTHER_KINDS = {
    "MultiVectorEncoder": "a multi-vector model, as ColBERT is",
    "ColBERT": "a multi-vector model",
    "CLIPModel": "a model of both images and text",
    "Router": "a model with separate modules for queries and documents",
    "Asym": "a model with separate modules for queries and documents",
    "SparseAutoEncoder": "a sparse model that is not SPLADE",
}
_SERVED_KINDS = "Sooner serves dense, static and SPLADE embedders and rerankers; any other ONNX graph takes tensors"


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
    first_module: str = "Transformer"
    modules: tuple[Module, ...] = ()  # those after the first
    is_saved: bool = False  # by sentence-transformers: the folder has a modules.json
    is_cross_encoder: bool = False
    messages: dict[str, Any] | None = None  # the settings of that modality, if texts go through the chat template
    chat_variables: dict[str, Any] = field(default_factory=dict)
    max_tokens: Any = None
    lower_case: bool = False
    tokenizer_settings: dict[str, Any] = field(default_factory=dict)  # over those of tokenizer_config.json
    prompts: dict[str, str] = field(default_factory=dict)
    default_prompt_name: str | None = None
    dimensions: int | None = None  # vectors are cut to this many
    active_dimensions: int | None = None  # a sparse vector keeps this many of its largest values
    refusal: SoonerError | None = None  # why the model can take no text

    @property
    def is_static(self) -> bool:
        return self.first_module == "StaticEmbedding"

    @property
    def is_embedder(self) -> bool:
        return not self.is_cross_encoder and bool(self.is_static or self.module("Pooling", "SpladePooling"))

    def module(self, *kinds: str) -> Module | None:
        return next((module for module in self.modules if module.kind in kinds), None)


class ListedFiles(NamedTuple):
    model_folder: Path  # that of the first module's own files
    of_modules: list[str]  # the names of the other modules' files


def read_sentence_config(files: dict[str, Path], model_config: dict[str, Any]) -> SentenceConfig:
    """`model_config` is config.json's content."""
    listed = _listed_modules(files[MODULES]) if MODULES in files else []
    own_path = next((files[name] for name in TRANSFORMER_CONFIGS if name in files), None)
    own, overall = read_object(own_path), read_object(files.get(MODEL_CONFIG))
    modules = tuple(_read_module(kind, path, files) for kind, path in listed[1:] if kind != "Dropout")
    given = [own[name] for name in _TOKENIZER_ARGUMENTS if isinstance(own.get(name), dict)]
    tokenizer_settings = given[0] if given else {}
    prompts = overall.get("prompts") or {}
    if not isinstance(prompts, dict) or not all(isinstance(text, str | None) for text in prompts.values()):
        raise damaged(files[MODEL_CONFIG], "its prompts are not texts by name")
    for size in ("truncate_dim", "max_active_dims"):
        if overall.get(size) is not None and not (isinstance(overall[size], int) and overall[size] > 0):
            raise damaged(files[MODEL_CONFIG], f"its {size} is not a positive whole number")
    length = _nested(own, "processing_kwargs", "text").get("max_length") or tokenizer_settings.get("model_max_length")
    first = listed[0][0] if listed else "Transformer"
    if first == "MLMTransformer":  # its older name
        first, own = "Transformer", {"transformer_task": "fill-mask"} | own
    return SentenceConfig(
        first_module=first,
        modules=modules,
        is_saved=bool(listed),
        is_cross_encoder=overall.get("model_type") == "CrossEncoder",
        messages=_nested(own, "modality_config", "message") or None,
        chat_variables=_nested(own, "processing_kwargs", "chat_template"),
        max_tokens=length or own.get("max_seq_length"),
        lower_case=bool(own.get("do_lower_case")),
        tokenizer_settings=tokenizer_settings,
        prompts={name: text or "" for name, text in prompts.items()},
        default_prompt_name=str(name) if (name := overall.get("default_prompt_name")) else None,
        dimensions=overall.get("truncate_dim"),
        active_dimensions=overall.get("max_active_dims"),
        refusal=(
            _refusal_of_kind([first, *(module.kind for module in modules)], overall)
            or (_refusal_of_transformer(own_path, own, modules) if first == "Transformer" else None)
            or _refusal_of_activation(files, overall, model_config)
        ),
    )


def listed_files(folder: Path) -> ListedFiles:
    """It raises no error."""
    try:
        listed = _listed_modules(folder / MODULES) if os.path.exists(folder / MODULES) else []
    except SoonerError:
        listed = []
    names = [f"{path}/{name}" for _, path in listed[1:] if path for name in (MODULE_CONFIG, MODULE_WEIGHTS)]
    return ListedFiles(folder / (listed[0][1] if listed else ""), names)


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
    if config is None and kind in ("Pooling", "SpladePooling", "Dense", "LogitScore"):
        raise damaged(folder / MODULE_CONFIG, f"{MODULES} names it, and it is missing")
    return Module(kind, read_object(config), folder)


def _nested(settings: Any, *names: str) -> dict[str, Any]:
    for name in names:
        settings = settings.get(name) if isinstance(settings, dict) else None
    return settings if isinstance(settings, dict) else {}


def _refusal_of_kind(kinds: list[str], overall: dict[str, Any]) -> SoonerError | None:
    model_kind = str(overall.get("model_type") or "SentenceTransformer")
    if model_kind not in ("SentenceTransformer", "CrossEncoder", "SparseEncoder"):
        fault, kind = f"{MODEL_CONFIG} has the model_type {model_kind}", model_kind
    elif kinds[0] not in ("Transformer", "StaticEmbedding") or (kinds[1:] and kinds[-1] == "SparseAutoEncoder"):
        kind = kinds[-1] if kinds[0] == "Transformer" else kinds[0]
        fault = f"{MODULES} lists the module {kind}"
    elif model_kind == "SparseEncoder" and "SpladePooling" not in kinds:
        fault, kind = f"{MODEL_CONFIG} has the model_type {model_kind}, with no SpladePooling", "SparseAutoEncoder"
    else:
        return None
    return SoonerError(f"{fault}, so it is {_OTHER_KINDS.get(kind, 'of another kind')}; {_SERVED_KINDS}", "bad_model")


def _refusal_of_transformer(
    file: Path | None, settings: dict[str, Any], modules: tuple[Module, ...]
) -> SoonerError | None:
    task, following = str(settings.get("transformer_task") or "feature-extraction"), next(iter(modules), None)
    if task not in _TRANSFORMER_TASKS:
        return unsupported(str(file), "transformer_task", task)
    output, feature, may_follow = _TRANSFORMER_TASKS[task]
    if (following and following.kind) not in may_follow or (task == "text-generation" and modules[1:]):
        return unsupported(MODULES, f"the modules after the transformer_task {task}", [each.kind for each in modules])

    method = {"method": "forward", "method_output_name": output}
    stated = _nested(settings, "modality_config")
    modalities = {name: _nested(stated, name) | method for name in stated.keys() & {"text", "message"}}
    followed = {"transformer_task": task, "modality_config": modalities, "module_output_name": feature}
    for name, value in settings.items():
        if value and name not in _KNOWN_SETTINGS and value != followed.get(name) and not _are_followed(name, value):
            return unsupported(str(file), name, value)
    return None


def _are_followed(name: str, arguments: Any) -> bool:
    """Whether a setting holds only arguments that Sooner follows, or that change no answer."""
    if not isinstance(arguments, dict):
        return False
    if name == "processing_kwargs":
        return all(_are_followed(f"{name}.{group}", each) for group, each in arguments.items())
    if name == "processing_kwargs.chat_template":
        return arguments.keys().isdisjoint(_CHAT_ARGUMENTS)
    if name == "processing_kwargs.text":
        return arguments.keys() <= _TEXT_ARGUMENTS and arguments.get("truncation", True) in (True, "longest_first")
    return name in _MODEL_ARGUMENTS and arguments.keys() <= _LOADING_ARGUMENTS


def _refusal_of_activation(
    files: dict[str, Path], overall: dict[str, Any], model_config: dict[str, Any]
) -> SoonerError | None:
    """A CrossEncoder's. Sooner gives both its logits and their sigmoid, and no other function of them."""
    places = (
        (MODEL_CONFIG, "activation_fn", overall),
        ("config.json", "activation_fn", _nested(model_config, "sentence_transformers")),
        ("config.json", "sbert_ce_default_activation_function", model_config),
    )
    for file, name, settings in places:
        if activation := settings.get(name):
            known = str(activation).startswith("torch.") and str(activation).endswith((".Identity", ".Sigmoid"))
            return None if known else unsupported(files[file], name, activation)
    return None
