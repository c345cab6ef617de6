import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sooner import SoonerError
from sooner.stopping.decisions.classes import Argmax, Threshold
from sooner.stopping.decisions.values import ErrorBar
from sooner.stopping.options import StopOptions, validated
from sooner.stopping.scores import margins

DECISIONS = [
    Argmax(),
    Argmax("softmax"),
    Argmax("log_softmax"),
    Argmax("sigmoid"),
    Threshold("identity", threshold=-0.3),
    Threshold("sigmoid", threshold=0.9),
    Threshold("softmax", threshold=0.2),
    Threshold("log_softmax", threshold=-1),
]


def judged(decision, scores, bar=None, noise=1, **options):
    scores = np.array(scores, np.float32)
    rule = decision.rule(StopOptions(**options), bar and (bar,), None)
    settled, count, error_bars, *_ = rule.judge(scores, np.full(len(scores), noise, np.float32), 1)
    assert count == settled.sum()
    return settled.tolist(), error_bars


@given(st.sampled_from(DECISIONS), st.sampled_from([(2,), (5,), (3, 4)]), st.floats(0.01, 3), st.integers(0, 2**32))
def test_no_error_within_the_bound_changes_a_settled_row_or_leaves_its_error_bar(decision, shape, size, seed):
    random = np.random.default_rng(seed)
    scores = random.normal(scale=4, size=(200, *shape)).astype(np.float32)
    settled, error_bars = judged(decision, scores, ErrorBar(size, 2 * size, 1))
    bound = 2 * size if decision.kind == "argmax" or decision.ignores_shifts else size
    clearance = margins(scores) if decision.kind == "argmax" else decision.measure(scores, scores)["threshold_gap"]
    assert settled == (clearance > np.float32(bound)).tolist()
    for _ in range(20):
        exact = scores + 0.999 * size * random.choice([-1, 1], scores.shape)
        np.testing.assert_array_equal(decision.choose(exact)[settled], decision.choose(scores)[settled])
        distances = (
            np.abs(decision.outputs(exact) - decision.outputs(scores.astype(float))).reshape(200, -1).max(axis=1)
        )
        assert (distances <= error_bars).all()


def test_a_sure_row_has_a_small_error_bar():
    _, error_bars = judged(Argmax("softmax"), [[0, 0], [10, 0]], ErrorBar(9, 1, 1))
    np.testing.assert_allclose(error_bars, [np.tanh(1 / 4), 1 / (1 + np.e**9) - 1 / (1 + np.e**10)], atol=1e-6)


def test_the_bar_grows_for_a_row_larger_than_usual_and_never_shrinks():
    outcomes = [judged(Argmax(), [[3, 0]], ErrorBar(1, 2, 10), noise) for noise in (1, 10, 20)]
    assert [(settled[0], bars[0]) for settled, bars in outcomes] == [(True, 1), (True, 1), (False, 2)]


@given(st.lists(st.lists(st.floats(width=32), min_size=4, max_size=4), min_size=1, max_size=5))
def test_the_highest_class_is_numpys(rows):
    scores = np.array(rows, np.float32)
    assert Argmax().decide(scores).tolist() == scores.argmax(axis=1).tolist()


def test_several_labels_must_all_be_clear():
    decision, scores = Threshold("sigmoid"), np.float32([[3, -3, 2], [3, -3, 0.5]])
    assert judged(decision, scores, ErrorBar(1, 2, 1))[0] == [True, False]
    assert decision.decide(scores).tolist() == [[1, 0, 1], [1, 0, 1]]


@pytest.mark.parametrize("options", [{}, {"margin": 0}, {"gray_zone": (0.4, 0.6)}, {"tolerance": 1e30}])
@pytest.mark.parametrize("bar", [None, ErrorBar(0.1, 0.1, 1)])
def test_a_row_that_is_not_finite_never_stops(options, bar):
    scores = [[np.inf, 0], [np.nan, 9], [9, -np.inf]]
    assert judged(Argmax("softmax"), scores, bar, **options)[0] == [False] * 3


def test_gray_zone_and_margin_read_the_outputs():
    logits = np.log([[0.2 / 0.8], [0.35 / 0.65], [0.59 / 0.41], [0.7 / 0.3]])
    outside = [True, False, False, True]
    assert judged(Threshold("sigmoid"), logits, gray_zone=(0.3, 0.6))[0] == outside
    assert judged(Argmax("softmax"), np.c_[0 * logits, logits], gray_zone=(0.3, 0.6))[0] == outside
    assert judged(Threshold("sigmoid"), logits, margin=0.35)[0] == outside
    assert judged(Argmax("softmax"), np.log([[0.5, 0.4, 0.1], [0.6, 0.1, 0.3]]), margin=0.2)[0] == [
        False,
        True,
    ]


@pytest.mark.parametrize("link", ["identity", "sigmoid", "softmax", "log_softmax"])
def test_the_gray_zone_of_two_classes_holds_the_close_calls_whatever_the_link(link):
    scores = [[5, 5.1], [-4, -4.1], [-9, 0.4], [9, 0.4]]
    assert judged(Argmax(link), scores, gray_zone=(0.3, 0.6))[0] == [False, False, True, True]


def test_without_bars_a_risk_or_a_tolerance_goes_on_to_exact():
    for options in ({}, {"risk": 0.1}, {"tolerance": 1e9}, {"risk": 0.1, "margin": 0}):
        assert judged(Argmax(), [[99, 0]], **options) == ([False], None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"margn": 1}, "did you mean 'margin'"),
        ({"gray_zone": [0.6, 0.3]}, r"reversed.*\[0.3, 0.6\]"),
        ({"gray_zone": [0.6]}, "two numbers"),
        ({"risk": 0}, "risk.*greater than 0"),
        ({"margin": float("nan")}, "finite"),
        ({"max_resolution": 0}, "max_resolution"),
        ({"early_stop": "no"}, "boolean"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(SoonerError, match=message):
        validated(StopOptions, options)
