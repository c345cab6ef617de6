import math

import numpy as np
import pytest

from sooner.predict.calibration.bars import Calibration
from sooner.predict.calibration.samples import measure
from sooner.predict.calibration.statistics import binomial_cdf, samples_for, shared_ranks, total_rank
from sooner.stopping.decisions.classes import Argmax, Threshold
from sooner.stopping.decisions.values import Decision
from sooner.stopping.options import NO_OPTIONS


def test_the_binomial_distribution():
    masses = [math.comb(40, k) * 0.1**k * 0.9 ** (40 - k) for k in range(13)]
    np.testing.assert_allclose(binomial_cdf(40, 0.1, 12), np.cumsum(masses))


def test_sample_sizes_are_those_of_wilks():
    assert [samples_for(0.05, rank) for rank in (1, 2, 3)] == [59, 93, 124]
    assert samples_for(0.001, 2) == 4742
    assert shared_ranks(4741, 0.001, 2) is None
    assert shared_ranks(4742, 0.001, 2) == [1, 1]
    assert sum(shared_ranks(10_000, 0.01, 3)) == total_rank(10_000, 0.01) == 84


@pytest.mark.parametrize("decision", [Argmax("softmax"), Threshold("sigmoid", threshold=0.2), Decision()], ids=repr)
def test_over_many_calibration_splits_the_promise_fails_no_more_often_than_its_confidence_allows(decision):
    """Errors have heavy tails and differ in size from row to row. All rows together are the true distribution."""
    random, rows, risk, splits = np.random.default_rng(0), 20_000, 0.02, 200
    exact = random.normal(size=(rows, 3)).astype(np.float32)
    noise = random.lognormal(sigma=0.05, size=rows).astype(np.float32)
    early = [
        (exact + size * noise[:, None] * random.standard_t(3, exact.shape)).astype(np.float32) for size in (0.1, 0.01)
    ]
    samples = measure([exact], [*early, exact], [noise, noise], decision)
    distances = [np.abs(decision.outputs(scores) - decision.outputs(exact)).max(axis=1) for scores in early]
    changed = [decision.changed(scores, exact) for scores in early]

    beyond_bar, decided_otherwise, stopped = [], [], []
    for _ in range(splits):
        bars = Calibration(samples[random.choice(rows, 800)]).bars(risk)
        rule = decision.rule(NO_OPTIONS, bars, classes=3)
        (first, _, first_bars, *_), (second, _, second_bars, *_) = (
            rule.judge(early[at], noise, at + 1) for at in (0, 1)
        )
        beyond_bar.append(np.mean((distances[0] > first_bars) | (distances[1] > second_bars)))
        decided_otherwise.append(np.mean(first & changed[0] | second & changed[1]))
        stopped.append(np.mean(first | second))

    assert np.mean(np.array(beyond_bar) > risk) <= 0.05
    assert np.mean(np.array(decided_otherwise) > risk) <= 0.05
    if decision.kind == "value":
        assert np.mean(beyond_bar) > risk / 4, "the bars are far wider than they need be"
    else:
        assert np.mean(stopped) > 0.5


def test_a_few_huge_rows_do_not_set_the_bars_of_the_others():
    random = np.random.default_rng(1)
    size = np.ones((6000, 1), np.float32)
    size[1000:1010] = 1e9
    exact = size * random.normal(size=(6000, 3)).astype(np.float32)
    rough = exact + size * random.normal(scale=0.01, size=exact.shape).astype(np.float32)
    samples = measure([exact], [rough, exact], [size[:, 0]], Argmax())
    (bar,) = Calibration(samples).bars(0.001)
    assert bar.spread < 0.2
