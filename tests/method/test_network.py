import numpy as np
import pytest

from sooner.errors import SoonerError
from sooner.method.activations import identity, leaky_relu, piecewise_sigmoid, relu
from sooner.method.network import Layer, LayeredNetwork, State

PARTITION = [0, -2, -5, -9]


def random_layers(activation):
    random = np.random.default_rng(0)
    shapes = [(6, 5, activation), (5, 4, activation), (4, 2, identity)]
    layers = [Layer(random.uniform(-1, 1, (i, o)), random.uniform(-1, 1, o), f) for i, o, f in shapes]
    return layers, random.uniform(-1, 1, (7, 6))


@pytest.mark.parametrize("activation", [relu, leaky_relu(0.05), piecewise_sigmoid])
def test_each_resolution_is_the_network_on_the_digits_so_far(activation):
    layers, x = random_layers(activation)
    network = LayeredNetwork(layers, PARTITION, [PARTITION] * 3)
    for position, outputs in zip(PARTITION[1:], network.refine(x), strict=True):
        step = 2.0**position
        s = np.trunc(x / step) * step
        for weights, bias, function in layers:
            s = function(s @ (np.trunc(weights / step) * step) + np.trunc(bias / step) * step)
        np.testing.assert_allclose(outputs, s, atol=1e-12)


def test_each_change_is_floored_on_its_own():
    # Ω_1 = floor(0.5 · -0.5) = -0.25; the change to 0.75 · -0.75 is -0.3125, floored to -0.5.
    network = LayeredNetwork([Layer([[-0.75]], [0.0])], [0, -1, -2], [[0, -1, -2]], h_min=-2)
    assert [outputs.item() for outputs in network.refine([[0.75]])] == [-0.25, -0.75]


def test_rows_can_be_selected_and_merged():
    layers, x = random_layers(leaky_relu(0.1))
    network = LayeredNetwork(layers, PARTITION, [PARTITION] * 3, h_min=-6)
    first = network.step(x)
    state = State.merge([first.select(np.array([5])), first.select(slice(0, 2))])
    assert np.array_equal(network.step(x[[5, 0, 1]], state).scores, network.step(x, first).scores[[5, 0, 1]])


def test_the_piecewise_sigmoid_is_close_to_the_sigmoid():
    h = np.linspace(-12, 12, 4001)
    assert np.abs(piecewise_sigmoid(h) - 1 / (1 + np.exp(-h))).max() < 0.012


def test_what_does_not_fit_is_refused():
    layers, x = random_layers(relu)
    with pytest.raises(SoonerError, match="each of the 3 layers"):
        LayeredNetwork(layers, PARTITION, [PARTITION])
    with pytest.raises(SoonerError, match=r"layer 2 holds .* P_0 = 0"):
        LayeredNetwork(layers, PARTITION, [PARTITION, [-1, -2, -3, -4], PARTITION])
    with pytest.raises(SoonerError, match=r"give \(rows, 6\)"):
        LayeredNetwork(layers, PARTITION, [PARTITION] * 3).step(x[:, :3])
