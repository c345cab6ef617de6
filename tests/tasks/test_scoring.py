"""Regression heads, and models with one output."""

import json

import numpy as np
import pytest

import sooner
import text_models as tiny
from photographs import LABELS, encoded, image_classifier, picture
from retrieval_models import sigmoid
from servers import serve


def as_regression(folder):
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | {"problem_type": "regression"}))
    return folder


@pytest.mark.parametrize("labels", [["stars"], ["depth", "speed", "load"]])
def test_the_values_come_under_their_labels_and_tolerance_stops_them_early(tmp_path, timed, labels):
    timed(1, 2, 20)
    model = sooner.load(as_regression(tiny.rotated_folder(tmp_path, labels=labels)), threads=1, risk=0.02)
    model.calibrate(tiny.sentences(600), fit=False)
    texts = [*tiny.sentences(20, seed=1), ("ba de", "fi go")]
    right = np.array([tiny.logits(tmp_path, text) for text in texts])

    exact, rough = model.predict(texts), model.predict(texts, tolerance=1.0)
    assert (model.describe()["task"], model.describe()["labels"], model.task.score_function) == (
        "scoring",
        labels,
        "none",
    )
    assert (exact.exact, exact.labels, exact.probabilities, exact.decisions) == (True, labels, None, None)
    np.testing.assert_allclose(exact.values, right, atol=1e-4)
    assert not rough.exact
    assert np.abs(rough.values - right).max() <= rough.error_bar <= 1.0


@pytest.mark.parametrize("is_regression", [False, True])
def test_a_model_with_one_output_both_scores_and_ranks(tmp_path, is_regression):
    folder = tiny.model_folder(tmp_path, labels=["toxic"])
    model = sooner.load(as_regression(folder) if is_regression else folder)
    assert (model.task.name, model.task.score_function) == (
        ("scoring", "none") if is_regression else ("reranking", "sigmoid")
    )
    assert model.predict("ba").labels == ["toxic"]
    scores = [tiny.logits(folder, ("ba", document))[0] for document in ("de", "fi go", "ku")]
    assert model.rerank("ba", ["de", "fi go", "ku"]).ranking.tolist() == np.argsort(scores)[::-1].tolist()


def test_one_output_that_was_trained_as_a_label_keeps_its_name_and_ranks_in_a_cross_encoder(tmp_path):
    folder = tiny.model_folder(tmp_path, "multi_label", labels=["toxic"])
    with serve(folder) as server:
        ((answer,),) = server.http.post(f"/models/{folder.name}", json={"inputs": "ba"}).json()
    assert answer == {"label": "toxic", "score": pytest.approx(sigmoid(tiny.logits(folder, "ba")[0]), abs=1e-4)}
    (folder / "config_sentence_transformers.json").write_text('{"model_type": "CrossEncoder"}')
    scores = sooner.load(folder).rerank("ba", ["de"]).scores
    np.testing.assert_allclose(scores, tiny.logits(folder, ("ba", "de")), atol=1e-4)


def test_photographs_are_scored_with_the_processor_as_it_is_saved_now(tmp_path):
    folder, photograph = image_classifier(tmp_path / "pets"), encoded(picture())
    (logits,) = sooner.load(folder).predict(photograph).outputs.values()
    old = folder / "preprocessor_config.json"
    (folder / "processor_config.json").write_text(json.dumps({"image_processor": json.loads(old.read_text())}))
    old.unlink()
    model = sooner.load(as_regression(folder))
    event = model.predict(photograph)
    assert (model.describe()["task"], event.labels, event.probabilities) == ("scoring", LABELS, None)
    np.testing.assert_array_equal(event.values, logits)
