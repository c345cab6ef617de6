"""The search kernels on buffers that end at a guard page. tests/search has the searches as users see them."""

import numpy as np
import pytest

from brute_force import best_rows, clustered
from guard_pages import guarded
from sooner.kernels.cpu import supported_sets
from sooner.search import passes
from sooner.search.encoding import encode_with
from sooner.search.passes import Query, SearchKernel, row_mask

# The first plane's bits, the metric, the shape, and the rows' type. The largest k leads to a flat scan.
CASES = [
    (2, "dot", (4201, 70), "f4", 5),
    (4, "cosine", (303, 777), "f8", 5),
    (2, "l2", (2049, 3), "f8", 1),
    (4, "l2", (1, 129), "f4", 1),
    (2, "cosine", (17, 1), "f4", 17),
    (4, "l2", (4099, 33), "f4", 600),
]


def all_guarded(fields):
    return type(fields)(*(guarded(each) if isinstance(each, np.ndarray) else each for each in fields))


def searched(bits, metric, shape, dtype, k):
    """Each step's rankings, for as many queries as make tiles of every size."""
    matrix = clustered(*shape).astype(dtype)
    vectors = clustered(31, shape[1], seed=1).astype(np.float64)
    planes, longest = encode_with(guarded(matrix.astype("f8")), bits, np.eye(shape[1])[0], threads=1)
    kernel = SearchKernel(all_guarded(planes), longest, guarded(matrix), threads=2)
    queries = [Query(vector, metric, k, None) for vector in vectors]
    rankings = [kernel.advance(queries, step) for step in ([1, 2, 3] if k < 100 else [3])]
    if shape[1] > 1:  # otherwise all cosines tie
        assert [each.rows.tolist() for each in rankings[-1]] == [best_rows(matrix, v, k, metric) for v in vectors]
    return rankings


@pytest.mark.arm
@pytest.mark.parametrize("case", CASES, ids=str)
def test_every_instruction_set_gives_the_same_bits_and_stays_within_its_buffers(case, monkeypatch):
    monkeypatch.setattr(passes, "aligned_empty", lambda shape, dtype: guarded(np.full(shape, 77, dtype)))
    monkeypatch.setattr(passes, "_workspaces", passes._workspaces.__wrapped__)
    take_state = SearchKernel._take_state
    monkeypatch.setattr(SearchKernel, "_take_state", lambda *arguments: all_guarded(take_state(*arguments)))
    results = []
    for name in supported_sets():
        monkeypatch.setenv("SOONER_KERNEL", name)
        results.append(searched(*case))
        np.testing.assert_equal(results[-1], results[0])


@pytest.mark.parametrize("bits", [2, 4])
def test_the_bound_holds_for_the_query_that_a_row_misleads_most(bits):
    """A random query leaves the bound far from tight, so that a wrong one would pass. This one is along the error."""
    columns, random = 64, np.random.default_rng(0)
    mean, row = np.eye(columns)[0], random.normal(size=(1, columns))
    matrix = np.vstack([row, row])  # one is scored at once, and the other keeps its bound
    kernel = SearchKernel(*encode_with(matrix, bits, mean, threads=1), matrix, threads=1)

    def slack(vector):
        (ranking,) = kernel.advance([Query(vector, "cosine", 1, None)], 1)
        return ranking.ceiling - ranking.scores[0]

    worst = np.array([slack(-axis) - slack(axis) for axis in np.eye(columns)])
    assert 0 <= slack(worst) < 0.15 * slack(random.normal(size=columns))
    for _ in range(200):
        assert slack(worst + random.normal(size=columns) * worst.std() / 20) >= 0


def test_what_does_not_fit_the_planes_is_refused():
    matrix = clustered(20, 8)
    planes, longest = encode_with(matrix, 2, np.eye(8)[0], threads=1)
    with pytest.raises(ValueError, match="do not fit"):
        SearchKernel(planes, longest, matrix[1:], threads=1)
    for columns, rows in (9, 20), (8, 21), (8, 16):
        query = Query(np.ones(columns), "dot", 1, row_mask(np.ones(rows, bool)))
        with pytest.raises(ValueError, match="does not fit"):
            SearchKernel(planes, longest, matrix, 1).advance([query], 1)
