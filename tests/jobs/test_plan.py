from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from layered_product import layered_product
from sooner.errors import SoonerError
from sooner.jobs.coding import Code
from sooner.jobs.plan import make_plan
from sooner.jobs.planes import CHOSEN_FOR_MATRIX, CHOSEN_FOR_VECTOR, CodedMatrix, Scheme, choose_code
from sooner.kernels.digits import multiplier

partitions = st.lists(st.integers(1, 20), min_size=1, max_size=4).map(lambda widths: (1, *(1 - np.cumsum(widths))))
seeds = st.integers(0, 2**32)


def run(w, x, p=None, q=None, bias=None, tolerance=None, code=None):
    """The plan and its resolutions, decoded from the last tasks, so that every redundant one is used."""
    w, x = np.asarray(w), np.asarray(x, np.float64)
    of_matrix = Scheme(tuple(map(int, p))) if p else CHOSEN_FOR_MATRIX
    matrix = CodedMatrix(lambda: w, of_matrix, code or Code(min(len(w), 3), 1))
    plan = make_plan(matrix, x, Scheme(tuple(map(int, q))) if q else CHOSEN_FOR_VECTOR, bias, tolerance)
    total, resolutions = 0.0, []
    for job in plan.mini_jobs:
        tasks = range(plan.tasks - plan.needed, plan.tasks)
        results = {task: multiplier()(job.plane.blocks[task], job.vector, bytearray(1)) for task in tasks}
        total = job.added_to(total, matrix.code.decode(results))
        resolutions.append((total, job.bound))
    return plan, resolutions


def check_bounds(w, x, resolutions, bias=None):
    """Against the product in exact fractions. Returns the last resolution's error, row by row."""
    truth = [sum(Fraction(a) * Fraction(b) for a, b in zip(row, x.tolist(), strict=True)) for row in w.tolist()]
    truth = truth if bias is None else [true + Fraction(b) for true, b in zip(truth, bias, strict=True)]
    for result, bound in resolutions:
        errors = [abs(Fraction(value) - true) for value, true in zip(result, truth, strict=True)]
        assert max(errors) <= bound
    bounds = [bound for _, bound in resolutions]
    assert bounds == sorted(bounds, reverse=True)
    return np.array([float(error) for error in errors])


@given(partitions, partitions, st.booleans(), seeds)
def test_given_partitions_are_followed_to_the_letter(p, q, with_bias, seed):
    random = np.random.default_rng(seed)
    w, x, bias = random.uniform(-2, 2, (5, 70)), random.uniform(-2, 2, 70), random.uniform(-2, 2, 5)
    bias = bias if with_bias else None
    _, resolutions = run(w, x, p, q, bias)
    for (result, _), expected in zip(resolutions, layered_product(w, x, p, q, bias), strict=True):
        assert np.array_equal(result, expected.result)
    check_bounds(w, x, resolutions, bias)


def shaped(kind, random):
    w, x = random.standard_normal((4, 67)), random.standard_normal(67)
    scales = 10.0 ** random.integers(-12, 12, 67)
    match kind:
        case "rows of their own scale":
            w *= 10.0 ** random.integers(-40, 40, (4, 1))
        case "columns in other units":
            w, x = w * scales, x / scales
        case "an outlier that meets a zero":
            w[:, 0], x[0] = 1e30, 0
        case "an outlier in the vector":
            w[1:, 0], x[0] = 0, 1e30
        case "sparse":
            w, x = w * (random.random(w.shape) < 0.1), np.maximum(x, 0)
        case "all alike":
            w, x = np.full_like(w, w[0, 0]), np.full_like(x, x[0])
        case "just below a power of two":
            w[0], x[:] = np.nextafter(1, 0), -np.nextafter(1, 0)
        case "zeros":
            w[0], x[::2] = 0, 0
    return w, x


KINDS = ["dense", "rows of their own scale", "columns in other units", "an outlier that meets a zero", "sparse"]
KINDS += ["an outlier in the vector", "all alike", "just below a power of two", "zeros"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("w_scale", "x_scale"), [(1, 1), (1e-30, 1e-30), (1e30, 1e30), (1e200, 1e-250), (1e-200, 1)])
def test_chosen_partitions_end_within_float32_rounding_in_every_row(kind, w_scale, x_scale):
    w, x = shaped(kind, np.random.default_rng(1))
    w, x = w * w_scale, x * x_scale
    plan, resolutions = run(w, x)
    assert plan.reason == "exact"
    assert (check_bounds(w, x, resolutions) <= np.sqrt(67) * 2.0**-24 * (np.abs(w) @ np.abs(x))).all()


@given(
    st.integers(-1074, 990), st.integers(-1074, 0), st.integers(0, 1000), st.sampled_from([None, 1.0, 1e-200]), seeds
)
def test_the_bound_holds_at_the_ends_of_float64(w_scale, x_scale, spread, bias_scale, seed):
    random = np.random.default_rng(seed)
    w = np.ldexp(random.standard_normal((3, 4)), w_scale - random.integers(0, spread + 1, (3, 4)))
    x = np.ldexp(random.standard_normal(4), x_scale - random.integers(0, spread + 1, 4))
    bias = bias_scale and random.standard_normal(3) * bias_scale
    check_bounds(w, x, run(w, x, bias=bias)[1], bias)


@given(partitions, st.booleans(), seeds)
def test_one_partition_may_be_given_and_the_other_chosen(given_partition, of_matrix, seed):
    random = np.random.default_rng(seed)
    w, x, bias = random.uniform(-2, 2, (3, 9)), random.uniform(-2, 2, 9), random.normal(0, 1000, 3)
    p, q = (given_partition, None) if of_matrix else (None, given_partition)
    check_bounds(w, x, run(w, x, p, q, bias)[1], bias)


def test_small_whole_numbers_come_out_exactly():
    plan, resolutions = run([[1, 2], [300, -4]], [5, 6], bias=np.array([0.5, 0]))
    assert (resolutions[-1][0].tolist(), resolutions[-1][1], plan.reason) == ([17.5, 1476], 0, "exact")


def test_zeros_take_one_resolution():
    assert [(result.tolist(), bound) for result, bound in run(np.zeros((2, 3)), np.ones(3))[1]] == [([0, 0], 0)]


def test_a_partition_that_cuts_bits_off_is_not_called_exact():
    plan, [(result, bound)] = run([[1.75]], [1], (1, 0), (1, 0))
    assert (plan.reason, result[0], bound) == ("max_resolution", 1, pytest.approx(0.75))


def test_a_bias_needs_no_room_for_its_one_in_the_vectors_partition():
    assert run([[2]], [0.5], (4, 0), (0, -2), bias=np.array([3.0]))[1][-1][0] == 4


@pytest.mark.parametrize("tolerance", [100, 1, 1e-3, 1e-9])
def test_a_job_stops_at_the_first_bound_within_its_tolerance(tolerance):
    w, x = shaped("dense", np.random.default_rng(0))
    plan, resolutions = run(w, x, tolerance=tolerance)
    assert [bound <= tolerance for _, bound in resolutions] == [False] * (len(resolutions) - 1) + [True]
    assert plan.reason == ("settled" if len(resolutions) < plan.resolutions else "exact")


def test_the_widest_digits_go_without_redundant_tasks():
    w = np.full((3, 2), 2**30 - 1)
    plan, [(result, bound)] = run(w, w[0], (30, 0), (31, 0))
    assert plan.tasks == plan.needed
    assert abs(int(result[0]) - 2 * (2**30 - 1) ** 2) <= bound < 1e4


def test_a_product_beyond_float64_is_refused():
    with pytest.raises(SoonerError, match="range of float64"):
        run([[1e200]], [1e200])


def test_a_large_dense_job_reads_less_than_a_float32_product_and_a_quarter():
    random = np.random.default_rng(0)
    w, x = random.standard_normal((32, 8192), np.float32), random.standard_normal(8192, np.float32)
    plan, _ = run(w, x, code=choose_code(w.shape, 1, 0))
    read = [sum(block.nbytes for block in job.plane.blocks) / w.nbytes for job in plan.mini_jobs]
    assert (read[0], sum(read)) == (1 / 8, 1.25)
