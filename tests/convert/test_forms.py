"""Particular ways of writing a model, each with the stages that it should become."""

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper

from onnx_graphs import (
    GraphBuilder,
    all_steps,
    assert_same_outputs,
    dense_layers,
    load_program,
    onnxruntime_outputs,
    stage_kinds,
)
from sooner.convert.matching.products import Product
from sooner.errors import SoonerError
from sooner.runtime.inputs import probe_inputs
from sooner.runtime.sessions import Session


def loaded(path, inputs=None, tolerance=1e-4):
    program = load_program(path)
    inputs = inputs or probe_inputs(program.signature, 6, seed=3)
    assert_same_outputs(all_steps(program, inputs)[-1].outputs, onnxruntime_outputs(path, inputs), tolerance)
    return program


def notes(program):
    return " ".join(program.describe()["notes"])


def tanh_gelu(g, x):
    inner = g.Mul(g.Add(x, g.Mul(g.Pow(x, 3.0), 0.044715)), 0.7978845608)
    return g.Mul(g.Mul(x, 0.5), g.Add(g.Tanh(inner), 1.0))


@pytest.mark.parametrize(
    ("function", "spelling"),
    [
        ("gelu", lambda g, x: g.Mul(g.Mul(x, g.Add(g.Erf(g.Div(x, 2**0.5)), 1.0)), 0.5)),
        ("gelu", lambda g, x: g.Mul(g.Mul(0.5, x), g.Add(1.0, g.Erf(g.Mul(x, 0.5**0.5))))),
        ("gelu", lambda g, x: g.Gelu(x)),
        ("gelu_tanh", lambda g, x: g.Gelu(x, approximate="tanh")),
        ("gelu_tanh", tanh_gelu),
        ("silu", lambda g, x: g.Mul(g.Sigmoid(x), x)),
    ],
)
def test_spelt_out_activations_fuse_into_one_chain(tmp_path, function, spelling):
    g = GraphBuilder(opset=20)
    y = g.Softmax(g.dense(spelling(g, g.dense(g.input("n", 40), 40, 30)), 30, 3))
    (stage,) = loaded(g.save(tmp_path, y)).describe()["stages"]
    assert stage["operators"] == ["dense 40×30", function, "dense 30×3 (float)", "softmax"]


def test_a_near_miss_is_not_taken_for_gelu(tmp_path):
    g = GraphBuilder()
    h = g.dense(g.input("n", 20), 20, 20)
    y = g.dense(g.Mul(h, g.Sigmoid(g.Mul(h, 1.702))), 20, 20)
    assert stage_kinds(loaded(g.save(tmp_path, y))) == ["chain", "onnxruntime", "chain"]


def test_a_plain_mlp_needs_no_session_once_it_is_cached(tmp_path, monkeypatch):
    g = GraphBuilder()
    x = g.Div(g.Sub(g.input("n", 3, 4, 4), g.weights(1, 3, 1, 1)), 0.3)
    rows = g.Unsqueeze(g.Gather(g.Shape(x), 0), [0])
    y = g.Squeeze(g.Sigmoid(g.mlp(g.Reshape(x, g.Concat(rows, [-1], axis=0)), 48, 20, 1)), [1])
    path = g.save(tmp_path, y)
    loaded(path)
    monkeypatch.delattr(Session, "__init__")
    step = load_program(path).run({"x": np.ones((2, 3, 4, 4), np.float32)}, 1, None)
    assert (step.outputs[y].shape, step.scores.shape) == ((2,), (2, 1))


@pytest.mark.parametrize("dtype", [np.float16, np.float64])
def test_other_float_types_end_in_onnxruntimes_own_bits(tmp_path, dtype):
    g = GraphBuilder(dtype=dtype)
    program = loaded(g.save(tmp_path, g.Softmax(g.mlp(g.input("n", 30), 30, 40, 40, 5))), tolerance=0)
    assert (program.resolutions, program.signature.head.link) == (3, "softmax")


def test_vectors_as_weights_and_as_inputs(tmp_path):
    g = GraphBuilder()
    x, v = g.input("n", "length", 20), g.input(20, name="v")
    outputs = g.MatMul(x, g.weights(20)), g.MatMul(g.weights(2, 20), v), g.MatMul(x, g.weights(1, 20, 2))
    assert len(dense_layers(loaded(g.save(tmp_path, *outputs)))) == 3


def test_a_gemm_whose_bias_is_another_tensor(tmp_path):
    g = GraphBuilder()
    x = g.input("n", 20)
    assert dense_layers(loaded(g.save(tmp_path, g.Gemm(x, g.weights(20, 20), g.Tanh(x), beta=0.5)))) == ["dense 20×20"]


def attention_model(folder):
    g = GraphBuilder()
    tokens = g.input("n", "length", name="tokens", dtype=np.int64)
    h = g.Gather(g.weights(1000, 24), tokens)
    q, k, v = (g.dense(h, 24, 24) for _ in range(3))
    mixed = g.MatMul(g.Softmax(g.MatMul(q, g.Transpose(k, perm=[0, 2, 1]))), v)
    return g.save(folder, g.dense(g.LayerNormalization(g.Add(h, mixed), np.ones(24, np.float32)), 24, 24))


def test_a_transformer_takes_any_length_and_looks_up_its_tokens_once(tmp_path, monkeypatch):
    inputs = {"tokens": np.random.default_rng(0).integers(1000, size=(3, 11))}
    program = loaded(attention_model(tmp_path), inputs)
    assert program.signature.independent_rows
    assert len(dense_layers(program)) == 4

    fed, run = [], Session.run
    monkeypatch.setattr(Session, "run", lambda self, names, given: fed.extend(given) or run(self, names, given))
    all_steps(program, inputs)
    assert fed.count("tokens") == 2  # for all early resolutions, and for the whole graph


def test_carries_of_different_lengths_do_not_merge(tmp_path):
    program = load_program(attention_model(tmp_path))
    short, long = (program.run({"tokens": np.ones((2, length), np.int64)}, 1, None).carry for length in (3, 5))
    assert program.merge([short, long]) is None
    assert program.merge([short, program.select(short, slice(1))]).nbytes == 1.5 * short.nbytes


def test_values_that_onnxruntime_refuses_are_the_callers_fault(tmp_path):
    with pytest.raises(SoonerError, match="out of data bounds") as caught:
        load_program(attention_model(tmp_path)).run({"tokens": np.array([[1000]])}, 1, None)
    assert caught.value.code == "bad_value"


def test_a_convolutional_model_with_a_free_image_size(tmp_path):
    g = GraphBuilder()
    features = g.GlobalAveragePool(g.Relu(g.Conv(g.input("n", 3, "h", "w"), g.weights(256, 3, 9, 9))))
    path = g.save(tmp_path, g.dense(g.Flatten(features), 256, 10))
    assert stage_kinds(loaded(path)) == ["onnxruntime", "chain"]
    loaded(path, {"x": np.ones((2, 3, 10, 17), np.float32)})


@pytest.mark.parametrize("shape", [("n", "features"), None])
def test_an_input_whose_width_is_not_declared(tmp_path, shape):
    g = GraphBuilder()
    g.inputs.append(helper.make_tensor_value_info("x", TensorProto.FLOAT, shape))
    program = loaded(g.save(tmp_path, g.mlp("x", 50, 20, 20)))
    assert program.resolutions == 3
    with pytest.raises(SoonerError, match="expects 50 values per row"):
        program.run({"x": np.ones((2, 25), np.float32)}, 1, None)


def test_control_flow_reads_tensors_from_earlier_stages(tmp_path):
    g = GraphBuilder()
    h = g.dense(g.input("n", 20), 20, 20)
    result = [helper.make_tensor_value_info("r", TensorProto.FLOAT, None)]
    then, other = (helper.make_graph([helper.make_node(op, [h], ["r"])], op, [], result) for op in ("Relu", "Neg"))
    y = g.If(g.Greater(g.ReduceSum(h, keepdims=0), 0.0), then_branch=then, else_branch=other)
    program = loaded(g.save(tmp_path, g.dense(y, 20, 20)))
    assert (stage_kinds(program), program.signature.independent_rows) == (["chain", "onnxruntime", "chain"], False)


def test_unsorted_nodes_initializers_as_inputs_and_local_functions(tmp_path):
    g = GraphBuilder()
    y = g.Layer(g.Relu(g.Layer(g.input("n", 20), g.weights(20, 30), domain="own")), g.weights(30, 20), domain="own")
    model = g.model(y)
    body = [helper.make_node("MatMul", ["a", "b"], ["c"])]
    model.functions.append(helper.make_function("own", "Layer", ["a", "b"], ["c"], body, model.opset_import[:1]))
    model.opset_import.add(domain="own", version=1)
    model.graph.input.extend(helper.make_tensor_value_info(t.name, t.data_type, t.dims) for t in g.initializers)
    model.graph.node.reverse()
    onnx.save(model, tmp_path / "model.onnx")
    program = loaded(tmp_path / "model.onnx")
    assert (stage_kinds(program), [spec.name for spec in program.signature.inputs]) == (["chain"], ["x"])


@pytest.mark.parametrize("form", ["raw", "float_data", "constant node", "one file", "many files"])
def test_large_weights_in_every_place(tmp_path, form):
    g = GraphBuilder()
    weights = g.weights(200, 300)
    tensor = helper.make_tensor("w", TensorProto.FLOAT, weights.shape, weights.ravel())
    if form == "float_data":
        g.initializers.append(tensor)
    w = {"float_data": "w", "constant node": g.Constant(value=tensor)}.get(form, weights)
    y = g.Add(g.MatMul(g.input("n", 200), w), g.Gather(g.weights(100, 300), g.input("n", name="i", dtype=np.int32)))
    options = {"save_as_external_data": "file" in form, "all_tensors_to_one_file": form == "one file"}
    assert dense_layers(loaded(g.save(tmp_path, y, size_threshold=0, **options))) == ["dense 200×300"]


def test_a_file_format_newer_than_onnxruntime_knows(tmp_path):
    g = GraphBuilder()
    model = g.model(y := g.mlp(g.input("n", 20), 20, 20))
    model.ir_version = 99
    onnx.save(model, tmp_path / "new.onnx")
    inputs = {"x": np.ones((1, 20), np.float32)}
    exact = all_steps(load_program(tmp_path / "new.onnx"), inputs)[-1]
    assert_same_outputs(exact.outputs, onnxruntime_outputs(g.save(tmp_path, y), inputs))


@pytest.mark.parametrize("form", ["dynamic", "qdq"])
def test_a_quantized_model_has_one_resolution(tmp_path, form):
    g = GraphBuilder()
    x, digits = g.input("n", 20), g.random.integers(-60, 60, (20, 20), np.int8)
    if form == "dynamic":
        quantized, scale, zero = g.DynamicQuantizeLinear(x, outputs=3)
        y = g.Mul(g.Cast(g.MatMulInteger(quantized, digits, zero), to=TensorProto.FLOAT), scale)
    else:
        x = g.DequantizeLinear(g.QuantizeLinear(x, 0.05, np.uint8(128)), 0.05, np.uint8(128))
        y = g.MatMul(x, g.DequantizeLinear(digits, 0.01, np.int8(0)))
    program = loaded(g.save(tmp_path, g.Softmax(y)))
    assert (program.resolutions, program.signature.head.decision) == (1, "argmax")
    assert "already quantized" in notes(program)
    assert program.signature.independent_rows == (form == "qdq")  # the dynamic scale is the whole batch's


def test_weights_that_are_not_finite_stay_in_onnxruntime(tmp_path):
    g = GraphBuilder()
    weights = g.weights(20, 20)
    weights[3, 4] = -np.inf
    program = load_program(g.save(tmp_path, g.dense(g.Relu(g.MatMul(g.input("n", 20), weights)), 20, 20)))
    assert stage_kinds(program) == ["onnxruntime", "chain"]
    assert "not all finite" in notes(program)


@pytest.mark.parametrize("case", ["zero rows", "zero weights", "huge input", "huge weight"])
def test_extreme_values_give_right_answers(tmp_path, case):
    g = GraphBuilder()
    weights, x = g.weights(40, 40) * (case != "zero weights"), g.weights(3, 40) * (case != "zero rows")
    weights[5, 5] *= 1e12 if case == "huge weight" else 1
    x[1, 5] *= 1e12 if case == "huge input" else 1
    path = g.save(tmp_path, g.dense(g.Relu(g.MatMul(g.input("n", 40), weights)), 40, 40))
    *_, finest, exact = all_steps(loaded(path, {"x": x}), {"x": x})
    assert_same_outputs(finest.outputs, exact.outputs, tolerance=0.05)


@pytest.mark.parametrize("fault", ["wrong weights", "exception"])
@pytest.mark.parametrize("rows", ["n", 1])
def test_an_import_fault_never_becomes_a_wrong_answer(tmp_path, monkeypatch, caplog, fault, rows):
    matrix = Product.matrix
    monkeypatch.setattr(Product, "matrix", lambda *at: matrix(*at).T.copy() if fault == "wrong weights" else 1 / 0)
    g = GraphBuilder(seed=len(fault))
    # So steep a softmax that only its logits show the fault.
    y = g.Softmax(g.Add(g.MatMul(g.input(rows, 20), g.weights(20, 20)), np.float32([200] + [0] * 19)))
    path = g.save(tmp_path, y)
    for _ in range(2):
        caplog.clear()
        program = load_program(path)
        assert "served by onnxruntime alone" in caplog.text
    inputs = probe_inputs(program.signature, 4, seed=0)
    assert (program.resolutions, program.signature.head.decision) == (1, "argmax")
    assert_same_outputs(program.run(inputs, 1, None).outputs, onnxruntime_outputs(path, inputs, block=1))


def test_a_model_that_runs_no_probe_is_still_served(tmp_path, caplog):
    g = GraphBuilder()
    path = g.save(tmp_path, g.mlp(g.Gather(g.weights(3, 20), g.Sub(g.input("n", dtype=np.int64), 100)), 20, 20))
    assert loaded(path, {"x": np.array([100, 102])}).resolutions == 1
    assert "none of the probe inputs" in caplog.text
