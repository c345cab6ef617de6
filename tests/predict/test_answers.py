"""What a finished answer promises: finite values, a cosine that holds after a cut, and which weights gave it."""

import json

import numpy as np
import onnx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from onnx import numpy_helper

import sooner
import text_models as tiny
from sooner.stopping.decisions.cosine import Cosine, angles
from sooner.stopping.decisions.values import ErrorBar
from sooner.stopping.options import StopOptions


def set_word(folder, word, value):
    model = onnx.load(folder / "model.onnx")
    (table,) = (each for each in model.graph.initializer if each.name == "words")
    words = numpy_helper.to_array(table).copy()
    words[tiny.VOCABULARY.index(word)] = value
    table.CopyFrom(numpy_helper.from_array(words, "words"))
    onnx.save(model, folder / "model.onnx")
    return folder


@pytest.mark.parametrize(
    ("task", "labels", "ask"),
    [
        ("encoder", tiny.LABELS, lambda model, texts: model.embed(texts)),
        ("classifier", tiny.LABELS, lambda model, texts: model.predict(texts)),
        ("classifier", tiny.LABELS, lambda model, texts: list(model.refine(texts, max_resolution=1))),
        ("tagger", tiny.LABELS, lambda model, texts: model.predict(texts)),
        ("classifier", ["relevance"], lambda model, texts: model.rerank("ba", texts)),
        ("classifier", ["entailment", "other"], lambda model, texts: model.predict(texts, labels=["ba", "be"])),
    ],
)
def test_a_finished_row_that_is_not_finite_is_an_error_that_names_the_row(tmp_path, task, labels, ask):
    folder = set_word(tiny.rotated_folder(tmp_path, task, labels=labels), "ku", np.inf)
    model = sooner.load(folder, pooling="mean" if task == "encoder" else None)
    texts = ["ba de", "ba de", "fi " * 40, "go ku", "fi"]
    with pytest.raises(sooner.SoonerError, match=r"NaN or infinity for the row at \[3\];") as raised:
        ask(model, texts)
    assert raised.value.code == "bad_value"
    ask(model, texts[:3])
    assert np.isnan(model.predict(tiny.tensors("go ku")).outputs["logits"]).all(), "tensors get onnxruntime's answer"


def test_no_event_before_the_last_holds_such_a_row_either(tmp_path):
    model = sooner.load(set_word(tiny.rotated_folder(tmp_path, "encoder"), "ku", np.inf), pooling="mean")
    assert next(model.refine(["ba de", "fi"])).resolution == 1
    with pytest.raises(sooner.SoonerError, match=r"row at \[1\];"):
        next(model.refine(["ba de", "go ku"]))


def test_a_row_that_is_not_finite_only_at_first_is_answered_from_a_later_resolution(tmp_path, monkeypatch):
    model = sooner.load(tiny.rotated_folder(tmp_path, "encoder"), pooling="mean")
    expected, program = model.predict("ba de").outputs["sentence_embedding"], model.policy.program

    def overflowing(inputs, resolution, carry, run=program.run):
        step = run(inputs, resolution, carry)
        return step._replace(scores=step.scores * np.inf) if resolution == 1 else step

    monkeypatch.setattr(program, "run", overflowing)
    events = list(model.refine("ba de"))
    assert [event.resolution for event in events] == [2, 3]
    np.testing.assert_array_equal(events[-1].outputs["sentence_embedding"], expected)


@given(st.integers(1, 16), st.floats(0.001, 0.5), st.integers(0, 2**32))
def test_no_error_within_the_bar_takes_a_cut_vector_past_its_own(dimensions, bar, seed):
    random = np.random.default_rng(seed)
    rough = (random.normal(size=(100, 16)) * random.lognormal(size=(100, 16))).astype(np.float32)
    errors = random.normal(size=rough.shape) * (np.arange(16) < dimensions)  # all where they do most harm
    exact = (
        rough + errors * bar * np.linalg.norm(rough, axis=1, keepdims=True) / np.linalg.norm(errors, axis=1)[:, None]
    )
    within = angles(rough, exact) <= bar
    rule = Cosine().rule(StopOptions(min_cosine=0.9, dimensions=dimensions), (ErrorBar(1, 1, 1, bar),), 16)
    verdict = rule.judge(rough, np.ones(100, np.float32), 1)
    assert (angles(rough[:, :dimensions], exact[:, :dimensions]) <= verdict.angles + 1e-6)[within].all()
    assert verdict.settled.tolist() == (np.cos(verdict.angles) >= 0.9).tolist()


def test_dimensions_cuts_the_vectors_and_keeps_min_cosine(tmp_path, timed):
    timed(1, 2, 20)
    model = sooner.load(tiny.rotated_folder(tmp_path, "encoder", labels=range(48)), pooling="mean")
    model.calibrate()
    texts = tiny.sentences(200)
    least, exact = model.predict(texts, max_resolution=1).cosine, model.embed(texts, min_cosine=1)
    np.testing.assert_array_equal(model.embed(texts, min_cosine=1, dimensions=3), exact[:, :3])
    whole, cut = (model.predict(texts, min_cosine=least - 1e-9, dimensions=each) for each in (None, 3))
    assert whole.row_resolutions.max() == 1 < cut.row_resolutions.mean()
    assert np.cos(angles(cut.outputs["sentence_embedding"], exact[:, :3])).min() >= cut.cosine >= least - 1e-9
    with pytest.raises(sooner.SoonerError, match="have 48, not 49; give at most 48"):
        model.embed("ba", dimensions=49)


def test_the_fingerprint_changes_when_the_exact_answers_may_and_only_then(tmp_path):
    folder = tiny.embedder_folder(tmp_path / "first", width=96)
    model = sooner.load(folder)
    first = model.fingerprint
    model.calibrate()
    same = [model, sooner.load(tiny.embedder_folder(tmp_path / "second", width=96), bits=[4, 8], risk=0.1, name="x")]
    assert {each.describe()["fingerprint"] for each in same} == {first}

    seen = [
        first,
        *(sooner.load(folder, **other).fingerprint for other in ({"pooling": "cls"}, {"prompts": {"a": "b"}})),
    ]
    seen.append(sooner.load(set_word(folder, "ku", 1)).fingerprint)
    tokenizer = json.loads((folder / "tokenizer.json").read_text())
    tokenizer["normalizer"]["lowercase"] = False
    (folder / "tokenizer.json").write_text(json.dumps(tokenizer))
    assert len({*seen, sooner.load(folder).fingerprint}) == 5
