"""Drawn models, settings and layouts: Sooner gives the answer of transformers or of sentence-transformers."""

import os
import shutil
from random import Random

import numpy as np
import pytest
from huggingface_hub import constants

import sooner
from drawn_folders import ARCHITECTURES, ODD_TEXTS, save_checkpoint, ship_graph, some_words
from required_tools import need_package

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
LAYOUTS = ("local checkpoint", "local graph", "hub checkpoint", "hub graph")
DRAWS = int(os.environ.get("SOONER_TEST_DRAWS", 8))


@pytest.fixture(autouse=True)
def offline(tmp_path, monkeypatch):
    """A hub that is only a cache, and exports in this process, which has imported PyTorch already."""
    torch = need_package("torch")
    from sooner.sources.export import export

    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr(constants, "HF_ASSETS_CACHE", str(tmp_path / "assets"))
    for module in ("checkpoints", "hub"):
        monkeypatch.setattr(f"sooner.sources.{module}.export_checkpoint", lambda _, *folders: export(*folders))
    torch.set_num_threads(1)
    with torch.no_grad():
        yield


def laid_out(random, layout, folder, model, tokenizer):
    """What a user would call the model."""
    if layout.endswith("graph"):
        path = folder / random.choice(["model.onnx", "onnx/model.onnx"])
        ship_graph(random, model, path, segment_ids="token_type_ids" in tokenizer.model_input_names)
    if layout.startswith("local"):
        return folder
    repository = folder.parent / "hub" / "models--acme--drawn"
    shutil.copytree(folder, repository / "snapshots" / ("1" * 40))
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text("1" * 40)
    return "hf:acme/drawn"


def assert_close(actual, expected):
    expected = np.asarray(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=2e-4 * max(1, np.abs(expected).max(initial=0)))


@pytest.mark.parametrize("draw", range(DRAWS))
@pytest.mark.parametrize("model_type", ARCHITECTURES)
def test_the_answer_is_that_of_the_library(tmp_path, model_type, draw):
    random = Random(f"{model_type} {draw}")
    tasks = ARCHITECTURES[model_type][2]
    task, layout = tasks[draw] if draw < len(tasks) else random.choice(tasks[-2:]), random.choice(LAYOUTS)
    (folder := tmp_path / "drawn").mkdir()
    model, max_tokens = save_checkpoint(random, folder, model_type, task)
    tokenizer = need_package("transformers").AutoTokenizer.from_pretrained(folder)
    texts = [some_words(random, count) for count in (2, 2, 7, 80)] + ODD_TEXTS
    texts = [text for text in texts if tokenizer(text)["input_ids"]]
    if task in ("classifier", "reranker"):
        texts = texts * (task == "classifier") + [tuple(random.sample(texts, 2)) for _ in range(5)]

    if task == "embedder":
        theirs = need_package("sentence_transformers").SentenceTransformer(str(folder), device="cpu")
        theirs.tokenizer.pad_token = theirs.tokenizer.pad_token or theirs.tokenizer.eos_token
        texts = [text for text in texts if text]  # after a prompt that is left out, there would be nothing to pool
        expected = {name: theirs.encode(texts, prompt_name=name, batch_size=1) for name in (None, "query")}
    else:
        options = {"truncation": True, "max_length": max_tokens, "return_special_tokens_mask": True}
        encoded = [tokenizer([text], return_tensors="pt", **options) for text in texts]
        added = [inputs.pop("special_tokens_mask")[0].numpy() == 1 for inputs in encoded]
        expected = [model(**inputs)[0][0].numpy() for inputs in encoded]

    ours = sooner.load(laid_out(random, layout, folder, model, tokenizer), threads=1, data_dir=tmp_path / "data")
    if task == "embedder":
        for name, vectors in expected.items():
            assert_close(ours.predict(texts, prompt_name=name).outputs["sentence_embedding"], vectors)
        return
    outputs = ours.predict(texts).outputs
    for row, values in enumerate(expected):
        if task == "encoder":
            assert_close(outputs["last_hidden_state"][row], values)
            assert_close(outputs["sentence_embedding"][row], values.mean(0))
        else:
            assert_close(outputs["logits"][row], values[~added[row]] if task == "tagger" else values)
