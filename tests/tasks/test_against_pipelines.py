"""Finished answers against those of transformers' pipelines, on small random models."""

import numpy as np
import pytest

import sooner
import text_models as tiny
from required_tools import need_package

pytestmark = pytest.mark.slow

TAGS = ["O", "B-PER", "I-PER", "B-LOC", "I-LOC", "MISC"]
MAX_TOKENS = 34
TEXTS = ["Bas de, fis go 🙂 ku la.", "mi", *tiny.sentences(6)]


def saved(folder, head, labels):
    torch, transformers = need_package("torch"), need_package("transformers")
    torch.manual_seed(0)
    config = transformers.BertConfig(
        vocab_size=len(tiny.VOCABULARY) + 1,
        hidden_size=32,
        num_hidden_layers=1,
        num_attention_heads=2,
        intermediate_size=32,
        max_position_embeddings=MAX_TOKENS,
        initializer_range=0.3,
        id2label=dict(enumerate(labels)),
        label2id={label: index for index, label in enumerate(labels)},
    )
    getattr(transformers, f"BertFor{head}")(config).save_pretrained(folder)
    vocabulary = {token: index for index, token in enumerate([*tiny.VOCABULARY, "[MASK]"])}
    transformers.BertTokenizer(vocabulary, model_max_length=MAX_TOKENS).save_pretrained(folder)
    return folder


@pytest.fixture(scope="module")
def tagger(tmp_path_factory):
    folder = saved(tmp_path_factory.mktemp("tagger"), "TokenClassification", TAGS)
    return sooner.load(folder, threads=1), need_package("transformers").pipeline("token-classification", str(folder))


def check_entities(ours, theirs):
    spans = [(each.get("entity_group") or each["entity"], each["start"], each["end"]) for each in theirs]
    assert [(each["label"], each["start"], each["end"]) for each in ours] == spans
    assert [each["score"] for each in ours] == pytest.approx([each["score"] for each in theirs], abs=1e-4)


@pytest.mark.parametrize("strategy", ["none", "simple", "first", "max", "average"])
def test_entities(tagger, strategy):
    model, pipeline = tagger
    for text, ours in zip(TEXTS, model.predict(TEXTS, aggregation=strategy).entities, strict=True):
        theirs = pipeline(text, aggregation_strategy=strategy)
        check_entities(ours, theirs)
        assert [(each["word"], each.get("index")) for each in ours] == [(at["word"], at.get("index")) for at in theirs]


def test_entities_of_a_text_of_many_windows(tagger):
    (model, pipeline), text = tagger, " ".join(tiny.sentences(25))
    check_entities(model.predict(text).entities[0], pipeline(text, aggregation_strategy="first", stride=8))


def test_probabilities_and_zero_shot(tmp_path):
    folder, labels = (
        saved(tmp_path, "SequenceClassification", ["entailment", "neutral", "contradiction"]),
        ["ba", "de fi", "go"],
    )
    model, pipeline, texts = sooner.load(folder, threads=1), need_package("transformers").pipeline, [*TEXTS, "ku " * 60]
    classify, zero_shot = (pipeline(task, str(folder)) for task in ("text-classification", "zero-shot-classification"))
    theirs = [{each["label"]: each["score"] for each in row} for row in classify(texts, top_k=None, truncation=True)]
    right = [[row[label] for label in model.describe()["labels"]] for row in theirs]
    np.testing.assert_allclose(model.predict(texts).probabilities, right, atol=1e-4)

    for candidates, options in ((labels, {}), (labels, {"multi_label": True}), (["ba"], {"hypothesis_template": "{}"})):
        theirs = [
            dict(zip(row["labels"], row["scores"], strict=True)) for row in zero_shot(texts, candidates, **options)
        ]
        right = [[row[label] for label in candidates] for row in theirs]
        np.testing.assert_allclose(model.predict(texts, labels=candidates, **options).probabilities, right, atol=1e-4)
