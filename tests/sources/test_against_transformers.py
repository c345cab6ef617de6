"""Drawn models, settings and layouts: Sooner gives the answer of transformers or of sentence-transformers."""

import os
import shutil
from random import Random

import numpy as np
import pytest

import sooner
from drawn_folders import (
    ARCHITECTURES,
    DECODERS,
    ENCODERS,
    ODD_TEXTS,
    TEMPLATES,
    save_checkpoint,
    save_plain,
    ship_graph,
    some_words,
)
from required_tools import need_package

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("offline")]
LAYOUTS = ("local checkpoint", "local graph", "hub checkpoint", "hub graph")
DRAWS = int(os.environ.get("SOONER_TEST_DRAWS", 8))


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

    source, pooling = laid_out(random, layout, folder, model, tokenizer), "mean" if task == "encoder" else None
    ours = sooner.load(source, threads=1, data_dir=tmp_path / "data", pooling=pooling)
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


def modules_of(kind):
    return need_package(f"sentence_transformers.{kind}.modules")


def cross_encoder_scores(folder, pairs):
    theirs = need_package("sentence_transformers").CrossEncoder(str(folder), device="cpu")
    return theirs.predict(pairs, activation_fn=lambda logits: logits, batch_size=1)[:, np.newaxis]


def saved_with_prompt(random, folder, **arguments):
    prompts = {"prompts": {"ask": "the parcel "}, "default_prompt_name": random.choice([None, "ask"])}
    need_package("sentence_transformers").CrossEncoder(**arguments, **prompts, device="cpu").save(str(folder))


def templated_reranker(random, plain, folder, texts, pairs):
    template, is_saved = random.choice(TEMPLATES), random.random() < 0.5
    model_type, loader = random.choice(list(DECODERS)), "AutoModelForSequenceClassification"
    save_plain(random, plain if is_saved else folder, model_type, loader, template, num_labels=1)
    if is_saved:
        saved_with_prompt(random, folder, model_name_or_path=str(plain))
    return pairs, cross_encoder_scores(folder, pairs)


def causal_reranker(random, plain, folder, texts, pairs):
    model, _ = save_plain(
        random, plain, random.choice(list(DECODERS)), "AutoModelForCausalLM", random.choice(TEMPLATES)
    )
    variables = random.choice([None, {"chat_template": {"add_generation_prompt": True}}])
    body = modules_of("base").Transformer(str(plain), transformer_task="text-generation", processing_kwargs=variables)
    score = modules_of("cross_encoder").LogitScore(40, random.choice([41, 41, None]))
    saved_with_prompt(random, folder, modules=[body, score])
    if model.config.model_type == "gpt2":  # as others export it: with every word's logit, at every token
        ship_graph(random, model, folder / "model.onnx", segment_ids=False)
    return pairs, cross_encoder_scores(folder, pairs)


def modular_reranker(random, plain, folder, texts, pairs):
    nn, modules = need_package("torch").nn, modules_of("sentence_transformer")
    model, _ = save_plain(random, plain, random.choice(list(ENCODERS)), "AutoModel")
    width = model.config.hidden_size
    listed = [modules.Transformer(str(plain)), modules.Pooling(width, random.choice(["cls", "mean", "max"]))]
    if random.random() < 0.7:
        listed += [modules.Dense(width, width, activation_function=nn.GELU()), modules.LayerNorm(width)]
    listed.append(modules.Dense(width, 1, activation_function=nn.Identity(), module_output_name="scores"))
    saved_with_prompt(random, folder, modules=listed)
    return pairs, cross_encoder_scores(folder, pairs)


def scorer(random, plain, folder, texts, pairs):
    labels = dict(enumerate(["stars", "speed", "care"][: random.choice([1, 3])]))
    model_type, loader = random.choice(list(ENCODERS)), "AutoModelForSequenceClassification"
    save_plain(random, folder, model_type, loader, id2label=labels, problem_type="regression")
    pipeline = need_package("transformers").pipeline("text-classification", str(folder), device="cpu")
    pairs = [pair for pair in pairs if pair[1]]  # the pipeline takes any other for a single text
    inputs = [*texts, *({"text": first, "text_pair": second} for first, second in pairs)]
    scores = [{each["label"]: each["score"] for each in row} for row in pipeline(inputs, top_k=None, truncation=True)]
    return [*texts, *pairs], [[row[label] for label in labels.values()] for row in scores]


def chat_embedder(random, plain, folder, texts, pairs):
    modules = modules_of("sentence_transformer")
    model, _ = save_plain(random, plain, random.choice(list(DECODERS)), "AutoModel", random.choice(TEMPLATES[1:]))
    listed = [modules.Transformer(str(plain)), modules.Pooling(model.config.hidden_size, "lasttoken")]
    prompts = {"prompts": {"query": "Query: "}, "default_prompt_name": random.choice([None, "query"])}
    theirs = need_package("sentence_transformers").SentenceTransformer(modules=listed, device="cpu", **prompts)
    theirs.save(str(folder))
    return texts, theirs.encode(texts, batch_size=1)


def splade(random, plain, folder, texts, pairs):
    save_plain(random, plain, random.choice(list(ENCODERS)), "AutoModelForMaskedLM")
    pooling = modules_of("sparse_encoder").SpladePooling(
        random.choice(["max", "sum"]), random.choice(["relu", "log1p_relu"])
    )
    body = modules_of("base").Transformer(str(plain), transformer_task="fill-mask")
    theirs = need_package("sentence_transformers").SparseEncoder(
        modules=[body, pooling], device="cpu", max_active_dims=random.choice([None, 30])
    )
    theirs.save(str(folder))
    return texts, theirs.encode(texts, batch_size=1).to_dense().numpy()


def static(random, plain, folder, texts, pairs):
    _, tokenizer = save_plain(random, plain, random.choice(["bert", "roberta", "llama"]), "AutoModel")
    if random.random() < 0.5:
        tokenizer.backend_tokenizer.enable_truncation(30, direction=random.choice(["left", "right"]))
    modules = modules_of("sentence_transformer")
    listed = [modules.StaticEmbedding(tokenizer.backend_tokenizer, embedding_dim=12)]
    listed += random.choice([[], [modules.Normalize()], [modules.Dense(12, 8), modules.Normalize()]])
    theirs = need_package("sentence_transformers").SentenceTransformer(modules=listed, device="cpu")
    theirs.save(str(folder))
    return texts, theirs.encode(texts)


def answer_of(event, width):
    if event.indices is None:
        return event.outputs["sentence_embedding"] if event.values is None else event.values
    dense = np.zeros((len(event.indices), width))
    for row, indices, values in zip(dense, event.indices, event.values, strict=True):
        row[indices] = values
    return dense


KINDS = {
    templated_reranker: "reranking",
    causal_reranker: "reranking",
    modular_reranker: "reranking",
    scorer: "scoring",
    chat_embedder: "embedding",
    splade: "sparse-embedding",
    static: "embedding",
}


@pytest.mark.parametrize("draw", range(DRAWS * 3 // 4))
@pytest.mark.parametrize("kind", KINDS)
def test_every_resolution_is_within_its_bar_of_the_librarys_answer(tmp_path, kind, draw):
    random = Random(f"{kind.__name__} {draw}")
    texts = [some_words(random, count) for count in (1, 2, 7, 300)] + ODD_TEXTS
    texts += ["late " * 40, "{{ 7 * 7 }} {% if bill %} {# the #}"]
    pairs = [(random.choice(texts[:3] + texts[-1:]), document) for document in texts] + [(texts[3], texts[2])]
    inputs, expected = kind(random, tmp_path / "plain", folder := tmp_path / "drawn", texts, pairs)
    expected = np.asarray(expected)

    source = laid_out(random, random.choice(["local checkpoint", "hub checkpoint"]), folder, None, None)
    ours = sooner.load(source, threads=1, data_dir=tmp_path / "data")
    assert ours.task.name == KINDS[kind]
    assert_close(answer_of(ours.predict(inputs), expected.shape[1]), expected)
    if kind is static:  # it has no products to round
        return
    ours.calibrate()
    for row, right in zip(inputs, expected, strict=True):
        *early, last = ours.refine([row], early_stop=False)
        assert len(early) == 2
        assert last.exact
        for event in early:
            (answer,) = answer_of(event, len(right))
            if KINDS[kind].endswith("embedding"):
                assert answer @ right / np.linalg.norm(answer) / np.linalg.norm(right) >= event.cosine - 1e-6
            else:
                assert np.abs(answer - right).max() <= event.error_bar + 1e-5
