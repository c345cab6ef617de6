from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sooner.jobs.coding import MAX_NEEDED, Code
from sooner.jobs.workers.health import LoadSplit, SpeedEstimate, place


def test_every_sufficient_subset_gives_the_same_bits():
    code, random = Code(6, 4), np.random.default_rng(0)
    blocks, vector = random.integers(-(2**15), 2**15, (6, 3, 50)), random.integers(-(2**15), 2**15, 50)
    tasks = np.concatenate([blocks, code.encode(blocks, 16)])
    assert not any(np.array_equal(a, b) for a, b in combinations(tasks, 2))  # none is a copy
    for subset in combinations(range(10), 6):
        assert np.array_equal(code.decode({task: tasks[task] @ vector for task in subset}), (blocks @ vector).ravel())


@given(st.integers(1, MAX_NEEDED), st.floats(0.01, 1), st.integers(0, 2**32))
def test_any_code_decodes_the_widest_sums_that_it_allows(needed, share, seed):
    code, random = Code(needed, max(1, int(needed * share))), np.random.default_rng(seed)
    bits = 62 - code.extra_bits
    sums = random.integers(1 - 2**bits, 2**bits, (needed, 5, 1))
    sums[:, 0, 0] = np.sign(code.coefficients[-1]) * (2**bits - 1)
    tasks = np.concatenate([sums, code.encode(sums, bits)])[..., 0]
    for subset in random.permutation(code.tasks)[:needed].tolist(), range(code.redundant, code.tasks):
        assert np.array_equal(code.decode({task: tasks[task] for task in subset}), sums.ravel())


def test_too_few_results_are_not_decoded():
    with pytest.raises(ValueError, match="takes 3"):
        Code(3, 1).decode({0: np.ones(2, np.int64), 3: np.ones(2, np.int64)})


@given(st.integers(1, 300), st.integers(0, 100), st.lists(st.floats(0.01, 100), min_size=1, max_size=20))
def test_each_task_is_placed_once(needed, redundant, speeds):
    tasks = needed + redundant
    placement = place(needed, tasks, {str(worker): speed for worker, speed in enumerate(speeds)})
    assert sorted(task for run in placement.values() for task in run) == list(range(tasks))
    assert all(list(run) == sorted(run) for run in placement.values())
    assert tasks < 2 * len(speeds) or len(placement) == len(speeds)


def test_loads_are_in_proportion_to_speed():
    assert [len(run) for run in place(100, 120, {"a": 1, "b": 2, "c": 3}).values()] == [20, 40, 60]


def test_a_placement_is_kept_until_the_speeds_drift():
    split = LoadSplit()
    first = split.placement(100, 100, {"a": 1.0, "b": None})
    assert split.placement(100, 100, {"a": 1.0, "b": 1.04}) is first
    assert len(split.placement(100, 100, {"a": 1.0, "b": 3.0})["b"]) == 75


def test_a_speed_follows_the_recent_past_and_shrugs_off_tiny_tasks():
    meter = SpeedEstimate(memory=1)
    for work in [100] * 50 + [10] * 50:
        meter.add(work * 0.2, 0.2)
    for _ in range(100):
        meter.add(1e-9, 1e-5)
    assert meter.speed == pytest.approx(10, rel=0.01)
