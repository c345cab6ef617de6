"""Public models with their calibrations, their peers and the peers' answers. All are kept in a work folder."""

import dataclasses
import json
import shutil
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import xxhash
from numpy.typing import NDArray

import sooner
from sooner.formats import dump_json
from sooner.progress import progress_bar
from sooner.sources.location import Location, locate
from sooner.stopping.options import DEFAULT_RISK
from sooner.storage import atomic_write
from sooner_loadtest.benchmarks.public.data import PublicData
from sooner_loadtest.peers import encoders
from sooner_loadtest.peers.encoders import FLOAT32, Peer
from sooner_loadtest.peers.runtimes import is_installed

Samples = Callable[[], list[Any]]

_SAMPLES_TIMES_RISK, _EXTRA_SAMPLES = 6.5, 1000  # a higher risk needs fewer samples
_ROWS_IN_A_FILE = 200  # of a peer's answers, so that an interrupted run loses little


@dataclass(frozen=True)
class PublicModel:
    title: str
    name: str  # hf:ORG/NAME, or a folder
    int8_samples: Samples | None = None  # without them, it has no int8 peers


@dataclass(frozen=True)
class Calibration:
    name: str  # of its folder
    samples: Samples | None = None  # None for made-up texts
    risk: float = DEFAULT_RISK
    fit: bool | None = None


@dataclass
class PublicSetup:
    data: PublicData = field(default_factory=PublicData)
    work: Path = Path("build/benchmark/work/public")
    risk: float = DEFAULT_RISK  # the least for any calibration
    others: Sequence[str] = ()  # further classifiers and taggers
    seconds: float = 10  # of each timing
    threads: int = 1  # for what is not timed
    afresh: bool = False  # calibrate each model again, once
    _calibrated: set[Path] = field(default_factory=set)

    def location(self, model: PublicModel) -> Location:
        return locate(Path(model.name), self.work / "uncalibrated")

    def task(self, model: PublicModel) -> str:
        return encoders.task_of(self.location(model).graph.parent)

    def load(self, model: PublicModel, calibration: Calibration | None, threads: int) -> sooner.Model:
        if calibration:
            self.report(model, calibration)
        return sooner.load(model.name, threads=threads, data_dir=self.data_dir(model, calibration), progress=True)

    def data_dir(self, model: PublicModel, calibration: Calibration | None) -> Path:
        name = f"{calibration.name}-{max(calibration.risk, self.risk):g}" if calibration else "uncalibrated"
        return self._folder(model) / name

    def report(self, model: PublicModel, calibration: Calibration) -> dict[str, Any]:
        """That of the calibration, with its "seconds". It is made now if there is none that holds."""
        folder = self.data_dir(model, calibration)
        path = folder / "report.json"
        if folder not in self._calibrated:
            if self.afresh or not path.exists() or not self._is_calibrated(model, folder):
                shutil.rmtree(folder, ignore_errors=True)
                folder.mkdir(parents=True)
                path.write_bytes(dump_json(self._calibrate(model, calibration, folder)))
            self._calibrated.add(folder)
        return dict(json.loads(path.read_bytes()))

    def peer_files(self, model: PublicModel) -> dict[str, Path]:
        return encoders.peer_files(self.location(model).graph, self._folder(model), model.int8_samples)

    def peer(self, model: PublicModel, name: str, threads: int) -> Peer:
        graph = self.location(model).graph
        return encoders.open_peer(
            name, graph if name == FLOAT32 else self.peer_files(model)[name], graph.parent, threads
        )

    def peers(self, model: PublicModel, threads: int) -> dict[str, Peer]:
        peers = {name: self.peer(model, name, threads) for name in self.peer_files(model)}
        repository, task = self.location(model).hub_id, self.task(model)
        if repository and task in ("embedding", "reranking") and is_installed("sentence_transformers"):
            peers[encoders.SENTENCE_TRANSFORMERS] = encoders.SentenceTransformersPeer(repository, task, threads)
        return peers

    def outputs(self, model: PublicModel, rows: Sequence[Any], peer: str = FLOAT32) -> list[NDArray[Any]]:
        """A peer's output for each row."""
        opened, stamp = cache(partial(self.peer, model, peer, self.threads)), self.location(model).graph.stat().st_mtime
        outputs: list[NDArray[Any]] = []
        with progress_bar(f"{model.title} on {peer}", True, transient=True) as advance:
            for start in range(0, len(rows), _ROWS_IN_A_FILE):
                part = rows[start : start + _ROWS_IN_A_FILE]
                key = xxhash.xxh64_hexdigest(msgspec.msgpack.encode([peer, stamp, part]))
                path = self._folder(model) / "outputs" / f"{key}.npz"
                if not path.exists():
                    # Dynamic quantization lets one row affect another, to its harm.
                    opened().group = 1 if "int8" in peer else 4
                    path.parent.mkdir(parents=True, exist_ok=True)
                    with atomic_write(path) as file:
                        np.savez(file, *opened()(part))
                with np.load(path) as stored:
                    outputs += stored.values()
                advance(len(part) / len(rows))
        return outputs

    def _is_calibrated(self, model: PublicModel, folder: Path) -> bool:
        with closing(sooner.load(model.name, data_dir=folder, progress=True)) as loaded:
            return bool(loaded.describe()["calibration"]["state"] == "calibrated")

    def _calibrate(self, model: PublicModel, calibration: Calibration, folder: Path) -> dict[str, Any]:
        risk = max(calibration.risk, self.risk)
        samples = calibration.samples and calibration.samples()[: round(_SAMPLES_TIMES_RISK / risk) + _EXTRA_SAMPLES]
        with closing(sooner.load(model.name, threads=self.threads, data_dir=folder, progress=True)) as loaded:
            started = time.perf_counter()
            report = loaded.calibrate(samples, risk=risk, fit=calibration.fit, progress=True)
            return dataclasses.asdict(report) | {"path": None, "seconds": time.perf_counter() - started}

    def _folder(self, model: PublicModel) -> Path:
        return self.work / self.location(model).name
