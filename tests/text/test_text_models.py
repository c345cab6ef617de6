"""Text in, labels out, in Python."""

import json
import time

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sooner
import text_models as tiny
from text_models import LABELS, MAX_TOKENS, logits, model_folder, sentences

ODD_TEXTS = ["", "   ", "🙂🙂 ba", "日本語 и кириллица", "ba\x00de", "Bás. " * 40, "[SEP]"]


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("text")
    return {task: model_folder(root / task, task) for task in tiny.ARCHITECTURES}


@pytest.fixture(scope="module")
def loaded(folders):
    return {task: sooner.load(folder, threads=1) for task, folder in folders.items()}


def test_a_classifier_gives_onnxruntimes_labels_for_texts_and_pairs(folders, loaded):
    texts = [*sentences(20), *ODD_TEXTS, ("ba de", "fi go ku"), ["la", ""]]
    expected = np.array([logits(folders["classifier"], text) for text in texts])
    event = loaded["classifier"].predict(texts)
    assert (event.model, event.exact, event.offsets) == ("classifier", True, None)
    np.testing.assert_allclose(event.outputs["logits"], expected, atol=1e-4)
    assert event.decisions.tolist() == [LABELS[best] for best in expected.argmax(1)]
    assert np.flatnonzero(event.truncated).tolist() == [texts.index("Bás. " * 40)]


def test_every_form_of_input_gives_the_same_rows(loaded):
    model = loaded["classifier"]
    one, pair = (model.predict(x).outputs["logits"] for x in (["ba de"], [("ba de", "fi")]))
    for x in ("ba de", b"ba de", np.array(["ba de"]), np.array([[b"ba de"]], object), {"text": "ba de"}):
        np.testing.assert_array_equal(model.predict(x).outputs["logits"], one)
    for x in (
        np.array([["ba de", "fi"]]),
        {"text": ["ba de"], "text_pair": ["fi"]},
        model.inputs_for([["ba de", "fi"]]),
    ):
        np.testing.assert_array_equal(model.predict(x).outputs["logits"], pair)


def test_records_and_data_frames_give_their_texts_and_never_their_names(loaded):
    model, records = loaded["classifier"], [{"text": "ba de", "stars": 1}, {"text": "fi", "stars": 2}]
    frame, expected = pd.DataFrame(records), model.predict(["ba de", "fi"]).outputs["logits"]
    for x in (records, frame, frame["text"], frame[["text"]].rename(columns={"text": "review"})):
        np.testing.assert_array_equal(model.predict(x).outputs["logits"], expected)


def test_several_labels_are_those_more_likely_than_the_threshold(folders, loaded):
    texts = sentences(20)
    chances = 1 / (1 + np.exp(-np.array([logits(folders["multi_label"], text) for text in texts])))
    for threshold, options in ((0.5, {}), (0.9, {"threshold": 0.9})):
        expected = [np.array(LABELS)[row > threshold].tolist() for row in chances]
        assert loaded["multi_label"].predict(texts, **options).decisions.tolist() == expected


def test_a_tagger_decides_each_real_token_and_says_where_it_is(folders, loaded):
    texts = [*sentences(10), "🙂 Bás de", "", "ba\ud800 de"]
    event = loaded["tagger"].predict(texts)
    for row, text in enumerate(texts[:-1]):
        expected = logits(folders["tagger"], text)[1:-1]
        np.testing.assert_allclose(event.outputs["logits"][row], expected, atol=1e-4)
        assert event.decisions[row] == [LABELS[best] for best in expected.argmax(1)]
    pieces = [[text[start:end] for start, end in spans] for text, spans in zip(texts, event.offsets, strict=True)]
    assert pieces[-3:] == [["🙂", "Bá", "s", "de"], [], ["ba", "de"]]


def test_an_encoder_gives_every_token_and_no_padding(folders, loaded):
    event = loaded["encoder"].predict(["ba", "ba de fi"])
    assert event.decisions is None
    assert [len(row) for row in event.outputs["logits"]] == [3, 5]
    alone = loaded["encoder"].predict("ba").outputs["logits"]
    np.testing.assert_allclose(alone, [logits(folders["encoder"], "ba")], atol=1e-4)


@pytest.mark.parametrize("shape", [{"masked": False}, {"tokens": MAX_TOKENS}, {"graph": "onnx/model.onnx"}])
def test_graphs_without_a_mask_or_of_a_fixed_length_give_each_text_its_own_answer(tmp_path, shape):
    texts, free = sentences(12), model_folder(tmp_path / "free", masked=shape.get("masked", True))
    event = sooner.load(model_folder(tmp_path / "other", **shape)).predict(texts)
    np.testing.assert_allclose(event.outputs["logits"], [logits(free, text) for text in texts], atol=1e-4)


@given(st.integers(0, 40), st.none() | st.integers(0, 40))
def test_texts_are_cut_as_the_library_cuts_them(loaded, first, second):
    text = " ".join(tiny.WORDS[:first])
    text = text if second is None else (text, " ".join(tiny.WORDS[::-1][:second]))
    (tokens,), expected = loaded["classifier"].inputs_for([text])["text"], tiny.encoded(text)
    assert (tokens.ids.tolist(), tokens.type_ids.tolist()) == (expected.ids, expected.type_ids)
    assert tokens.truncated == (len(tiny.encoded(text, 1000).ids) > MAX_TOKENS)


def test_a_huge_text_is_cut_before_it_is_tokenized(loaded):
    started = time.process_time()
    event = loaded["classifier"].predict(["ba de " * 10_000_000, "x " * 1_000_000, "ba"])
    assert event.truncated.tolist() == [True, True, False]
    assert time.process_time() - started < 5  # tokenizing it all takes a minute


@pytest.mark.parametrize("task", tiny.ARCHITECTURES)
def test_a_row_stops_where_it_would_alone(tmp_path, task):
    model = sooner.load(model_folder(tmp_path, task), threads=1)
    report = model.calibrate(sentences(500), risk=0.05)
    assert report.path == tmp_path / "model.calibration"
    texts, options = [*sentences(30, seed=1), "", "ba " * 20], {"tolerance": 1.0} if task == "encoder" else {}
    *_, together = model.refine(texts, **options)
    assert together.row_resolutions.min() < model.resolutions
    for row, text in enumerate(texts):
        *_, alone = model.refine(text, **options)
        assert alone.row_resolutions[0] == together.row_resolutions[row]
        np.testing.assert_allclose(alone.outputs["logits"][0], together.outputs["logits"][row], atol=1e-4)


def test_a_text_is_one_sample_whatever_it_came_with(folders):
    model = sooner.load(folders["tagger"], learn=True, audit_share=1.0)
    for texts in (["ba de"], ["ba de", "fi " * 20], ["BA  de", "go"]):
        list(model.refine(texts))
    assert model.describe()["calibration"]["samples"] == 3


def test_tensors_are_answered_as_if_there_were_no_tokenizer(folders, loaded):
    event = loaded["tagger"].predict(tiny.tensors("ba de"))
    assert (event.decisions, event.truncated, event.offsets, event.exact) == (None, None, None, True)
    np.testing.assert_allclose(event.outputs["logits"][0], logits(folders["tagger"], "ba de"), atol=1e-4)
    chosen = sooner.load(folders["classifier"] / "model.onnx", decision="argmax")
    best = logits(folders["classifier"], "ba de").argmax()
    assert chosen.predict(tiny.tensors("ba de")).decisions.tolist() == [best]
    assert chosen.predict("ba de").decisions.tolist() == [LABELS[best]]


def test_a_calibration_made_on_tensors_serves_text(tmp_path):
    texts = [" ".join(np.random.default_rng(seed).choice(tiny.WORDS, 5)) for seed in range(400)]
    rows = [tiny.tensors(text) for text in texts]
    batch = {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}
    sooner.load(model_folder(tmp_path) / "model.onnx").calibrate(batch, risk=0.05)
    *_, event = sooner.load(tmp_path).refine(texts[:50])
    assert event.row_resolutions.min() == 1


@pytest.mark.parametrize(
    ("x", "said"),
    [
        (["ba", 3], r"\[1\] holds 3; expected a string"),
        ([], "For text, give one string or more"),
        ([3, "ba"], "only strings"),
        (["ba", None], r"\[1\] holds null"),
        ([["ba", "de", "fi"]], "3 items; expected a text or a pair"),
        ([b"\xff"], "not UTF-8"),
        ({"text": []}, "no texts"),
        ({"text": ["ba"], "text_pair": ["de", "fi"]}, "same number of rows"),
        ({"text": "ba", "context": "de"}, "unknown input 'context'"),
    ],
)
def test_bad_texts_are_named(loaded, x, said):
    with pytest.raises(sooner.SoonerError, match=said):
        loaded["classifier"].predict(x)


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda at: (at / "tokenizer.json").unlink(), "no tokenizer.*put its tokenizer.json"),
        (lambda at: (at / "tokenizer.json").write_text("{"), "cannot read .*tokenizer.json.*copy it again"),
        (lambda at: (at / "config.json").write_text("[1"), "cannot read .*config.json"),
        (
            lambda at: tiny.tokenizer([*tiny.VOCABULARY, "extra"]).save(str(at / "tokenizer.json")),
            "does not match model.onnx.*up to 66; use the tokenizer",
        ),
        (lambda at: model_folder(at, table=2000), "does not match model.onnx: it has 66 tokens"),
        (
            lambda at: (at / "config.json").write_text(
                json.dumps(tiny.ARCHITECTURES["classifier"] | {"id2label": {0: "no", 1: "yes"}})
            ),
            "names 2 labels, and the graph has 3 classes",
        ),
    ],
)
def test_files_that_do_not_suit_the_graph_refuse_text_and_keep_tensors(tmp_path, spoil, said):
    spoil(model_folder(tmp_path))
    model = sooner.load(tmp_path)
    with pytest.raises(sooner.SoonerError, match=said):
        model.predict("ba de")
    assert model.predict(tiny.tensors("ba de")).exact


def test_a_model_of_numbers_says_what_text_needs(models):
    with pytest.raises(sooner.SoonerError, match=r"expected a number.*tokenizer\.json"):
        sooner.load(models / "digits.onnx").predict("a seven")
