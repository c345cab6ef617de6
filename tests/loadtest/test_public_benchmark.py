"""The sections on public models: their data, and Sooner against the peers on tiny checkpoints of each kind."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from required_tools import need_package
from sooner_loadtest.benchmarks import served
from sooner_loadtest.benchmarks.harness import Setup
from sooner_loadtest.benchmarks.public import models, rows, trials
from sooner_loadtest.benchmarks.public.cases import Case
from sooner_loadtest.benchmarks.public.data import PublicData
from sooner_loadtest.benchmarks.public.models import PublicModel
from sooner_loadtest.peers.checkpoints import JUDGE_PROMPT, Checkpoint

WORDS = JUDGE_PROMPT.split()
TEXTS = [" ".join(np.random.default_rng(seed).choice(WORDS[2:20], 3 + seed % 9)) for seed in range(60)]
ARCHITECTURES = {
    "mean": "BertModel",
    "labels": "BertForSequenceClassification",
    "tags": "BertForTokenClassification",
    "score": "BertForSequenceClassification",
    "lasttoken": "LlamaForCausalLM",
    "yes-or-no": "LlamaForCausalLM",
}


@pytest.mark.parametrize("kind", ["reviews", "mixed", "questions", "paragraphs"])
def test_no_row_is_both_calibrated_on_and_tested_on(shared, kind):
    samples, test = getattr(PublicData(shared / "texts"), kind)
    assert min(len(samples), len(test)) > 80
    assert not set(samples) & set(test)


def write_checkpoint(folder, head):
    import sentence_transformers
    import tokenizers
    import torch
    import transformers

    words = tokenizers.Tokenizer(tokenizers.models.WordLevel(unk_token="[UNK]"))
    words.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    special = ["[PAD]", "[UNK]", "[CLS]", "[SEP]"]
    words.train_from_iterator(WORDS, tokenizers.trainers.WordLevelTrainer(special_tokens=special))
    architecture, inputs = getattr(transformers, ARCHITECTURES[head]), ["input_ids", "attention_mask"]
    if "Bert" in ARCHITECTURES[head]:
        words.post_processor = tokenizers.processors.BertProcessing(("[SEP]", 3), ("[CLS]", 2))
        inputs.append("token_type_ids")
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=words, pad_token="[PAD]", model_input_names=inputs
    )
    tokenizer.save_pretrained(folder)
    torch.manual_seed(0)
    config = architecture.config_class(
        vocab_size=words.get_vocab_size(),
        hidden_size=64,
        intermediate_size=128,
        num_hidden_layers=1,
        num_attention_heads=2,
        num_labels=1 if head == "score" else 3,
        initializer_range=0.2,
    )
    architecture(config).save_pretrained(folder)
    if head == "mean":
        sentence_transformers.SentenceTransformer(str(folder)).save(str(folder))


@pytest.fixture
def setup(tmp_path, monkeypatch):
    need_package("sentence_transformers")
    monkeypatch.setenv("HF_ASSETS_CACHE", str(tmp_path / "exports"))
    monkeypatch.setattr("huggingface_hub.constants.HF_ASSETS_CACHE", str(tmp_path / "exports"))
    monkeypatch.setattr(trials, "_TRIAL_SECONDS", 0.01)
    monkeypatch.setattr(models, "is_installed", lambda package: package == "sentence_transformers")
    return Setup(tmp_path / "output", tmp_path / "cache", seconds=0.01, choices=True)


def tiny_case(folder, head):
    write_checkpoint(folder, head)
    checkpoint = Checkpoint("tiny", str(folder), head)
    requests = [TEXTS[at : at + 6] for at in range(0, len(TEXTS), 6)]
    if checkpoint.ranks:
        requests = [[(query, document) for document in documents] for query, *documents in requests]
    return Case(
        PublicModel(checkpoint, lambda _: TEXTS), "texts", lambda _: requests, [3 if checkpoint.ranks else None]
    )


@pytest.mark.slow
@pytest.mark.parametrize("head", ARCHITECTURES)
def test_sooner_has_the_peers_answers_and_wrong_ones_are_counted(setup, tmp_path, head, caplog, monkeypatch):
    case = tiny_case(tmp_path / "tiny", head)
    found = {(figure.table, figure.column): figure.value for figure in rows.measure(case, setup)}
    assert "left out" not in caplog.text  # so every float32 peer gave the same output
    assert found[rows.ANSWERS, "requests"] == 10
    assert found[rows.ANSWERS, "Sooner"] > 0.99 if case.model.checkpoint.embeds else found[rows.ANSWERS, "Sooner"] == 0
    ms = {column: value for (table, column), value in found.items() if table == "ms for a request, 1 thread"}
    assert found[rows.SPEED, "float32, 1 thread"] == ms["float32"] / ms["Sooner"]
    assert found[rows.SPEED, "int8, 1 thread"] == ms["int8"] / ms["Sooner"]

    ask, setup.seconds = rows._ask, 0
    monkeypatch.setattr(rows, "_ask", lambda case, model, top, request: ask(case, model, top, request[::-1]))
    (wrong,) = (figure.value for figure in rows.measure(case, setup) if figure.column == "Sooner")
    assert wrong < 0.95 if case.model.checkpoint.embeds else wrong >= 3


@pytest.mark.slow
def test_the_peer_server_gives_each_client_its_own_vector_and_is_stopped(setup, tmp_path):
    import openai

    case = tiny_case(tmp_path / "tiny", "mean")
    graph = case.model.peer_file(setup, models.REFERENCE)
    with served.server("sooner_loadtest.peers.server", graph, models.REFERENCE, 512, 2, 4) as server:
        client = openai.OpenAI(base_url=f"{server.address.url}/v1", api_key="any")
        with ThreadPoolExecutor(8) as pool:
            answers = list(pool.map(lambda text: client.embeddings.create(model="tiny", input=text), TEXTS))
    vectors = [answer.data[0].embedding for answer in answers]
    np.testing.assert_allclose(vectors, case.model.outputs(setup, TEXTS), atol=1e-5)
    assert server.process.poll() is not None
