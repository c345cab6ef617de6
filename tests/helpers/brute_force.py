"""What a search must find, in plain float64 NumPy."""

import numpy as np


def all_scores(matrix, query, metric):
    """Each row's score, and how far another order of summation could move it."""
    matrix, query = np.asarray(matrix, np.float64), np.asarray(query, np.float64)
    rounding = 2.0**-51 * (len(query) + 8)
    if metric == "l2":
        distances = np.linalg.norm(matrix - query, axis=1)
        return distances, rounding * distances
    products = matrix * query
    scores, slack = products.sum(axis=1), rounding * np.abs(products).sum(axis=1)
    if metric == "dot":
        return scores, slack
    lengths = np.linalg.norm(matrix, axis=1) * np.linalg.norm(query)
    return scores / np.where(lengths > 0, lengths, 1), np.full(len(matrix), rounding)


def best_rows(matrix, query, k=10, metric="dot"):
    scores, _ = all_scores(matrix, query, metric)
    return np.argsort(scores if metric == "l2" else -scores, kind="stable")[:k].tolist()


def check_event(event, matrix, queries, k, metric, allowed=None):
    """Scores are right and in order, the bound holds, and an exact event has the brute-force rows."""
    allowed = np.ones(len(matrix), bool) if allowed is None else allowed
    k, sign = min(k, allowed.sum()), -1 if metric == "l2" else 1
    assert np.shape(event.rows) == np.shape(event.scores) == (len(queries), k)
    assert event.exact == all(count == k for count in event.candidates)
    for query, rows, given, bound, candidates in zip(
        queries, event.rows, event.scores, event.bound, event.candidates, strict=True
    ):
        if not k:
            continue
        scores, slack = all_scores(matrix, query, metric)
        assert allowed[rows].all()
        assert np.all(np.abs(given - scores[rows]) <= slack[rows])
        order = list(zip(-sign * np.asarray(given), rows, strict=True))
        assert order == sorted(set(order))

        left_out = allowed.copy()
        left_out[rows] = False
        lead = (sign * (scores - given[-1]) - slack)[left_out]
        assert np.all(lead <= bound)
        assert np.count_nonzero(lead > 0) <= candidates - k
        if candidates == k:
            assert bound == 0
            lower = np.flatnonzero(left_out[: rows[-1]])
            assert not np.all(np.asarray(matrix)[lower] == matrix[rows[-1]], axis=1).any()


def clustered(rows, columns, seed=0):
    """Like embeddings: each row has close neighbours, so that a 2-bit plane rules most others out."""
    random = np.random.default_rng(seed)
    centres = random.standard_normal((max(1, rows // 50), columns), np.float32)
    return centres[random.integers(len(centres), size=rows)] + random.standard_normal((rows, columns), np.float32) / 4
