"""Every task through huggingface_hub's InferenceClient."""

import numpy as np
import pytest
from huggingface_hub import InferenceClient
from huggingface_hub.errors import HfHubHTTPError

import photographs
import sooner
from required_tools import need_package
from retrieval_models import QUERY_PROMPT, relevance, sigmoid, softmax, unit, vectors
from servers import serve
from text_models import LABELS, logits, sentences, tokenizer

TEXTS = sentences(4)


@pytest.fixture(scope="module")
def client_of(server):
    return lambda name: InferenceClient(f"{server.url}/models/{name}", token="secret", provider="hf-inference")


def assert_scores(results, labels, scores, count=None, tolerance=1e-4):
    order = np.argsort(-scores)[:count]
    assert [each.label for each in results] == [labels[at] for at in order]
    np.testing.assert_allclose([each.score for each in results], scores[order], atol=tolerance)


def test_text_classification(client_of, zoo):
    classify, expected = client_of("classifier").text_classification, logits(zoo / "classifier", TEXTS[0])
    assert_scores(classify(TEXTS[0]), LABELS, softmax(expected), tolerance=0.02)
    assert_scores(classify(TEXTS[0], top_k=2, function_to_apply="none"), LABELS, expected, 2)
    assert_scores(classify(TEXTS[0], function_to_apply="sigmoid"), LABELS, sigmoid(expected))
    assert_scores(client_of("classifier?early_stop=false").text_classification(TEXTS[0]), LABELS, softmax(expected))


def test_zero_shot_classification(client_of, zoo):
    classify, labels = client_of("nli").zero_shot_classification, ["ba", "ku la", "mi"]
    expected = np.array([logits(zoo / "nli", (TEXTS[0], f"This example is {label}.")) for label in labels])
    assert_scores(classify(TEXTS[0], labels), labels, softmax(expected[:, 2]))
    expected = np.array([logits(zoo / "nli", (TEXTS[0], f"so {label}")) for label in labels])
    each_alone = classify(TEXTS[0], labels, multi_label=True, hypothesis_template="so {}")
    assert_scores(each_alone, labels, softmax(expected[:, [0, 2]])[:, 1])


def test_each_token_is_classified(client_of, zoo):
    tagged = client_of("tagger").token_classification("Ba des", aggregation_strategy="none", ignore_labels=[])
    expected = softmax(logits(zoo / "tagger", "Ba des")[1:-1])
    spans = [(1, "ba", 0, 2), (2, "de", 3, 5), (3, "##s", 5, 6)]
    assert [(each["index"], each.word, each.start, each.end) for each in tagged] == spans
    assert [each.entity for each in tagged] == [LABELS[at] for at in expected.argmax(axis=1)]
    np.testing.assert_allclose([each.score for each in tagged], expected.max(axis=1), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", [None, "simple", "first", "max", "average"])
def test_tokens_are_grouped_as_the_pipeline_groups_them(client_of, zoo, strategy):
    torch, transformers = need_package("torch"), need_package("transformers")
    text = "Ba des kus la. mis no pu ros"

    class SameLogits(transformers.BertForTokenClassification):
        def forward(self, **inputs):
            return {"logits": torch.tensor(logits(zoo / "tagger", text))[None]}

    sizes = {"hidden_size": 4, "num_hidden_layers": 0, "num_attention_heads": 1, "vocab_size": 4}
    model = SameLogits(transformers.BertConfig(id2label=dict(enumerate(LABELS)), **sizes))
    pipeline = transformers.pipeline(
        "ner", model, tokenizer=transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer()), device="cpu"
    )
    expected = pipeline(text, aggregation_strategy=strategy or "simple", ignore_labels=["low"])
    tagged = client_of("tagger").token_classification(text, aggregation_strategy=strategy, ignore_labels=["low"])
    assert expected
    assert [{name: each[name] for name in expected[0]} for each in tagged] == [
        each | {"score": pytest.approx(each["score"], abs=1e-4)} for each in expected
    ]


@pytest.mark.parametrize("format", ["PNG", "JPEG", "WEBP"])
def test_image_classification(client_of, zoo, format):
    image = photographs.encoded(photographs.picture(), format)
    (expected,) = sooner.load(zoo / "photos").predict(image).probabilities
    assert_scores(client_of("photos").image_classification(image), photographs.LABELS, expected)
    assert_scores(client_of("photos").image_classification(image, top_k=1), photographs.LABELS, expected, 1)


def test_feature_extraction(client_of, zoo):
    extract, expected = client_of("embedder").feature_extraction, vectors(zoo / "embedder", TEXTS)
    np.testing.assert_allclose(extract(TEXTS), expected, atol=1e-4, strict=True)
    np.testing.assert_allclose(extract(TEXTS[0], normalize=True), unit(expected[0]), atol=1e-4, strict=True)
    prompted = vectors(zoo / "embedder", [QUERY_PROMPT + "ba"])[:, :4]
    np.testing.assert_allclose(extract(["ba"], prompt_name="query", dimensions=4), prompted, atol=1e-4)


def test_sentence_similarity(client_of, zoo):
    source, *others = unit(vectors(zoo / "embedder", TEXTS))
    similar = client_of("embedder").sentence_similarity(TEXTS[0], TEXTS[1:])
    np.testing.assert_allclose(similar, np.array(others) @ source, atol=1e-4)
    relevant = client_of("reranker").sentence_similarity(TEXTS[0], TEXTS[1:])
    np.testing.assert_allclose(relevant, relevance(zoo / "reranker", TEXTS[0], TEXTS[1:]), atol=1e-4)


def test_a_server_of_one_model_needs_no_name(zoo):
    with serve(zoo / "embedder", "--no-learn", "--threads", 1) as server:
        client = InferenceClient(server.url, token="none", provider="hf-inference")
        expected = unit(vectors(zoo / "embedder", ["ba"]))
        np.testing.assert_allclose(client.feature_extraction("ba"), expected, atol=1e-4, strict=True)
        assert (client.health_check(), client.get_endpoint_info()["model_id"]) == (True, "embedder")
        assert server.http.post("/rerank", json={"query": "ba", "texts": ["de"]}).status_code == 424


@pytest.mark.parametrize(
    ("name", "call", "arguments", "status", "said"),
    [
        ("classifier", "zero_shot_classification", ["ba", ["de"]], 400, "labels"),
        ("nli", "zero_shot_classification", ["ba", []], 400, "candidate_labels: the list is empty"),
        ("classifier", "image_classification", [photographs.encoded(photographs.picture())], 400, "takes text"),
        ("photos", "image_classification", [photographs.encoded(photographs.picture())[:99]], 400, "damaged"),
        ("embedder", "feature_extraction", [["ba"] * 51], 400, "at most 50"),
        ("org/absent", "text_classification", ["ba"], 404, "unknown model 'org/absent'"),
    ],
)
def test_the_client_shows_the_cause_of_an_error(client_of, name, call, arguments, status, said):
    with pytest.raises(HfHubHTTPError, match=said) as raised:
        getattr(client_of(name), call)(*arguments)
    assert raised.value.response.status_code == status
