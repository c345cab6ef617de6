import numpy as np
import pytest

from onnx_graphs import GraphBuilder, all_steps, assert_same_outputs, load_program, onnxruntime_outputs
from sooner.errors import SoonerError
from sooner.method.activations import relu
from sooner.method.network import Layer, LayeredNetwork
from sooner.runtime.inputs import prepare_inputs, probe_inputs
from sooner.runtime.programs.paper import PaperPartitions

PARTITIONS = PaperPartitions((0, -2, -4, -6), ((1, -1, -3, -5), (1, -1, -3, -5)), -8)


def network(folder, scale=None, activation="Relu"):
    g = GraphBuilder()
    layers = [Layer(g.weights(12, 20), g.weights(20), relu), Layer(g.weights(20, 1), g.weights(1) / 2)]
    x = g.input("n", 12) if scale is None else g.Mul(g.input("n", 12), scale)
    y = g.Sigmoid(g.Gemm(getattr(g, activation)(g.Gemm(x, *layers[0][:2])), *layers[1][:2]))
    return g.save(folder, y), layers


def test_it_is_the_methods_network_and_then_exact(tmp_path):
    path, layers = network(tmp_path)
    program = load_program(path, paper=PARTITIONS)
    inputs = prepare_inputs(program.signature, probe_inputs(program.signature, 5, seed=0))
    *steps, exact = all_steps(program, inputs)

    oracle = LayeredNetwork(layers, PARTITIONS.input_partition, PARTITIONS.weight_partitions, PARTITIONS.h_min)
    for step, scores in zip(steps, oracle.refine(inputs["x"]), strict=True):
        np.testing.assert_array_equal(step.scores, scores)
        np.testing.assert_allclose(*step.outputs.values(), 1 / (1 + np.exp(-scores)), rtol=1e-6)
    assert_same_outputs(exact.outputs, onnxruntime_outputs(path, inputs))
    assert program.identity != load_program(path).identity

    carry = program.merge([program.select(steps[0].carry, slice(3, 5)), program.select(steps[0].carry, np.array([0]))])
    for given in (carry, None):
        moved = program.run({"x": inputs["x"][[3, 4, 0]]}, 2, given)
        np.testing.assert_array_equal(moved.scores, steps[1].scores[[3, 4, 0]])


def test_a_pixel_of_one_is_refused_unless_the_model_scales_it(tmp_path):
    pixels = np.float32([0] * 11 + [1])
    with pytest.raises(SoonerError, match=r"holds 1\.0 at \[11\].*P_0 = 0 .*P_0 = 1$"):
        prepare_inputs(load_program(network(tmp_path)[0], paper=PARTITIONS).signature, pixels)

    program = load_program(network(tmp_path, scale=255 / 256)[0], paper=PARTITIONS)
    *_, last, exact = all_steps(program, prepare_inputs(program.signature, pixels))
    np.testing.assert_allclose(last.scores, exact.scores, atol=0.15)
    with pytest.raises(SoonerError, match=r"holds 5\.0 .*scales it to 4\.98.*P_0 = 3$"):
        prepare_inputs(program.signature, pixels * 5)


@pytest.mark.parametrize("activation", ["Tanh", "Softplus"])
def test_other_graphs_are_refused(tmp_path, activation):
    with pytest.raises(SoonerError, match="suit a plain chain"):
        load_program(network(tmp_path, activation=activation)[0], paper=PARTITIONS)
