"""Inputs that differ in their first axis, and graphs that are unusual but load in onnxruntime."""

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import helper, numpy_helper

import sooner
from onnx_graphs import GraphBuilder, assert_same_outputs, dense_layers, onnxruntime_outputs
from sooner import SoonerError
from sooner.runtime.inputs import probe_inputs


def events_of(path, inputs):
    events = list(sooner.load(path).refine(inputs, early_stop=False))
    assert_same_outputs(events[-1].outputs, onnxruntime_outputs(path, inputs))
    return events


def one_user_and_items(folder, coupled):
    g = GraphBuilder()
    scores = g.mlp(g.Mul(g.input(1, 20, name="user"), g.input("n", 20, name="items")), 20, 32, 20)
    return g.save(folder, g.Softmax(scores, axis=0 if coupled else 1)), g.weights(1, 20), g.weights(150, 20)


@pytest.mark.parametrize("coupled", [True, False])
def test_one_user_with_many_items(tmp_path, coupled):
    path, user, items = one_user_and_items(tmp_path, coupled)
    events = events_of(path, {"user": user, "items": items})
    assert [len(event.row_resolutions) for event in events] == [150] * 3
    model, repeated = sooner.load(path), {"user": user.repeat(150, axis=0), "items": items}
    assert [each["shape"] for each in model.describe()["inputs"]] == [[1, 20], [None, 20]]
    with pytest.raises(SoonerError, match=r"'user' has shape \(2, 20\); expected \(1, 20\)"):
        model.predict({"user": items[:2], "items": items})
    if coupled:
        with pytest.raises(SoonerError, match="number of rows is fixed"):
            model.predict(repeated)
    else:
        assert_same_outputs(model.predict(repeated, early_stop=False).outputs, events[-1].outputs)
        assert model.calibrate({"user": user, "items": items}, risk=0.1).samples == 150


@pytest.mark.parametrize("layers", [1, 2])
def test_recurrent_state(tmp_path, layers):
    g = GraphBuilder()
    x = g.Transpose(g.input("batch", "time", 3), perm=[1, 0, 2])
    direction = "bidirectional" if layers == 2 else "forward"
    state = g.input(layers, "batch", 20, name="h")
    weights = g.weights(layers, 60, 3), g.weights(layers, 60, 20)
    _, last = g.GRU(x, *weights, "", "", state, hidden_size=20, direction=direction, outputs=2)
    path = g.save(tmp_path, g.dense(last, 20, 20))
    assert len(events_of(path, {"x": g.weights(5, 7, 3), "h": g.weights(layers, 5, 20)})) == 3
    events_of(path, probe_inputs(sooner.load(path).signature, 6, seed=0))


def test_rows_that_the_model_cannot_pair_are_a_bad_shape(tmp_path):
    g = GraphBuilder()
    path = g.save(tmp_path, g.Add(g.dense(g.input("n", 20), 20, 20), g.input("n", 20, name="y")))
    with pytest.raises(SoonerError, match="'x' has 3, 'y' has 2") as refusal:
        sooner.load(path).predict({"x": g.weights(3, 20), "y": g.weights(2, 20)})
    assert refusal.value.code == "bad_shape"


def test_an_empty_axis_cannot_ask_for_a_huge_answer(tmp_path):
    g = GraphBuilder()
    model = sooner.load(g.save(tmp_path, g.ReduceSum(g.input("n", "a", "b"), [2])))
    with pytest.raises(SoonerError, match="too large"):
        model.predict(np.empty((1, 2**40, 0), np.float32))


def test_a_replaced_default_is_layered_but_has_no_error_bar(tmp_path):
    g = GraphBuilder()
    g.initializers.append(numpy_helper.from_array(np.float32([1]), g.input(1, name="k")))
    path = g.save(tmp_path, g.Softmax(g.Mul(g.mlp(g.input("n", 20), 20, 32, 20), "k")))
    x = g.weights(200, 20)
    sooner.load(path).calibrate(x, risk=0.1)
    assert events_of(path, {"x": x})[0].error_bar is not None
    assert [event.error_bar for event in events_of(path, {"x": x, "k": np.float32([-50])})] == [None] * 3


def test_weights_that_are_listed_as_inputs_stay_layered_and_can_be_replaced(tmp_path):
    g = GraphBuilder()
    g.initializers.append(numpy_helper.from_array(g.weights(200, 100), g.input(200, 100, name="w")))
    path = g.save(tmp_path, g.MatMul(g.input("n", 200), "w"))
    assert len(events_of(path, {"x": g.weights(2, 200)})) == 3
    events_of(path, {"x": g.weights(2, 200), "w": g.weights(200, 100)})


@pytest.mark.parametrize("keepdims", [0, 1])
@pytest.mark.parametrize("layered", [True, False])
def test_a_graph_that_gives_only_its_argmax(tmp_path, keepdims, layered):
    g = GraphBuilder()
    scores = g.mlp(g.input("n", 4), 4, 32, 3) if layered else g.Neg(g.input("n", 4))
    events = events_of(g.save(tmp_path, g.ArgMax(scores, axis=1, keepdims=keepdims)), {"x": g.weights(9, 4)})
    (actions,) = events[-1].outputs.values()
    assert (len(events), events[-1].decisions.tolist()) == (3 if layered else 1, actions.ravel().tolist())


def test_a_graph_that_runs_no_probe(tmp_path):
    g = GraphBuilder()
    path = g.save(tmp_path, g.Resize(g.input(1, 1, 2, 2), "", g.input(4, name="scales"), mode="linear"))
    events_of(path, {"x": g.weights(1, 1, 2, 2), "scales": np.float32([1, 1, 2, 3])})


def test_products_that_onnxruntime_has_fused_are_layered(tmp_path):
    g = GraphBuilder()
    h = g.HardSigmoid(g.Gemm(g.input("n", 20), g.weights(32, 20), g.weights(32), transB=1), alpha=0.3, beta=0.1)
    path = g.save(tmp_path, g.Mul(g.MatMul(g.Abs(h), g.weights(32, 24)), 0.5))
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
    options.optimized_model_filepath = str(fused := tmp_path / "fused.onnx")
    onnxruntime.InferenceSession(path, options)
    assert {"FusedGemm", "FusedMatMul"} <= {node.op_type for node in onnx.load(fused).graph.node}
    assert dense_layers(sooner.load(fused)) == ["dense 20×32", "dense 32×24"]
    events_of(fused, {"x": g.weights(3, 20)})


@pytest.mark.parametrize("flags", [{"transA": 1}, {"transB": 1}, {"transBatchA": 1, "transBatchB": 1}])
def test_a_fused_product_is_layered_or_has_a_note(tmp_path, flags):
    g = GraphBuilder()
    weights = g.weights(20, 20, 20) if "transBatchA" in flags else g.weights(20, 20)
    model = g.model(g.FusedMatMul(g.input(20, 20, 20), weights, alpha=2.0, domain="com.microsoft", **flags))
    model.opset_import.append(helper.make_opsetid("com.microsoft", 1))
    onnx.save(model, path := tmp_path / "model.onnx")
    layered = len(events_of(path, {"x": g.weights(20, 20, 20)})) == 3
    noted = any("FusedMatMul is not layered" in note for note in sooner.load(path).describe()["notes"])
    assert (layered, noted) == (weights.ndim == 2, weights.ndim == 3)
