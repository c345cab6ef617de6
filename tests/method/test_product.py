from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from layered_product import layered_product
from sooner.errors import SoonerError
from sooner.method.digits import checked_partition, gamma, split, weighted

partitions = st.lists(st.integers(1, 12), min_size=1, max_size=5).map(lambda widths: [0, *(-np.cumsum(widths))])


def test_digits_carry_the_sign():
    digits, rest = split(-1.625, [1, -1, -3])
    assert (digits, rest) == ([-3, -1], 0)


def test_gamma_falls_and_breaks_ties_by_the_matrix_digit():
    assert gamma([1, -1, -3], [4, 0, -3]) == [(1, 1), (2, 1), (1, 2), (2, 2)]
    assert gamma([8, 4, 0], [8, 4, 0]) == [(1, 1), (1, 2), (2, 1), (2, 2)]


def test_the_papers_example():
    resolutions = list(layered_product([[-1.625]], [13.125], [1, -1, -3], [4, 0, -3]))
    assert [result[0] for result, _ in resolutions] == [-19.5, -21.125, -21.3125, -21.328125]
    assert resolutions[-1].bound == 0


def test_the_bound_holds_where_theorem_1_does_not():
    first = next(layered_product([[255]], [255], [8, 4, 0], [8, 4, 0]))
    assert 255 * 255 - first.result[0] == 7425
    assert 7425 <= first.bound < 7426


def test_a_bias_is_one_more_column():
    results = [result[0] for result, _ in layered_product([[32]], [16], [8, 4, 0], [8, 4, 0], bias=[19])]
    assert results == [512, 528, 528, 531]


@given(partitions, st.integers(0, 2**32))
def test_digits_and_rest_add_up_to_the_number(partition, seed):
    values = np.random.default_rng(seed).uniform(-1, 1, 20)
    digits, rest = split(values, partition)
    assert np.array_equal(sum(weighted(digits, partition)) + rest, values)
    assert (np.abs(rest) < 2.0 ** partition[-1]).all()
    assert all((digit * values >= 0).all() for digit in digits)


@given(partitions, partitions, st.integers(-540, 480), st.integers(0, 2**32))
def test_the_bound_holds_and_never_grows(p, q, scale, seed):
    random = np.random.default_rng(seed)
    w, x = np.ldexp(random.uniform(-1, 1, (3, 4)), scale), np.ldexp(random.uniform(-1, 1, 4), scale)
    truth = [sum(Fraction(a) * Fraction(b) for a, b in zip(row, x, strict=True)) for row in w]
    resolutions = list(layered_product(w, x, [n + scale for n in p], [n + scale for n in q]))
    for result, bound in resolutions:
        assert max(abs(Fraction(value) - true) for value, true in zip(result, truth, strict=True)) <= bound
    bounds = [bound for _, bound in resolutions]
    assert bounds == sorted(bounds, reverse=True)


def test_a_value_that_would_wrap_round_is_refused():
    with pytest.raises(SoonerError, match=r"holds 1\.0.*P_0 = 1"):
        split([0.5, 1.0], [0, -4])


@pytest.mark.parametrize("positions", [[], [4], [0, 4], [4, 4], [4.5, 0], [True, False], [5000, 4999], [70, 0]])
def test_bad_partitions_are_refused(positions):
    with pytest.raises(SoonerError) as refusal:
        checked_partition(positions)
    assert refusal.value.code == "bad_partition"


def test_sums_that_would_overflow_are_refused():
    with pytest.raises(SoonerError, match="overflow"):
        next(layered_product([[1, 1]], [1, 1], [31, 0], [31, 0]))
