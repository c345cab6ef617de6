"""The public models and texts of the transformer sections. Calibrations and exact answers are kept in a work folder."""

import dataclasses
import json
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

import sooner
from sooner.errors import SoonerError
from sooner.formats import dump_json
from sooner.formats.texts import read_texts
from sooner.sources.location import locate
from sooner.stopping.options import DEFAULT_RISK
from sooner_loadtest.peers.text import FLOAT32, TextPeer, open_peer, peer_files

DISTILBERT = "hf:distilbert/distilbert-base-uncased-finetuned-sst-2-english"
TAGGER = "hf:dslim/bert-base-NER"
MINILM = "hf:Xenova/all-MiniLM-L6-v2"
CROSS_ENCODER = "hf:cross-encoder/ms-marco-MiniLM-L6-v2"
VIT = "hf:google/vit-base-patch16-224"
RESNET = "hf:microsoft/resnet-50"

_SAMPLES_TIMES_RISK, _EXTRA_SAMPLES = 6.5, 1000  # a higher risk needs fewer samples
_MAX_SAMPLES = 6500
_LONG_WORDS = 170  # about 200 tokens
_LONG_TEXTS = 1000


@dataclass
class TextSetup:
    folder: Path | None = None  # of sst2-*.tsv and banking-*.csv
    work: Path = Path("build/benchmark/work/texts")
    risk: float = DEFAULT_RISK
    others: Sequence[str] = ()  # further classifiers and taggers
    afresh: bool = False  # calibrate each model again, once
    _calibrated: set[Path] = field(default_factory=set)

    @property
    def data_dir(self) -> Path:
        return self.work / f"risk-{self.risk:g}"

    @cached_property
    def reviews(self) -> tuple[list[str], list[str]]:
        """SST-2, shuffled: the sentences to calibrate on, and the rest."""
        return self._split("sst2-*.tsv", "1")

    @cached_property
    def questions(self) -> tuple[list[str], list[str]]:
        """BANKING77, likewise."""
        return self._split("banking-*.csv", "text")

    @cached_property
    def long_texts(self) -> list[str]:
        """Reviews that were not calibrated on, joined at random. They mix praise and blame, so many are close calls."""
        random, texts = np.random.default_rng(0), []
        for _ in range(_LONG_TEXTS):
            rows = random.choice(len(self.reviews[1]), _LONG_WORDS // 4)
            texts.append(" ".join(" . ".join(self.reviews[1][row] for row in rows).split()[:_LONG_WORDS]))
        return texts

    def texts_for(self, name: str) -> tuple[list[str], list[str]]:
        """A tagger needs capital letters, which SST-2 has lost."""
        tags = "ForTokenClassification" in self.graph(name).with_name("config.json").read_text()
        return self.questions if tags else self.reviews

    def graph(self, name: str) -> Path:
        return locate(Path(name), self.data_dir).graph

    def load(self, name: str, threads: int | None = None, *, calibrated: bool) -> sooner.Model:
        if calibrated:
            self.calibration(name)
        folder = self.data_dir if calibrated else self.work / "uncalibrated"
        return sooner.load(name, threads=threads, data_dir=folder, progress=True)

    def calibration(self, name: str, fit: bool | None = None) -> dict[str, Any]:
        """The report of the model's calibration, with its "seconds". It is made now if there is none that holds.

        One with `fit` is kept apart, and no section serves it.
        """
        folder = self.data_dir if fit is None else self.data_dir / f"fit-{fit}"
        path = folder / f"{self._work_for(name).name}.json"
        if path not in self._calibrated:
            with closing(sooner.load(name, data_dir=folder, progress=True)) as model:
                if self.afresh or not path.exists() or model.describe()["calibration"]["state"] != "calibrated":
                    samples, started = self.texts_for(name)[0], time.perf_counter()
                    report = model.calibrate(samples, risk=self.risk, fit=fit, progress=True)
                    fields = dataclasses.asdict(report) | {"path": None, "seconds": time.perf_counter() - started}
                    path.write_bytes(dump_json(fields))
            self._calibrated.add(path)
        return dict(json.loads(path.read_bytes()))

    def peer_files(self, name: str, *, int8: bool) -> dict[str, Path]:
        return peer_files(self.graph(name), self._work_for(name), self.texts_for(name)[0], int8=int8)

    def peers(self, name: str, threads: int, *, int8: bool) -> dict[str, TextPeer]:
        folder = self.graph(name).parent
        return {peer: open_peer(peer, file, folder, threads) for peer, file in self.peer_files(name, int8=int8).items()}

    def labels(self, name: str, texts: Sequence[str], peer: str = FLOAT32) -> list[Any]:
        """A peer's decisions, as Sooner gives them."""
        graph = self.graph(name)

        def decide() -> list[Any]:
            config = json.loads(graph.with_name("config.json").read_bytes())
            names = np.array([config["id2label"][str(index)] for index in range(len(config["id2label"]))])
            run = open_peer(peer, self.peer_files(name, int8="int8" in peer)[peer], graph.parent, 0)
            run.group = 1 if "int8" in peer else 8  # dynamic quantization lets one row affect another
            if config.get("problem_type") == "multi_label_classification":
                return [names[row > 0].tolist() for row in run(texts)]
            return [names[(row[1:-1] if row.ndim > 1 else row).argmax(-1)].tolist() for row in run(texts)]

        return self._kept(name, [peer, graph.stat().st_mtime, texts], decide)

    def _kept(self, name: str, key: Any, compute: Callable[[], list[Any]]) -> list[Any]:
        path = self._work_for(name) / f"labels-{xxhash.xxh64_hexdigest(dump_json(key))}.json"
        if not path.exists():
            path.write_bytes(dump_json(compute()))
        return list(json.loads(path.read_bytes()))

    def _work_for(self, name: str) -> Path:
        (folder := self.work / locate(Path(name), self.data_dir).name).mkdir(parents=True, exist_ok=True)
        return folder

    def _split(self, pattern: str, column: str) -> tuple[list[str], list[str]]:
        if not (files := sorted(self.folder.glob(pattern)) if self.folder else []):
            raise SoonerError(
                f"this section needs --texts, a folder with {pattern}; see docs/loadtest.md", "bad_option"
            )
        texts = [row[0] for file in files for row in read_texts(file.read_bytes(), file.suffix, columns=[column]) or ()]
        texts = [texts[row] for row in np.random.default_rng(0).permutation(len(texts))]
        return texts[: min(_MAX_SAMPLES, round(_SAMPLES_TIMES_RISK / self.risk) + _EXTRA_SAMPLES)], texts[_MAX_SAMPLES:]
