"""A transformer's peers: its optimised and int8 forms, and runtimes that take texts or photographs as Sooner does."""

import importlib
import io
import json
import logging
import re
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import onnx
from numpy.typing import NDArray
from onnxruntime.quantization import QuantType, quantize_dynamic
from onnxruntime.transformers.optimizer import optimize_model
from PIL import Image
from tokenizers import Tokenizer

from sooner_loadtest.peers.runtimes import Run, import_openvino, is_installed, on_onnxruntime, on_openvino

FLOAT32 = "onnxruntime float32"
OPTIMISED = "onnxruntime float32, optimised"
INT8 = "onnxruntime int8"
OPTIMISED_INT8 = "onnxruntime int8, optimised"
OPENVINO_INT8 = "OpenVINO int8"
SENTENCE_TRANSFORMERS = "sentence-transformers float32"

_MAX_TOKENS = 512
_QUANTIZING_SAMPLES = 128


class Peer(Protocol):
    group: int  # how many rows it runs at a time

    def __call__(self, rows: Sequence[Any], /) -> list[NDArray[Any]]:
        """Each row's output."""


class TextPeer:
    """Tokenizes, sorts by length, and runs `group` texts at a time, so that little of its work is padding."""

    def __init__(self, folder: Path, run: Run, group: int = 4) -> None:
        self.run, self.group = run, group
        self._tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
        self._tokenizer.no_padding()
        limit = _settings(folder, "sentence_bert_config.json").get("max_seq_length", _MAX_TOKENS)
        self._tokenizer.enable_truncation(limit)
        self._typed = _settings(folder, "config.json").get("type_vocab_size", 0) > 1
        self._pools = task_of(folder) == "embedding"

    def __call__(self, texts: Sequence[Any]) -> list[NDArray[Any]]:
        """Each text's logits or vector. A tagger's logits have no padding, but have the special tokens."""
        encodings = self._tokenizer.encode_batch_fast(texts)
        order = sorted(range(len(texts)), key=lambda row: len(encodings[row]))
        outputs: list[Any] = [None] * len(texts)
        for start in range(0, len(order), self.group):
            rows = order[start : start + self.group]
            for row, output in zip(rows, self.run(self._padded([encodings[row] for row in rows])), strict=True):
                if output.ndim == 1:
                    outputs[row] = np.array(output)
                else:
                    tokens = output[: len(encodings[row])]
                    outputs[row] = _mean_direction(tokens) if self._pools else np.array(tokens)
        return outputs

    def tensors(self, text: Any) -> dict[str, NDArray[np.int64]]:
        return self._padded(self._tokenizer.encode_batch_fast([text]))

    def _padded(self, encodings: list[Any]) -> dict[str, NDArray[np.int64]]:
        ids, mask, types = np.zeros((3, len(encodings), max(map(len, encodings))), np.int64)
        for row, encoding in enumerate(encodings):
            end = len(encoding)
            ids[row, :end], mask[row, :end], types[row, :end] = encoding.ids, 1, encoding.type_ids
        return {"input_ids": ids, "attention_mask": mask} | ({"token_type_ids": types} if self._typed else {})


class PhotoPeer:
    """Decodes, resizes and normalises with Pillow and NumPy, as ViT's and ResNet's image processors do."""

    group = 1

    def __init__(self, folder: Path, run: Run) -> None:
        self.run = run
        settings = _settings(folder, "preprocessor_config.json")
        self._side, self._crop_share = settings["size"], settings.get("crop_pct")
        self._resample = settings.get("resample", Image.Resampling.BILINEAR)
        self._mean, self._deviation = np.array([settings["image_mean"], settings["image_std"]], np.float32) * 255

    def __call__(self, files: Sequence[bytes]) -> list[NDArray[Any]]:
        return [np.array(self.run(self._pixel_values(file))[0]) for file in files]

    def _pixel_values(self, file: bytes) -> NDArray[np.float32]:
        photo, side = Image.open(io.BytesIO(file)).convert("RGB"), self._side
        if self._crop_share:
            scale = int(side / self._crop_share) / min(photo.size)
            photo = photo.resize((int(photo.width * scale), int(photo.height * scale)), self._resample)
            left, top = (photo.width - side) // 2, (photo.height - side) // 2
            photo = photo.crop((left, top, left + side, top + side))
        else:
            photo = photo.resize((side, side), self._resample)
        values = (np.asarray(photo, np.float32) - self._mean) / self._deviation
        return np.ascontiguousarray(values.transpose(2, 0, 1)[np.newaxis])


class SentenceTransformersPeer:
    """An embedder or a reranker on PyTorch."""

    def __init__(self, repository: str, task: str, threads: int) -> None:
        importlib.import_module("torch").set_num_threads(threads)
        library = importlib.import_module("sentence_transformers")
        self.group = 4
        if task == "embedding":
            self._run = library.SentenceTransformer(repository, device="cpu").encode
        else:
            self._run = library.CrossEncoder(repository, device="cpu").predict

    def __call__(self, texts: Sequence[Any]) -> list[NDArray[Any]]:
        """The library sorts them by length."""
        return list(self._run(texts, batch_size=self.group, show_progress_bar=False))


def task_of(folder: Path) -> str:
    """By the names of `describe()["task"]`."""
    config = _settings(folder, "config.json")
    architecture = config["architectures"][0]
    if architecture.endswith("ForImageClassification"):
        return "image-classification"
    if architecture.endswith("ForTokenClassification"):
        return "tagging"
    if architecture.endswith("ForSequenceClassification"):
        return "reranking" if len(config["id2label"]) == 1 else "classification"
    return "embedding"


def peer_files(graph: Path, work: Path, int8_samples: Callable[[], Sequence[Any]] | None) -> dict[str, Path]:
    """Each peer's file by the peer's name, made in `work` if it is missing or older than `graph`.

    There are int8 peers only with `int8_samples`, from which OpenVINO's takes the ranges of its activations.
    """

    def made(name: str, make: Callable[[Path], object]) -> Path:
        target = work / name
        if not target.exists() or target.stat().st_mtime < graph.stat().st_mtime:
            work.mkdir(parents=True, exist_ok=True)
            logging.disable(logging.WARNING)  # the tools log every node
            try:
                with tempfile.TemporaryDirectory(prefix=".partial-", dir=work) as partial_folder:
                    make(Path(partial_folder, name))
                    # OpenVINO writes two files. The one that is looked for comes last.
                    for file in sorted(Path(partial_folder).iterdir(), key=lambda file: file.name == name):
                        file.replace(work / file.name)
            finally:
                logging.disable(logging.NOTSET)
        return target

    files = {FLOAT32: graph, OPTIMISED: made("optimised.onnx", partial(_optimise, graph))}
    if is_installed("openvino"):
        files["OpenVINO float32"] = graph
    if int8_samples:
        files[INT8] = made("int8.onnx", partial(_int8, graph))
        files[OPTIMISED_INT8] = made("optimised-int8.onnx", partial(_int8, files[OPTIMISED]))
    if int8_samples and is_installed("openvino") and is_installed("nncf"):
        files[OPENVINO_INT8] = made("int8.xml", lambda target: _openvino_int8(graph, target, int8_samples()))
    return files


def open_peer(name: str, file: Path, folder: Path, threads: int) -> Peer:
    run = on_openvino(file, threads) if "OpenVINO" in name else on_onnxruntime(file, threads)
    return PhotoPeer(folder, run) if task_of(folder) == "image-classification" else TextPeer(folder, run)


def _settings(folder: Path, name: str) -> dict[str, Any]:
    return json.loads((folder / name).read_bytes()) if (folder / name).exists() else {}


def _mean_direction(token_states: NDArray[np.float32]) -> Any:
    """Mean pooling and normalising, which the benchmark's embedders ask for, if their graph leaves it out."""
    total = token_states.sum(axis=0)
    return total / np.linalg.norm(total)


def _optimise(graph: Path, target: Path) -> None:
    """onnxruntime's transformer optimiser, which fuses attention, layer norms and embeddings."""
    config = _settings(graph.parent, "config.json")
    heads, width = config.get("num_attention_heads") or config["n_heads"], config.get("hidden_size") or config["dim"]
    kind = "vit" if config["model_type"] == "vit" else "bert"
    optimize_model(str(graph), kind, heads, width, opt_level=0).save_model_to_file(str(target))


def _int8(source: Path, target: Path) -> None:
    quantize_dynamic(
        source,
        target,
        ["MatMul", "Attention"],
        per_channel=True,
        reduce_range=_full_range_saturates(),
        weight_type=QuantType.QInt8,
        # Fused operators hide their types from shape inference.
        extra_options={"DefaultTensorType": onnx.TensorProto.FLOAT},
    )


def _full_range_saturates() -> bool:
    """Sums of full 8-bit products do so on AVX2 without VNNI. onnxruntime's remedy is 7-bit weights."""
    listing = Path("/proc/cpuinfo")
    return listing.exists() and set(re.findall("avx2|vnni", listing.read_text())) == {"avx2"}


def _openvino_int8(graph: Path, target: Path, samples: Sequence[Any]) -> None:
    """NNCF's post-training quantization for transformers, with SmoothQuant."""
    openvino, nncf = import_openvino(), importlib.import_module("nncf")  # in this order, NNCF sends no telemetry
    tokenized = TextPeer(graph.parent, lambda x: x)
    dataset = nncf.Dataset([tokenized.tensors(text) for text in samples[:_QUANTIZING_SAMPLES]])
    model = openvino.Core().read_model(str(graph))
    quantized = nncf.quantize(model, dataset, model_type=nncf.ModelType.TRANSFORMER, subset_size=_QUANTIZING_SAMPLES)
    openvino.save_model(quantized, str(target), compress_to_fp16=False)
