"""The fingerprint changes when, and only when, a text's exact answer may."""

import json

import pytest

import sooner
import text_models as tiny


@pytest.mark.parametrize(
    ("file", "changes", "differs"),
    [
        ("tokenizer.json", {"normalizer": None}, True),
        ("tokenizer_config.json", {"model_max_length": 9}, True),
        ("1_Pooling/config.json", {"pooling_mode": "cls"}, True),
        ("sentence_bert_config.json", {"do_lower_case": True}, True),
        ("config_sentence_transformers.json", {"prompts": {"query": "ku "}}, True),
        ("config_sentence_transformers.json", {"truncate_dim": 2}, True),
        ("tokenizer.json", {"truncation": {"max_length": 5, "strategy": "LongestFirst", "stride": 0}}, False),
        ("1_Pooling/config.json", {"pooling_mode": "mean"}, False),
        ("config.json", {"transformers_version": "9.9"}, False),
        ("config_sentence_transformers.json", {"prompts": {"query": ""}, "similarity_fn_name": "dot"}, False),
    ],
)
def test_a_change_to_a_file(tmp_path, file, changes, differs):
    before = sooner.load(tiny.embedder_folder(tmp_path)).fingerprint
    path = tmp_path / file
    path.write_text(json.dumps((json.loads(path.read_text()) if path.exists() else {}) | changes, indent=4))
    assert (sooner.load(tmp_path).fingerprint != before) == differs


def test_a_change_to_the_settings(tmp_path):
    def fingerprint(**settings):
        return sooner.load(tmp_path, **settings).fingerprint

    tiny.embedder_folder(tmp_path)
    changed = [{"pooling": "max"}, {"normalize": False}, {"prompts": {"title": "ku "}}, {"max_tokens": 8}]
    assert len({fingerprint(), *(fingerprint(**each) for each in changed)}) == 1 + len(changed)
    assert fingerprint() == fingerprint(pooling="mean", normalize=True, min_cosine=0.9, name="other")
