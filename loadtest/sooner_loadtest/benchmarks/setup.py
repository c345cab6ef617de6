"""The models and digits that the sections share. What is slow to make is kept in a work folder."""

import shutil
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import sooner
from sooner.errors import SoonerError
from sooner.formats import read_array
from sooner.storage import SHIPPED
from sooner.tasks.settings import companion_files
from sooner_loadtest.benchmarks.public.models import PublicSetup
from sooner_loadtest.peers.runtimes import on_onnxruntime

Floats = NDArray[np.float32]

_CALIBRATION_ROWS = 10_000
_SAMPLES_FOR_TESTING = 300  # the last ones, which wide never trains on


@dataclass
class Setup:
    models: dict[str, Path]  # "wide", "gelu" and "small"
    mnist: Path | None
    work: Path
    effort: float  # scales the time spent measuring
    allowance_ms: float
    soak_seconds: float
    public: PublicSetup = field(default_factory=PublicSetup)

    @cached_property
    def _digits(self) -> tuple[Floats, Floats]:
        if self.mnist is None:
            samples: Any = read_array(SHIPPED / "samples.npz")
            # They are too few for the default risk, so each also counts moved by a pixel in each direction.
            moved = [np.roll(samples[:-_SAMPLES_FOR_TESTING], step, axis=1) for step in (0, 1, -1, 28, -28)]
            return np.concatenate(moved), samples[-_SAMPLES_FOR_TESTING:]
        return mnist_digits(self.mnist)

    @property
    def test(self) -> Floats:
        return self._digits[1]

    @property
    def source_of_digits(self) -> str:
        return "mnist" if self.mnist else "samples"

    def copy_of(self, model: str) -> Path:
        """The model in the work folder, so that nothing is written beside the user's file."""
        source, copy = self.models[model], self.work / self.source_of_digits / model / f"{model}.onnx"
        if not source.is_file():
            remedy = "`python models/train.py wide wide-gelu` makes it" if model != "small" else "check the path"
            raise SoonerError(f"there is no {source} (--{model}); {remedy}", "model_not_found")
        if not copy.exists() or _stamp(copy) != _stamp(source):
            shutil.rmtree(copy.parent, ignore_errors=True)
            copy.parent.mkdir(parents=True)
            shutil.copy2(source, copy)
        return copy

    def calibrated(self, model: str) -> Path:
        """The copy, calibrated on digits that are not tested on."""
        path = self.copy_of(model)
        path.with_suffix(".toml").write_text('decision = "argmax"\n')
        with closing(sooner.load(path, progress=True)) as loaded:
            if not loaded.describe()["calibration"]["samples"]:
                loaded.calibrate(self._digits[0], progress=True)
        return path

    def forget_calibration(self) -> None:
        for model in self.models:
            for file in companion_files(self.work / self.source_of_digits / model / f"{model}.onnx"):
                file.unlink(missing_ok=True)

    def exact_decisions(self, model: str) -> NDArray[np.int64]:
        """onnxruntime's, in float32, for the test digits."""
        path = self.copy_of(model)
        if not (kept := path.with_name("exact-decisions.npy")).exists():
            run = on_onnxruntime(path, 0)
            with closing(sooner.load(path)) as loaded:
                (inputs,) = loaded.inputs_for(self.test).values()
            # A small model may have been exported for one row at a time.
            batches = np.array_split(inputs, len(inputs) if model == "small" else max(len(inputs) // 500, 1))
            np.save(kept, np.concatenate([run(batch).argmax(axis=1) for batch in batches]))
        decisions: NDArray[np.int64] = np.load(kept)
        return decisions


def mnist_digits(path: Path) -> tuple[Floats, Floats]:
    """The digits to calibrate on, and those to test on."""
    arrays = read_array(path)
    for names in [("train_images", "test_images"), ("x_train", "x_test")]:
        if isinstance(arrays, dict) and set(names) <= arrays.keys():
            training, test = (arrays[name].reshape(-1, 784) for name in names)
            return np.divide(training[-_CALIBRATION_ROWS:], 255, dtype=np.float32), np.divide(
                test, 255, dtype=np.float32
            )
    raise SoonerError(f"{path} must hold train_images and test_images, from 0 to 255", "bad_file")


def _stamp(path: Path) -> tuple[int, int]:
    return path.stat().st_size, int(path.stat().st_mtime)
