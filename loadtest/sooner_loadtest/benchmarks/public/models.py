"""A public model as Sooner loads it, and as each peer does. The peers' files and answers are kept in the cache."""

import json
import shutil
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

import sooner
from sooner_loadtest.benchmarks.harness import Setup, cached
from sooner_loadtest.peers import checkpoints, encoders
from sooner_loadtest.peers.encoders import Peer
from sooner_loadtest.peers.runtimes import is_installed, on_onnxruntime, on_openvino

REFERENCE = "onnxruntime float32"
_SENTENCE_TRANSFORMERS = "sentence-transformers float32"
_ROWS_IN_A_FILE = 40  # of a peer's answers, so that an interrupted run loses little


@dataclass(frozen=True)
class PublicModel:
    checkpoint: checkpoints.Checkpoint
    int8_samples: Callable[[Setup], Sequence[Any]]  # from which OpenVINO takes the ranges of its activations

    def source(self, setup: Setup) -> str:
        """What to give to `sooner.load` or `sooner serve`, with `data_dir`."""
        if self.checkpoint.is_chat_model:
            return str(self._sentence_folder(self.data_dir(setup)))
        return self.checkpoint.source if Path(self.checkpoint.source).is_dir() else f"hf:{self.checkpoint.source}"

    def data_dir(self, setup: Setup) -> Path:
        return setup.output / "models" / self.checkpoint.name

    def calibrate(self, setup: Setup) -> None:
        """With no samples, once in a run."""
        if self.checkpoint.name in setup.calibrated:
            return
        if not setup.keep_calibrations:
            shutil.rmtree(self.data_dir(setup), ignore_errors=True)
        with closing(self.load(setup, max(setup.threads))) as model:
            if model.describe()["calibration"]["state"] != "calibrated":
                model.calibrate(progress=True)
        setup.calibrated.add(self.checkpoint.name)

    def load(self, setup: Setup, threads: int) -> sooner.Model:
        return sooner.load(self.source(setup), threads=threads, data_dir=self.data_dir(setup), progress=True)

    def folder(self, setup: Setup) -> Path:
        """Of the peers' files."""
        return setup.cache / self.checkpoint.name

    def labels(self, setup: Setup) -> list[str]:
        by_index = json.loads(self._graph(setup).with_name("config.json").read_bytes())["id2label"]
        return [by_index[str(index)] for index in range(len(by_index))]

    def peer_names(self, setup: Setup) -> list[str]:
        """Each holds the name of its kind, float32 or int8."""
        on_pytorch = (self.checkpoint.embeds or self.checkpoint.ranks) and is_installed("sentence_transformers")
        return [*self._peer_files(setup), *[_SENTENCE_TRANSFORMERS] * on_pytorch]

    def peer_file(self, setup: Setup, name: str) -> Path | None:
        """None for the peer that runs the checkpoint itself."""
        return None if name == _SENTENCE_TRANSFORMERS else self._peer_files(setup)[name]()

    def peer(self, setup: Setup, name: str, threads: int) -> Peer:
        if (file := self.peer_file(setup, name)) is None:
            is_chat_model = self.checkpoint.is_chat_model
            folder = self._sentence_folder(self.folder(setup)) if is_chat_model else self.checkpoint.files()
            return encoders.on_sentence_transformers(self.checkpoint, folder, threads)
        runtime = on_openvino if "OpenVINO" in name else on_onnxruntime
        return encoders.on_graph(self._tokenizing(setup), runtime(file, threads))

    def outputs(
        self, setup: Setup, rows: Sequence[Any], peer: str = REFERENCE, count: int | None = None
    ) -> list[NDArray[Any]]:
        """A peer's output for each of the first `count` rows. It gets one at a time, which is best for dynamic int8."""
        opened = cache(partial(self.peer, setup, peer, max(setup.threads)))

        def compute(part: Sequence[Any], target: Path) -> None:
            np.savez(target, *opened()(part, 1))

        outputs: list[NDArray[Any]] = []
        for start in range(0, count or len(rows), _ROWS_IN_A_FILE):
            part = rows[start : start + _ROWS_IN_A_FILE]
            key = xxhash.xxh64_hexdigest(json.dumps([peer, part]).encode())
            with np.load(cached(self.folder(setup) / "outputs" / f"{key}.npz", partial(compute, part))) as stored:
                outputs += stored.values()
        return outputs[:count]

    def _sentence_folder(self, parent: Path) -> Path:
        return cached(parent / self.checkpoint.name, partial(checkpoints.write_sentence_folder, self.checkpoint))

    def _graph(self, setup: Setup) -> Path:
        return cached(self.folder(setup) / "model.onnx", partial(checkpoints.export, self.checkpoint))

    def _tokenizing(self, setup: Setup) -> encoders.Tokenizing:
        return encoders.Tokenizing(self.checkpoint, self._graph(setup).parent)

    def _peer_files(self, setup: Setup) -> dict[str, Callable[[], Path]]:
        """By the peer's name. Each file is made when it is first asked for."""

        def made(name: str, source: Callable[[], Path], make: Callable[[Path, Path], None]) -> Callable[[], Path]:
            return lambda: cached(self.folder(setup) / name, lambda target: make(source(), target))

        def with_nncf(source: Path, target: Path) -> None:
            encoders.quantize_for_openvino(source, self._tokenizing(setup), self.int8_samples(setup), target)

        graph = partial(self._graph, setup)
        optimised = made("optimised.onnx", graph, encoders.optimise)
        files: dict[str, Callable[[], Path]] = {
            REFERENCE: graph,
            "onnxruntime float32, optimised": optimised,
            "onnxruntime int8": made("int8.onnx", graph, encoders.quantize_for_onnxruntime),
            "onnxruntime int8, optimised": made("optimised-int8.onnx", optimised, encoders.quantize_for_onnxruntime),
        }
        if is_installed("openvino"):
            files["OpenVINO float32"] = graph
            if is_installed("nncf"):
                files["OpenVINO int8"] = made("int8.xml", graph, with_nncf)
        return files
