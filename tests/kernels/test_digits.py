import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sooner.kernels.digits import multiply, multiply_twin, pack_block, pack_vector, unpack_block

BITS = [4, 8, 16, 32, 64]


@pytest.mark.parametrize("bits", BITS)
@given(st.integers(0, 11), st.integers(1, 4500), st.sampled_from([15, 40]), st.integers(0, 2**32))
def test_both_paths_equal_the_twin(bits, rows, columns, vector_bits, seed):
    random = np.random.default_rng(seed)
    digits = random.integers(-(2 ** (bits - 1)), 2 ** (bits - 1), (rows, columns))
    x = random.integers(1 - 2**vector_bits, 2**vector_bits, columns)
    block, vector = pack_block(digits), pack_vector(x)
    assert np.array_equal(unpack_block(block, columns), digits)
    for sums in multiply(block, vector), multiply(block, vector, simd=False), multiply_twin(block, vector):
        assert np.array_equal(sums, digits @ x)


@pytest.mark.parametrize("simd", [True, False])
@pytest.mark.parametrize("x", [32767, -32767, -32768])
@pytest.mark.parametrize("bits", BITS[:-1])
def test_the_largest_digits_do_not_overflow_a_lane(bits, x, simd):
    extremes, columns = [-(2 ** (bits - 1)), 2 ** (bits - 1) - 1], 70_001
    block = pack_block(np.repeat(np.array(extremes)[:, None], columns, axis=1))
    sums = multiply(block, pack_vector(np.full(columns, x)), simd=simd)
    assert sums.tolist() == [digit * x * columns for digit in extremes]


@pytest.mark.parametrize(("peak", "size"), [(7, 64), (8, 128), (127, 128), (128, 256), (2**15, 512), (2**31, 1024)])
def test_a_block_takes_the_narrowest_form(peak, size):
    assert pack_block(np.full((1, 128), peak)).nbytes == size


def test_a_stop_flag_ends_the_product():
    assert multiply(pack_block(np.ones((3, 5))), pack_vector(np.ones(5)), bytearray(b"\1")) is None


def test_sizes_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="do not fit"):
        multiply(pack_block(np.ones((3, 5))), pack_vector(np.ones(6)))
