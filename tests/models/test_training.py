import subprocess
import sys

import numpy as np
import onnxruntime
import pytest


def run(path, pixels):
    return onnxruntime.InferenceSession(path).run(None, {"pixels": pixels})[0]


@pytest.fixture(scope="module")
def samples(models):
    return np.load(models / "samples.npz")["pixels"], np.loadtxt(models / "sample-labels.txt", int)


def test_the_shipped_models_read_the_samples(models, samples):
    pixels, labels = samples
    assert np.mean(run(models / "digits.onnx", pixels).argmax(axis=1) == labels) > 0.96
    assert np.mean((run(models / "parity.onnx", pixels)[:, 0] > 0.5) == labels % 2) > 0.96
    assert (models / "parity-paper.onnx").read_bytes() == (models / "parity.onnx").read_bytes()
    assert sum(path.stat().st_size for path in models.glob("sample*")) < 500_000


def test_the_script_trains_from_keras_file(models, samples, tmp_path):
    images, labels = (samples[0] * 255).round().astype(np.uint8).reshape(-1, 28, 28), samples[1]
    np.savez(tmp_path / "mnist.npz", x_train=images[:1200], y_train=labels[:1200], x_test=images, y_test=labels)
    line = [sys.executable, models / "train.py", "--mnist", tmp_path / "mnist.npz", "--folder", tmp_path]
    subprocess.run(line, check=True)
    assert np.mean(run(tmp_path / "digits.onnx", samples[0][1200:]).argmax(axis=1) == labels[1200:]) > 0.8
    assert (tmp_path / "parity-paper.toml").read_text() == (models / "parity-paper.toml").read_text()
    assert np.array_equal(np.load(tmp_path / "samples.npz")["pixels"], samples[0])


@pytest.mark.parametrize("activation", ["relu", "gelu"])
def test_the_export_computes_what_was_trained(models, samples, monkeypatch, activation):
    monkeypatch.syspath_prepend(models)
    from network import Network, Recipe

    pixels, labels = samples
    network = Network(Recipe((784, 32, 32, 10), 3, 50, 3e-3, activation, input_scale=0.5), seed=0)
    network.fit(pixels, labels)
    assert network.accuracy(pixels, labels) > 0.85
    found = run(network.to_onnx().SerializeToString(), pixels)
    np.testing.assert_allclose(found, network.probabilities(pixels), atol=1e-5)


def test_table_two_counts_ties_as_half(models, monkeypatch):
    monkeypatch.syspath_prepend(models)
    from table_two import area_under_curve

    assert area_under_curve(np.array([0.1, 0.5, 0.5, 0.9]), np.array([False, False, True, True])) == 3.5 / 4
