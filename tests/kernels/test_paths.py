"""Chains and regions on every instruction set, against their NumPy references."""

import numpy as np
import pytest

import kernel_references as reference
from cross_build import FLAGS, run_driver
from sooner.weights.fitting import Moments
from sooner.weights.planes import split_into_planes, two_bit_plane

pytestmark = pytest.mark.slow  # each test compiles its operation

SHAPES = [
    (1, 1, 1),
    (1, 31, 127),
    (1, 300, 260),
    (2, 33, 129),
    (5, 64, 17),
    (23, 130, 300),
    (64, 97, 640),
    (2, 1030, 1030),
]


def cases():
    random = np.random.default_rng(0)
    for rows, inputs, outputs in SHAPES:
        for density in (0.15, 1):
            weights = random.normal(size=(inputs, outputs)).astype(np.float32)
            live = random.random((rows, inputs)) < density
            factors = (random.integers(-63, 64, live.shape) * live).astype(np.int8)
            yield weights, factors, (random.normal(size=live.shape) * live).astype(np.float32)
    # The largest sums that there can be, of either sign.
    weights = np.ones((200, 130), np.float32)
    weights[0] = 0
    for rows in (1, 8):
        for sign in (1, -1):
            yield weights, np.full((rows, 200), sign * 63, np.int8), np.full((rows, 200), sign, np.float32)


@pytest.fixture(scope="module")
def chain_cases():
    """The driver's input, and what each of its cases is made of."""
    request, asked = [], []
    for weights, factors, x in cases():
        bias, moments = weights[-1], Moments(len(weights))
        moments.add(x)
        for planes in (split_into_planes(weights, 2), two_bit_plane(weights, moments)):
            request += [np.array([len(x), *weights.shape, planes.bits], np.uint32), weights, bias]
            request += [planes.packed, planes.steps, planes.offsets, planes.input_scales, factors, x]
            asked.append((weights, bias, planes, factors, x))
    return request, asked


@pytest.mark.parametrize("name", FLAGS)
def test_the_chain_equals_the_reference(name, chain_cases, tmp_path):
    request, asked = chain_cases
    read = run_driver("chain", name, request, tmp_path)

    for weights, bias, planes, factors, x in asked:
        sums, *early, exact, chances = (read(kind, (len(x), len(bias))) for kind in "iff" + "f" * len(planes.packed))
        np.testing.assert_array_equal(sums, reference.digit_sums(factors, planes.packed[0], len(bias), planes.bits))
        product = reference.LayeredProduct(planes, bias, len(x))
        for count, scores in enumerate(early, 1):
            np.testing.assert_array_equal(scores, product.update(x, count))
        np.testing.assert_allclose(exact, x.astype(float) @ weights + bias, atol=3e-4)
        np.testing.assert_allclose(
            chances, np.exp(exact - np.logaddexp.reduce(exact, 1, float, keepdims=True)), atol=1e-6
        )
