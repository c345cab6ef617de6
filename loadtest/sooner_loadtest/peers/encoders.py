"""A transformer's peers: its optimised and int8 forms, and runtimes that take texts as Sooner does."""

import importlib
import json
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray
from onnxruntime.quantization import QuantType, quantize_dynamic
from onnxruntime.transformers.optimizer import optimize_model
from tokenizers import Tokenizer

from sooner_loadtest.peers.checkpoints import JUDGE_PROMPT, Checkpoint
from sooner_loadtest.peers.runtimes import Run, import_openvino, without_logs

QUANTIZING_SAMPLES = 128

# Takes texts or pairs, and how many to run at a time. Gives each one's vector, logits or score.
Peer = Callable[[Sequence[Any], int], list[NDArray[Any]]]


class Tokenizing:
    def __init__(self, checkpoint: Checkpoint, folder: Path) -> None:
        """`folder` is that of the export."""
        self._tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
        self._tokenizer.no_padding()
        self._tokenizer.enable_truncation(checkpoint.max_tokens)
        self._typed = json.loads((folder / "config.json").read_bytes()).get("type_vocab_size", 0) > 1
        self._prompts = checkpoint.head == "yes-or-no"

    def encode(self, rows: Sequence[Any]) -> list[Any]:
        if self._prompts:
            rows = [JUDGE_PROMPT.format(query=query, document=document) for query, document in rows]
        return list(self._tokenizer.encode_batch_fast(rows))

    def padded(self, encodings: Sequence[Any]) -> dict[str, NDArray[np.int64]]:
        ids, mask, types = np.zeros((3, len(encodings), max(map(len, encodings))), np.int64)
        for row, encoding in enumerate(encodings):
            end = len(encoding)
            ids[row, :end], mask[row, :end], types[row, :end] = encoding.ids, 1, encoding.type_ids
        return {"input_ids": ids, "attention_mask": mask} | ({"token_type_ids": types} if self._typed else {})


def on_graph(tokenizing: Tokenizing, run: Run) -> Peer:
    """It sorts the texts by length, so that little of its work is padding. A tagger's logits come without that."""

    def peer(texts: Sequence[Any], group: int) -> list[NDArray[Any]]:
        encodings = tokenizing.encode(texts)
        order = sorted(range(len(texts)), key=lambda row: len(encodings[row]))
        outputs: list[Any] = [None] * len(texts)
        for start in range(0, len(order), group):
            rows = order[start : start + group]
            for row, output in zip(rows, run(tokenizing.padded([encodings[row] for row in rows])), strict=True):
                outputs[row] = np.array(output if output.ndim == 1 else output[: len(encodings[row])])
        return outputs

    return peer


def on_sentence_transformers(checkpoint: Checkpoint, folder: Path, threads: int) -> Peer:
    """An embedder or a reranker on PyTorch. The library sorts the texts by length."""
    torch, library = map(importlib.import_module, ("torch", "sentence_transformers"))
    torch.set_num_threads(threads)
    kind = library.SentenceTransformer if checkpoint.embeds else library.CrossEncoder
    model = kind(str(folder), device="cpu", model_kwargs={"dtype": torch.float32})
    if checkpoint.embeds:
        return lambda texts, group: list(model.encode(texts, batch_size=group, normalize_embeddings=True))
    return lambda pairs, group: list(model.predict(pairs, batch_size=group, activation_fn=torch.nn.Identity())[:, None])


def optimise(graph: Path, target: Path) -> None:
    """onnxruntime's transformer optimiser, which fuses the attention, norms and embeddings that it knows."""
    config = json.loads(graph.with_name("config.json").read_bytes())
    heads, width = config.get("num_attention_heads") or config["n_heads"], config.get("hidden_size") or config["dim"]
    with without_logs():
        optimize_model(str(graph), "bert", heads, width, opt_level=0).save_model_to_file(str(target))


def quantize_for_onnxruntime(graph: Path, target: Path) -> None:
    with without_logs():
        quantize_dynamic(
            graph,
            target,
            ["MatMul", "Attention"],
            per_channel=True,
            reduce_range=_full_range_saturates(),
            weight_type=QuantType.QInt8,
            # Fused operators hide their types from shape inference.
            extra_options={"DefaultTensorType": onnx.TensorProto.FLOAT},
        )


def quantize_for_openvino(graph: Path, tokenizing: Tokenizing, samples: Sequence[Any], target: Path) -> None:
    """NNCF's post-training quantization for transformers, with SmoothQuant."""
    openvino, nncf = import_openvino(), importlib.import_module("nncf")  # in this order, NNCF sends no telemetry
    dataset = nncf.Dataset([tokenizing.padded([each]) for each in tokenizing.encode(samples[:QUANTIZING_SAMPLES])])
    model = openvino.Core().read_model(str(graph))
    with without_logs():
        quantized = nncf.quantize(model, dataset, model_type=nncf.ModelType.TRANSFORMER, subset_size=QUANTIZING_SAMPLES)
    openvino.save_model(quantized, str(target), compress_to_fp16=False)


def _full_range_saturates() -> bool:
    """Sums of full 8-bit products do so on AVX2 without VNNI. onnxruntime's remedy is 7-bit weights."""
    listing = Path("/proc/cpuinfo")
    return listing.exists() and set(re.findall("avx2|vnni", listing.read_text())) == {"avx2"}
