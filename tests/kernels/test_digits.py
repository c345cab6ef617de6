from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cross_build import run_driver
from kernel_references import multiply_reference, unpack_block
from sooner.kernels import _native, available_threads
from sooner.kernels.cpu import INSTRUCTION_SETS
from sooner.kernels.digits import multiply, pack_block, pack_vector

BITS = [4, 8, 16, 32, 64]


@pytest.mark.parametrize("bits", BITS)
@given(st.integers(0, 11), st.integers(1, 4500), st.sampled_from([15, 40]), st.integers(0, 2**32))
def test_every_instruction_set_equals_the_reference(bits, rows, columns, vector_bits, seed):
    random = np.random.default_rng(seed)
    digits = random.integers(-(2 ** (bits - 1)), 2 ** (bits - 1), (rows, columns))
    x = random.integers(1 - 2**vector_bits, 2**vector_bits, columns)
    block, vector = pack_block(digits), pack_vector(x)
    assert np.array_equal(unpack_block(block, columns), digits)
    assert np.array_equal(multiply_reference(block, vector), digits @ x)
    for name in INSTRUCTION_SETS:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("SOONER_KERNEL", name)
            assert np.array_equal(multiply(block, vector), digits @ x)


def test_neon_equals_the_reference(tmp_path):
    random, request, expected = np.random.default_rng(0), [], []
    for bits in BITS:
        digits = random.integers(-(2 ** (bits - 1)), 2 ** (bits - 1), (7, 4321))
        digits[0] = -(2 ** (bits - 1))
        for x in random.integers(-32767, 32768, 4321), np.full(4321, -32767), random.integers(0, 2**40, 4321):
            vector = pack_vector(x)
            request += [np.array([*digits.shape, bits, 8 * vector.itemsize], np.uint32), pack_block(digits), vector]
            expected.append(digits @ x)
    read = run_driver("digits", "neon_dot", request, tmp_path)
    assert np.array_equal(read(np.int64, (len(expected), 7)), expected)


@pytest.mark.parametrize("cores", [2, 64])
def test_calls_on_several_threads_share_the_pool(cores):
    random = np.random.default_rng(0)
    digits, vectors = random.integers(-100, 100, (1101, 1000)), random.integers(-100, 100, (200, 1000))
    block = pack_block(digits)
    _native.set_cores(cores)
    try:
        with ThreadPoolExecutor(4) as callers:
            sums = list(callers.map(lambda x: multiply(block, pack_vector(x), threads=3), vectors))
    finally:
        _native.set_cores(available_threads())
    assert np.array_equal(sums, vectors.astype(float) @ digits.T)


@pytest.mark.parametrize("name", INSTRUCTION_SETS)
@pytest.mark.parametrize("x", [32767, -32767, -32768])
@pytest.mark.parametrize("bits", BITS[:-1])
def test_the_largest_digits_do_not_overflow_a_lane(bits, x, name, monkeypatch):
    monkeypatch.setenv("SOONER_KERNEL", name)
    extremes, columns = [-(2 ** (bits - 1)), 2 ** (bits - 1) - 1], 70_001
    block = pack_block(np.repeat(np.array(extremes)[:, None], columns, axis=1))
    sums = multiply(block, pack_vector(np.full(columns, x)))
    assert sums.tolist() == [digit * x * columns for digit in extremes]


@pytest.mark.parametrize(("peak", "size"), [(7, 64), (8, 128), (127, 128), (128, 256), (2**15, 512), (2**31, 1024)])
def test_a_block_takes_the_narrowest_form(peak, size):
    assert pack_block(np.full((1, 128), peak)).nbytes == size


def test_a_stop_flag_ends_the_product():
    assert multiply(pack_block(np.ones((3, 5))), pack_vector(np.ones(5)), bytearray(b"\1")) is None


def test_sizes_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="do not fit"):
        multiply(pack_block(np.ones((3, 5))), pack_vector(np.ones(6)))
