"""The routes of Text Embeddings Inference, by hand and through LlamaIndex."""

import httpx
import numpy as np
import pytest

import sooner
from required_tools import need_package
from retrieval_models import DIMENSIONS, QUERY_PROMPT, relevance, softmax, unit, vectors
from servers import serve
from text_models import LABELS, MAX_TOKENS, embedder_folder, encoded, logits, sentences

TEXTS = sentences(5)


def post(server, path, **fields):
    answer = server.http.post(path, json=fields)
    assert answer.status_code == 200, answer.text
    return answer.json()


def in_order(scores):
    """Of the labels, once they are seen to come best first."""
    assert scores == sorted(scores, key=lambda each: -each["score"])
    return [next(each["score"] for each in scores if each["label"] == label) for label in LABELS]


@pytest.mark.parametrize("prefix", ["", "/models/embedder"])
def test_embed(server, zoo, prefix):
    def assert_gives(expected, **fields):
        np.testing.assert_allclose(post(server, f"{prefix}/embed", **fields), expected, atol=1e-4)

    plain = vectors(zoo / "embedder", TEXTS)
    assert_gives(unit(plain), inputs=TEXTS, truncate=None, truncation_direction="Right", unknown=1)
    assert_gives(plain[:1], inputs=TEXTS[0], normalize=False)
    assert_gives(unit(plain[:, :4]), inputs=TEXTS, dimensions=4)
    assert_gives(unit(vectors(zoo / "embedder", [QUERY_PROMPT + "ba"])), inputs="ba", prompt_name="query")
    long, end = "ba " * 40 + "de " * 40, "de " * (MAX_TOKENS - 2)
    assert_gives(unit(vectors(zoo / "embedder", [end])), inputs=long, truncation_direction="Left")
    cosines = post(server, f"{prefix}/similarity", inputs={"source_sentence": TEXTS[0], "sentences": TEXTS[1:]})
    np.testing.assert_allclose(cosines, unit(plain[1:]) @ unit(plain[0]), atol=1e-4)


def test_normalize_false_leaves_out_the_models_own_module_and_info_fits_every_route(tmp_path):
    folder = embedder_folder(tmp_path / "normalised")
    with serve(folder, "--no-learn", "--threads", 1) as server:
        plain = vectors(folder, TEXTS)
        np.testing.assert_allclose(post(server, "/embed", inputs=TEXTS, normalize=False), plain, atol=1e-4)
        np.testing.assert_allclose(post(server, "/embed", inputs=TEXTS), unit(plain), atol=1e-4)
        info = server.http.get("/info").json()
        for path, field in ("/embed", "inputs"), ("/v1/embeddings", "input"), ("/v2/embed", "texts"):
            answer = server.http.post(path, json={field: ["ba"] * info["max_client_batch_size"]})
            assert answer.status_code == 200
            assert answer.headers["x-sooner-fingerprint"] == info["model_sha"] == sooner.load(folder).fingerprint


def test_two_texts_with_tritons_batch_axis_are_two_vectors(server, zoo):
    tensor = {"name": "text", "datatype": "BYTES", "shape": [1, 2], "data": TEXTS[:2]}
    answer = post(server, "/v2/models/embedder/infer", inputs=[tensor], outputs=[{"name": "sentence_embedding"}])
    np.testing.assert_allclose(answer["outputs"][0]["data"], vectors(zoo / "embedder", TEXTS[:2]).ravel(), atol=1e-4)


def test_rerank(server, zoo):
    expected = relevance(zoo / "reranker", "ba de", TEXTS)
    order = np.argsort(-expected).tolist()
    assert post(server, "/rerank", query="ba de", texts=TEXTS, return_text=True) == [
        {"index": at, "score": pytest.approx(expected[at], abs=1e-4), "text": TEXTS[at]} for at in order
    ]
    assert post(server, "/rerank", query="ba de", texts=TEXTS, raw_scores=True) == [
        {"index": at, "score": pytest.approx(logits(zoo / "reranker", ("ba de", TEXTS[at]))[0], abs=1e-4)}
        for at in order
    ]
    (scored,) = post(server, "/models/reranker/predict", inputs=["ba de", TEXTS[0]])
    assert scored == {"label": "LABEL_0", "score": pytest.approx(expected[0], abs=1e-4)}


@pytest.mark.parametrize(("inputs", "row"), [("ba", "ba"), (["ba"], "ba"), (["ba", "de"], ("ba", "de"))])
def test_predict_takes_two_strings_for_a_pair(server, zoo, inputs, row):
    expected = logits(zoo / "classifier", row)
    scores = post(server, "/models/classifier/predict", inputs=inputs, early_stop=False)
    np.testing.assert_allclose(in_order(scores), softmax(expected), atol=1e-4)
    batch = post(server, "/models/classifier/predict", inputs=[["go"], list(np.atleast_1d(row))], raw_scores=True)
    np.testing.assert_allclose(in_order(batch[1]), expected, atol=1e-4)


def test_probabilities_are_within_two_hundredths_unless_the_caller_allows_more(server, zoo):
    def ask(text, **options):
        answer = server.http.post("/models/classifier/predict", json={"inputs": text, "margin": 0, **options})
        return in_order(answer.json()), float(answer.headers["x-sooner-probability-error"])

    texts = sentences(20, seed=1)
    for text in texts:
        scores, error = ask(text)
        assert error <= 0.02
        np.testing.assert_allclose(scores, softmax(logits(zoo / "classifier", text)), atol=0.02)
    assert max(ask(text, probability_tolerance=1)[1] for text in texts) > 0.02


def test_tokenize_counts_bytes(server):
    (tokens,) = post(server, "/models/embedder/tokenize", inputs="Bá 🙂 des")
    assert [token["id"] for token in tokens] == encoded("Bá 🙂 des").ids
    assert [(token["text"], token["special"], token["start"], token["stop"]) for token in tokens] == [
        ("[CLS]", True, None, None),
        ("Bá", False, 0, 3),
        ("🙂", False, 4, 8),
        ("de", False, 9, 11),
        ("s", False, 11, 12),
        ("[SEP]", True, None, None),
    ]
    (whole,) = post(server, "/models/embedder/tokenize", inputs=["ba " * 100], add_special_tokens=False)
    assert len(whole) == 100


def test_info_and_health(server):
    described = {
        name: server.http.get(f"/models/{name}/info").json() for name in ("embedder", "reranker", "classifier")
    }
    assert described["embedder"]["model_type"] == {"embedding": {"pooling": "mean"}}
    assert list(described["reranker"]["model_type"]) == ["reranker"]
    assert described["classifier"]["model_type"]["classifier"]["label2id"] == {"low": 0, "middle": 1, "high": 2}
    assert (described["embedder"]["max_input_length"], described["embedder"]["max_client_batch_size"]) == (
        MAX_TOKENS,
        50,
    )
    assert httpx.get(f"{server.url}/health", trust_env=False).status_code == 200
    assert httpx.post(server.url, json={"inputs": "ba"}, trust_env=False).status_code == 401
    assert server.http.get("/models/absent/health").status_code == 404


@pytest.mark.parametrize(
    ("path", "fields", "status", "kind", "said"),
    [
        ("/embed", {"inputs": []}, 400, "Empty", "at least one"),
        ("/embed", {"inputs": ""}, 400, "Empty", "is empty"),
        ("/embed", {}, 422, "Validation", "inputs"),
        ("/embed", {"inputs": [2, 7, 3]}, 422, "Validation", "token ids"),
        ("/embed", {"inputs": ["ba"] * 51}, 422, "Validation", "at most 50"),
        ("/embed", {"inputs": "ba " * 40, "truncate": False}, 422, "Validation", "shorten"),
        ("/embed", {"inputs": "ba", "truncation_direction": "Up"}, 422, "Validation", "truncation_direction"),
        ("/embed", {"inputs": "ba", "prompt_name": "question"}, 422, "Validation", "'query'"),
        ("/embed", {"inputs": "ba", "dimensions": DIMENSIONS + 1}, 422, "Validation", f"at most {DIMENSIONS}"),
        ("/embed", {"inputs": "ba " * 200_000}, 413, "Validation", "--max-body-bytes"),
        ("/rerank", {"query": "ba", "texts": []}, 400, "Empty", "at least one"),
        ("/predict", {"inputs": "ba"}, 422, "Validation", "put /models/NAME before the path"),
        ("/models/classifier/predict", {"inputs": ["ba", "de", "fi"]}, 422, "Validation", "a batch is"),
        ("/models/reranker/embed", {"inputs": "ba"}, 424, "Backend", "needs a model for embedding"),
        ("/models/org/absent/embed", {"inputs": "ba"}, 404, "Validation", "unknown model 'org/absent'"),
    ],
)
def test_errors_have_teis_shape(server, path, fields, status, kind, said):
    answer = server.http.post(path, json=fields)
    assert (answer.status_code, answer.json()["error_type"]) == (status, kind)
    assert said in answer.json()["error"]


@pytest.mark.slow
def test_llamaindex(server, zoo):
    embeddings = need_package("llama_index.embeddings.text_embeddings_inference")
    embedder = embeddings.TextEmbeddingsInference("embedder", base_url=server.url, auth_token="secret")
    np.testing.assert_allclose(
        embedder.get_text_embedding_batch(TEXTS), unit(vectors(zoo / "embedder", TEXTS)), atol=1e-4
    )

    schema, rerank = need_package("llama_index.core.schema"), need_package("llama_index.postprocessor.tei_rerank")
    nodes = [schema.NodeWithScore(node=schema.TextNode(text=text)) for text in TEXTS]
    ranker = rerank.TextEmbeddingInference(top_n=2, base_url=server.url, auth_token="Bearer secret")
    best = np.argsort(-relevance(zoo / "reranker", "ba de", TEXTS))[:2]
    assert [each.text for each in ranker.postprocess_nodes(nodes, query_str="ba de")] == [TEXTS[at] for at in best]
