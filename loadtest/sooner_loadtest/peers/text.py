"""A text model's peers: its optimised and int8 forms, and a runtime behind the same tokenizer."""

import importlib
import json
import logging
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray
from onnxruntime.quantization import QuantType, quantize_dynamic
from onnxruntime.transformers.optimizer import optimize_model
from tokenizers import Tokenizer

from sooner_loadtest.peers.runtimes import Run, import_openvino, is_installed, on_onnxruntime, on_openvino

FLOAT32 = "onnxruntime float32"
OPTIMISED = "onnxruntime float32, optimised"
_MAX_TOKENS = 512
_QUANTIZING_SAMPLES = 128


class TextPeer:
    """Tokenizes, sorts by length, and runs `group` texts at a time, so that little of its work is padding."""

    def __init__(self, folder: Path, run: Run, group: int = 4) -> None:
        self.run, self.group = run, group
        self._tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
        self._tokenizer.no_padding()
        self._tokenizer.enable_truncation(_MAX_TOKENS)
        self._typed = json.loads((folder / "config.json").read_bytes()).get("type_vocab_size", 0) > 1

    def __call__(self, texts: Sequence[Any]) -> list[NDArray[Any]]:
        """Each text's output. One that is by token has no padding, but has the special tokens."""
        encodings = self._tokenizer.encode_batch_fast(texts)
        order = sorted(range(len(texts)), key=lambda row: len(encodings[row]))
        outputs: list[Any] = [None] * len(texts)
        for start in range(0, len(order), self.group):
            rows = order[start : start + self.group]
            for row, output in zip(rows, self.run(self._padded([encodings[row] for row in rows])), strict=True):
                outputs[row] = np.array(output[: len(encodings[row])] if output.ndim > 1 else output)
        return outputs

    def tensors(self, text: Any) -> dict[str, NDArray[np.int64]]:
        return self._padded(self._tokenizer.encode_batch_fast([text]))

    def _padded(self, encodings: list[Any]) -> dict[str, NDArray[np.int64]]:
        ids, mask, types = np.zeros((3, len(encodings), max(map(len, encodings))), np.int64)
        for row, encoding in enumerate(encodings):
            end = len(encoding)
            ids[row, :end], mask[row, :end], types[row, :end] = encoding.ids, 1, encoding.type_ids
        return {"input_ids": ids, "attention_mask": mask} | ({"token_type_ids": types} if self._typed else {})


def peer_files(graph: Path, work: Path, samples: Sequence[Any], *, int8: bool) -> dict[str, Path]:
    """Each peer's file by the peer's name, made in `work` if it is missing or older than `graph`."""

    def made(name: str, make: Callable[[Path], object]) -> Path:
        target = work / name
        if not target.exists() or target.stat().st_mtime < graph.stat().st_mtime:
            work.mkdir(parents=True, exist_ok=True)
            logging.disable(logging.WARNING)  # the tools log every node
            try:
                make(target)
            except BaseException:
                target.unlink(missing_ok=True)
                raise
            finally:
                logging.disable(logging.NOTSET)
        return target

    files = {FLOAT32: graph, OPTIMISED: made("optimised.onnx", lambda target: _optimise(graph, target))}
    if is_installed("openvino"):
        files["OpenVINO float32"] = graph
    if int8:
        files["onnxruntime int8"] = made("int8.onnx", partial(_int8, graph))
        files["onnxruntime int8, optimised"] = made("optimised-int8.onnx", partial(_int8, files[OPTIMISED]))
        # Without VNNI, sums of full 8-bit products saturate; onnxruntime's remedy is 7-bit weights.
        files["onnxruntime int8, reduced range"] = made("int7.onnx", partial(_int8, graph, reduce_range=True))
    if int8 and is_installed("openvino") and is_installed("nncf"):
        files["OpenVINO int8"] = made("int8.xml", lambda target: _openvino_int8(graph, target, samples))
    return files


def open_peer(name: str, file: Path, folder: Path, threads: int) -> TextPeer:
    return TextPeer(folder, on_openvino(file, threads) if "OpenVINO" in name else on_onnxruntime(file, threads))


def _optimise(graph: Path, target: Path) -> None:
    """onnxruntime's transformer optimiser, which fuses attention, layer norms and embeddings."""
    config = json.loads(graph.with_name("config.json").read_bytes())
    heads, width = config.get("num_attention_heads") or config["n_heads"], config.get("hidden_size") or config["dim"]
    optimize_model(str(graph), "bert", heads, width, opt_level=0).save_model_to_file(str(target))


def _int8(source: Path, target: Path, reduce_range: bool = False) -> None:
    options = {"DefaultTensorType": onnx.TensorProto.FLOAT}  # fused operators hide their types from shape inference
    kinds = ["MatMul", "Attention"]
    quantize_dynamic(
        source,
        target,
        kinds,
        per_channel=True,
        reduce_range=reduce_range,
        weight_type=QuantType.QInt8,
        extra_options=options,
    )


def _openvino_int8(graph: Path, target: Path, samples: Sequence[Any]) -> None:
    """NNCF's post-training quantization for transformers, with SmoothQuant."""
    openvino, nncf = import_openvino(), importlib.import_module("nncf")  # in this order, NNCF sends no telemetry
    tokenized = TextPeer(graph.parent, lambda x: x)
    dataset = nncf.Dataset([tokenized.tensors(text) for text in samples[:_QUANTIZING_SAMPLES]])
    model = openvino.Core().read_model(str(graph))
    quantized = nncf.quantize(model, dataset, model_type=nncf.ModelType.TRANSFORMER, subset_size=_QUANTIZING_SAMPLES)
    openvino.save_model(quantized, str(target), compress_to_fp16=False)
