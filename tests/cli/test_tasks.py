"""The commands on each task, against onnxruntime's answers."""

import io
import json
import re

import numpy as np
import pandas as pd
import pytest
import typer

import photographs
import retrieval_models
import sooner
import text_models as tiny
from commands import printed
from servers import serve
from sooner.cli import app
from sooner.errors import SoonerError
from sooner.stopping.options import StopOptions

TEXTS = tiny.sentences(12)
QUERIES = tiny.sentences(3, seed=1)


def table(*arguments):
    return pd.read_csv(io.StringIO(printed("predict", *arguments, "-o", "-")))


def words(*arguments):
    return " ".join(printed(*arguments).split())


def bench(*arguments):
    figures = json.loads(printed("bench", *arguments, "--seconds", 0.01, "--json"))
    return figures | {"lines": {line["name"]: line for line in figures["lines"]}}


@pytest.fixture
def texts(tmp_path):
    (file := tmp_path / "texts.txt").write_text("\n".join(TEXTS))
    return file


@pytest.fixture(scope="module")
def reranker(tmp_path_factory):
    return retrieval_models.reranker(tmp_path_factory.mktemp("reranker"))


def ranks(folder, query, documents):
    return pd.Series(retrieval_models.relevance(folder, query, documents)).rank(ascending=False).tolist()


def test_every_option_of_a_request_is_a_flag():
    flags = {parameter.name for parameter in typer.main.get_command(app).commands["predict"].params}
    assert set(StopOptions.model_fields) - flags == {"learn"}  # the command never learns


def test_vectors_go_to_npy_fast_and_search_finds_them(tmp_path, texts, timed):
    folder = tiny.rotated_folder(tmp_path / "encoder", "encoder", labels=range(48))
    assert "cls pooling, as its settings say" in words("inspect", folder, "--pooling", "cls")
    printed("export", folder, folder := tmp_path / "exported", "--pooling", "mean")
    assert "mean pooling, as its settings say" in words("inspect", folder)
    timed(1, 2, 20)
    shown = words("calibrate", folder)
    assert all(part in shown for part in ("least cosine", "guarantees nothing", "`embed` takes resolution 1"))

    exact = np.array([tiny.logits(folder, text).mean(axis=0) for text in TEXTS])
    printed("predict", folder, texts, "-o", vectors := tmp_path / "vectors.npy", "--batch-rows", 5)
    cosines = (retrieval_models.unit(np.load(vectors)) * retrieval_models.unit(exact)).sum(axis=1)
    assert np.load(vectors).dtype == np.float32
    assert cosines.min() > 0.99
    assert np.abs(np.load(vectors) - exact).max() > 1e-4
    found = pd.read_csv(io.StringIO(printed("search", vectors, vectors, "--metric", "cosine", "-k", 1, "-o", "-")))
    assert found["rows"].tolist() == list(range(len(TEXTS)))

    printed("predict", folder, texts, "-o", vectors, "--min-cosine", 1)
    np.testing.assert_allclose(np.load(vectors), exact, atol=1e-4)
    assert (table(folder, texts, "--min-cosine", 0.99)["cosine"] <= cosines).all()
    figures = bench(folder, texts)
    assert figures["lines"]["settled"]["least_cosine"] == pytest.approx(cosines.min(), abs=1e-6)
    assert figures["provisional"]
    assert "no guarantee" in figures["verdict"]


def test_a_prompt_is_shown_and_used(tmp_path, texts):
    folder = retrieval_models.embedder(tmp_path / "embedder")
    shown = words("inspect", folder)
    assert all(part in shown for part in ("task embedding", "query: 'ti to '", "mean pooling, as its folder says"))
    printed("predict", folder, texts, "--prompt-name", "query", "-o", tmp_path / "out.npy")
    expected = retrieval_models.vectors(folder, [retrieval_models.QUERY_PROMPT + text for text in TEXTS])
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), expected, atol=1e-5)


def test_a_query_ranks_a_file_of_documents(reranker, texts):
    expected = ranks(reranker, QUERIES[0], TEXTS)
    assert table(reranker, texts, "--query", QUERIES[0], "--batch-rows", 2)["rank"].tolist() == expected
    best = table(reranker, texts, "--query", QUERIES[0], "--top-n", 2)["rank"]
    assert best.dropna().to_dict() == {expected.index(rank): rank for rank in (1, 2)}
    first = printed("predict", reranker, texts, "--query", QUERIES[0]).splitlines()[3]
    assert re.fullmatch(rf" *1 +{expected.index(1) + 1} +\S+ +{TEXTS[expected.index(1)]} *", first)


def test_rows_are_ranked_by_query_and_stay_in_their_order(reranker, tmp_path):
    frame = pd.DataFrame({"id": range(12), "query": QUERIES * 4, "document": TEXTS})
    by_query = frame.groupby("query")["document"]
    expected = by_query.transform(lambda documents: ranks(reranker, documents.name, documents)).tolist()
    frame.to_csv(named := tmp_path / "named.csv", index=False)
    found = table(reranker, named, "--keep", "id")
    assert (found["id"].tolist(), found["rank"].tolist()) == (list(range(12)), expected)

    frame.to_csv(bare := tmp_path / "bare.tsv", sep="\t", index=False, header=False)
    assert table(reranker, bare, "--text", 2, "--text", 3, "--top-n", 4)["rank"].tolist() == expected
    unranked = table(reranker, bare, "--text", 2, "--text", 3)
    assert list(unranked) == ["resolution", "truncated", "logits", "values_LABEL_0"]
    np.testing.assert_allclose(unranked["logits"], found["score"], atol=1e-5)


def test_a_record_may_hold_a_list_of_documents(reranker, tmp_path):
    records = [{"id": at, "query": query, "documents": TEXTS[: at + 1]} for at, query in enumerate(QUERIES)]
    (file := tmp_path / "queries.jsonl").write_text("\n".join(map(json.dumps, records)))
    found = table(reranker, file, "--keep", "id", "--keep", "documents")
    assert found["id"].tolist() == [0, 1, 1, 2, 2, 2]
    assert found["documents"].tolist()[3:] == TEXTS[:3]
    assert found["rank"].tolist()[3:] == ranks(reranker, QUERIES[2], TEXTS[:3])


def test_documents_without_a_query_and_a_query_without_a_reranker_are_refused(reranker, tmp_path, texts):
    with pytest.raises(SoonerError, match="give --query"):
        printed("predict", reranker, texts, "--top-n", 3)
    (tmp_path / "pairs.csv").write_text("question,answer\nba,de\n")
    with pytest.raises(SoonerError, match="no columns named 'query' and 'document'; name the two with --text"):
        printed("predict", reranker, tmp_path / "pairs.csv")
    with pytest.raises(SoonerError, match="task is classification"):
        printed("predict", tiny.model_folder(tmp_path / "classifier"), texts, "--query", "ba")


def test_calibrate_and_bench_speak_of_rankings(tmp_path, texts, timed):
    folder = tiny.rotated_folder(tmp_path / "reranker", labels=["relevance"])
    timed(1, 2, 20)
    assert "Ranking 20 documents" in words("calibrate", folder)
    figures = bench(folder, texts, "--query", QUERIES[0], "--top-n", 2)
    assert (figures["task"], figures["compared"], figures["lines"]["settled"]["same_decision"]) == ("reranking", 1, 1)
    assert "same top 3" in words("bench", folder, "--seconds", 0.01)


def test_too_few_texts_are_offered_a_provisional_calibration_which_says_what_it_is(tmp_path):
    folder = tiny.model_folder(tmp_path / "classifier")
    (file := tmp_path / "few.txt").write_text("\n".join(tiny.sentences(300)))
    with pytest.raises(SoonerError, match=r"; pass --provisional.*or accept risk"):
        printed("calibrate", folder, file)
    shown = words("calibrate", folder, file, "--provisional")
    assert re.search(r"Provisional: \d+ made-up texts and 300 of yours.*guarantees nothing", shown)
    assert "provisional, with no guarantee" in words("inspect", folder)

    shown = words("calibrate", folder, file, "--risk", 0.05)
    assert "at most 1 label in 20 differs from float32's" in shown
    assert "provisional" not in shown + words("inspect", folder)


def test_a_model_without_a_tokenizer_is_told_what_to_give(models):
    with pytest.raises(SoonerError, match=r"has no tokenizer.*give 4,842 rows.*sooner calibrate \S+ FILE"):
        printed("calibrate", models / "digits.onnx")


def test_a_classifier_has_a_column_for_each_labels_probability(tmp_path, texts):
    folder = tiny.model_folder(tmp_path / "classifier")
    expected = retrieval_models.softmax(np.array([tiny.logits(folder, text) for text in TEXTS]))
    found = table(folder, texts)
    assert list(found)[:6] == ["decision", "resolution", "truncated", "logits_0", "logits_1", "logits_2"]
    np.testing.assert_allclose(found[[f"probabilities_{label}" for label in tiny.LABELS]], expected, atol=1e-5)
    np.testing.assert_allclose(found["score"], expected.max(axis=1), atol=1e-5)
    assert table(folder, texts, "--max-resolution", 1)["unsettled"].all()

    texts.write_text("ba\nde\n" + "fi " * 40)
    with pytest.raises(SoonerError, match=r"texts.txt: in the batch that starts at row 3: "):
        printed("predict", folder, texts, "--no-truncate", "--batch-rows", 2)


def test_zero_shot_labels(tmp_path, texts):
    folder, labels = retrieval_models.nli(tmp_path / "nli"), ["ba", "de, fi"]
    entailment = np.array([[tiny.logits(folder, (text, f"go {label}"))[2] for label in labels] for text in TEXTS])
    asked = ["--labels", labels[0], "--labels", labels[1], "--hypothesis-template", "go {}"]
    found = table(folder, texts, *asked)
    assert found["decision"].tolist() == [labels[best] for best in entailment.argmax(axis=1)]
    np.testing.assert_allclose(found.filter(like="probabilities_"), retrieval_models.softmax(entailment), atol=1e-5)
    assert list(table(folder, texts, "--labels", "ba,de", "--multi-label").filter(like="probabilities_")) == [
        "probabilities_ba",
        "probabilities_de",
    ]
    assert bench(folder, texts, *asked)["compared"] == len(TEXTS)
    texts.write_text("\n".join(tiny.sentences(60)))
    assert "120 samples" in printed("calibrate", folder, texts, *asked, "--risk", 0.5)


def test_a_tagger_gives_entities(tmp_path, texts):
    folder = tiny.model_folder(tmp_path / "tagger", "tagger", labels=["O", "B-PER", "I-PER"])
    expected = sooner.load(folder).predict(TEXTS).entities
    found = [json.loads(cell) for cell in table(folder, texts, "--outputs", "")["entities"]]
    assert [[each["text"] for each in row] for row in found] == [[each["text"] for each in row] for row in expected]
    assert "/PER" in printed("predict", folder, texts)


def test_a_photograph_or_a_folder_of_them(tmp_path, caplog):
    folder, album = photographs.image_classifier(tmp_path / "model"), tmp_path / "album"
    (album / "more").mkdir(parents=True)
    names = ["a.PNG", "b", *(f"more/{number:03}.png" for number in range(108))]
    for seed, name in enumerate(names):
        (album / name).write_bytes(photographs.encoded(photographs.picture(seed)))
    for name in ("notes.txt", "._a.PNG"):
        (album / name).write_text("no photograph")
    expected = sooner.load(folder).predict([album / name for name in names])

    found = table(folder, album, "--batch-rows", 30)
    assert (found["file"].tolist(), found["decision"].tolist()) == (names, expected.decisions.tolist())
    assert "1 of the files, such as notes.txt" in caplog.text
    np.testing.assert_allclose(table(folder, album / "b")["score"], expected.probabilities[1].max(), atol=1e-5)
    assert "110 samples" in printed("calibrate", folder, album, "--risk", 0.5)
    assert bench(folder, album)["task"] == "image-classification"
    assert "JPEG, PNG or WebP" in words("inspect", folder)

    (album / "broken.jpg").write_bytes(b"\xff\xd8\xff")
    with pytest.raises(SoonerError, match=r"broken\.jpg is "):
        printed("predict", folder, album)
    (folder / "preprocessor_config.json").unlink()
    with pytest.raises(SoonerError, match=r"preprocessor_config\.json"):
        printed("predict", folder, album)


def test_pooling_must_be_named_and_among_several_models_overrules_none(tmp_path, texts):
    bare = tiny.model_folder(tmp_path / "models/bare", "encoder", pooling=None)
    stated = tiny.embedder_folder(tmp_path / "models/stated", modules=())
    tiny.model_folder(tmp_path / "models/classifier")
    states = tiny.logits(bare, TEXTS[0])
    with pytest.raises(SoonerError, match="--pooling"):
        printed("predict", bare, texts, "-o", tmp_path / "out.npy")
    printed("predict", bare, texts, "--pooling", "cls", "-o", tmp_path / "out.npy")
    np.testing.assert_allclose(np.load(tmp_path / "out.npy")[0], states[0], atol=1e-5)

    def vector(server, name):
        answer = server.http.post(f"/v1/models/{name}/predict", json={"inputs": TEXTS[:1]}).json()
        return answer["outputs"]["sentence_embedding"][0]

    with serve(tmp_path / "models", "--pooling", "cls") as server, serve(stated, "--pooling", "cls") as alone:
        np.testing.assert_allclose(vector(server, "bare"), states[0], atol=1e-5)
        np.testing.assert_allclose(vector(server, "stated"), states.mean(axis=0), atol=1e-5)
        np.testing.assert_allclose(vector(alone, "stated"), states[0], atol=1e-5)
        assert server.http.get("/v1/models/classifier").json()["task"] == "classification"


def test_a_scorer_gives_its_values_under_their_labels(tmp_path, texts):
    folder = tiny.model_folder(tmp_path / "scorer", labels=["stars", "toxicity"])
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | {"problem_type": "regression"}))
    expected = np.array([tiny.logits(folder, text) for text in TEXTS])
    np.testing.assert_allclose(table(folder, texts)[["values_stars", "values_toxicity"]], expected, atol=1e-5)
    assert table(folder, texts, "--tolerance", 0.1)["error_bar"].max() <= 0.1
    assert f"{expected[0, 0]:#.5g}"[:-1] in words("predict", folder, texts)
    assert "task scoring" in words("inspect", folder)


def test_a_sparse_embedder_gives_indices_and_values(tmp_path, texts):
    folder = tiny.rotated_folder(tmp_path / "splade", "encoder", labels=tiny.VOCABULARY, pooling="splade")
    found = table(folder, texts, "--batch-rows", 5)
    for text, indices, values in zip(TEXTS, found["indices"], found["values"], strict=True):
        expected = np.log1p(np.maximum(tiny.logits(folder, text), 0)).max(axis=0)
        assert json.loads(indices) == np.flatnonzero(expected).tolist()
        np.testing.assert_allclose(json.loads(values), expected[expected > 0], atol=1e-4)
    assert "tokens" in words("predict", folder, texts)
    assert "task sparse-embedding" in words("inspect", folder)
    assert "least cosine" in words("calibrate", folder)
    assert bench(folder, texts)["lines"]["settled"]["least_cosine"] >= 0.99
    with pytest.raises(SoonerError, match=r"write to \.csv or \.jsonl"):
        printed("predict", folder, texts, "-o", tmp_path / "out.npy")


def test_a_long_text_loses_the_end_that_is_named(tmp_path):
    folder, long = tiny.model_folder(tmp_path / "classifier"), " ".join(tiny.sentences(30)).split()
    (file := tmp_path / "long.txt").write_text(" ".join(long))
    for direction, kept in ("left", long[2 - tiny.MAX_TOKENS :]), ("right", long[: tiny.MAX_TOKENS - 2]):
        found = table(folder, file, "--truncation-direction", direction).filter(like="logits")
        np.testing.assert_allclose(found.iloc[0], tiny.logits(folder, " ".join(kept)), atol=1e-5)


def test_an_error_names_the_flag_that_mends_it(tmp_path):
    folder = tiny.model_folder(tmp_path / "classifier")
    (file := tmp_path / "rows.csv").write_text("id,review\n1,bá de\n", "cp1252")
    with pytest.raises(SoonerError, match=r"name the text column.*\(--text\)$"):
        printed("predict", folder, file)
    with pytest.raises(SoonerError, match=r"rows.csv: the text is not UTF-8.*\(--encoding\)$"):
        printed("predict", folder, file, "--text", "review")
    found = table(folder, file, "--text", 2, "--header", "--encoding", "cp1252", "--keep", 2)
    assert found["review"].tolist() == ["bá de"]
