"""Calibration without samples, and plans that follow a text's length."""

import numpy as np
import pytest
import tokenizers

import sooner
import text_models as tiny
from small_models import saved
from sooner.sources.folder import read_folder
from sooner.stopping.options import NO_OPTIONS
from sooner.text.made_up import made_up_texts
from sooner.text.tokenizer import Tokenizer

RISK = 0.02  # needs 336 samples


@pytest.fixture
def folder(tmp_path, timed):
    timed(1, 2, 20)
    return tiny.rotated_folder(tmp_path / "model")


def state(model):
    return model.describe()["calibration"]


@pytest.mark.parametrize("kind", ["BertWordPiece", "ByteLevelBPE", "SentencePieceBPE", "SentencePieceUnigram"])
def test_made_up_texts_are_seeded_words_of_the_vocabulary_short_and_long(tmp_path, kind):
    if kind == "SentencePieceUnigram":  # trained on so few words, it would keep only their letters
        trained = tokenizers.SentencePieceUnigramTokenizer()
        trained.model = tokenizers.models.Unigram([("<unk>", 0.0), *((f"▁{word}", -1.0) for word in tiny.WORDS)], 0)
    else:
        trained = getattr(tokenizers, f"{kind}Tokenizer")()
        trained.train_from_iterator(tiny.sentences(300), vocab_size=400, show_progress=False)
    trained.save(str(tmp_path / "tokenizer.json"))
    tokenizer = Tokenizer(read_folder(tmp_path), max_tokens=512)
    texts = made_up_texts(tokenizer, share_of_pairs=0.2)
    assert texts == made_up_texts(tokenizer, share_of_pairs=0.2)
    assert np.mean([len(row) == 2 for row in texts]) == pytest.approx(0.2)
    lengths = [len(row[0].split()) for row in texts]
    assert (min(lengths), np.median(lengths) < 30, max(lengths) > 300) == (1, True, True)
    assert np.mean([word.strip(",.?") in tiny.WORDS for row in texts for word in row[0].split()]) > 0.8


def test_without_samples_rows_stop_early_and_nothing_is_promised(folder):
    report = sooner.load(folder).calibrate()
    assert (report.provisional, report.fitted) == (True, False)
    assert "guarantees nothing" in report.promise
    model, texts = sooner.load(folder), tiny.sentences(300)
    assert [state(model)[key] for key in ("state", "provisional", "samples")] == ["calibrated", True, 0]
    event = model.predict(texts)
    assert np.mean(event.row_resolutions < 3) > 0.5
    assert event.decisions.tolist() == model.predict(texts, early_stop=False).decisions.tolist()
    assert model.predict(texts, risk=0.0001).exact


def test_a_real_error_widens_the_bar_at_once_and_enough_real_rows_replace_it(folder, tmp_path):
    model = sooner.load(folder, risk=RISK, learn=True, audit_share=1, data_dir=tmp_path)
    model.calibrate()
    learner, (zone, _) = model.learner, state(model)["gray_zones"]
    made_up = learner.calibration.made_up
    large = made_up[made_up["kind"] == learner.in_force(RISK).usual_kind][:1]
    large["spread"] = 2 * zone
    learner.observe(large, np.zeros((1, 2), bool))
    assert state(model)["gray_zones"][0] == pytest.approx(2 * zone)

    model.predict(tiny.sentences(200))
    model.close()
    model = sooner.load(folder, risk=RISK, learn=True, audit_share=1, data_dir=tmp_path)
    assert (state(model)["provisional"], state(model)["samples"]) == (True, 201)
    model.predict(tiny.sentences(600, seed=1))
    assert (state(model)["provisional"], state(model)["made_up_samples"]) == (False, 0)
    assert state(model)["gray_zones"][0] < 2 * zone


def test_too_few_samples_are_offered_made_up_ones_and_enough_need_none(folder):
    model = sooner.load(folder)
    with pytest.raises(sooner.SoonerError, match=r"--provisional.*risk 0\.05, at which at most 1 label in 20 differs"):
        model.calibrate(tiny.sentences(300))
    assert model.calibrate(tiny.sentences(300), provisional=True).provisional
    assert (state(model)["provisional"], state(model)["samples"]) == (True, 300)
    report = model.calibrate(tiny.sentences(400), provisional=True, risk=RISK)
    assert (report.provisional, state(model)["provisional"]) == (False, False)
    assert "at most 1 label in 50 differs from float32's" in report.promise


def test_made_up_samples_never_replace_real_ones(folder, tmp_path):
    stored = sooner.load(folder).calibrate(tiny.sentences(400), risk=RISK).path.read_bytes()
    with pytest.raises(sooner.SoonerError, match="is calibrated on real rows"):
        sooner.load(folder).calibrate()
    for settings in ({"risk": 0.001}, {"bits": [4, 8]}):  # for which the real ones are too few, or of no use
        assert tmp_path / "data" in sooner.load(folder, data_dir=tmp_path / "data", **settings).calibrate().path.parents
        assert state(sooner.load(folder, data_dir=tmp_path / "data", **settings))["provisional"]
    assert (folder / "model.calibration").read_bytes() == stored


def test_a_model_without_a_tokenizer_says_what_to_give(tmp_path):
    with pytest.raises(sooner.SoonerError, match="give rows like those that it will see"):
        sooner.load(saved(tmp_path)).calibrate()


def test_each_row_gets_the_plan_of_its_length_whatever_its_batch(folder, timed):
    timed(lambda tokens: (1, 2, 20) if tokens <= 16 else (19, 20, 20))
    short = tiny.sentences(400)
    long = [" ".join([text] * 6) for text in short]
    model = sooner.load(folder, risk=RISK)
    model.calibrate(short + long, fit=False)
    texts = [text for pair in zip(short[:20], long[:20], strict=True) for text in pair]
    event = model.predict(texts)
    assert (np.median(event.row_resolutions[::2]), set(event.row_resolutions[1::2])) == (1, {3})
    assert event.row_resolutions.tolist() == [model.predict(text).row_resolutions[0] for text in texts]
    assert event.decisions.tolist() == model.predict(texts, early_stop=False).decisions.tolist()


def test_a_tagger_that_saw_only_short_texts_expects_long_ones_to_settle_less_often(tmp_path, timed):
    timed(1, 10, 100)
    model = sooner.load(tiny.rotated_folder(tmp_path, "tagger"), risk=RISK)
    model.calibrate(tiny.sentences(400), fit=False)
    kind = model.learner.calibration.usual_kind
    plans = [model.policy.plan(model.task.decision, NO_OPTIONS, True, kind, tokens) for tokens in (12, 768)]
    assert [1 in plan.resolutions for plan in plans] == [True, False]
