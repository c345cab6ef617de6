import math
import mmap
import os
import threading
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import kernel_references as reference
from guard_pages import forbid, guarded, guarded_scratch
from sooner import SoonerError
from sooner.kernels import available_threads, kernel_name
from sooner.kernels.chain import Chain
from sooner.kernels.cpu import supported_sets
from sooner.kernels.layers import Dense, Elementwise
from sooner.kernels.packing import pack
from sooner.weights.fitting import Moments
from sooner.weights.planes import split_into_planes, two_bit_plane

seeds = st.integers(0, 2**32)
one_path_for_all_examples = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.fixture(params=supported_sets())
def path(request, monkeypatch):
    monkeypatch.setenv("SOONER_KERNEL", request.param)
    monkeypatch.setattr("sooner.kernels.chain.scratch_arrays", guarded_scratch)
    assert kernel_name() == request.param


def dense(random, inputs, outputs, planes=2):
    weights = (random.normal(size=(inputs, outputs)) / math.sqrt(inputs)).astype(np.float32)
    return Dense(weights, random.normal(size=outputs).astype(np.float32) / 10, split_into_planes(weights, planes))


def network(random, *widths, planes=2):
    layers = [dense(random, inputs, outputs, planes) for inputs, outputs in pairwise(widths)]
    return [each for layer in layers for each in (layer, Elementwise("relu"))][:-1]


def resolutions(chain, x, planes=(1, 2, 0)):
    carry, scores = None, []
    for count in planes:
        result = chain.run(x, count, carry)
        carry = result.carry
        scores.append(result.scores)
    return np.array(scores)


@given(st.integers(1, 5), st.integers(1, 300), seeds)
def test_packing_loses_nothing(rows, columns, seed):
    digits = np.random.default_rng(seed).integers(0, 16, (rows, columns), np.uint8)
    np.testing.assert_array_equal(reference.unpack(pack(digits), columns), digits)


@one_path_for_all_examples
@given(st.integers(1, 70), st.integers(1, 300), st.integers(1, 300), st.floats(0, 1), seeds)
def test_a_layer_of_any_size_equals_the_twin_while_its_input_changes(path, rows, inputs, outputs, density, seed):
    random = np.random.default_rng(seed)
    layer = dense(random, inputs, outputs, planes=3)
    chain, product, carry = Chain([layer]), reference.LayeredProduct(layer.planes, layer.bias, rows), None
    x = np.zeros((rows, inputs), np.float32)
    for planes in (1, 2, 3):
        x = x + (random.normal(size=x.shape) * (random.random(x.shape) < density) / 10**planes).astype(np.float32)
        _, scores, _, carry = chain.run(x, planes, carry)
        np.testing.assert_array_equal(scores, product.update(x, planes))
    np.testing.assert_allclose(chain.run(x, 0).scores, x @ layer.weights + layer.bias, atol=1e-5)


def awkward_cases():
    random = np.random.default_rng(0)
    shapes = [(1, 1, 1), (1, 31, 127), (1, 300, 260), (2, 33, 129), (5, 64, 17), (23, 256, 256), (67, 97, 640)]
    for rows, inputs, outputs in shapes:
        for density in (0.15, 1):
            x = random.normal(size=(rows, inputs)) * (random.random((rows, inputs)) < density)
            yield random.normal(size=(inputs, outputs)).astype(np.float32), x.astype(np.float32)
    # The largest sums that there can be, of either sign.
    weights = np.ones((200, 130), np.float32)
    weights[0] = 0
    for rows in (1, 8):
        for sign in (1, -1):
            yield weights, np.full((rows, 200), sign, np.float32)


@pytest.mark.arm
@pytest.mark.parametrize("bits", [2, 4])
def test_awkward_sizes_that_end_at_a_guard_page_equal_the_reference(path, bits):
    for weights, x in awkward_cases():
        bias, moments = weights[-1], Moments(len(weights))
        moments.add(x)
        planes = split_into_planes(weights, 2) if bits == 4 else two_bit_plane(weights, moments)
        chain = Chain([Dense(guarded(weights), bias, replace(planes, packed=guarded(planes.packed)))], "softmax")
        product, carry = reference.LayeredProduct(planes, bias, len(x)), None
        for count in range(1, len(planes.packed) + 1):
            _, scores, noise, carry = chain.run(guarded(x), count, None if carry is None else guarded(carry))
            np.testing.assert_array_equal(scores, product.update(x, count))
            np.testing.assert_allclose(noise, np.linalg.norm(x * planes.input_scales, axis=1), rtol=1e-5)
        chances, exact, *_ = chain.run(guarded(x), 0)
        np.testing.assert_allclose(exact, x.astype(float) @ weights + bias, atol=3e-4)
        logarithms = exact - np.logaddexp.reduce(exact, 1, float, keepdims=True)
        np.testing.assert_allclose(chances, np.exp(logarithms), atol=1e-6)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_wide_two_bit_plane_equals_the_reference(path, threads):
    random = np.random.default_rng(9)
    weights, x = random.normal(size=(500, 4100)).astype(np.float32), random.random((31, 500), np.float32)
    moments = Moments(len(weights))
    moments.add(x)
    layer = Dense(weights, weights[0], two_bit_plane(weights, moments))
    for rows in (x[:2], x, x * (random.random(x.shape) < 0.2)):
        expected = reference.LayeredProduct(layer.planes, layer.bias, len(rows)).update(rows, 1)
        np.testing.assert_array_equal(Chain([layer], threads=threads).run(rows, 1).scores, expected)


def test_the_activations_that_a_large_layer_leaves_out_are_made_up_for_by_the_next_resolution(path):
    random = np.random.default_rng(8)
    layer, x = dense(random, 1024, 1024), np.abs(random.normal(size=(3, 1024))).astype(np.float32)
    factors, _ = reference.round_change(x)
    assert 0.08 < 1 - np.count_nonzero(reference.pruned(factors)) / np.count_nonzero(factors) < 0.2
    first, second, exact = resolutions(Chain([layer]), x)
    np.testing.assert_array_equal(first, reference.LayeredProduct(layer.planes, layer.bias, 3).update(x, 1))
    assert np.std(second - exact) < np.std(first - exact) / 14


def test_each_plane_is_about_sixteen_times_sharper(path):
    random = np.random.default_rng(1)
    chain = Chain(network(random, 40, 300, 300, 200, planes=3))
    *early, exact = resolutions(chain, random.random((50, 40), np.float32), (1, 2, 3, 0))
    errors = [np.std(scores - exact) / np.std(exact) for scores in early]
    assert errors[0] < 0.2
    assert errors[1] < errors[0] / 12
    assert errors[2] < errors[1] / 8


@pytest.mark.parametrize("threads", [1, 2, 3])
def test_a_row_has_the_same_bits_in_any_batch_and_on_any_threads(path, threads):
    random = np.random.default_rng(2)
    layers = network(random, 200, 2100, 2000, 10)
    x = (random.random((70, 200)) * (random.random((70, 200)) < 0.3)).astype(np.float32)
    alone = np.concatenate([resolutions(Chain(layers), row[None]) for row in x], axis=1)
    for rows in (1, 3, 21, 70):
        np.testing.assert_array_equal(resolutions(Chain(layers, threads=threads), x[:rows]), alone[:, :rows])


@pytest.mark.parametrize("threads", [pytest.param(2, marks=pytest.mark.arm), 3, 7])
def test_threads_that_share_a_lone_row_count_each_live_input_once(path, threads):
    random = np.random.default_rng(4)
    layers = network(random, 300, 14001)
    alone, shared = Chain(layers), Chain(layers, threads=threads)
    for live in [*range(0, 300, 13), 64, 300]:  # few enough for some threads to get none
        x = np.zeros((1, 300), np.float32)
        x[0, random.permutation(300)[:live]] = 1 + random.random(live)
        np.testing.assert_array_equal(resolutions(shared, x), resolutions(alone, x))


def test_calls_from_several_threads_and_from_a_forked_child_share_the_pool():
    random = np.random.default_rng(3)
    chain, x = Chain(network(random, 100, 2100, 2100), threads=2), random.random((2, 100), np.float32)
    expected, results = chain.run(x, 1).scores, []
    callers = [
        threading.Thread(target=lambda: results.extend(chain.run(x, 1).scores for _ in range(30))) for _ in "abc"
    ]
    for caller in callers:
        caller.start()
    for caller in callers:
        caller.join()
    np.testing.assert_array_equal(results, [expected] * 90)
    if not (child := os.fork()):
        os._exit(not np.array_equal(chain.run(x, 1).scores, expected))
    assert os.waitpid(child, 0)[1] == 0


def test_rows_with_a_zero_activation_are_never_read(path):
    """Their pages are made unreadable, so one read would end the process."""
    layer = dense(np.random.default_rng(7), 100, 2 * mmap.PAGESIZE, planes=1)
    x = np.zeros((30, 100), np.float32)
    x[:, ::7] = 1

    def with_holes(matrix):
        copy = guarded(matrix)
        for row in np.flatnonzero(x[0] == 0):
            forbid(copy[row])
        return copy

    planes = replace(layer.planes, packed=with_holes(layer.planes.packed[0])[None])
    chain = Chain([Dense(with_holes(layer.weights), layer.bias, planes)])
    for rows in (1, 3, 30):
        np.testing.assert_array_equal(
            resolutions(chain, x[:rows], (1, 0)), resolutions(Chain([layer]), x[:rows], (1, 0))
        )


def test_sums_do_not_overflow_in_a_layer_of_millions_of_inputs(path):
    weights = np.ones((2_400_000, 1), np.float32)
    weights[0] = 0.5
    chain = Chain([Dense(weights, np.zeros(1, np.float32), split_into_planes(weights, 1))])
    assert chain.run(np.ones((1, len(weights)), np.float32), 1).scores[0, 0] == pytest.approx(len(weights), rel=1e-4)


def test_odd_values_give_right_answers_and_leave_other_rows_alone(path):
    random = np.random.default_rng(4)
    layer = dense(random, 60, 40)
    x = random.random((5, 60), np.float32)
    x[0], x[1, 3], x[2, 5], x[3] = 0, 1e30, np.inf, 1e-40
    scores = resolutions(Chain([layer]), x)
    np.testing.assert_array_equal(scores[:, [0, 3]], np.broadcast_to(layer.bias, (3, 2, 40)))
    np.testing.assert_allclose(scores[2, 1], 1e30 * layer.weights[3], rtol=1e-5)
    assert not np.isfinite(scores[:, 2]).any()
    np.testing.assert_array_equal(scores[:, 4:], resolutions(Chain([layer]), x[4:]))


@pytest.mark.parametrize("scale", [0, 1e-30, 1, 1e30])
def test_planes_hold_weights_of_any_scale_with_an_outlier(scale):
    random = np.random.default_rng(5)
    weights = (random.normal(size=(80, 40)) * scale).astype(np.float32)
    weights[7, 9] *= 1e6
    x = random.random((4, 80), np.float32)
    x[:, 7] = 0
    _, second, exact = resolutions(Chain([Dense(weights, np.zeros(40, np.float32), split_into_planes(weights, 2))]), x)
    np.testing.assert_allclose(second, exact, atol=0.5 * scale)


def sigmoid(x):
    return np.exp(-np.logaddexp(0, -x))


@pytest.mark.parametrize(
    ("function", "operand", "reference"),
    [
        ("relu", None, lambda x: np.maximum(x, 0)),
        ("leaky_relu", [0.25], lambda x: np.where(x < 0, x / 4, x)),
        ("clip", [-1, 6], lambda x: x.clip(-1, 6)),
        ("elu", [2], lambda x: np.where(x < 0, 2 * np.expm1(np.minimum(x, 0)), x)),
        ("sigmoid", None, sigmoid),
        ("tanh", None, np.tanh),
        ("silu", None, lambda x: x * sigmoid(x)),
        ("gelu", None, lambda x: x * np.vectorize(math.erfc)(-x / math.sqrt(2)) / 2),
        ("gelu_tanh", None, lambda x: x * (1 + np.tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x**3))) / 2),
    ],
)
def test_activations_are_good_to_float32_rounding(path, function, operand, reference):
    sizes = np.geomspace(1e-12, 1e30, 3000)
    x = np.concatenate([sizes, -sizes, np.linspace(-100, 100, 3001)]).astype(np.float32)
    layers = [Dense(x[None], np.zeros_like(x)), Elementwise(function, operand and np.array(operand, np.float32))]
    result = Chain(layers).run(np.ones((1, 1), np.float32), 0).outputs[0]
    np.testing.assert_allclose(
        result, reference(x.astype(float)), rtol=2e-6, atol=5e-7 if "gelu" in function else 1e-35
    )


def test_arrays_of_the_wrong_size_are_refused_before_they_are_read():
    layer = dense(np.random.default_rng(6), 20, 30)
    with pytest.raises(ValueError, match="has the shape"):
        Chain([replace(layer, bias=layer.bias[1:])])
    with pytest.raises(ValueError, match="has the shape"):
        Chain([layer, layer])
    with pytest.raises(ValueError, match="has the shape"):
        Chain([layer]).run(np.ones((2, 19), np.float32), 1)
    with pytest.raises(ValueError, match="has the shape"):
        Chain([layer]).run(np.ones((2, 20), np.float32), 2, np.ones((2, 5), np.float32))


def test_an_unknown_path_is_refused_with_those_that_run(monkeypatch):
    monkeypatch.setenv("SOONER_KERNEL", "mmx")
    with pytest.raises(SoonerError, match="portable"):
        kernel_name()


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 8),
        ({"cpu.max": "max 100000\n"}, 8),
        ({"cpu.max": "250000 100000\n"}, 2),
        ({"cpu.max": "50000 100000\n"}, 1),
        ({"cpu.max": "9900000 100000\n"}, 8),
        ({"cpu/cpu.cfs_quota_us": "300000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 3),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 8),
    ],
)
def test_threads_follow_the_cpu_quota(files, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert available_threads(tmp_path) == expected
