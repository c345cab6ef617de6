"""Each kind of text has its own bars, and made-up texts are their floor."""

import math

import numpy as np
import pytest

import sooner
import text_models as tiny
from sooner.predict.calibration.bars import FAMILY, Calibration
from sooner.predict.calibration.samples import sample_type
from sooner.stopping.decisions.cosine import angles
from sooner.text.rows import NO_TEXT, ODD_TEXT, kind_of

RISK = 0.02  # needs 336 samples
ORDINARY = kind_of(10, 10)
ODD_TEXTS = [" ".join([word] * count) for word in ("ba", "ku", "de fi", ".") for count in (1, 2, 3, 10)]


@pytest.fixture
def folder(tmp_path, timed):
    timed(1, 2, 20)
    return tiny.rotated_folder(tmp_path / "model", "encoder", labels=range(48))


def load(folder, **settings):
    return sooner.load(folder, pooling="mean", threads=1, risk=RISK, **settings)


def ordinary_texts(count, seed=0):
    random = np.random.default_rng(seed)
    return [" ".join(random.choice(tiny.WORDS, 9, replace=False)) for _ in range(count)]


def angle_bars(model):
    calibration = model.learner.in_force(RISK)
    return np.array([calibration.bars(RISK, kind)[0].angle for kind in range(NO_TEXT)])


def observe_errors(model, kind, angle, count=1):
    samples = model.learner.calibration.made_up[:count].copy()
    samples["fingerprint"], samples["kind"], samples["angle"] = np.arange(count), kind, angle
    model.learner.observe(samples, np.zeros((count, 2), bool))


def test_kinds():
    sizes = [(3, 3), (6, 4), (12, 3), (400, 30), (7, 7), (13, 13), (30, 25), (300, 150), (3000, 800)]
    assert [kind_of(*size) for size in sizes] == [*[ODD_TEXT] * 4, 1, 2, 3, 4, 4]


@pytest.mark.parametrize("samples", [None, ordinary_texts(400)], ids=["provisional", "on ordinary texts"])
def test_odd_texts_keep_their_stated_cosine(folder, samples):
    model = load(folder)
    model.calibrate(samples, fit=False)
    for text in ODD_TEXTS:
        event = model.predict(text, max_resolution=1)
        (angle,) = angles(event.outputs["sentence_embedding"], model.embed(text, min_cosine=1))
        assert math.cos(angle) >= event.cosine
    assert model.predict("ba ba", max_resolution=1).cosine < model.predict(ordinary_texts(1), max_resolution=1).cosine


@pytest.mark.parametrize("samples", [None, ordinary_texts(400)], ids=["provisional", "on ordinary texts"])
def test_odd_rows_with_large_errors_slow_only_their_like(folder, samples):
    model = load(folder, learn=True)
    model.calibrate(samples, fit=False)
    before = angle_bars(model)
    observe_errors(model, ODD_TEXT, 1.0, count=70)
    after = angle_bars(model)
    assert after[ODD_TEXT] >= 1
    assert (after[1:] <= before[1:]).all()
    least = math.cos(1.01 * before[ORDINARY])
    event = model.predict([*ordinary_texts(2, seed=1), "ba ba"], min_cosine=least, learn=False)
    assert (event.row_resolutions.tolist(), event.cosine >= least) == ([1, 1, 3], True)


@pytest.mark.parametrize("starts_provisional", [True, False])
def test_easy_texts_cannot_narrow_the_bars_below_the_made_up_errors(folder, tmp_path, starts_provisional):
    model = load(folder, learn=True, audit_share=1, data_dir=tmp_path)
    if starts_provisional:
        model.calibrate()
    else:
        model.embed(ordinary_texts(100))
        assert model.learner.calibration.made_up is None, "nothing is spent on them until they will be needed"
        model.embed(ordinary_texts(100, seed=1))
        assert model.predict(ordinary_texts(1), min_cosine=0.5, learn=False).exact, "they are only a floor"
    made_up = model.learner.calibration.made_up
    for start in range(0, 4000, 400):
        easy = made_up[:1].repeat(400)
        easy["fingerprint"], easy["kind"], easy["angle"] = np.arange(start, start + 400), ORDINARY, 1e-9
        model.learner.observe(easy, np.zeros((400, 2), bool))
    model.close()

    model = load(folder, data_dir=tmp_path)
    assert not model.describe()["calibration"]["provisional"]
    passed = made_up["angle"][:, 0] > angle_bars(model)[made_up["kind"]]
    assert passed.mean() <= RISK


def test_over_many_splits_the_promise_holds_however_the_kinds_differ_from_their_made_up_texts():
    random, risk = np.random.default_rng(0), 0.02

    def drawn(count, sizes):
        samples = np.zeros(count, sample_type(2))
        samples["kind"], samples["noise"], samples["count"] = random.integers(NO_TEXT, size=count), 1, 1
        samples["distance"] = np.abs(random.standard_t(3, (count, 2))) * sizes[samples["kind"], None] * [1, 0.01]
        return samples

    made_up, traffic = drawn(400, np.ones(NO_TEXT)), drawn(20_000, np.array([30, 1, 5, 2, 4]))
    shares = []
    for _ in range(200):
        calibration = Calibration(traffic[random.choice(len(traffic), 800)], made_up)
        passed = calibration.overshoots(traffic, risk, ("distance",)).max(axis=1) > 1
        shares.append([passed.mean(), passed[FAMILY[traffic["kind"]] == 0].mean()])
    assert np.mean(np.array(shares)[:, 0] > risk) <= 0.05
    assert np.mean(shares, axis=0)[1] > risk / 4, "the bars are far wider than they need be"


@pytest.mark.parametrize(("scatter", "headroom"), [(0.05, 1.4), (0.3, 3)])
def test_angles_that_scatter_widely_get_more_headroom(scatter, headroom):
    made_up = np.zeros(100, sample_type(1))
    made_up["kind"], made_up["noise"] = ORDINARY, 1
    made_up["angle"] = np.random.default_rng(0).lognormal(-4, scatter, (100, 1))
    (bar,) = Calibration(made_up[:0], made_up, stands_in=True).stand_in.bars(RISK, ORDINARY)
    assert bar.angle == pytest.approx(headroom * made_up["angle"].max())


def test_answering_and_learning_together_cost_less_than_exact_answers(folder, timed, monkeypatch):
    costs = (3, 5, 10)
    timed(*costs)
    model = sooner.load(folder, pooling="mean", threads=1, learn=True)
    model.calibrate()
    spent, run = [], model.graph.run
    monkeypatch.setattr(
        model.graph, "run", lambda x, at, carry: spent.append(costs[at - 1] * len(x["input_ids"])) or run(x, at, carry)
    )
    model.embed(ordinary_texts(2000), min_cosine=0.5)
    assert 0.3 < sum(spent) / (2000 * costs[-1]) < 0.55
    assert model.describe()["calibration"]["samples"] > 100


def test_a_calibration_holds_for_its_own_pooling_alone_and_is_kept_for_it(folder, tmp_path, caplog):
    def samples(pooling, texts=(), data_dir=tmp_path):
        model = sooner.load(folder, pooling=pooling, risk=RISK, learn=True, data_dir=data_dir)
        if texts:
            model.embed(texts)
        model.close()
        return model.describe()["calibration"]["samples"]

    assert (samples("mean", ordinary_texts(30)), samples("cls", ordinary_texts(20))) == (30, 20)
    assert (samples("mean"), samples("cls")) == (30, 20)
    load(folder).calibrate(ordinary_texts(400), fit=False)
    assert (samples("mean", data_dir=None), samples("cls", data_dir=None)) == (400, 0)
    assert "made for another pooling" in caplog.text
