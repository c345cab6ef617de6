"""A classifier's probabilities, and those of labels that a request brings."""

import numpy as np
import pytest

import sooner
import text_models as tiny

RISK = 0.02
NLI = ["contradiction", "neutral", "entailment"]
CANDIDATES = ["ba", "de fi", "go", "ku", "la mi", "no"]


def softmax(logits):
    return np.exp(logits) / np.exp(logits).sum(axis=-1, keepdims=True)


def calibrated(folder, samples):
    model = sooner.load(folder, threads=1, risk=RISK)
    model.calibrate(samples, fit=False)
    return model


@pytest.mark.parametrize(("task", "link"), [("classifier", softmax), ("multi_label", lambda x: 1 / (1 + np.exp(-x)))])
def test_probability_tolerance_holds_and_lets_sure_rows_stop(tmp_path, timed, task, link):
    timed(1, 2, 50)
    model, texts = calibrated(tiny.rotated_folder(tmp_path, task), tiny.sentences(600)), tiny.sentences(200, seed=1)
    exact = model.predict(texts, early_stop=False)
    np.testing.assert_allclose(exact.probabilities[:5], link(exact.outputs["logits"][:5]), atol=1e-6)
    assert exact.probability_error == 0

    loose = model.predict(texts)
    tolerance = loose.probability_error / 2
    event = model.predict(texts, probability_tolerance=tolerance)
    assert event.probability_error <= tolerance
    assert np.mean(np.abs(event.probabilities - exact.probabilities).max(axis=1) > tolerance) <= RISK
    assert loose.row_resolutions.mean() < event.row_resolutions.mean() < 2.5


def test_a_graphs_own_softmax_gives_the_probabilities(models):
    event = sooner.load(models / "digits.onnx").predict(np.load(models / "samples.npz")["pixels"][:5])
    np.testing.assert_array_equal(event.probabilities, event.outputs["probabilities"])
    assert event.probability_error == event.error_bar


@pytest.fixture
def nli(tmp_path, timed):
    timed(1, 2, 50)
    pairs = list(zip(tiny.sentences(600), tiny.sentences(600, seed=1), strict=True))
    return calibrated(tiny.rotated_folder(tmp_path, labels=NLI), pairs)


def pair_logits(folder, texts, labels):
    return np.array([[tiny.logits(folder, (text, f"ra {label}.")) for label in labels] for text in texts])


def test_zero_shot_ranks_the_labels_and_only_close_ones_go_on(nli, tmp_path):
    texts = tiny.sentences(8, seed=2)
    right = softmax(pair_logits(tmp_path, texts, CANDIDATES)[..., 2])
    event = nli.predict(texts, labels=CANDIDATES, hypothesis_template="ra {}.")
    assert event.decisions.tolist() == [CANDIDATES[index] for index in right.argmax(axis=1)]
    assert np.abs(event.probabilities - right).max() <= event.probability_error
    assert (event.labels, event.outputs["logits"].shape) == (CANDIDATES, (8, 6, 3))
    assert event.row_resolutions.max() < 3, "each text has a label that stopped early"
    assert nli.describe()["zero_shot"]


@pytest.mark.parametrize("labels", [CANDIDATES, ["go"]])
def test_zero_shot_judges_each_label_alone(nli, tmp_path, labels):
    texts = tiny.sentences(8, seed=2)
    right = softmax(pair_logits(tmp_path, texts, labels)[..., [0, 2]])[..., 1]
    event = nli.predict(texts, labels=labels, multi_label=len(labels) > 1, hypothesis_template="ra {}.")
    assert np.abs(event.probabilities - right).max() <= event.probability_error
    lists = [np.array(labels)[row > 0.5].tolist() for row in right]
    assert event.decisions.tolist() == (lists if len(labels) > 1 else labels * 8)


def test_zero_shot_cuts_the_text_and_never_the_hypothesis(nli, tmp_path):
    label = " ".join(tiny.WORDS[:14])
    event = nli.predict("go " * 40, labels=[label, "ku"], hypothesis_template="{}", early_stop=False)
    np.testing.assert_allclose(event.outputs["logits"][0, 0], tiny.logits(tmp_path, ("go " * 7, label)), atol=1e-5)
    assert event.truncated.tolist() == [True]


@pytest.mark.parametrize(
    ("labels", "x", "options", "message"),
    [
        (NLI, "ba", {"labels": []}, "labels"),
        (NLI, "ba", {"labels": ["de", " "]}, "one of them is empty"),
        (NLI, "ba", {"labels": ["de"], "hypothesis_template": "no field"}, "needs one {}"),
        (NLI, [("ba", "de")], {"labels": ["de"]}, "each row is one text"),
        (NLI, "ba", {"multi_label": True}, "need `labels`"),
        (tiny.LABELS, "ba", {"labels": ["de"]}, "labels does not suit this model"),
    ],
)
def test_bad_zero_shot_input(tmp_path, labels, x, options, message):
    with pytest.raises(sooner.SoonerError, match=message):
        sooner.load(tiny.rotated_folder(tmp_path, labels=labels)).predict(x, **options)
