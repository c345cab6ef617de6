import numpy as np
import pytest
from onnx import TensorProto

from onnx_graphs import GraphBuilder, all_steps, assert_same_outputs, load_program, onnxruntime_outputs, stage_kinds
from sooner.errors import SoonerError
from sooner.runtime.inputs import prepare_inputs, probe_inputs

COUPLINGS = {
    "mean": lambda g, h: g.Sub(h, g.ReduceMean(h, axes=[0])),
    "softmax": lambda g, h: g.Softmax(h, axis=0),
    "running sum": lambda g, h: g.CumSum(h, 0),
    "reversed": lambda g, h: g.Slice(h, [-1], [-(2**62)], [0], [-1]),
    "attention": lambda g, h: g.MatMul(g.MatMul(h, g.Transpose(h)), h),
    "scrambled": lambda g, h: g.Reshape(g.Transpose(h), [-1, 20]),
    "first row": lambda g, h: g.Add(h, g.Gather(h, [0])),
    "a limit that probes never reach": lambda g, h: g.Div(h, g.Max(g.ReduceMax(h), 1000.0)),
}
FREE_BATCH_COUPLINGS = {
    "count": lambda g, h: g.Div(h, g.Cast(g.Gather(g.Shape(h), 0), to=TensorProto.FLOAT)),
    "the first hundred": lambda g, h: g.Slice(h, [0], [100], [0]),
}


@pytest.mark.parametrize(
    ("coupling", "rows"),
    [*((name, rows) for name in COUPLINGS for rows in ("n", 4)), *((name, "n") for name in FREE_BATCH_COUPLINGS)],
)
def test_coupled_rows_are_found_and_served_whole(tmp_path, coupling, rows):
    g = GraphBuilder()
    h = (COUPLINGS | FREE_BATCH_COUPLINGS)[coupling](g, g.dense(g.input(rows, 20), 20, 20))
    path = g.save(tmp_path, g.dense(h, 20, 20))
    program = load_program(path)
    assert not program.signature.independent_rows

    inputs = probe_inputs(program.signature, 6, seed=0)
    first, _, exact = all_steps(program, inputs)
    assert_same_outputs(exact.outputs, onnxruntime_outputs(path, inputs))
    assert first.noise.shape == (1,)
    assert program.select(program.run(inputs, 1, None).carry, slice(1)) is None
    if rows == 4:
        with pytest.raises(SoonerError, match="number of rows is fixed"):
            prepare_inputs(program.signature, np.ones((5, 20)))


def test_a_saturated_output_does_not_hide_coupled_rows(tmp_path):
    g = GraphBuilder()
    y = g.Sigmoid(g.Add(g.CumSum(g.dense(g.input("n", 20), 20, 20), 0), 100.0))
    assert not load_program(g.save(tmp_path, y)).signature.independent_rows


def test_a_bias_for_each_place_in_the_batch_is_not_independent(tmp_path):
    g = GraphBuilder()
    bias = np.zeros((25, 20), np.float32)
    bias[24] = 1
    program = load_program(g.save(tmp_path, g.Gemm(g.input(25, 20), g.weights(20, 20), bias)))
    assert (program.signature.independent_rows, program.resolutions) == (False, 3)


@pytest.mark.parametrize("fixed", [1, 2, 3, 5, 64])
@pytest.mark.parametrize("target", [(-1,), (20,)])
def test_a_fixed_batch_is_freed(tmp_path, fixed, target):
    g = GraphBuilder()
    path = g.save(tmp_path, g.mlp(g.Reshape(g.input(fixed, 4, 5), [fixed, *target]), 20, 20, 20))
    program = load_program(path)
    inputs = prepare_inputs(program.signature, g.weights(7, 20))
    assert stage_kinds(program) == ["chain"]
    assert_same_outputs(all_steps(program, inputs)[-1].outputs, onnxruntime_outputs(path, inputs, block=fixed))


@pytest.mark.parametrize(("declared", "fixed"), [(1, 1), (4, 4), ("n", 1)])
def test_a_graph_that_cannot_be_freed_runs_in_blocks(tmp_path, declared, fixed):
    g = GraphBuilder()
    time_major = g.Reshape(g.Transpose(g.input(declared, 3, 20), perm=[1, 0, 2]), [3, fixed, 20])
    path = g.save(tmp_path, g.ReduceMean(g.dense(time_major, 20, 20), axes=[0], keepdims=0))
    program = load_program(path)
    inputs = prepare_inputs(program.signature, g.weights(7, 3, 20))
    steps = all_steps(program, inputs)
    assert program.signature.independent_rows
    assert_same_outputs(steps[-1].outputs, onnxruntime_outputs(path, inputs, block=fixed))
    alone = program.run({"x": inputs["x"][6:]}, 2, None)
    np.testing.assert_array_equal(alone.scores, steps[1].scores[6:])
    np.testing.assert_array_equal(alone.noise, steps[1].noise[6:])


def test_a_huge_fixed_batch_is_never_run(tmp_path):
    g = GraphBuilder()
    rows = 10**10
    program = load_program(g.save(tmp_path, g.mlp(g.Reshape(g.input(rows, 4, 5), [rows, 20]), 20, 20)))
    assert program.signature.inputs[0].shape == (None, 4, 5)


@pytest.mark.parametrize("between", [(), (3,)])
def test_selected_and_merged_carries_give_the_same_bits(tmp_path, between):
    g = GraphBuilder()
    h = g.Abs(g.input("n", *between, 20))
    program = load_program(g.save(tmp_path, g.dense(g.Add(h, g.mlp(h, 20, 40, 20)), 20, 20)))
    x, order = g.weights(6, *between, 20), np.array([4, 1, 2, 3])
    whole = program.run({"x": x}, 2, None)

    carry = program.run({"x": x}, 1, None).carry
    merged = program.merge([program.select(carry, order[:2]), program.select(carry, slice(2, 4))])
    assert merged.nbytes == carry.nbytes * 4 / 6
    moved = program.run({"x": x[order]}, 2, merged)
    np.testing.assert_array_equal(moved.scores, whole.scores[order])
    np.testing.assert_array_equal(moved.noise, whole.noise[order])
