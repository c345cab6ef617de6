"""From the graph's values for each token to a row's result, as sentence-transformers' modules make it.

That is an embedder's vector, SPLADE's weight for each word, or the score of a reranker whose head is not in its graph.
"""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.kernels.layers import Floats
from sooner.runtime.signature import Tensors
from sooner.sources.files import Weights, unsupported
from sooner.sources.folder import ModelFolder
from sooner.sources.sentence_config import MODULE_CONFIG, MODULE_WEIGHTS, MODULES, Module
from sooner.stopping.scores import linked
from sooner.storage import file_hash
from sooner.text.rows import Tokens

# What a pooling may give.
EMBEDDING, SPARSE, LOGITS = "sentence_embedding", "sparse_embedding", "logits"
Layer = Callable[[Floats], Floats]  # of one vector

_STATE_NAMES = ("token_embeddings", "last_hidden_state")
EXPORT_AGAIN = "export it with its token states; if Sooner made the graph, delete that folder from HF_HOME"


def _weighted_mean(states: Floats, skipped: int) -> Floats:
    weights = np.arange(skipped + 1, skipped + len(states) + 1, dtype=np.float32)
    return np.asarray((states * weights[:, np.newaxis]).sum(0) / weights.sum())


def _splade(logits: Floats, logarithms: int) -> Floats:
    weights = np.log1p(np.maximum(logits, 0))
    return np.log1p(weights) if logarithms == 2 else weights


# Each takes a row's states (tokens, width), and the number of a prompt's tokens that were left out before them.
_MODES: dict[str, Callable[[Floats, int], Floats]] = {
    "cls": lambda states, _: states[0],
    "max": lambda states, _: states.max(0),
    "mean": lambda states, _: np.add.reduce(states) / max(1, len(states)),
    "mean_sqrt_len_tokens": lambda states, _: np.add.reduce(states) / len(states) ** 0.5,
    "weightedmean": _weighted_mean,
    "lasttoken": lambda states, _: states[-1],
}
# By SpladePooling's strategy and activation. The weight rises with the logit, so the largest logit is all that counts.
_SPLADE_MODES: dict[str, Callable[[Floats, int], Floats]] = {
    "splade max relu": lambda logits, _: _splade(logits.max(0), 1),
    "splade max log1p_relu": lambda logits, _: _splade(logits.max(0), 2),
    "splade sum relu": lambda logits, _: _splade(logits, 1).sum(0),
    "splade sum log1p_relu": lambda logits, _: _splade(logits, 2).sum(0),
}
_ALL_MODES = _MODES | _SPLADE_MODES

_erf = np.vectorize(math.erf, otypes=[np.float32])
# By the name of PyTorch's class.
_ACTIVATIONS: dict[str, Callable[[Floats], Any]] = {
    "Identity": lambda x: x,
    "Tanh": np.tanh,
    "ReLU": lambda x: np.maximum(x, 0),
    "Sigmoid": lambda x: linked(x, "sigmoid"),
    "SiLU": lambda x: x * linked(x, "sigmoid"),
    "GELU": lambda x: x * (1 + _erf(x / math.sqrt(2))) / 2,
}


@dataclass(frozen=True)
class Pooling:
    output: str  # the graph's output that it reads
    gives: str  # EMBEDDING, SPARSE or LOGITS
    modes: tuple[str, ...]  # their vectors are joined; none if that output is pooled already
    layers: tuple[Layer, ...] = ()  # applied in turn to the pooled vector
    layers_hash: str = ""  # of their settings and weights
    chosen_by: str = "folder"  # or "settings", or "graph"
    includes_prompt: bool = True
    width: int = 0  # of the result, which may be cut to this
    unit_width: int = 0  # the result is scaled so that this many of its first values have the length 1
    graph_normalizes: bool = False
    is_cut: bool = False

    @property
    def normalized(self) -> bool:
        return self.unit_width == self.width or (self.graph_normalizes and not self.is_cut)

    @property
    def measures(self) -> str:
        """All that its results depend on. Stored calibrations hold this."""
        return f"{'+'.join(self.modes) or 'graph'} {self.width} {self.unit_width} {self.layers_hash}".rstrip()

    @property
    def changes_nothing(self) -> bool:
        return not (self.modes or self.unit_width or self.is_cut)

    def pool(self, outputs: Tensors, rows: Sequence[Tokens] | NDArray[np.object_]) -> tuple[Floats, Floats]:
        """The results, (rows, width), and what each was divided by.

        A row at a time, so that its bits do not depend on the others or on its padding.
        """
        values = np.asarray(outputs[self.output], np.float32)
        results, lengths = np.empty((len(rows), self.width), np.float32), np.ones(len(rows), np.float32)
        for index, row in enumerate(rows):
            vector = self.unscaled(values[index], row)
            if self.unit_width:
                lengths[index] = _length(vector[: self.unit_width])
            np.divide(vector[: self.width], lengths[index], out=results[index])
        return results, lengths

    def unscaled(self, values: Floats, row: Tokens) -> Floats:
        if self.modes:
            states = values[row.unpooled : len(row)]
            if row.unpooled and not len(states):
                raise SoonerError("a text has no tokens to pool after its prompt; leave empty texts out", "bad_value")
            pooled = [_ALL_MODES[mode](states, row.unpooled) for mode in self.modes]
            values = np.concatenate(pooled) if len(pooled) > 1 else pooled[0]
        for layer in self.layers:
            values = layer(values)
        return values

    def read_token(self, row: Tokens) -> int | None:
        """The only one whose values are read, if there is such a token."""
        return row.unpooled if self.modes == ("cls",) else len(row) - 1 if self.modes == ("lasttoken",) else None

    def describe(self) -> dict[str, Any]:
        return {
            "pooling": [mode.partition(" ")[0] for mode in self.modes],
            "chosen_by": self.chosen_by,
            "normalized": self.normalized,
            "width": self.width,
        }


def find_pooling(
    folder: ModelFolder,
    example: Tokens,
    outputs: Tensors,
    by_token: Sequence[str],
    *,
    mode: str | None,
    normalize: bool | None,
    answer_ids: Sequence[int],
) -> Pooling | None:
    """None unless the folder, the graph or the setting `mode` names one. `outputs` are the graph's for `example`."""
    sentence, words = folder.sentence, next((name for name in by_token if name.endswith(LOGITS)), None)
    is_splade = mode == "splade" or bool(sentence.module("SpladePooling"))
    graph_pools = EMBEDDING in outputs and outputs[EMBEDDING].ndim == 2
    if mode and (sentence.is_cross_encoder or answer_ids or (is_splade and mode != "splade")):
        raise SoonerError("it is a reranker or SPLADE, and has a head of its own; leave `pooling` unset", "bad_model")
    if answer_ids:  # Sooner's own export has this head in its graph
        if words and not all(0 <= id < outputs[words].shape[2] for id in answer_ids):
            raise unsupported(MODULES, "LogitScore's tokens, which its graph has no logits for,", answer_ids)
        score = partial(_yes_less_no, ids=answer_ids)
        return Pooling(words, LOGITS, ("lasttoken",), (score,), _hash([], answer_ids), width=1) if words else None
    if is_splade:
        pooling = _splade_pooling(folder, words)
    elif mode or sentence.module("Pooling") or sentence.is_static or graph_pools:
        pooling = _dense_pooling(folder, outputs, token_states(folder, outputs, by_token, wanted=True), mode, normalize)
    else:
        return None

    following = list(sentence.modules if sentence.is_static else sentence.modules[1:])
    if ends_normalized := bool(following) and following[-1].kind == "Normalize":
        _check_feature_names(following.pop())
    vector = pooling.unscaled(np.asarray(outputs[pooling.output][0], np.float32), example)
    if pooling.modes:  # the graph's own vector has been through the modules, also any that Sooner lacks
        layers = []
        for module in following:
            layers.append(_layer(module, len(vector), sentence.is_cross_encoder and module is following[-1]))
            vector = layers[-1](vector)
        if is_splade and sentence.active_dimensions:
            layers.append(partial(_largest, count=sentence.active_dimensions))
        if layers:
            pooling = replace(pooling, layers=tuple(layers), layers_hash=_hash(following, sentence.active_dimensions))
    width = min(len(vector), sentence.dimensions or len(vector))
    is_unit = pooling.chosen_by == "graph" and abs(_length(vector) - 1) < 1e-5
    if is_unit and normalize is False:
        raise SoonerError(f"its graph normalizes, so `normalize` cannot be false; {EXPORT_AGAIN}", "bad_model")
    # sentence-transformers cuts a vector after its Normalize module. A request may leave that module out.
    unit_width = width if normalize else len(vector) if ends_normalized and normalize is None else 0
    if is_unit and unit_width == len(vector):
        unit_width = 0
    return replace(pooling, width=width, unit_width=unit_width, graph_normalizes=is_unit, is_cut=width < len(vector))


def token_states(folder: ModelFolder, outputs: Tensors, by_token: Sequence[str], wanted: bool = False) -> str | None:
    """The output that holds an encoder's last states. Another name than the usual two counts if it is the only one."""
    has_head = any(name.endswith(LOGITS) for name in outputs)
    if (usual := next((name for name in _STATE_NAMES if name in by_token), None)) and (wanted or not has_head):
        return usual
    is_bare = folder.architecture.endswith("Model") and not folder.architecture.endswith("HeadModel")
    is_usable = is_bare or (wanted and not has_head)
    return by_token[0] if is_usable and len(by_token) == 1 else None


def _dense_pooling(
    folder: ModelFolder, outputs: Tensors, states: str | None, mode: str | None, normalize: bool | None
) -> Pooling:
    sentence, stated = folder.sentence, folder.sentence.module("Pooling")
    gives = LOGITS if sentence.is_cross_encoder else EMBEDDING
    includes_prompt = stated is None or bool(stated.config.get("include_prompt", True))
    graph_pools = gives == EMBEDDING and EMBEDDING in outputs and outputs[EMBEDDING].ndim == 2
    if graph_pools and not (states and (mode or (stated and (normalize is False or not includes_prompt)))):
        if mode and (stated is None or stated.pooling_modes != (mode,)):
            raise SoonerError(f"its graph pools by itself, so `pooling` cannot be set; {EXPORT_AGAIN}", "bad_model")
        _check_width(sentence.modules, outputs[EMBEDDING].shape[1])
        return Pooling(EMBEDDING, gives, (), chosen_by="graph", includes_prompt=includes_prompt)
    if not states:
        asking = "the setting `pooling`" if mode else folder.files[MODULES]
        fault = f"{asking} asks for pooling, and the graph gives neither token states nor {EMBEDDING}"
        raise SoonerError(f"{fault}; export it for feature extraction", "bad_model")
    modes = (mode,) if mode else stated.pooling_modes if stated else ("mean",)  # that of a StaticEmbedding
    if stated:
        if not _MODES.keys() >= set(modes):
            raise unsupported(stated.folder / MODULE_CONFIG, "pooling_mode", stated.config["pooling_mode"])
        width = stated.config.get("embedding_dimension") or stated.config.get("word_embedding_dimension")
        if width not in (None, outputs[states].shape[2]):
            raise _of_another_model(stated, width, outputs[states].shape[2])
    return Pooling(states, gives, modes, chosen_by="settings" if mode else "folder", includes_prompt=includes_prompt)


def _splade_pooling(folder: ModelFolder, words: str | None) -> Pooling:
    if words is None:
        fault = "SPLADE needs a masked language model's logits for each token, and the graph gives none"
        remedy = 'set pooling = "splade" in its own settings, and delete any older export from HF_HOME'
        raise SoonerError(f"{fault}; export it with that head, or for a checkpoint {remedy}", "bad_model")
    stated = folder.sentence.module("SpladePooling")
    config = stated.config if stated else {}
    mode = f"splade {config.get('pooling_strategy', 'max')} {config.get('activation_function', 'relu')}"
    if mode not in _SPLADE_MODES:
        raise unsupported(MODULES, "SpladePooling's pooling_strategy and activation_function", mode.split()[1:])
    return Pooling(words, SPARSE, (mode,), chosen_by="folder" if stated else "settings")


def _hash(modules: Sequence[Module], setting: object) -> str:
    weights = [file_hash(module.folder / MODULE_WEIGHTS) for module in modules if module.kind != "Normalize"]
    parts = [[(module.kind, module.config) for module in modules], weights, setting]
    return xxhash.xxh3_64_hexdigest(json.dumps(parts, sort_keys=True).encode())


def _largest(vector: Floats, count: int) -> Floats:
    """The others become zero."""
    kept = vector.copy()
    kept[np.argsort(-np.abs(vector), kind="stable")[count:]] = 0
    return kept


def _yes_less_no(logits: Floats, ids: Sequence[int]) -> Floats:
    return logits[[ids[0]]] - sum(logits[id] for id in ids[1:])


def _layer(module: Module, width: int, gives_scores: bool) -> Layer:
    _check_feature_names(module, "scores" if gives_scores else None)
    if module.kind == "Normalize":
        return lambda vector: vector / _length(vector)
    if module.kind not in ("Dense", "LayerNorm"):
        raise unsupported(MODULES, "a module's type", module.kind)
    takes = module.config.get("in_features" if module.kind == "Dense" else "dimension")
    if takes != width:
        raise _of_another_model(module, takes, width)
    return _dense(module) if module.kind == "Dense" else _layer_norm(module)


def _check_feature_names(module: Module, other_output: str | None = None) -> None:
    for setting, other in (("module_input_name", None), ("module_output_name", other_output)):
        if module.config.get(setting) not in (None, EMBEDDING, other):
            raise unsupported(module.folder / MODULE_CONFIG, setting, module.config[setting])


def _dense(module: Module) -> Layer:
    config, weights = module.config, Weights(module.folder / MODULE_WEIGHTS)
    name = str(config.get("activation_function", "torch.nn.Tanh"))
    if not name.startswith("torch.") or (activation := _ACTIVATIONS.get(name.rpartition(".")[2])) is None:
        raise unsupported(module.folder / MODULE_CONFIG, "activation_function", name)
    inputs, outputs = config.get("in_features"), config.get("out_features")
    matrix = weights.take("linear.weight", outputs, inputs)
    bias = weights.take("linear.bias", outputs) if config.get("bias", True) else np.float32(0)
    residual = bool(config.get("use_residual"))
    projection = weights.take("residual.weight", outputs, inputs) if residual and inputs != outputs else None

    def dense(vector: Floats) -> Floats:
        # Not `@`: BLAS would start threads of its own, whatever the model's `threads` says.
        result: Floats = activation(np.einsum("oi,i->o", matrix, vector) + bias)
        if residual:
            result = result + (vector if projection is None else np.einsum("oi,i->o", projection, vector))
        return result

    return dense


def _layer_norm(module: Module) -> Layer:
    weights, width = Weights(module.folder / MODULE_WEIGHTS), module.config.get("dimension")
    scale, bias = weights.take("norm.weight", width), weights.take("norm.bias", width)
    return lambda vector: (vector - vector.mean()) / np.sqrt(vector.var() + 1e-5) * scale + bias


def _check_width(modules: Sequence[Module], width: int) -> None:
    """That of a vector which the graph has pooled by itself."""
    widths = [module.config.get("out_features") for module in modules if module.kind == "Dense"]
    if widths and widths[-1] != width:
        fault = f"its last Dense module gives {widths[-1]} values, and its graph's {EMBEDDING} has {width}"
        raise SoonerError(f"{fault}; {EXPORT_AGAIN}", "bad_model")


def _of_another_model(module: Module, takes: object, gets: int) -> SoonerError:
    fault = f"the module in {module.folder} takes a width of {takes}, and what comes before it gives {gets}"
    return SoonerError(f"{fault}; use the modules and the pooling that the model was saved with", "bad_model")


def _length(vector: Floats) -> float:
    return max(math.sqrt(np.add.reduce(vector * vector)), 1e-12)
