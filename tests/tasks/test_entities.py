from itertools import pairwise

import numpy as np
import pytest

import sooner
import text_models as tiny

TAGS = ["O", "B-PER", "I-PER", "B-LOC", "I-LOC"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tiny.model_folder(tmp_path_factory.mktemp("tagger"), "tagger", labels=TAGS)


@pytest.fixture(scope="module")
def model(folder):
    return sooner.load(folder, threads=1)


def found(model, text, tags, **options):
    """The entities of a text whose tokens have these tags."""
    task = model.task
    probabilities = np.float32([[0.6 if tag == each else 0.1 for each in TAGS] for tag in tags])
    entities = task._finder.find(task.prepare([text])["text"], [probabilities], **options)
    return [(entity["label"], entity["text"], entity["start"]) for entity in entities]


def test_pieces_are_joined_into_words_and_words_into_names(model):
    text, tags = "🙂 Bas des, fi go ku", ["O", "B-PER", "B-LOC", "I-PER", "O", "O", "B-LOC", "B-LOC", "I-LOC"]
    assert found(model, text, tags) == [("PER", "Bas des", 2), ("LOC", "fi", 11), ("LOC", "go ku", 14)]
    assert found(model, text, tags, aggregation="simple")[:3] == [("PER", "Ba", 2), ("LOC", "s", 4), ("PER", "de", 6)]
    assert found(model, "ba de", ["O", "B-PER"], ignored=["PER"]) == [("O", "ba", 0)]


def test_each_text_of_a_pair_has_its_own_entities(model):
    assert found(model, ("ba", "go de"), ["B-PER", "I-PER", "O"]) == [("PER", "ba", 0), ("PER", "go", 0)]


def test_a_long_text_is_read_to_its_end_and_the_released_fields_hold_its_start(model, folder):
    text = " ".join(word + "s" * (index % 3 == 0) for index, word in enumerate(" ".join(tiny.sentences(30)).split()))
    event = model.predict(["", text, "ba de"])
    assert (event.entities[0], event.truncated.tolist()) == ([], [False, True, False])
    np.testing.assert_allclose(event.outputs["logits"][1], tiny.logits(folder, text)[1:-1], atol=1e-5)
    assert len(event.decisions[1]) == len(event.offsets[1]) == tiny.MAX_TOKENS - 2
    assert len(event.row_resolutions) == 3

    entities = event.entities[1]
    assert entities[-1]["start"] > 0.9 * len(text)
    assert all(first["end"] <= second["start"] for first, second in pairwise(entities))
    for entity in entities:
        assert entity.keys() == {"label", "text", "start", "end", "score"}
        assert f" {text} "[entity["start"] : entity["end"] + 2] == f" {entity['text']} ", "whole words"


def test_entities_need_no_outputs(model):
    event = model.predict("ba de fi go", outputs=[])
    assert (event.outputs, event.entities) == ({}, model.predict("ba de fi go").entities)
