import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sooner
import text_models as tiny
from sooner.stopping.decisions.ranking import Ranking, SoftmaxRanking
from sooner.stopping.decisions.values import ErrorBar
from sooner.stopping.options import StopOptions
from sooner.stopping.scores import linked

RISK = 0.01
DOCUMENTS = tiny.sentences(20, seed=2)


@pytest.fixture
def model(tmp_path, timed):
    timed(1, 2, 4)
    model = sooner.load(tiny.rotated_folder(tmp_path, labels=["relevance"]), threads=1, risk=RISK)
    model.calibrate(list(zip(tiny.sentences(700), tiny.sentences(700, seed=1), strict=True)), fit=False)
    return model


def exact_scores(folder, query, documents=DOCUMENTS):
    return np.array([tiny.logits(folder, (query, document))[0] for document in documents])


def settle(rule, rough, exact, bars):
    """As a request does after its early pass. Returns the last scores, and their bars."""
    scores, bars = rough.copy(), bars.copy()
    while (in_doubt := rule.rows_in_doubt(scores, bars)).size:
        first = rule.rows_to_refine_first(scores, bars)
        assert first.size
        assert set(first) <= set(in_doubt)
        scores[first], bars[first] = exact[first], 0
    return scores, bars


@given(st.integers(1, 3), st.integers(1, 12), st.integers(1, 12), st.floats(0.01, 2), st.integers(0, 2**32))
def test_no_error_within_the_bars_changes_the_places_that_were_asked_for(groups, size, places, bar, seed):
    random, decision = np.random.default_rng(seed), Ranking(group_size=size, places=min(places, size))
    exact = random.normal(size=(groups * size, 1)).round(1).astype(np.float32)  # rounded, for ties
    bars = np.float32(bar * random.uniform(1, 2, len(exact)))
    rough = np.float32(exact + 0.999 * bars[:, None] * random.choice([-1, 0, 1], exact.shape))
    scores, _ = settle(decision.rule(StopOptions(), (ErrorBar(bar, bar, 1),), 1), rough, exact, bars)
    got, right = (np.argsort(-each.reshape(groups, size), kind="stable")[:, :places] for each in (scores, exact))
    np.testing.assert_array_equal(got, right)


@given(st.integers(2, 8), st.floats(0.01, 2), st.sampled_from([0, 0.02, 0.2]), st.integers(0, 2**32))
def test_a_softmax_over_rows_ends_within_its_tolerance(size, bar, tolerance, seed):
    random, decision = np.random.default_rng(seed), SoftmaxRanking(group_size=size, places=1, shown=size)
    exact, bars = random.normal(scale=3, size=(2 * size, 1)).astype(np.float32), np.full(2 * size, bar, np.float32)
    rough = np.float32(exact + 0.999 * bar * random.choice([-1, 1], exact.shape))
    rule = decision.rule(StopOptions(probability_tolerance=tolerance), (ErrorBar(bar, bar, 1),), 3)
    scores, bars = settle(rule, rough, exact, bars)
    errors = decision.probability_errors(scores.reshape(2, size), bars.reshape(2, size))
    got, right = (linked(each.reshape(2, size), "softmax") for each in (scores, exact))
    assert (np.abs(got - right) <= errors + 1e-6).all()
    assert errors.max() <= tolerance


def test_making_the_closest_exact_first_frees_the_others():
    rule = Ranking(group_size=4, places=3).rule(StopOptions(), (ErrorBar(0.3, 0.3, 1),), 1)
    scores, bars = np.float32([[3], [2.5], [2], [-9]]), np.full(4, 0.3, np.float32)
    assert rule.rows_in_doubt(scores, bars).tolist() == [0, 1, 2]
    assert np.flatnonzero(settle(rule, scores, scores, bars)[1] == 0).tolist() == [1]


def test_the_best_are_float32s_and_most_documents_stop_early(model, tmp_path):
    assert (model.describe()["task"], model.decision) == ("reranking", "value")
    early = []
    for query in tiny.sentences(8, seed=3):
        exact, event = exact_scores(tmp_path, query), model.rerank(query, DOCUMENTS, top_n=3)
        assert event.ranking.tolist() == np.argsort(-exact)[:3].tolist()
        assert np.mean(np.abs(event.scores - exact) <= event.score_errors + 1e-5) >= 0.9
        np.testing.assert_array_equal(event.scores, event.outputs["logits"][:, 0])
        early.append(np.mean(event.row_resolutions < 3))
    assert np.mean(early) > 0.6


@pytest.mark.parametrize(
    ("options", "sure"), [({}, 20), ({"top_n": 0}, 20), ({"top_n": 20}, 20), ({"top_n": 99, "exact_top": 3}, 3)]
)
def test_without_top_n_all_are_ranked_and_all_are_sure_unless_fewer_will_do(model, tmp_path, options, sure):
    for query in tiny.sentences(6, seed=5):
        *_, streamed = model.refine({"query": query, "documents": DOCUMENTS}, **options)
        for event in (model.rerank(query, DOCUMENTS, **options), streamed):
            assert sorted(event.ranking) == list(range(20))
            assert event.ranking[:sure].tolist() == np.argsort(-exact_scores(tmp_path, query))[:sure].tolist()


def test_exact_top_can_be_set_for_the_model(model, tmp_path):
    (tmp_path / "model.toml").write_text("exact_top = 1")
    relaxed = sooner.load(tmp_path, risk=RISK).rerank("ba de", DOCUMENTS)
    assert relaxed.row_resolutions.tolist() == model.rerank("ba de", DOCUMENTS, exact_top=1).row_resolutions.tolist()
    assert relaxed.row_resolutions.sum() < model.rerank("ba de", DOCUMENTS).row_resolutions.sum()


def computed(model, monkeypatch, documents, **options):
    """The event, and the resolution of each row that was computed."""
    rows, graph = [], model.graph
    run = graph.run
    with monkeypatch.context() as patch:
        patch.setattr(graph, "run", lambda x, at, carry: rows.extend([at] * len(x["input_ids"])) or run(x, at, carry))
        return model.rerank("ba de", documents, **options), rows


def test_the_early_pass_is_skipped_where_it_would_not_pay(model, monkeypatch):
    assert computed(model, monkeypatch, DOCUMENTS, top_n=15)[1][:20] == [2] * 20
    assert computed(model, monkeypatch, DOCUMENTS, top_n=1)[1][:20] == [1] * 20


def test_equal_documents_cost_one_pass_and_the_lower_index_comes_first(model, monkeypatch):
    event, rows = computed(model, monkeypatch, ["fi go", "ku", "FI  go", "ku", "fi go"], early_stop=False)
    assert rows == [3, 3]
    assert event.ranking.tolist() in ([0, 2, 4, 1, 3], [1, 3, 0, 2, 4])
    assert len(event.scores) == len(event.row_resolutions) == len(event.truncated) == 5


def test_a_stream_shows_the_ranking_settle_and_a_deadline_gives_the_best_so_far(model, monkeypatch):
    x = {"query": "ba de", "documents": tiny.sentences(150, seed=4)}
    events = list(model.refine(x, top_n=40))
    assert [(event.resolution, event.final) for event in events] == [(1, False), (2, False), (3, True)]
    assert len(events[0].unsettled) > len(events[1].unsettled)
    assert events[2].unsettled is None
    assert events[2].ranking.tolist() == model.predict(x, top_n=40, early_stop=False).ranking.tolist()

    now = [100.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    stream = model.refine(x, top_n=40, deadline_ms=20)
    next(stream)
    now[0] += 1
    (last,) = stream
    assert (last.reason, last.ranking.tolist()) == ("deadline", events[0].ranking.tolist())


def test_probability_tolerance_bounds_the_sigmoid_of_those_returned(model, tmp_path):
    event, exact = (
        model.rerank("ba de", DOCUMENTS, top_n=2, probability_tolerance=1e-4),
        exact_scores(tmp_path, "ba de"),
    )
    errors = np.abs(linked(event.scores, "sigmoid") - linked(exact, "sigmoid"))[event.ranking]
    assert max(errors.max(), event.probability_error) <= 1e-4
    assert event.row_resolutions.min() == 1


def test_plain_pairs_stay_exact(model):
    event = model.predict([("ba de", "fi")])
    assert (event.exact, event.ranking, event.decisions) == (True, None, None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.rerank("ba", []), "no documents"),
        (lambda model: model.rerank("ba", "de"), "give a list of texts"),
        (lambda model: model.rerank(["ba"], ["de"]), "give one text"),
        (lambda model: model.rerank("ba", ["de", 3]), r"document at \[1\] is 3"),
        (lambda model: model.rerank("ba", ["de"], top_n=-1), "top_n"),
        (lambda model: model.rerank("ba", ["de"], margin=1), "a ranking compares rows"),
        (lambda model: model.predict({"query": "ba"}), "documents are missing"),
        (lambda model: model.predict("ba", top_n=1), "top_n ranks one query's documents"),
        (lambda model: model.embed("ba"), "a model for embedding"),
    ],
)
def test_bad_input(tmp_path, call, message):
    with pytest.raises(sooner.SoonerError, match=message):
        call(sooner.load(tiny.rotated_folder(tmp_path, labels=["relevance"])))
