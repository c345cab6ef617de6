"""Classifiers of MNIST's digits. Each is calibrated on the last 10,000 training digits, and tried on the test set."""

import shutil
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import xxhash
from numpy.typing import NDArray

import sooner
from sooner import SoonerError
from sooner_loadtest.benchmarks.harness import RATIO, Figure, Setup, cached, on_threads
from sooner_loadtest.benchmarks.turns import Contestant, best_of, time_in_turns
from sooner_loadtest.peers.quantized import FORMS
from sooner_loadtest.peers.runtimes import is_installed, on_onnxruntime, on_openvino, without_logs

Floats = NDArray[np.float32]

_CALIBRATION_ROWS = 10_000
_BATCH = 64


def speed(setup: Setup) -> Iterator[Figure]:
    """The default stop against the best peer of each kind. The models must take any number of rows."""
    samples, digits = _digits(setup)
    for source in setup.mlps:
        for threads in setup.threads:
            with closing(_calibrated(setup, source, samples, threads)) as model:
                for rows in 1, _BATCH:
                    requests = list(_shaped(source, digits[: len(digits) // rows * rows], rows))
                    contestants = {"Sooner": Contestant(model.predict), **_peers(setup, source, threads, rows)}
                    timings = time_in_turns(contestants, requests, setup.seconds, warm_up=requests[-1])
                    for kind in "float32", "quantized":
                        ratio = timings[best_of(kind, contestants, timings)].ms / timings["Sooner"].ms
                        row = f"{source.stem}, {rows} row{'s' * (rows > 1)}"
                        yield Figure("an MLP's speed against", row, f"{kind}, {on_threads(threads)}", ratio, RATIO)


def stopping(setup: Setup) -> Iterator[Figure]:
    """How often early stops change a decision, on real digits and on others than were calibrated on."""
    samples, digits = _digits(setup)
    random = np.random.default_rng(0)
    specks, values = random.random(digits.shape), random.random(digits.shape, np.float32)
    sets = {
        "test digits": digits,
        "blends": (digits + random.permutation(digits)) / np.float32(2),
        "sparse noise": np.where(specks < 0.2, values, np.float32(0)),
        "digits under noise": np.where(specks < 0.1, values, digits),
    }
    for source in setup.mlps:
        cell, peer = partial(Figure, "changed decisions", source.stem), on_onnxruntime(source, max(setup.threads))
        with closing(_calibrated(setup, source, samples, max(setup.threads))) as model:
            for name, x in sets.items():
                # A file may have been exported for one row at a time.
                rows = 1 if _input_shape(source)[0] else len(x) // 20
                exact = np.concatenate([peer(part) for part in _shaped(source, x, rows)]).reshape(len(x), -1)
                wanted = exact.argmax(axis=1) if model.decision == "argmax" else exact[:, 0] > 0.5
                *_, event = model.refine(x)
                if x is digits:
                    yield cell("settled at Ω_1", float(np.mean(event.row_resolutions == 1)), "{:.1%}")
                    yield cell("before exact", float(np.mean(event.row_resolutions < model.resolutions)), "{:.1%}")
                yield cell(name, int(np.count_nonzero(event.decisions != wanted)))


def _digits(setup: Setup) -> tuple[Floats, Floats]:
    """Those to calibrate on, and those to test on."""
    assert setup.mnist
    if not setup.mlps:
        raise SoonerError("name a classifier with --mlp; `python models/train.py wide` makes a large one", "bad_option")
    with np.load(setup.mnist) as arrays:
        for names in ("train_images", "test_images"), ("x_train", "x_test"):
            if set(names) <= arrays.keys():
                training, test = (np.divide(arrays[name].reshape(-1, 784), 255, dtype=np.float32) for name in names)
                return training[-_CALIBRATION_ROWS:], test
    raise SoonerError(f"{setup.mnist} must hold train_images and test_images, from 0 to 255", "bad_file")


def _calibrated(setup: Setup, source: Path, samples: Floats, threads: int) -> sooner.Model:
    """A copy, so that nothing is written beside the user's file."""
    folder = setup.output / "models" / source.stem
    if source.stem not in setup.calibrated and not setup.keep_calibrations:
        shutil.rmtree(folder, ignore_errors=True)
    setup.calibrated.add(source.stem)
    copy = cached(folder / source.name, partial(shutil.copy, source))
    model = sooner.load(copy, threads=threads)
    if model.decision == "value":
        model = sooner.load(copy, threads=threads, decision="argmax")
    if model.describe()["calibration"]["state"] != "calibrated":
        model.calibrate(samples, progress=True)
    return model


def _peers(setup: Setup, source: Path, threads: int, rows: int) -> dict[str, Contestant]:
    folder = setup.cache / "mlps" / xxhash.xxh3_64_hexdigest(source.read_bytes())
    with without_logs():
        files = {form: cached(folder / f"{form}.onnx", partial(make, source)) for form, make in FORMS.items()}
    peers = {f"onnxruntime {form}": Contestant(on_onnxruntime(files[form], threads), "quantized") for form in files}
    peers["onnxruntime"] = Contestant(on_onnxruntime(source, threads), "float32")
    if is_installed("openvino"):
        peers["OpenVINO"] = Contestant(on_openvino(source, threads, rows), "float32")
        peers["OpenVINO 4 bits"] = Contestant(on_openvino(files["4 bits, block 128"], threads, rows), "quantized")
    return peers


def _input_shape(source: Path) -> list[int]:
    """A free axis has size 0."""
    graph = onnx.load(source, load_external_data=False).graph
    weights = {tensor.name for tensor in graph.initializer}
    (pixels,) = (value for value in graph.input if value.name not in weights)
    return [axis.dim_value for axis in pixels.type.tensor_type.shape.dim]


def _shaped(source: Path, digits: Floats, rows: int) -> Any:
    """As requests of that many rows."""
    return digits.reshape(-1, rows, *_input_shape(source)[1:])
