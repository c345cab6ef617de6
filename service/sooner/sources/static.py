"""A StaticEmbedding as a model folder. Its graph only looks up each token's vector, which is then pooled."""

import json
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from sooner.errors import SoonerError
from sooner.sources.files import Weights, read_object
from sooner.sources.folder import TOKENIZER, ModelFolder
from sooner.sources.tokenizer_files import TokenizerFiles, built_settings
from sooner.sources.written_folders import GRAPH, copy_files

# The model has no length of its own, but the vectors of a text's tokens are in memory together.
_MAX_TOKENS = 1 << 16


def export_static(folder: ModelFolder, weights_file: Path, target: Path) -> None:
    if TOKENIZER not in folder.files:
        raise SoonerError(f"{folder.path} has a StaticEmbedding and no {TOKENIZER}; copy it again", "bad_model")
    copy_files(folder.files_without_tokenizer, target)
    # sentence-transformers takes tokenizer.json as it is, and asks it for no special tokens.
    definition = read_object(folder.files[TOKENIZER]) | {"post_processor": None}
    cut = definition.get("truncation") or {}
    settings = built_settings(["input_ids"], cut.get("direction", "right").lower())
    settings["model_max_length"] = min(cut.get("max_length", _MAX_TOKENS), _MAX_TOKENS)
    TokenizerFiles(json.dumps(definition), settings).write(target)

    table = _table(Weights(weights_file))
    # Nothing reads the mask. It tells that padding does no harm.
    inputs = [
        helper.make_tensor_value_info(name, TensorProto.INT64, ["rows", "tokens"])
        for name in ("input_ids", "attention_mask")
    ]
    output = helper.make_tensor_value_info("token_embeddings", TensorProto.FLOAT, ["rows", "tokens", table.shape[1]])
    lookup = helper.make_node("Gather", ["table", "input_ids"], [output.name])
    graph = helper.make_graph([lookup], "static", inputs, [output], [numpy_helper.from_array(table, "table")])
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8), target / GRAPH)


def _table(weights: Weights) -> np.ndarray:
    if "embedding.weight" in weights:
        return weights.take("embedding.weight", None, None)
    # As Model2Vec saves it: tokens may share vectors, and each has a weight.
    table = weights.take("embeddings", None, None)
    if "mapping" in weights:
        table = table[weights.take("mapping", None).astype(np.intp)]
    return table * weights.take("weights", len(table))[:, np.newaxis] if "weights" in weights else table
