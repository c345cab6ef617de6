import math

import numpy as np
import pytest

import sooner
import text_models as tiny
from sooner.stopping.decisions.cosine import angles

RISK = 0.02


@pytest.fixture
def model(tmp_path, timed):
    timed(1, 2, 20)
    model = sooner.load(
        tiny.rotated_folder(tmp_path, "encoder", labels=range(48)), threads=1, risk=RISK, learn=True, audit_share=0
    )
    model.report = model.calibrate(tiny.sentences(600), fit=False)
    return model


def pooled(folder, texts):
    return np.array([tiny.logits(folder, text).mean(axis=0) for text in texts])


def cosines(first, second):
    return np.cos(angles(first, second))


def test_without_a_calibration_vectors_are_exact(tmp_path):
    model, texts = sooner.load(tiny.rotated_folder(tmp_path, "encoder")), tiny.sentences(5)
    vectors = model.embed(texts)
    assert (model.describe()["task"], model.decision, vectors.dtype) == ("embedding", "value", np.float32)
    np.testing.assert_allclose(vectors, pooled(tmp_path, texts), atol=1e-5)
    assert model.embed(texts[0]).shape == (1, 3)


def test_a_request_takes_the_fastest_resolution_that_meets_its_cosine_and_no_pass_before(model, tmp_path, monkeypatch):
    texts, graph = tiny.sentences(300, seed=1), model.graph
    kinds = model.task.kinds_of(model.inputs_for(texts))
    texts = [text for text, (kind, _) in zip(texts, kinds, strict=True) if kind == model.learner.calibration.usual_kind]
    passes, run = [], graph.run
    monkeypatch.setattr(graph, "run", lambda *given: passes.append(given[1]) or run(*given))
    exact = pooled(tmp_path, texts)
    first, second, _ = (each.cosine for each in model.report.resolutions)
    assert first < second < 1
    for resolution, least in ((1, first - 1e-9), (2, (first + second) / 2), (3, (second + 1) / 2), (3, 1)):
        passes.clear()
        event = model.predict(texts, min_cosine=least)
        assert set(passes) == set(event.row_resolutions) == {resolution}
        assert event.cosine >= least
        assert np.mean(cosines(event.outputs["sentence_embedding"], exact) < least - 1e-9) <= RISK


def test_predict_stays_exact_and_embed_follows_the_setting(model, tmp_path):
    texts = tiny.sentences(4, seed=1)
    exact = model.predict(texts)
    assert (exact.exact, exact.cosine, list(exact.outputs)) == (True, 1, ["logits", "sentence_embedding"])
    assert not np.array_equal(model.embed(texts, min_cosine=0.5), exact.outputs["sentence_embedding"])
    assert model.describe()["calibration"]["settled"] == [1, 0, 0], "as `embed` stops them"
    strict = sooner.load(tmp_path, risk=RISK, min_cosine=1)
    np.testing.assert_array_equal(strict.embed(texts), exact.outputs["sentence_embedding"])


def test_a_vector_does_not_depend_on_its_batch(model):
    texts = [*tiny.sentences(9, seed=1), "ba " * 30]
    alone = np.concatenate([model.embed(text, min_cosine=0.5) for text in texts])
    np.testing.assert_array_equal(model.embed(texts, min_cosine=0.5), alone)


def test_outputs_names_those_to_send(model):
    assert list(model.predict("ba", outputs=["sentence_embedding"]).outputs) == ["sentence_embedding"]
    with pytest.raises(sooner.SoonerError, match="no 'vector'; the outputs are logits, sentence_embedding"):
        model.predict("ba", outputs=["vector"])


def test_the_audit_watches_the_angle(model, caplog):
    learner = model.learner
    (before, _), samples = learner.calibration.bars(RISK), learner.calibration.samples[:5].copy()
    samples["fingerprint"] += 1
    samples["angle"], samples["distance"] = 3 * before.angle, 0
    learner.observe(samples, np.zeros((5, 2), bool))
    assert "the gray zone widens" in caplog.text
    assert learner.calibration.bars(RISK)[0].angle >= 3 * before.angle


def test_bars_on_the_vector_are_not_given_to_tensors(model):
    event = model.predict(tiny.tensors("ba de fi"), tolerance=1e9)
    assert (event.exact, event.error_bar) == (True, None)


def test_angles():
    vectors = np.float32([[1, 0], [1, 1], [-2, 0], [0, 0], [1, 1e-6]])
    expected = [0, math.pi / 4, math.pi, math.pi / 2, 1e-6]
    np.testing.assert_allclose(angles(vectors, np.float32([[3, 0]] * 5)), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.embed([]), "no texts"),
        (lambda model: model.embed([[2, 7]]), "expected a string"),
        (lambda model: model.embed("ba", min_cosine=1.5), "min_cosine"),
        (lambda model: model.embed("ba", top_n=1), "top_n does not suit this model"),
        (lambda model: model.rerank("ba", ["de"]), "a model for reranking, and this model's task is embedding"),
    ],
)
def test_bad_input(tmp_path, call, message):
    with pytest.raises(sooner.SoonerError, match=message):
        call(sooner.load(tiny.rotated_folder(tmp_path, "encoder")))


def test_a_calibration_waits_unharmed_until_its_pooling_is_named(model, tmp_path):
    (tmp_path / "model.toml").unlink()
    unpooled = sooner.load(tmp_path, risk=RISK)
    assert unpooled.predict("ba de fi", tolerance=1e9).exact
    unpooled.calibrate()
    assert sooner.load(tmp_path, risk=RISK, pooling="cls").predict("ba de fi", min_cosine=0.5).exact
    assert not sooner.load(tmp_path, risk=RISK, pooling="mean").predict("ba de fi", min_cosine=0.5).exact
