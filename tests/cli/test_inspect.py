import json
import shutil
import subprocess
import sys

import numpy as np

import sooner
from commands import printed
from small_models import rows, saved


def test_it_shows_what_the_model_is(models):
    description = json.loads(printed("inspect", models / "digits.onnx", "--json"))
    assert description["inputs"] == [{"name": "pixels", "dtype": "float32", "shape": [None, 784]}]
    text = " ".join(printed("inspect", models / "digits.onnx").split())
    for part in ["pixels: float32 (any, 784)", "argmax of probabilities", "layered", "3: exact, 1.1 MB"]:
        assert part in text
    assert f"kernel {description['kernel']}" in text
    assert "% of the multiplications, on plain planes; 1 of 1 stages" in text
    assert "dense 784×" not in text
    assert "dense 784×" in printed("inspect", models / "digits.onnx", "--stages")
    assert "threshold at 0.5 of odd" in printed("inspect", models / "parity-paper.onnx")


def test_it_shows_what_a_server_has_learnt_under_the_models_served_name(models, tmp_path):
    (folder := tmp_path / "reader" / "1").mkdir(parents=True)
    path = shutil.copy(models / "digits.onnx", folder / "model.onnx")
    model = sooner.load(path, name="reader", data_dir=tmp_path / "data", learn=True)
    model.predict(np.load(models / "samples.npz")["pixels"][:200])
    model.close()
    assert json.loads(printed("inspect", path, "--json"))["calibration"]["samples"] == 0
    assert "200 rows" in printed("inspect", path, "--data-dir", tmp_path / "data")


def test_help_does_not_wait_for_onnxruntime():
    script = "import sys, sooner.cli; sys.exit(bool({'onnxruntime', 'onnx', 'numba', 'llvmlite'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_it_finds_what_a_server_has_learnt_in_its_default_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    model = sooner.load(saved(tmp_path), learn=True, data_dir=tmp_path / "sooner")
    model.predict(rows(70))
    model.close()
    assert "70 rows so far" in printed("inspect", model.path)
