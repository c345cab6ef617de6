"""Every event's bound and the final rows, against brute force."""

import dataclasses
import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import sooner
from brute_force import best_rows, check_event, clustered
from sooner.kernels.cpu import supported_sets
from sooner.search import encoding

METRICS = ["dot", "cosine", "l2"]
KINDS = {
    "normal": lambda random, x: x,
    "heavy tails": lambda random, x: random.standard_cauchy(x.shape),
    "different sizes": lambda random, x: x * 10.0 ** random.uniform(-30, 30, (len(x), 1)),
    "one huge row": lambda random, x: x * np.where(np.arange(len(x)) == len(x) // 2, 1e30, 1e-9)[:, None],
    "offset": lambda random, x: x + 10.0 ** random.uniform(1, 9) * random.normal(size=x.shape[1]),
    "duplicates": lambda random, x: x[random.integers(min(len(x), 7), size=len(x))],
    "zero rows": lambda random, x: x * (random.random((len(x), 1)) < 0.5),
    "all zero": lambda random, x: 0 * x,
    "sparse": lambda random, x: x * (random.random(x.shape) < 2 / x.shape[1]),
    "small integers": lambda random, x: np.rint(x),
    "one line": lambda random, x: x[:, :1] * x[0],
    "clusters": lambda random, x: clustered(*x.shape),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_event_holds(kind, monkeypatch):
    for seed in range(10):
        random = np.random.default_rng([seed, list(KINDS).index(kind)])
        columns = int(random.choice([1, 2, 3, random.integers(4, 70), random.integers(70, 1200)]))
        rows = int(random.choice([random.integers(1, 40), random.integers(40, 100_000 // max(columns, 6))]))
        values = KINDS[kind](random, random.normal(size=(rows + 2, columns))).astype(random.choice(["f4", "f8"]))
        matrix, queries = values[2:], np.vstack([values[:3], -values[-1], random.normal(size=columns)])
        monkeypatch.setattr(encoding, "_two_bits_pay", lambda *_, seed=seed: seed % 2)
        monkeypatch.setenv("SOONER_KERNEL", random.choice(supported_sets()))
        index = sooner.Index(matrix, threads=int(random.integers(1, 4)))
        for metric in METRICS:
            asked = queries[queries.any(axis=1)] if metric == "cosine" else queries
            k, allowed = int(random.choice([1, 10, 60])), random.random(rows) < random.choice([0.02, 0.7, 1, 1])
            options = [{"among": np.flatnonzero(allowed)}, {"exclude": np.flatnonzero(~allowed)}][seed // 5]
            events = list(index.refine(asked, k, metric, **({} if allowed.all() else options)))
            for event in events:
                check_event(event, matrix, asked, k, metric, allowed)
            assert [event.final for event in events] == [False] * (len(events) - 1) + [True]
            assert (events[-1].exact, events[-1].reason, events[-1].resolution) == (True, "exact", 3)
            assert np.array_equal(index.search(asked, k, metric, **options).rows, events[-1].rows)


@pytest.mark.parametrize("metric", METRICS)
def test_equal_scores_go_to_the_lower_row(metric):
    random = np.random.default_rng(0)
    matrix = random.permuted(np.tile([2, 1, 1, 0, 0, 0], (20_000, 1)), axis=1).astype(np.int8)
    found = sooner.Index(matrix, threads=2).search(matrix[:3], 500, metric)
    assert found.rows.tolist() == [best_rows(matrix, query, 500, metric) for query in matrix[:3]]


@pytest.mark.parametrize(("matrix", "bits"), [("clustered", 2), ("normal", 4)])
def test_the_first_plane_suits_the_rows_and_rules_most_out(matrix, bits):
    shape = (9000, 128)
    values = clustered(*shape) if matrix == "clustered" else np.random.default_rng(0).normal(size=shape)
    index = sooner.Index(values[20:])
    assert index.describe()["plane_bits"][0] == bits
    for metric in METRICS:
        first, second, _ = index.refine(values[:20], metric=metric)
        assert second.candidates.mean() < 0.01 * shape[0] < 10 * first.candidates.mean() < shape[0]


def test_a_common_offset_does_not_blunt_the_bound():
    matrix = clustered(5000, 64) + np.float32(1000)
    first = sooner.Index(matrix).search(matrix[:5], metric="l2", max_resolution=1)
    assert first.candidates.max() < 500


def test_a_result_is_the_same_alone_in_a_batch_and_on_any_thread_or_instruction_set(monkeypatch):
    matrix = clustered(13_001, 333)
    index, queries = sooner.Index(matrix, threads=2), matrix[:75] + np.float32(0.1)

    def events(query):
        return [dataclasses.astuple(event)[3:7] for event in index.refine(query, metric="cosine")]

    expected = events(queries)
    for name, threads in zip(supported_sets()[::-1], itertools.cycle([1, 3])):
        monkeypatch.setenv("SOONER_KERNEL", name)
        index = sooner.Index(matrix, threads=threads)
        np.testing.assert_equal(events(queries), expected)
    with ThreadPoolExecutor(4) as threads:
        for number, alone in enumerate(threads.map(events, queries)):
            np.testing.assert_equal(alone[0], [field[number : number + 1] for field in expected[0]])


def test_queries_whose_candidates_are_dropped_start_over(monkeypatch):
    matrix = clustered(5000, 40)
    index = sooner.Index(matrix)
    expected = [event.candidates for event in index.refine(matrix[:9])]
    monkeypatch.setattr("sooner.work.MAX_CARRY_BYTES", 0)
    np.testing.assert_equal([event.candidates for event in index.refine(matrix[:9])], expected)


def large_k_matrix(kind, random, shape):
    rows = random.normal(size=shape)
    if kind == "alike":
        return rows[0] * (1 + 2e-7 * rows)
    if kind == "sorted":
        return (rows[0] + rows / 100) * np.linspace(-1, 1, len(rows))[:, None]
    if kind == "best rows in the sample":  # so that the guessed floor is too high
        rows[:: len(rows) // 512] *= 100
    return np.rint(rows / 2) if kind == "ties" else rows


@pytest.mark.parametrize("kind", ["normal", "alike", "sorted", "ties", "best rows in the sample"])
def test_a_flat_scan_gives_the_same_bits_as_the_planes(kind, monkeypatch):
    """A large k, or rows that cannot be ruled out, lead to a flat scan. A narrow filter never does."""
    random = np.random.default_rng(len(kind))
    for number, name in enumerate(supported_sets()):
        monkeypatch.setenv("SOONER_KERNEL", name)
        shape = int(random.integers(8200, 9000)), int(random.integers(2, 70))
        matrix = large_k_matrix(kind, random, shape).astype(["f4", "f8"][number % 2])
        index, queries = sooner.Index(matrix, threads=number % 2 + 1), random.normal(size=(11, shape[1]))
        for metric, k in zip(random.permutation(METRICS).tolist(), [5, 400, 3000], strict=True):
            allowed = random.random(len(matrix)) < random.choice([0.8, 1])
            options = {"k": k, "metric": metric, "among": np.flatnonzero(allowed)}
            whole = index.search(queries, **options)
            *_, in_steps = index.refine(queries[:2], **options)
            check_event(in_steps, matrix, queries[:2], k, metric, allowed)
            np.testing.assert_equal((whole.rows[:2], whole.scores[:2]), (in_steps.rows, in_steps.scores))
            for query, rows, scores in zip(queries, whole.rows, whole.scores, strict=True):
                assert np.array_equal(index.search(query, **options).rows[0], rows)
                assert np.array_equal(index.search(query, 5, metric, among=rows[-5:]).scores[0], scores[-5:])
