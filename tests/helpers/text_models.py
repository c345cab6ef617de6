"""A small transformer in a model folder, and its answers by the tokenizers library and onnxruntime alone."""

import json

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from tokenizers import Tokenizer, models, normalizers, pre_tokenizers, processors

from onnx_graphs import onnxruntime_outputs

WORDS = [f"{first}{second}" for first in "bdfgklmnprst" for second in ("a", "e", "i", "o", "u")]
VOCABULARY = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "##s", ".", *WORDS]
LABELS = ["low", "middle", "high"]
MAX_TOKENS = 24
WIDTH = 32
ARCHITECTURES = {
    "classifier": {"architectures": ["TinyForSequenceClassification"]},
    "multi_label": {"architectures": ["TinyForSequenceClassification"], "problem_type": "multi_label_classification"},
    "tagger": {"architectures": ["TinyForTokenClassification"]},
    "encoder": {"architectures": ["TinyModel"]},
}


def sentences(count, seed=0):
    random = np.random.default_rng(seed)
    return [" ".join(random.choice(WORDS, random.integers(3, 9))) for _ in range(count)]


def tokenizer(vocabulary=VOCABULARY):
    made = Tokenizer(models.WordPiece({token: at for at, token in enumerate(vocabulary)}, unk_token="[UNK]"))
    made.normalizer, made.pre_tokenizer = normalizers.BertNormalizer(), pre_tokenizers.BertPreTokenizer()
    made.post_processor = processors.BertProcessing(("[SEP]", 3), ("[CLS]", 2))
    return made


def model_folder(
    folder,
    task="classifier",
    *,
    graph="model.onnx",
    masked=True,
    tokens="tokens",
    table=None,
    labels=LABELS,
    width=WIDTH,
    pooling="mean",
):
    """One layer of attention and a feed-forward layer. Without a mask, padding changes every answer."""
    normal = np.random.default_rng(0).normal
    weights = {name: normal(size=(width, width)) / width**0.5 for name in ("query", "key", "value", "up")}
    weights["query"] *= (WIDTH / width) ** 2  # keeps attention soft in a wider model
    weights |= {"words": normal(size=(table or len(VOCABULARY), width)), "types": normal(size=(2, width))}
    weights |= {"head": normal(size=(width, len(labels))), "one": 1, "far": -1e9}
    constants = [numpy_helper.from_array(np.asarray(value, np.float32), name) for name, value in weights.items()]
    constants += [numpy_helper.from_array(np.array(value), name) for name, value in (("first", 0), ("axis", [1]))]
    node, by_token = helper.make_node, task in ("tagger", "encoder")
    mask = [
        node("Cast", ["attention_mask"], ["kept"], to=TensorProto.FLOAT),
        node("Sub", ["one", "kept"], ["padding"]),
        node("Mul", ["padding", "far"], ["penalty"]),
        node("Unsqueeze", ["penalty", "axis"], ["bias"]),
        node("Add", ["raw", "bias"], ["affinity"]),
    ]
    nodes = [
        node("Gather", ["words", "input_ids"], ["word"]),
        node("Gather", ["types", "token_type_ids"], ["type"]),
        node("Add", ["word", "type"], ["x"]),
        *(node("MatMul", ["x", name], [name[0]]) for name in ("query", "key", "value")),
        node("Transpose", ["k"], ["keys"], perm=[0, 2, 1]),
        node("MatMul", ["q", "keys"], ["raw"]),
        *(mask if masked else [node("Identity", ["raw"], ["affinity"])]),
        node("Softmax", ["affinity"], ["attention"]),
        node("MatMul", ["attention", "v"], ["mixed"]),
        node("MatMul", ["mixed", "up"], ["hidden"]),
        node("Tanh", ["hidden"], ["states"]),
        node("Identity", ["states"], ["read"]) if by_token else node("Gather", ["states", "first"], ["read"], axis=1),
        node("MatMul", ["read", "head"], ["logits"]),
    ]
    names = ["input_ids", "token_type_ids", *["attention_mask"] * masked]
    inputs = [helper.make_tensor_value_info(name, TensorProto.INT64, ["rows", tokens]) for name in names]
    output = helper.make_tensor_value_info("logits", TensorProto.FLOAT, ["rows", *[tokens] * by_token, len(labels)])
    (folder / graph).parent.mkdir(parents=True, exist_ok=True)
    made = helper.make_graph(nodes, "tiny", inputs, [output], constants)
    onnx.save(helper.make_model(made, opset_imports=[helper.make_opsetid("", 17)], ir_version=8), folder / graph)
    tokenizer().save(str(folder / "tokenizer.json"))
    config = {"id2label": dict(enumerate(labels)), "max_position_embeddings": MAX_TOKENS, **ARCHITECTURES[task]}
    (folder / "config.json").write_text(json.dumps(config))
    if task == "encoder" and pooling:
        (folder / graph).with_suffix(".toml").write_text(f'pooling = "{pooling}"\n')
    return folder


def rotated_folder(folder, task="classifier", **options):
    """Wide enough to get rotated planes, as real transformers do."""
    return model_folder(folder, task, width=96, **options)


def embedder_folder(folder, pooling=None, modules=("Normalize",), *, own=None, overall=None, **shape):
    """An encoder of width 3, with sentence-transformers' files."""
    model_folder(folder, "encoder", pooling=None, **shape)
    kinds = ["Transformer", "Pooling", *modules]
    paths = ["", *(f"{index}_{kind}" for index, kind in enumerate(kinds) if index)]
    listed = [
        {"path": at, "type": f"sentence_transformers.models.{kind}"} for at, kind in zip(paths, kinds, strict=True)
    ]
    files = {
        "modules.json": listed,
        "1_Pooling/config.json": pooling or {"pooling_mode_mean_tokens": True},
        "sentence_bert_config.json": own or {},
        "config_sentence_transformers.json": overall or {},
    }
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(json.dumps(content))
    return folder


def encoded(text, max_tokens=MAX_TOKENS):
    made = tokenizer()
    made.enable_truncation(max_tokens)
    return made.encode(text) if isinstance(text, str) else made.encode(*text)


def tensors(text):
    encoding = encoded(text)
    values = {"input_ids": encoding.ids, "token_type_ids": encoding.type_ids, "attention_mask": encoding.attention_mask}
    return {name: np.array([row]) for name, row in values.items()}


def logits(folder, text):
    """Of one text or pair, alone and without padding."""
    path = next(folder.rglob("model.onnx"))
    taken = {value.name for value in onnx.load(path).graph.input}
    return onnxruntime_outputs(path, {name: x for name, x in tensors(text).items() if name in taken})["logits"][0]
