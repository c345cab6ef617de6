"""The `export` extra, on tiny checkpoints with random weights."""

import json

import numpy as np
import pytest

import sooner
import text_models as tiny
from required_tools import need_package

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
SIZES = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 64}
TEXTS = ["ba de fi go ku la", "mi"]


def checkpoint(folder, architecture):
    transformers = need_package("transformers")
    need_package("torch").manual_seed(0)
    config = transformers.BertConfig(vocab_size=len(tiny.VOCABULARY), id2label=dict(enumerate(tiny.LABELS)), **SIZES)
    model = getattr(transformers, architecture)(config).eval()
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
