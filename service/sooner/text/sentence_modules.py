"""sentence-transformers' modules that follow the pooling, in NumPy."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sooner.errors import SoonerError
from sooner.kernels.layers import Floats
from sooner.sources.json_files import damaged, unsupported
from sooner.sources.sentence_config import MODULE_CONFIG, MODULE_WEIGHTS, MODULES, Module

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
