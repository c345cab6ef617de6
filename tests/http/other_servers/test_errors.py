"""Errors that no route raises itself still have the shape of the route's protocol."""

import json
from urllib.parse import quote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sooner.errors import SoonerError
from sooner.http.app import DIALECTS

SHAPES = {
    "/v1/embeddings": {"error"},
    "/v2/rerank": {"message", "detail", "code"},
    "/models/org/name/embed": {"error", "error_type", "code"},
    "/models/org/name": {"error", "code"},
    "/v1/models/name/predict": {"error", "code"},
}
GOOD = {
    "/v1/embeddings": {"input": "ba"},
    "/v1/rerank": {"query": "ba", "documents": ["de"]},
    "/rerank": {"query": "ba", "texts": ["de"]},
    "/models/nli/predict": {"inputs": "ba"},
    "/models/nli/tokenize": {"inputs": "ba"},
    **{f"/models/{name}": {"inputs": "ba"} for name in ("nli", "tagger", "embedder", "reranker", "photos")},
}
FIELDS = "input inputs query documents texts model parameters dimensions top_n top_k rank_fields candidate_labels"
KEYS = st.sampled_from(["text", "text_pair", "source_sentence", "sentences", "labels", "pixel_values"])
LEAVES = st.none() | st.booleans() | st.integers(-1, 3) | st.sampled_from(["", "ba", 1.5])
VALUES = st.recursive(LEAVES, lambda each: st.lists(each, max_size=3) | st.dictionaries(KEYS, each, max_size=2))


@pytest.mark.parametrize("path", SHAPES)
def test_a_wrong_method_a_full_queue_and_a_fault(server, path):
    refused = server.http.put(path)
    assert (refused.status_code, refused.json().keys()) == (405, SHAPES[path])
    dialect = next(each for each in DIALECTS if any(route.path_regex.match(path) for route in each.router.routes))
    for code, status in (("queue_full", 429), ("internal", 500)):
        reply = dialect.encode_error(SoonerError("the cause", code), None)
        assert (reply.status_code, json.loads(reply.body).keys()) == (status, SHAPES[path])
        assert ("retry-after" in reply.headers) == (status == 429)


@given(st.lists(st.tuples(st.sampled_from(FIELDS.split()[:5] * 3 + FIELDS.split()), VALUES), min_size=1, max_size=2))
@settings(max_examples=20)
def test_no_value_of_a_field_is_a_fault_of_the_server(server, changes):
    for path, body in GOOD.items():
        assert server.http.post(path, json=body | dict(changes)).status_code < 500, path


@pytest.mark.parametrize("path", ["/v1/embeddings", "/v2/embed", "/embed", "/v1/models/embedder/predict"])
@pytest.mark.parametrize("padding", [0, 100_000])
def test_a_body_is_utf8_or_its_declared_charset(server, path, padding):
    field = {"/v1/embeddings": "input", "/v2/embed": "texts"}.get(path, "inputs")
    text = json.dumps({field: ["ba привет de"]}, ensure_ascii=False) + " " * padding

    def post(encoding, content_type):
        return server.http.post(path, content=text.encode(encoding), headers={"content-type": content_type})

    def vectors(response):
        answer = response.json()
        return answer if isinstance(answer, list) else [answer.get(name) for name in ("data", "embeddings", "outputs")]

    declared = post("cp1251", "application/json; charset=Windows-1251")
    assert declared.status_code == 200
    assert vectors(declared) == vectors(post("utf-8", "application/json"))
    for content_type in ("application/json", "application/json; charset=utf-8"):
        refused = post("cp1251", content_type)
        assert refused.status_code == 400
        assert "UTF-8" in refused.text
    for charset in ("klingon", "unicode_escape", "Punycode"):
        refused = post("utf-8", f"application/json; charset={charset}")
        assert (refused.status_code in (400, 422), "such as utf-8" in refused.text) == (True, True)


def test_a_query_string_is_utf8(server):
    def ask(labels):
        return server.http.post(f"/v1/models/nli/predict?labels=ba,{labels}", json={"inputs": "ba"})

    assert ask(quote("привет")).json()["labels"] == ["ba", "привет"]
    refused = ask(quote("привет", encoding="cp1251"))
    assert (refused.status_code, "UTF-8" in refused.text) == (400, True)
