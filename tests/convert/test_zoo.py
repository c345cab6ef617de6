"""Files as real exporters wrote them."""

from pathlib import Path

import numpy as np
import onnx
import pytest

import sooner
from onnx_graphs import all_steps, assert_same_outputs, load_program, onnxruntime_outputs, stage_kinds
from sooner.errors import SoonerError
from sooner.runtime.inputs import prepare_inputs, probe_inputs

ZOO = sorted(path.stem for path in (Path(__file__).parents[3] / "shared" / "zoo").glob("*.onnx"))
BEYOND_ONNXRUNTIME = {"three_layer_bn_keras", "three_layer_bn_pytorch"}
COUPLED_ROWS = {"fc_matMul", "multiInput_add"}


def with_batch_of_one(source, folder):
    """Only the declared size changes: 789,444 rows would take onnxruntime most of a gigabyte."""
    model = onnx.load(source)
    for value in (model.graph.input[0], model.graph.output[0]):
        value.type.tensor_type.shape.dim[0].dim_value = 1
    onnx.save(model, folder / source.name)
    return folder / source.name


@pytest.mark.parametrize("name", [name for name in ZOO if name not in BEYOND_ONNXRUNTIME] or ["none"])
def test_every_file_ends_in_onnxruntimes_answer(shared, tmp_path, name, caplog):
    path = shared / "zoo" / f"{name}.onnx"
    program = load_program(path)
    assert not caplog.records
    assert program.resolutions == (1 if name == "gbt_model" else 3)
    assert program.signature.independent_rows == (name not in COUPLED_ROWS)

    real = path.with_suffix(".inputs.npy")
    given = np.load(real) if real.exists() else probe_inputs(program.signature, 7, seed=11)
    inputs = prepare_inputs(program.signature, given)
    peer = with_batch_of_one(path, tmp_path) if name == "three_layer_pytorch" else path
    expected = onnxruntime_outputs(peer, inputs, block=None if name in COUPLED_ROWS else 1)
    *coarse, exact = all_steps(program, inputs)
    assert_same_outputs(exact.outputs, expected)
    answer = sooner.load(path).predict(given, early_stop=False)
    assert_same_outputs(answer.outputs, expected)
    if coarse:
        first, second = (np.abs(step.scores - exact.scores).max() for step in coarse)
        assert second <= first + 1e-5 * np.abs(exact.scores).max()
        # A model with tokens starts at 7 bits, where one more bit need not halve the error. Four more do.
        *coarse, _ = all_steps(load_program(path, bits=(4, 8)), inputs)
        first, second = (np.abs(step.scores - exact.scores).max() for step in coarse)
        assert second <= first / 2 + 1e-5 * np.abs(exact.scores).max()


def test_an_opset_too_old_for_onnxruntime_is_upgraded(shared):
    path = shared / "zoo" / "three_layer_bn_pytorch.onnx"
    program = load_program(path)
    x = np.random.default_rng(0).normal(size=(9, 16)).astype(np.float32)

    tensors = {each.name: onnx.numpy_helper.to_array(each) for each in onnx.load(path).graph.initializer}
    h = x
    for layer, epsilon in enumerate((1e-6, 1e-6, 1e-6, 1e-5)):
        weights, bias, scale, shift, mean, variance = (tensors[str(7 * layer + part)] for part in range(1, 7))
        h = ((np.maximum(h, 0) if layer else h) @ weights.T + bias - mean) / np.sqrt(variance + epsilon) * scale + shift

    assert stage_kinds(program) == ["chain"]
    np.testing.assert_allclose(all_steps(program, {"0": x})[-1].scores, h, atol=1e-4 * np.abs(h).max())


def test_a_malformed_graph_is_refused_with_the_cause(shared):
    with pytest.raises(SoonerError, match=r"onnxruntime cannot run it: .*BatchNormalization"):
        load_program(shared / "zoo" / "three_layer_bn_keras.onnx")


@pytest.mark.parametrize(
    "name", ["mnist-net_256x2", "ffnnSIGMOID__Point_6x200", "mnist5x20_leaky_relu", "fc2", "three_layer_pytorch"]
)
def test_plain_mlps_are_one_chain(shared, name):
    assert stage_kinds(load_program(shared / "zoo" / f"{name}.onnx")) == ["chain"]


def test_scikit_learn_decisions_and_labels(shared):
    wine = load_program(shared / "zoo" / "sklearn_wine_string_labels.onnx").signature.head
    assert (wine.decision, wine.link, wine.labels) == ("argmax", "softmax", ("class_0", "class_1", "class_2"))

    path = shared / "zoo" / "sklearn_cancer_unscaled_binary.onnx"
    cancer = load_program(path)
    head = cancer.signature.head
    assert (head.outputs, head.decision, head.link, head.labels) == (("probabilities",), "threshold", "sigmoid", (0, 1))
    step = cancer.run({"X": np.load(path.with_suffix(".inputs.npy"))}, 1, None)
    np.testing.assert_array_equal(step.scores[:, 0] > 0, step.outputs["label"])


def test_trees_say_why_they_have_one_resolution(shared):
    (note,) = load_program(shared / "zoo" / "gbt_model.onnx").describe()["notes"]
    assert "nothing to layer" in note
    assert "TreeEnsembleRegressor" in note
