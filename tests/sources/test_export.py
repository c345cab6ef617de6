"""The `export` extra, on tiny checkpoints with random weights."""

import json
from random import Random

import numpy as np
import pytest
from huggingface_hub import constants

import sooner
import text_models as tiny
from drawn_folders import TEMPLATES, edit_json, save_plain
from required_tools import need_package

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
SIZES = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 64}
TEXTS = ["ba de fi go ku la", "mi"]


def checkpoint(folder, architecture, **settings):
    transformers = need_package("transformers")
    need_package("torch").manual_seed(0)
    settings = SIZES | {"vocab_size": len(tiny.VOCABULARY), "id2label": dict(enumerate(tiny.LABELS))} | settings
    kind = getattr(transformers, architecture)
    model = kind(kind.config_class(**settings)).eval()
    model.save_pretrained(folder)
    (folder / "vocab.txt").write_text("\n".join([*tiny.VOCABULARY[:4], "[MASK]", *tiny.VOCABULARY[5:]]))
    return model


def exported(source):
    torch = need_package("torch")
    from sooner.sources.export import export

    (target := source / "exported").mkdir()
    with torch.no_grad():
        export(source, target)
    return sooner.load(target)


@pytest.mark.parametrize("architecture", ["BertForSequenceClassification", "BertForTokenClassification"])
def test_an_export_answers_as_pytorch_does(tmp_path, architecture):
    torch = need_package("torch")
    model = checkpoint(tmp_path, architecture)
    event = exported(tmp_path).predict(TEXTS)
    for row, text in enumerate(TEXTS):
        logits = model(torch.tensor([tiny.encoded(text).ids])).logits[0].detach().numpy()
        logits = logits[1:-1] if logits.ndim == 2 else logits
        np.testing.assert_allclose(event.outputs["logits"][row], logits, atol=1e-5)
        assert event.decisions[row] == np.array(tiny.LABELS)[logits.argmax(-1)].tolist()


def test_a_sentence_encoder_is_pooled(tmp_path):
    torch = need_package("torch")
    model = checkpoint(tmp_path, "BertModel")
    modules = [{"type": f"sentence_transformers.models.{name}"} for name in ("Transformer", "Pooling", "Normalize")]
    (tmp_path / "modules.json").write_text(json.dumps(modules))
    (tmp_path / "1_Pooling").mkdir()
    (tmp_path / "1_Pooling/config.json").write_text('{"pooling_mode_mean_tokens": true}')
    mean = model(torch.tensor([tiny.encoded("mi").ids])).last_hidden_state[0].mean(0).detach().numpy()
    vectors = exported(tmp_path).predict(TEXTS).outputs["sentence_embedding"]
    np.testing.assert_allclose(vectors[1], mean / np.linalg.norm(mean), atol=1e-5)


def test_a_classifier_without_trained_weights_is_refused(tmp_path):
    checkpoint(tmp_path, "BertModel")
    config = json.loads((tmp_path / "config.json").read_text()) | {"architectures": ["BertForSequenceClassification"]}
    (tmp_path / "config.json").write_text(json.dumps(config))
    with pytest.raises(ValueError, match="no weights for classifier"):
        exported(tmp_path)


def test_an_export_that_is_wrong_on_long_texts_is_refused(tmp_path):
    sparse = {"block_size": 4, "num_random_blocks": 1, "max_position_embeddings": 128, "initializer_range": 0.3}
    checkpoint(tmp_path, "BigBirdForSequenceClassification", num_hidden_layers=2, sep_token_id=3, **sparse)
    (tmp_path / "tokenizer_config.json").write_text('{"tokenizer_class": "BertTokenizer"}')
    with pytest.raises(ValueError, match="differ from PyTorch's on a text of 128 tokens"):
        exported(tmp_path)


def test_a_model_that_cannot_be_traced_is_named(tmp_path):
    checkpoint(tmp_path, "T5Model", d_kv=8, d_ff=8)
    (tmp_path / "tokenizer_config.json").write_text('{"tokenizer_class": "BertTokenizer"}')
    with pytest.raises(ValueError, match="cannot make a graph of a T5Model"):
        exported(tmp_path)


def test_a_saved_cross_encoder_keeps_its_length_and_its_prompt(tmp_path):
    checkpoint(tmp_path / "plain", "BertForSequenceClassification", id2label={0: "fit"}, initializer_range=0.3)
    prompts = {"prompts": {"ask": "ku "}, "default_prompt_name": "ask"}
    theirs = need_package("sentence_transformers").CrossEncoder(str(tmp_path / "plain"), max_length=9, **prompts)
    theirs.save(str(tmp_path / "saved"))
    scores = exported(tmp_path / "saved").rerank("ba de", TEXTS).scores
    np.testing.assert_allclose(1 / (1 + np.exp(-scores)), theirs.predict([("ba de", x) for x in TEXTS]), atol=1e-5)


def test_an_embedder_whose_transformer_has_a_folder_of_its_own(tmp_path):
    model = checkpoint(tmp_path / "0_Transformer", "BertModel")
    (tmp_path / "0_Transformer/sentence_bert_config.json").write_text('{"max_seq_length": 3}')
    paths = {"Transformer": "0_Transformer", "Pooling": "1_Pooling"}
    modules = [{"type": f"sentence_transformers.models.{name}", "path": path} for name, path in paths.items()]
    (tmp_path / "modules.json").write_text(json.dumps(modules))
    (tmp_path / "config.json").write_text('{"__version__": "1.0.0"}')
    (tmp_path / "1_Pooling").mkdir()
    (tmp_path / "1_Pooling/config.json").write_text('{"pooling_mode_max_tokens": true}')
    states = model(need_package("torch").tensor([tiny.encoded("ba").ids])).last_hidden_state[0].detach().numpy()
    np.testing.assert_allclose(exported(tmp_path).embed("ba de fi"), [states.max(0)], atol=1e-5)


def test_a_local_checkpoint_is_exported_once_and_again_when_it_changes(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(constants, "HF_ASSETS_CACHE", str(tmp_path / "assets"))
    ids = need_package("torch").tensor([tiny.encoded("mi").ids])
    for spread in (0.1, 0.3):
        model = checkpoint(folder := tmp_path / "mine", "BertForSequenceClassification", initializer_range=spread)
        for exports in (1, 0):
            caplog.clear()
            loaded = sooner.load(folder, threads=1)
            assert caplog.text.count("so it is exported") == exports
        np.testing.assert_allclose(loaded.predict("mi").outputs["logits"], model(ids).logits.detach(), atol=1e-5)
    assert loaded.name == "mine"
    assert loaded.calibrate(tiny.sentences(200), risk=0.05).path == folder / "model.calibration"
    assert len(list((tmp_path / "assets").rglob("model.onnx"))) == 1


def test_an_older_setfit_checkpoint_is_still_known_by_its_head_after_the_export(tmp_path, offline):
    checkpoint(folder := tmp_path / "mine", "BertModel")
    (folder / "model_head.pkl").touch()
    with pytest.raises(sooner.SoonerError, match="a SetFit model"):
        sooner.load(folder, pooling="mean").rerank("ba", ["de"])


def test_weights_that_the_architecture_does_not_use_are_refused(tmp_path):
    checkpoint(tmp_path, "BertModel", num_hidden_layers=2)
    edit_json(tmp_path / "config.json", {"num_hidden_layers": 1})
    with pytest.raises(ValueError, match=r"weights that a BertModel does not use, such as encoder\.layer\.1"):
        exported(tmp_path)


def test_shards_have_the_names_that_their_index_gives(tmp_path, offline):
    model = checkpoint(folder := tmp_path / "mine", "BertForSequenceClassification")
    (folder / "model.safetensors").rename(folder / "part one.safetensors")
    index = folder / "model.safetensors.index.json"
    edit_json(index, {"metadata": {}, "weight_map": dict.fromkeys(model.state_dict(), "part one.safetensors")})
    right = model(need_package("torch").tensor([tiny.encoded("mi").ids])).logits
    np.testing.assert_allclose(sooner.load(folder).predict("mi").outputs["logits"], right, atol=1e-5)
    for shard, said in (
        ("../other.safetensors", "no safetensors file in"),
        ("weights.bin", "no safetensors"),
        ("gone.safetensors", "gone"),
    ):
        edit_json(index, {"weight_map": {"any": shard}})
        with pytest.raises(sooner.SoonerError, match=said):
            sooner.load(folder)


def test_a_masked_language_model_is_exported_for_the_pooling_that_is_named(tmp_path, offline):
    model = checkpoint(folder := tmp_path / "mine", "BertForMaskedLM", initializer_range=0.3)
    result = model(need_package("torch").tensor([tiny.encoded("mi").ids]), output_hidden_states=True)
    with pytest.raises(sooner.SoonerError, match="a masked language model"):
        sooner.load(folder).embed("mi")
    np.testing.assert_allclose(
        sooner.load(folder, pooling="cls").embed("mi"), result.hidden_states[-1][:, 0], atol=1e-5
    )
    (sparse,) = sooner.load(folder, pooling="splade").embed_sparse("mi")
    weights = result.logits[0].relu().log1p().amax(0).numpy()
    np.testing.assert_allclose(sparse["values"], weights[weights > 0], atol=1e-5)


def test_a_bare_language_model_reranks_if_its_template_is_written_for_that(tmp_path, offline):
    save_plain(Random(0), folder := tmp_path / "mine", "qwen3", "AutoModelForCausalLM", TEMPLATES[0])
    vocabulary = json.loads((folder / "tokenizer.json").read_text())
    for word, replaced in (("yes", "¡"), ("no", "¢")):
        vocabulary["model"]["vocab"][word] = vocabulary["model"]["vocab"].pop(replaced)
    (folder / "tokenizer.json").write_text(json.dumps(vocabulary))
    theirs = need_package("sentence_transformers").CrossEncoder(str(folder))
    right = theirs.predict([("the bill", text) for text in TEXTS], activation_fn=lambda logits: logits)
    np.testing.assert_allclose(sooner.load(folder).rerank("the bill", TEXTS).scores, right, atol=1e-4)


def test_an_earlier_export_of_a_model_with_code_of_its_own_is_refused(tmp_path):
    checkpoint(tmp_path, "BertForSequenceClassification")
    exported(tmp_path)
    edit_json(tmp_path / "exported/sooner.json", {"version": 1, "complete": True})
    edit_json(tmp_path / "exported/config.json", {"auto_map": {"AutoModel": "own.Model"}})
    with pytest.raises(sooner.SoonerError, match=r"is of another model.*auto_map"):
        sooner.load(tmp_path / "exported")


def test_a_decoder_without_a_pad_id_shares_passes(tmp_path, offline):
    settings = {"num_labels": 3, "pad_token_id": None}
    model, tokenizer = save_plain(
        Random(0), folder := tmp_path / "mine", "llama", "AutoModelForSequenceClassification", **settings
    )
    ours = sooner.load(folder)
    assert ours.task.text.padding.harmless
    right = [model(**tokenizer(text, return_tensors="pt")).logits[0] for text in TEXTS]
    np.testing.assert_allclose(ours.predict(TEXTS).outputs["logits"], right, atol=1e-4)
