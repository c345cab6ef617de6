import numpy as np
import pytest

from guard_pages import guarded
from sooner.kernels.cpu import supported_sets
from sooner.kernels.digits import multiplier, pack_block, pack_vector

BITS = [4, 8, 16, 32, 64]


@pytest.fixture(params=supported_sets())
def multiply(request, monkeypatch):
    monkeypatch.setenv("SOONER_KERNEL", request.param)
    kernel = multiplier()
    return lambda digits, x, stop=0: kernel(guarded(pack_block(digits)), guarded(pack_vector(x)), bytearray([stop]))


@pytest.mark.arm
def test_products_of_awkward_sizes_equal_numpys(multiply):
    random = np.random.default_rng(0)
    for bits in BITS:
        for columns in 1, 31, 33, 64, 65, 129, *random.integers(130, 9000, 4):
            digits = random.integers(-(2 ** (bits - 1)), 2 ** (bits - 1), (random.integers(1, 12), columns))
            for limit in 2**15, 2**40:
                x = random.integers(1 - limit, limit, columns)
                assert np.array_equal(multiply(digits, x), digits @ x)


@pytest.mark.parametrize("x", [32767, -32767, -32768])
@pytest.mark.parametrize("bits", BITS[:-1])
def test_the_largest_digits_do_not_overflow_a_lane(multiply, bits, x):
    extremes, columns = [-(2 ** (bits - 1)), 2 ** (bits - 1) - 1], 70_001
    sums = multiply(np.repeat(np.array(extremes)[:, None], columns, axis=1), np.full(columns, x))
    assert sums.tolist() == [digit * x * columns for digit in extremes]


@pytest.mark.parametrize(("peak", "size"), [(7, 64), (8, 128), (127, 128), (128, 256), (2**15, 512), (2**31, 1024)])
def test_a_block_takes_the_narrowest_form(peak, size):
    assert pack_block(np.full((1, 128), peak)).nbytes == size


def test_a_stop_flag_ends_the_product(multiply):
    assert multiply(np.ones((3, 5)), np.ones(5), stop=1) is None


@pytest.mark.parametrize(("columns", "entries"), [(5, 200), (200, 5)])
def test_sizes_that_do_not_fit_are_refused(multiply, columns, entries):
    with pytest.raises(ValueError, match="do not fit"):
        multiply(np.full((3, columns), 100), np.ones(entries))
