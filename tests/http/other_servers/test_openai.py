"""OpenAI's embeddings, through its own client and LangChain's."""

import base64
import json

import numpy as np
import openai
import pytest

from required_tools import need_package
from retrieval_models import DIMENSIONS, QUERY_PROMPT, embedder, unit, vectors
from servers import serve
from text_models import encoded

TEXTS = ["ba de fi", "🙂 Bás", "go " * 40]


@pytest.fixture(scope="module")
def client(server):
    http = openai.DefaultHttpxClient(trust_env=False)
    with openai.OpenAI(base_url=f"{server.url}/v1", api_key="secret", max_retries=0, http_client=http) as client:
        yield client


def embed(client, texts, **fields):
    return np.array([each.embedding for each in client.embeddings.create(input=texts, model="embedder", **fields).data])


@pytest.mark.parametrize("fields", [{}, {"encoding_format": "float", "user": "u", "extra_body": {"dimensions": None}}])
def test_vectors_and_usage(client, zoo, fields):
    answer = client.embeddings.create(input=TEXTS, model="embedder", **fields)
    np.testing.assert_allclose(
        [each.embedding for each in answer.data], unit(vectors(zoo / "embedder", TEXTS)), atol=1e-4
    )
    assert ([each.index for each in answer.data], answer.model) == ([0, 1, 2], "embedder")
    assert answer.usage.prompt_tokens == answer.usage.total_tokens == sum(len(encoded(text)) for text in TEXTS)
    assert (answer.sooner["exact"], answer.sooner["cosine"], answer.sooner["truncated"]) == (True, 1, 1)


def test_base64_is_float32(client):
    (item,) = client.embeddings.create(input="ba de", model="embedder", encoding_format="base64").data
    assert np.frombuffer(base64.b64decode(item.embedding), "<f4").tolist() == embed(client, "ba de")[0].tolist()


def test_dimensions_cut_and_then_normalise(client, zoo):
    expected = unit(vectors(zoo / "embedder", TEXTS)[:, :5])
    np.testing.assert_allclose(embed(client, TEXTS, dimensions=5), expected, atol=1e-4)


@pytest.mark.parametrize("field", [{"prompt_name": "query"}, {"input_type": "query"}, {"task": "retrieval.query"}])
def test_a_query_gets_its_prompt(client, zoo, field):
    expected = unit(vectors(zoo / "embedder", [QUERY_PROMPT + "ba de"]))
    np.testing.assert_allclose(embed(client, "ba de", extra_body=field), expected, atol=1e-4)


def test_a_document_does_not_get_the_default_prompt_of_queries(tmp_path):
    folder = embedder(tmp_path / "prompted")
    prompts = {"prompts": {"query": QUERY_PROMPT, "document": ""}, "default_prompt_name": "query"}
    (folder / "config_sentence_transformers.json").write_text(json.dumps(prompts))
    plain, prompted = unit(vectors(folder, ["ba de", QUERY_PROMPT + "ba de"]))
    with serve(folder, "--no-learn", "--threads", 1) as server:
        for input_type, expected in [("passage", plain), ("document", plain), ("query", prompted), (None, prompted)]:
            (item,) = server.http.post("/v1/embeddings", json={"input": "ba de", "input_type": input_type}).json()[
                "data"
            ]
            np.testing.assert_allclose(item["embedding"], expected, atol=1e-4)
        refused = server.http.post("/v1/embeddings", json={"input": "ba de", "input_type": "pasage"})
        assert refused.json()["error"]["message"].startswith("input_type: 'pasage' is unknown")
        cut = server.http.post("/v2/embed", json={"texts": ["ba de fi"], "max_tokens": 2}).json()
        np.testing.assert_allclose(cut["embeddings"]["float"], [prompted], atol=1e-4)


def test_our_options_apply_and_the_headers_tell(client, server):
    before = server.metric("sooner_requests_total", route="/v1/embeddings")
    raw = client.embeddings.with_raw_response.create(input="ba", model="embedder", extra_body={"max_resolution": 1})
    assert (raw.headers["x-sooner-resolution"], raw.headers["x-sooner-reason"]) == ("1", "max_resolution")
    assert server.metric("sooner_requests_total", route="/v1/embeddings") == before + 1


def test_tokens_and_cut_texts_are_counted(client, server):
    def counts():
        return np.array(
            [server.metric(f"sooner_{name}_total", model="embedder") for name in ("tokens", "truncated_texts")]
        )

    before = counts()
    embed(client, TEXTS)
    assert (counts() - before).tolist() == [sum(len(encoded(text)) for text in TEXTS), 1]


def test_a_request_without_a_model_goes_to_the_only_embedder(server):
    for path in ("/v1/embeddings", "/embeddings", "/models/embedder/v1/embeddings"):
        assert server.http.post(path, json={"input": "ba"}).json()["model"] == "embedder"


def test_the_models_are_listed(client):
    assert {"embedder", "reranker"} <= {model.id for model in client.models.list()}
    assert client.models.retrieve("embedder").owned_by == "sooner"


@pytest.mark.parametrize(
    ("fields", "status", "code", "said"),
    [
        ({"input": []}, 400, "empty_input", "at least one"),
        ({"input": ["ba", ""]}, 400, "empty_input", "text 1 is empty"),
        ({"input": ["ba", None]}, 400, "bad_value", "expected a string"),
        ({"input": [5, 6]}, 400, "bad_value", "check_embedding_ctx_length=False"),
        ({"input": [[5, 6]]}, 400, "bad_value", "check_embedding_ctx_length=False"),
        ({"input": [[5] * 9, [6]] * 4000}, 400, "bad_value", "check_embedding_ctx_length=False"),
        ({"input": ["ba"] * 51}, 400, "too_large", "at most 50"),
        ({"input": ["ba"] * 40_000}, 400, "too_large", "at most 50"),
        ({"input": "ba " * 200_000}, 413, "too_large", "--max-body-bytes"),
        ({"model": "reranker"}, 400, "wrong_task", "reranking"),
        ({"model": "text-embedding-3-small"}, 404, "model_not_found", "embedder"),
        ({"dimensions": DIMENSIONS + 1}, 400, "bad_option", f"at most {DIMENSIONS}"),
        ({"dimensions": 0}, 400, "bad_option", "dimensions"),
        ({"extra_body": {"prompt_name": "question"}}, 400, "bad_option", "'query'"),
        ({"input": "ba " * 40, "extra_body": {"truncate": False}}, 400, "too_large", "shorten"),
        ({"extra_headers": {"Authorization": "Bearer wrong"}}, 401, "invalid_api_key", "key is wrong"),
    ],
)
def test_errors_have_openais_shape(client, fields, status, code, said):
    with pytest.raises(openai.APIStatusError) as raised:
        client.embeddings.create(**{"input": "ba", "model": "embedder", **fields})
    assert (raised.value.status_code, raised.value.code, raised.value.type) == (status, code, "invalid_request_error")
    assert said in raised.value.body["message"]


def test_a_missed_deadline_is_not_sent_again(client, server):
    with pytest.raises(openai.InternalServerError) as raised:
        embed(client.with_options(max_retries=2), "ba", extra_body={"deadline_ms": 1e-6})
    assert raised.value.code == "deadline_exceeded"
    assert server.metric("sooner_requests_total", route="/v1/embeddings", status="504") == 1


@pytest.mark.slow
def test_langchain(server, zoo):
    embeddings = need_package("langchain_openai").OpenAIEmbeddings(
        model="embedder", base_url=f"{server.url}/v1", api_key="secret", check_embedding_ctx_length=False
    )
    np.testing.assert_allclose(embeddings.embed_documents(TEXTS), unit(vectors(zoo / "embedder", TEXTS)), atol=1e-4)
    np.testing.assert_allclose([embeddings.embed_query("ba")], unit(vectors(zoo / "embedder", ["ba"])), atol=1e-4)
