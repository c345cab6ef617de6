import numpy as np
import pytest
from onnx import TensorProto, helper

from onnx_graphs import GraphBuilder, all_steps, load_program, onnxruntime_outputs
from sooner.errors import SoonerError
from sooner.runtime.inputs import probe_inputs
from sooner.runtime.signature import Head

ML = {"domain": "ai.onnx.ml"}


def exact(program):
    inputs = probe_inputs(program.signature, 6, seed=0)
    return inputs, all_steps(program, inputs)[-1]


@pytest.mark.parametrize(
    ("operator", "decision", "link"),
    [("Softmax", "argmax", "softmax"), ("LogSoftmax", "argmax", "log_softmax"), ("Sigmoid", "threshold", "sigmoid")],
)
@pytest.mark.parametrize("residual", [False, True])
def test_scores_are_the_logits(tmp_path, operator, decision, link, residual):
    g = GraphBuilder()
    logits = g.mlp(g.input("n", 20), 20, 20, 20)
    logits = g.Add(logits, "x") if residual else logits
    y = g.Identity(getattr(g, operator)(logits))
    program = load_program(g.save(tmp_path, y))
    inputs, step = exact(program)
    assert program.signature.head == Head((y,), decision, link)
    expected = onnxruntime_outputs(g.save(tmp_path, logits, name="logits.onnx"), inputs)[logits]
    np.testing.assert_allclose(step.scores, expected, atol=1e-5)


def test_bare_outputs_are_joined_row_by_row(tmp_path):
    g = GraphBuilder()
    x = g.input("n", 20)
    a, b = g.Reshape(g.dense(x, 20, 20), [-1, 4, 5]), g.ReduceMax(x, axes=[1], keepdims=0)
    program = load_program(g.save(tmp_path, a, b))
    _, step = exact(program)
    assert program.signature.head == Head((a, b), "value")
    np.testing.assert_array_equal(step.scores, np.column_stack([step.outputs[a].reshape(6, 20), step.outputs[b]]))


def test_a_softmax_over_another_axis_is_no_decision(tmp_path):
    g = GraphBuilder()
    y = g.Softmax(g.dense(g.input("n", 3, 20), 20, 20), axis=1)
    assert load_program(g.save(tmp_path, y)).signature.head == Head((y,), "value")


def test_the_user_picks_among_several_decisions(tmp_path):
    g = GraphBuilder()
    x = g.input("n", 20)
    kind, flag = g.Softmax(g.dense(x, 20, 20)), g.Sigmoid(g.dense(x, 20, 20))
    path = g.save(tmp_path, kind, flag)
    undecided, picked = load_program(path), load_program(path, output=flag)
    assert undecided.signature.head.decision == "value"
    assert 'output = "NAME"' in undecided.describe()["notes"][-1]
    assert picked.signature.head == Head((flag,), "threshold", "sigmoid")
    assert picked.identity != undecided.identity
    with pytest.raises(SoonerError, match=f"no output 'flags'; it has '{kind}', '{flag}'"):
        load_program(path, output="flags")


def test_a_label_is_the_only_output(tmp_path):
    g = GraphBuilder()
    y = g.Gather(np.array(["c", "a", "b"], object), g.ArgMax(g.mlp(g.input("n", 20), 20, 3), axis=1, keepdims=0))
    program = load_program(g.save(tmp_path, y))
    _, step = exact(program)
    assert program.signature.head == Head((y,), "argmax", labels=("c", "a", "b"))
    assert step.outputs[y].tolist() == ["cab"[best] for best in step.scores.argmax(axis=1)]


def test_zipmap_keeps_its_own_order_of_classes(tmp_path, caplog):
    g = GraphBuilder()
    y = g.ZipMap(g.Softmax(g.mlp(g.input("n", 20), 20, 3)), classlabels_strings=["c", "a", "b"], **ML)
    maps = helper.make_map_type_proto(TensorProto.STRING, helper.make_tensor_type_proto(TensorProto.FLOAT, []))
    path = g.save(tmp_path, helper.make_value_info(y, helper.make_sequence_type_proto(maps)))
    program = load_program(path)
    inputs, step = exact(program)
    assert not caplog.records
    assert program.signature.head == Head((y,), "argmax", "softmax", ("c", "a", "b"))
    np.testing.assert_allclose(step.outputs[y], onnxruntime_outputs(path, inputs)[y][:, [2, 0, 1]], atol=1e-5)


@pytest.mark.parametrize("with_scores", [True, False])
def test_a_classifier_operator_has_labels(tmp_path, with_scores):
    g = GraphBuilder()
    settings = {"coefficients": g.weights(12).tolist(), "intercepts": [0.0] * 3, "classlabels_ints": [30, 10, 20]}
    label, scores = g.LinearClassifier(g.input("n", 4), outputs=2, **settings, **ML)
    program = load_program(g.save(tmp_path, label, *[scores] * with_scores))
    _, step = exact(program)
    head = program.signature.head
    assert (head.decision, head.labels) == ("argmax", (30, 10, 20))
    np.testing.assert_array_equal(np.take(head.labels, step.scores.argmax(axis=1)), step.outputs[label])


def test_a_strict_encoder_is_probed_with_its_own_categories(tmp_path):
    g = GraphBuilder()
    hot = g.OneHotEncoder(g.input("n", dtype=object), cats_strings=["red", "green", "blue"], zeros=0, **ML)
    program = load_program(g.save(tmp_path, g.mlp(hot, 3, 20)))
    assert (program.resolutions, program.signature.independent_rows) == (3, True)
