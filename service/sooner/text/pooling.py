"""From an encoder's token states to one vector, as sentence-transformers' modules make it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.kernels.layers import Floats
from sooner.runtime.signature import Tensors
from sooner.sources.folder import ModelFolder
from sooner.sources.json_files import damaged, unsupported
from sooner.sources.sentence_config import MODULE_CONFIG, MODULE_WEIGHTS, MODULES, Module
from sooner.text.rows import Tokens

EMBEDDING = "sentence_embedding"
Layer = Callable[[Floats], Floats]  # of one vector

_erf = np.vectorize(math.erf, otypes=[np.float32])
# By the name of PyTorch's class.
_ACTIVATIONS: dict[str, Callable[[Floats], Any]] = {
    "Identity": lambda x: x,
    "Tanh": np.tanh,
    "ReLU": lambda x: np.maximum(x, 0),
    "Sigmoid": lambda x: (1 + np.tanh(x / 2)) / 2,
    "SiLU": lambda x: x * (1 + np.tanh(x / 2)) / 2,
    "GELU": lambda x: x * (1 + _erf(x / math.sqrt(2))) / 2,
}
_FLOAT_TYPES = {"F64": "<f8", "F32": "<f4", "F16": "<f2"}


def layer_of(module: Module) -> Layer:
    for setting in ("module_input_name", "module_output_name"):
        if module.config.get(setting) not in (None, EMBEDDING):
            raise unsupported(module.folder / MODULE_CONFIG, setting, module.config[setting])
    if module.kind == "Normalize":
        return normalized
    if module.kind == "Dense":
        return _dense(module)
    if module.kind == "LayerNorm":
        return _layer_norm(module)
    raise unsupported(MODULES, "a module's type", module.kind)


def normalized(vector: Floats) -> Floats:
    return vector / np.float32(max(math.sqrt(np.add.reduce(vector * vector)), 1e-12))


def _dense(module: Module) -> Layer:
    config, weights = module.config, _Weights(module)
    name = str(config.get("activation_function", "torch.nn.Tanh"))
    if not name.startswith("torch.") or (activation := _ACTIVATIONS.get(name.rpartition(".")[2])) is None:
        raise unsupported(module.folder / MODULE_CONFIG, "activation_function", name)
    inputs, outputs = config.get("in_features"), config.get("out_features")
    matrix = weights.take("linear.weight", outputs, inputs)
    bias = weights.take("linear.bias", outputs) if config.get("bias", True) else np.float32(0)
    residual = bool(config.get("use_residual"))
    projection = weights.take("residual.weight", outputs, inputs) if residual and inputs != outputs else None

    def dense(vector: Floats) -> Floats:
        _check_width(module, vector, inputs)
        # Not `@`: BLAS would start threads of its own, whatever the model's `threads` says.
        result: Floats = activation(np.einsum("oi,i->o", matrix, vector) + bias)
        if residual:
            result = result + (vector if projection is None else np.einsum("oi,i->o", projection, vector))
        return result

    return dense


def _layer_norm(module: Module) -> Layer:
    weights, width = _Weights(module), module.config.get("dimension")
    scale, bias = weights.take("norm.weight", width), weights.take("norm.bias", width)

    def layer_norm(vector: Floats) -> Floats:
        _check_width(module, vector, width)
        return np.asarray((vector - vector.mean()) / np.sqrt(vector.var() + 1e-5) * scale + bias)

    return layer_norm


def _check_width(module: Module, vector: Floats, width: object) -> None:
    if len(vector) != width:
        fault = f"the module in {module.folder} takes {width} values, and the pooling before it gives {len(vector)}"
        raise SoonerError(f"{fault}; use the modules and the pooling that the model was saved with", "bad_model")


class _Weights:
    def __init__(self, module: Module) -> None:
        import safetensors

        self._path = module.folder / MODULE_WEIGHTS
        if not self._path.exists():
            fault = f"its {module.kind} module needs {self._path}, and pickled weights are never loaded"
            raise SoonerError(f"{fault}; save the model again with sentence-transformers", "bad_model")
        try:
            self._tensors = dict(safetensors.deserialize(self._path.read_bytes()))  # type: ignore[no-untyped-call]
        except (OSError, safetensors.SafetensorError) as error:
            raise damaged(self._path, error) from None

    def take(self, name: str, *shape: object) -> Floats:
        tensor = self._tensors.get(name)
        if tensor is None or tuple(tensor["shape"]) != shape or tensor["dtype"] not in (*_FLOAT_TYPES, "BF16"):
            raise damaged(self._path, f"it has no {name} of floats in the shape {shape}")
        if tensor["dtype"] == "BF16":  # the upper half of a float32
            values = (np.frombuffer(tensor["data"], "<u2").astype(np.uint32) << 16).view(np.float32)
        else:
            values = np.frombuffer(tensor["data"], _FLOAT_TYPES[tensor["dtype"]]).astype(np.float32)
        return values.reshape(tensor["shape"])


_STATE_NAMES = ("token_embeddings", "last_hidden_state")


def _weighted_mean(states: Floats, skipped: int) -> Floats:
    weights = np.arange(skipped + 1, skipped + len(states) + 1, dtype=np.float32)
    return np.asarray((states * weights[:, np.newaxis]).sum(0) / weights.sum())


# Each takes a row's states (tokens, width), and the number of a prompt's tokens that were left out before them.
_MODES: dict[str, Callable[[Floats, int], Floats]] = {
    "cls": lambda states, _: states[0],
    "max": lambda states, _: states.max(0),
    "mean": lambda states, _: np.add.reduce(states) / len(states),
    "mean_sqrt_len_tokens": lambda states, _: np.add.reduce(states) / len(states) ** 0.5,
    "weightedmean": _weighted_mean,
    "lasttoken": lambda states, _: states[-1],
}


@dataclass(frozen=True)
class Pooling:
    output: str  # the graph's output that it reads
    modes: tuple[str, ...]  # their vectors are joined; none if that output is pooled already
    layers: tuple[Layer, ...]  # applied in turn to the pooled vector
    width: int
    normalized: bool
    chosen_by: str  # "folder", "settings", "graph" or "default"
    includes_prompt: bool = True

    def embed(self, outputs: Tensors, rows: Sequence[Tokens] | NDArray[np.object_]) -> Floats:
        """(rows, width). A row at a time, so that its bits do not depend on the others or on its padding."""
        values = np.asarray(outputs[self.output], np.float32)
        if not self.modes and not self.layers:
            return values
        vectors = np.empty((len(rows), self.width), np.float32)
        for index, row in enumerate(rows):
            vectors[index] = _embedded(values[index], row, self.modes, self.layers)
        return vectors

    def describe(self) -> dict[str, Any]:
        return {
            "pooling": list(self.modes),
            "chosen_by": self.chosen_by,
            "normalized": self.normalized,
            "width": self.width,
        }


def _embedded(values: Floats, row: Tokens, modes: Sequence[str], layers: Sequence[Layer]) -> Floats:
    if modes:
        states = values[row.unpooled : len(row)]
        if not len(states):
            raise SoonerError("a text has no tokens to pool after its prompt; leave empty texts out", "bad_value")
        pooled = [_MODES[mode](states, row.unpooled) for mode in modes]
        values = np.concatenate(pooled) if len(pooled) > 1 else pooled[0]
    for layer in layers:
        values = layer(values)
    return values


def find_pooling(
    folder: ModelFolder,
    example: Tokens,
    outputs: Tensors,
    token_outputs: frozenset[str],
    *,
    mode: str | None,
    normalize: bool | None,
    has_prompts: bool,
) -> Pooling | None:
    """None unless it is an embedder. `outputs` are the graph's for `example`; `mode` and `normalize` are settings."""
    sentence = folder.sentence
    states = _token_states(folder, outputs, token_outputs, wanted=sentence.is_embedder or mode is not None)
    graph_pools = EMBEDDING in outputs and outputs[EMBEDDING].ndim == 2
    stated = next((module for module in sentence.modules if module.kind == "Pooling"), None)
    includes_prompt = stated is None or bool(stated.config.get("include_prompt", True))

    # The graph's own vector has been through all the modules, also any that Sooner lacks.
    needs_states = mode is not None or normalize is False or not includes_prompt
    if graph_pools and not (states and needs_states):
        output, modes, chosen_by = EMBEDDING, tuple[str, ...](), "graph"
        if not includes_prompt and has_prompts:
            fault = f"{MODULES}'s pooling sets include_prompt to false, and its graph pools all tokens by itself"
            raise SoonerError(f"{fault}; export or fetch it again, so that it gives its token states", "bad_model")
        layers = _layers_after_graph(folder, stated, outputs[EMBEDDING][0], mode, normalize)
    elif states:
        output, chosen_by = states, "settings" if mode else "folder" if stated else "default"
        modes = (mode,) if mode else _checked_modes(stated) if stated else (_default_mode(folder),)
        layers = _layers(folder, normalize)
    elif stated or mode:
        asking = folder.files[MODULES] if stated else "the setting `pooling`"
        fault = f"{asking} asks for pooling, and the graph gives neither token states nor {EMBEDDING}"
        raise SoonerError(f"{fault}; export it for feature extraction", "bad_model")
    else:
        return None

    def vector() -> Floats:
        return _embedded(np.asarray(outputs[output][0], np.float32), example, modes, layers)

    if dimensions := sentence.dimensions:
        layers.append(lambda whole: whole[:dimensions])
    if normalize and not _has_unit_length(vector()):
        layers.append(normalized)
    return Pooling(
        output=output,
        modes=modes,
        layers=tuple(layers),
        width=len(vector()),
        normalized=_has_unit_length(vector()),
        chosen_by=chosen_by,
        includes_prompt=includes_prompt,
    )


def _token_states(folder: ModelFolder, outputs: Tensors, token_outputs: frozenset[str], wanted: bool) -> str | None:
    """The output that holds an encoder's last states. Another name than the usual two counts if it is the only one."""
    found = [name for name, values in outputs.items() if name in token_outputs and values.ndim == 3]
    has_head = any(name.endswith("logits") for name in outputs)
    if (usual := next((name for name in _STATE_NAMES if name in found), None)) and (wanted or not has_head):
        return usual
    is_bare = folder.architecture.endswith("Model") and not folder.architecture.endswith("HeadModel")
    is_usable = is_bare or (wanted and not has_head)
    return found[0] if is_usable and len(found) == 1 else None


def _default_mode(folder: ModelFolder) -> str:
    """As sentence-transformers chooses: in a decoder, only the last token has seen the whole text."""
    is_decoder = folder.architecture.endswith("ForCausalLM") and folder.config.get("is_causal", True)
    return "lasttoken" if is_decoder else "mean"


def _checked_modes(module: Module) -> tuple[str, ...]:
    if not _MODES.keys() >= set(module.pooling_modes):
        raise unsupported(module.folder / MODULE_CONFIG, "pooling_mode", module.config["pooling_mode"])
    return module.pooling_modes


def _layers(folder: ModelFolder, normalize: bool | None) -> list[Layer]:
    modules = [module for module in folder.sentence.modules if module.kind != "Dropout"]
    if modules and modules[0].kind != "Pooling":
        raise unsupported(folder.files[MODULES], "a module before the pooling", modules[0].kind)
    if normalize is False and modules and modules[-1].kind == "Normalize":
        modules.pop()
    return [layer_of(module) for module in modules[1:]]


def _layers_after_graph(
    folder: ModelFolder, stated: Module | None, vector: Floats, mode: str | None, normalize: bool | None
) -> list[Layer]:
    """For a graph that pools by itself and gives no token states, so that little can be changed."""
    modules, remedy = folder.sentence.modules, "export it with its token states"
    if mode and (stated is None or stated.pooling_modes != (mode,)):
        raise SoonerError(f"its graph pools by itself, so `pooling` cannot be set; unset it, or {remedy}", "bad_model")
    if normalize is False and _has_unit_length(vector):
        raise SoonerError(f"its graph normalizes, so `normalize` cannot be false; unset it, or {remedy}", "bad_model")
    widths = [module.config.get("out_features") for module in modules if module.kind == "Dense"]
    if widths and widths[-1] != len(vector):
        fault = f"its last Dense module gives {widths[-1]} values, and its graph's {EMBEDDING} has {len(vector)}"
        raise SoonerError(f"{fault}; {remedy}", "bad_model")
    ends_normalized = bool(modules) and modules[-1].kind == "Normalize" and normalize is not False
    return [normalized] if ends_normalized and not _has_unit_length(vector) else []


def _has_unit_length(vector: Floats) -> bool:
    return bool(abs(np.linalg.norm(vector) - 1) < 1e-5)
