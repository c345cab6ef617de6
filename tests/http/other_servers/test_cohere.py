"""Cohere's embeddings and Cohere's and Jina's reranking, through Cohere's clients, LangChain and LlamaIndex."""

import base64

import cohere
import numpy as np
import pytest
from cohere.core import ApiError

from required_tools import need_package
from retrieval_models import QUERY_PROMPT, relevance, unit, vectors
from text_models import MAX_TOKENS, encoded, sentences

QUERY, DOCUMENTS = "ba de", [*sentences(8), ""]


@pytest.fixture(scope="module", params=["Client", "ClientV2"])
def client(request, server):
    return getattr(cohere, request.param)("secret", base_url=server.url, httpx_client=server.http)


def assert_ranked(results, scores, count=None):
    """`results` are pairs of an index and a score."""
    order = np.argsort(-scores, kind="stable")[:count]
    assert [index for index, _ in results] == order.tolist()
    np.testing.assert_allclose([score for _, score in results], scores[order], atol=1e-4)


@pytest.mark.parametrize("top_n", [None, 0, 1, 3, 100])
def test_the_best_documents_come_first(client, zoo, top_n):
    answer = client.rerank(model="reranker", query=QUERY, documents=DOCUMENTS, top_n=top_n)
    results = [(each.index, each.relevance_score) for each in answer.results]
    assert_ranked(results, relevance(zoo / "reranker", QUERY, DOCUMENTS), top_n or None)
    assert answer.meta.tokens.input_tokens == sum(len(encoded((QUERY, each))) for each in DOCUMENTS)
    assert answer.meta.billed_units.search_units == 1


@pytest.mark.parametrize(
    ("path", "fields", "read", "returned"),
    [
        ("/v1/rerank", {}, ["ba go", "fi"], True),
        ("/v1/rerank", {"return_documents": False, "top_n": None, "priority": 0}, ["ba go", "fi"], False),
        ("/v1/rerank", {"query": {"text": QUERY}, "documents": [{"text": "ku"}, "la"]}, ["ku", "la"], True),
        ("/v1/rerank", {"documents": [{"a": "ku", "b": "la"}], "rank_fields": ["b", "a"]}, ["b: la\na: ku"], True),
        ("/v2/rerank", {"max_tokens_per_doc": 1}, ["ba", "fi"], False),
        ("/v2/rerank", {"max_tokens_per_doc": None, "return_documents": True}, ["ba go", "fi"], True),
        ("/rerank", {}, ["ba go", "fi"], True),
    ],
)
def test_what_other_callers_send(server, zoo, path, fields, read, returned):
    answer = server.http.post(path, json={"query": QUERY, "documents": ["ba go", "fi"], **fields}).json()
    results = answer["results"]
    assert_ranked(
        [(each["index"], each["relevance_score"]) for each in results], relevance(zoo / "reranker", QUERY, read)
    )
    texts = [each["document"]["text"] for each in results if "document" in each]
    assert texts == [read[each["index"]] for each in results if returned]
    assert (answer["model"], answer["usage"]["total_tokens"] > 0, answer["sooner"]["exact"]) == ("reranker", True, True)


@pytest.mark.parametrize(
    ("fields", "status", "said"),
    [
        ({"documents": []}, 400, "at least one"),
        ({"documents": ["", ""]}, 400, "all are empty"),
        ({"documents": ["ba"] * 51}, 400, "at most 50"),
        ({"query": " "}, 400, "query: it is empty"),
        ({"top_n": -1}, 400, "top_n"),
        ({"model": "embedder"}, 400, "needs a model for reranking"),
        ({"model": "rerank-v3.5"}, 404, "reranker"),
        ({"request_options": {"additional_headers": {"Authorization": "Bearer wrong"}}}, 401, "key is wrong"),
    ],
)
def test_errors_have_coheres_shape_and_jinas(client, fields, status, said):
    with pytest.raises(ApiError) as raised:
        client.rerank(**{"model": "reranker", "query": QUERY, "documents": DOCUMENTS, **fields})
    assert raised.value.status_code == status
    assert said in raised.value.body["message"] == raised.value.body["detail"]


def embed(client, texts, **fields):
    answer = client.embed(texts=texts, model="embedder", **{"input_type": "search_document", **fields})
    return answer.embeddings if isinstance(answer.embeddings, list) else answer.embeddings.float_


def test_embed_gives_unit_vectors_with_the_prompt_of_the_input_type(client, zoo):
    plain, prompted = (unit(vectors(zoo / "embedder", [at + "ba de", at + "fi"])) for at in ("", QUERY_PROMPT))
    np.testing.assert_allclose(embed(client, ["ba de", "fi"]), plain, atol=1e-4)
    np.testing.assert_allclose(embed(client, ["ba de", "fi"], input_type="search_query"), prompted, atol=1e-4)
    np.testing.assert_allclose(embed(client, ["ba de", "fi"], input_type="clustering"), plain, atol=1e-4)


def test_embed_in_each_type(client, zoo):
    expected, types = unit(vectors(zoo / "embedder", ["ba de"])), ["float", "base64", "binary", "ubinary"]
    answer = client.embed(texts=["ba de"], model="embedder", input_type="search_document", embedding_types=types)
    found = answer.embeddings
    np.testing.assert_allclose(found.float_, expected, atol=1e-4)
    np.testing.assert_allclose([np.frombuffer(base64.b64decode(found.base64[0]), "<f4")], expected, atol=1e-4)
    assert np.unpackbits(np.uint8(found.ubinary), axis=1).tolist() == (expected > 0).tolist()
    assert (np.array(found.binary) + 128).tolist() == found.ubinary
    assert (answer.texts, answer.meta.billed_units.input_tokens) == (["ba de"], len(encoded("ba de")))


def test_embed_cuts_the_end_that_it_is_told_to(client, zoo):
    start, end = "ba " * (MAX_TOKENS - 2), "de " * (MAX_TOKENS - 2)
    for truncate, kept in ("END", start), ("START", end):
        expected = unit(vectors(zoo / "embedder", [kept]))
        np.testing.assert_allclose(embed(client, [start + end], truncate=truncate), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("fields", "read", "width"),
    [
        ({"inputs": [{"content": [{"type": "text", "text": "ba de"}]}], "output_dimension": 4}, "ba de", 4),
        ({"texts": ["ba de fi"], "max_tokens": 2}, "ba de", None),
        ({"texts": ["ba de fi"], "max_tokens": 2, "truncate": "START"}, "de fi", None),
    ],
)
def test_the_fields_of_embed_v2(server, zoo, fields, read, width):
    found = server.http.post("/v2/embed", json=fields).json()["embeddings"]["float"]
    np.testing.assert_allclose(found, unit(vectors(zoo / "embedder", [read])[:, :width]), atol=1e-4)


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"texts": ["ba " * 99], "truncate": "NONE"}, "longer than"),
        ({"embedding_types": ["int8"]}, "'float', 'base64', 'binary' or 'ubinary'"),
        ({"images": ["data:image/png;base64,AAAA"], "input_type": "image"}, "only texts"),
        ({"model": "reranker"}, "needs a model for embedding"),
    ],
)
def test_what_embed_refuses(client, fields, said):
    with pytest.raises(ApiError) as raised:
        client.embed(**{"model": "embedder", "texts": ["ba"], "input_type": "search_query", **fields})
    assert raised.value.status_code == 400
    assert said in raised.value.body["message"]


@pytest.mark.slow
def test_langchain(server, zoo):
    langchain = need_package("langchain_cohere")
    embedder = langchain.CohereEmbeddings(model="embedder", base_url=server.url, cohere_api_key="secret")
    expected = unit(vectors(zoo / "embedder", [*DOCUMENTS, QUERY_PROMPT + QUERY]))
    np.testing.assert_allclose(embedder.embed_documents(DOCUMENTS), expected[:-1], atol=1e-4)
    np.testing.assert_allclose(embedder.embed_query(QUERY), expected[-1], atol=1e-4)


@pytest.mark.slow
def test_llamaindex_as_jinas_client(server, zoo):
    schema, jina = need_package("llama_index.core.schema"), need_package("llama_index.postprocessor.jinaai_rerank")
    nodes = [schema.NodeWithScore(node=schema.TextNode(text=text)) for text in DOCUMENTS]
    ranker = jina.JinaRerank(model="reranker", base_url=f"{server.url}/v1", api_key="secret")
    best = ranker.postprocess_nodes(nodes, query_str=QUERY)
    results = [(DOCUMENTS.index(each.text), each.score) for each in best]
    assert_ranked(results, relevance(zoo / "reranker", QUERY, DOCUMENTS), 2)
    with pytest.raises(RuntimeError, match="unknown model"):
        jina.JinaRerank(base_url=f"{server.url}/v1", api_key="secret").postprocess_nodes(nodes, query_str=QUERY)
