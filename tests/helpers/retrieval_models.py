"""The small transformer as an embedder, a reranker and an NLI model, with their answers by onnxruntime alone."""

import json

import numpy as np
import onnx
from onnx import numpy_helper

from text_models import WIDTH, logits, model_folder

DIMENSIONS = 16
QUERY_PROMPT = "ti to "


def with_head(folder, labels):
    model = onnx.load(folder / "model.onnx")
    head = np.random.default_rng(1).normal(size=(WIDTH, len(labels))).astype(np.float32)
    next(each for each in model.graph.initializer if each.name == "head").CopyFrom(
        numpy_helper.from_array(head, "head")
    )
    model.graph.output[0].type.tensor_type.shape.dim[-1].dim_value = len(labels)
    onnx.save(model, folder / "model.onnx")
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | {"id2label": dict(enumerate(labels))}))
    return folder


def embedder(folder):
    """It takes the mean of its tokens, and does not normalise."""
    with_head(model_folder(folder, "encoder", pooling=None), range(DIMENSIONS))
    modules = [("", "Transformer"), ("1_Pooling", "Pooling")]
    files = {
        "modules.json": [{"path": path, "type": f"sentence_transformers.models.{kind}"} for path, kind in modules],
        "1_Pooling/config.json": {"word_embedding_dimension": DIMENSIONS, "pooling_mode_mean_tokens": True},
        "config_sentence_transformers.json": {"prompts": {"query": QUERY_PROMPT}},
    }
    (folder / "1_Pooling").mkdir()
    for name, content in files.items():
        (folder / name).write_text(json.dumps(content))
    return folder


def reranker(folder):
    return with_head(model_folder(folder), ["LABEL_0"])


def nli(folder):
    return with_head(model_folder(folder), ["contradiction", "neutral", "entailment"])


def vectors(folder, texts):
    return np.array([logits(folder, text).mean(axis=0) for text in texts])


def unit(rows):
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def relevance(folder, query, documents):
    return sigmoid(np.array([logits(folder, (query, document))[0] for document in documents], np.float64))


def sigmoid(values):
    return 1 / (1 + np.exp(-values))


def softmax(values):
    return np.exp(values) / np.exp(values).sum(axis=-1, keepdims=True)
