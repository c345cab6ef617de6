"""Text on every route and client call, through a real server."""

import asyncio
import json

import numpy as np
import pytest
import tritonclient.http as triton
from websockets.sync.client import connect

import sooner
import text_models as tiny
from servers import free_port, serve, sse_events, wait_until
from sooner_client import AsyncClient, BadRequest, Client
from text_models import LABELS, logits, model_folder

TEXTS = ["ba de fi", "", "🙂 Bás", "go " * 40]
PAIRS = [["ba de", "fi"], ["go", "ku la mi"]]


@pytest.fixture(scope="module")
def zoo(tmp_path_factory):
    root = tmp_path_factory.mktemp("texts")
    for task in tiny.ARCHITECTURES:
        model_folder(root / task, task, graph="onnx/model.onnx" if task == "tagger" else "model.onnx")
    (model_folder(root / "untokenized") / "tokenizer.json").unlink()
    model_folder(root / "mismatched", table=2000)
    return root


@pytest.fixture(scope="module")
def server(zoo, tmp_path_factory):
    named = model_folder(tmp_path_factory.mktemp("alone") / "reviews")
    no_hub = {"HF_ENDPOINT": f"http://127.0.0.1:{free_port()}", "HF_HOME": tmp_path_factory.mktemp("hub")}
    paths = {"SOONER_MODELS": f"{zoo}:hf:nobody/absent:{named}"}
    with serve("--no-learn", "--max-rows", 50, env=no_hub | paths, probe="live") as server:
        wait_until(lambda: "not ready without absent" in server.log())
        yield server
        server.assert_no_traceback()


def labels(zoo, texts):
    return [LABELS[logits(zoo / "classifier", text).argmax()] for text in texts]


def plain(value):
    return [plain(item) for item in value] if isinstance(value, np.ndarray | list) else value


def assert_same(event, expected):
    for field in ("decisions", "truncated", "offsets"):
        assert plain(getattr(event, field)) == plain(getattr(expected, field))
    for row, expected_row in zip(event.outputs["logits"], expected.outputs["logits"], strict=True):
        np.testing.assert_allclose(row.ravel(), expected_row.ravel(), atol=1e-4)


def test_json_on_every_route(server, zoo):
    body = json.dumps({"inputs": TEXTS})
    answer = server.http.post("/v1/models/classifier/predict", content=body).json()
    streamed = list(sse_events(server.http.post("/v1/models/classifier/stream", content=body)))
    with connect(f"{server.ws_url}/v1/models/classifier/ws", proxy=None) as websocket:
        websocket.send(body)
        pushed = [json.loads(websocket.recv(30)) for _ in streamed]
    for event in (answer, streamed[-1], pushed[-1]):
        assert (event["decisions"], event["truncated"]) == (labels(zoo, TEXTS), [False, False, False, True])
    assert [event["resolution"] for event in streamed] == [1, 2, 3]


@pytest.mark.parametrize(
    ("body", "kind", "query", "texts"),
    [
        (b'{"inputs": "ba de"}', "", "", ["ba de"]),
        (b"ba de", "application/x-www-form-urlencoded", "", ["ba de"]),
        (json.dumps(PAIRS).encode(), "", "", PAIRS),
        ("bá\nfi go\n".encode("utf-16"), "text/plain", "", ["bá", "fi go"]),
        ("bá\nfi".encode("cp437"), "text/plain; charset=cp437", "", ["bá", "fi"]),
        (b"n,q,a\n1,ba de,fi\n2,go,ku la mi\n", "text/csv", "?text=q,a", PAIRS),
        (b'[{"q": "ba de", "a": "fi"}, {"q": "go", "a": "ku la mi"}]', "", "?text=q,a", PAIRS),
        (b"[sic] ba de", "text/plain", "", ["[sic] ba de"]),
        (b'{"inputs": ["ba de"]}', "text/plain;charset=UTF-8", "", ["ba de"]),
        (b'{"text": ["ba de", "go"]}', "", "", ["ba de", "go"]),
        (b"id,text\n1,ba de\n2,go\n", "application/x-www-form-urlencoded", "", ["ba de", "go"]),
        (b'# of May\n{"text": "ba de"}\n{"text": "go"}\n', "application/x-www-form-urlencoded", "", ["ba de", "go"]),
    ],
)
def test_bodies_of_text(server, zoo, body, kind, query, texts):
    answer = server.http.post(f"/v1/models/classifier/predict{query}", content=body, headers={"content-type": kind})
    expected = [logits(zoo / "classifier", text) for text in texts]
    np.testing.assert_allclose(answer.json()["outputs"]["logits"], expected, atol=1e-4)


@pytest.mark.parametrize("task", tiny.ARCHITECTURES)
@pytest.mark.parametrize("x", [TEXTS, PAIRS, "ba de"], ids=["texts", "pairs", "one"])
def test_every_client_call_gives_what_python_gives(server, zoo, task, x):
    async def ask():
        async with AsyncClient(server.url) as client, client.connect(task) as websocket:
            streamed = [event async for event in client.refine(task, x)]
            return [await client.predict(task, x), streamed[-1], await websocket.predict(x)]

    expected = sooner.load(zoo / task).predict(x)
    with Client(server.url) as client, client.connect(task) as websocket:
        for event in [
            client.predict(task, x),
            [*client.refine(task, x)][-1],
            websocket.predict(x),
            *asyncio.run(ask()),
        ]:
            assert_same(event, expected)


def test_the_client_sends_records(server, zoo):
    with Client(server.url) as client:
        answer = client.predict("classifier", [{"id": at, "text": text} for at, text in enumerate(TEXTS)])
        assert answer.decisions.tolist() == labels(zoo, TEXTS)
        answer = client.predict("classifier", [{"text": first, "text_pair": second} for first, second in PAIRS])
        assert answer.decisions.tolist() == labels(zoo, PAIRS)
        with pytest.raises(BadRequest, match="record 2"):
            client.predict("classifier", [{"text": "ba"}, {"text": "de", "text_pair": "fi"}])


@pytest.mark.parametrize("binary", [True, False])
def test_tritonclient_sends_bytes_and_gets_labels(server, zoo, binary):
    def infer(model, **columns):
        inputs = [
            triton.InferInput(name, [len(texts)], "BYTES").set_data_from_numpy(np.array(texts, object), binary)
            for name, texts in columns.items()
        ]
        return client.infer(model, inputs)

    with triton.InferenceServerClient(f"127.0.0.1:{server.port}") as client:
        metadata = client.get_model_metadata("tagger")
        assert metadata["text_inputs"][0] == {"name": "text", "datatype": "BYTES", "shape": [-1]}
        assert "text_inputs" not in client.get_model_metadata("untokenized")
        assert [each.decode() for each in infer("classifier", TEXT=TEXTS).as_numpy("decisions")] == labels(zoo, TEXTS)
        pairs = infer("classifier", text=["ba de", "go"], text_pair=["fi", "ku la mi"]).as_numpy("logits")
        np.testing.assert_allclose(pairs, [logits(zoo / "classifier", pair) for pair in PAIRS], atol=1e-4)
        tagged = infer("tagger", text=["ba de", "", "go"])
    assert [spec["name"] for spec in metadata["text_outputs"]] == ["decisions", "truncated", "offsets"]
    assert tagged.as_numpy("offsets").tolist() == [[[0, 2], [3, 5]], [[-1, -1]] * 2, [[0, 2], [-1, -1]]]
    assert (tagged.as_numpy("decisions") == b"").tolist() == [[False, False], [True, True], [False, True]]
    np.testing.assert_allclose(tagged.as_numpy("logits")[0], logits(zoo / "tagger", "ba de")[1:-1], atol=1e-4)


def test_a_model_folder_keeps_its_answers_to_tensors(server, zoo):
    ids = {name: rows.tolist() for name, rows in tiny.tensors("ba de").items()}
    answer = server.http.post("/v1/models/reviews/predict", json={"inputs": ids}).json()
    assert (answer["model"], answer["decisions"], "truncated" in answer) == ("reviews", None, False)
    np.testing.assert_allclose(answer["outputs"]["logits"], [logits(zoo / "classifier", "ba de")], atol=1e-4)


@pytest.mark.parametrize(
    ("model", "inputs", "status", "said"),
    [
        ("untokenized", "ba", 400, "no tokenizer"),
        ("mismatched", ["ba"], 400, "does not match model.onnx"),
        ("absent", ["ba"], 404, "cannot be reached"),
        ("classifier", ["ba", 1], 400, "expected a string"),
        ("classifier", [{"text": None}, {"text": "ba"}], 400, "null; expected a string"),
        ("classifier", ["ba"] * 51, 413, "at most 50 rows"),
    ],
)
def test_a_refusal_has_its_cause_and_harms_no_other_model(server, model, inputs, status, said):
    refused = server.http.post(f"/v1/models/{model}/predict", json={"inputs": inputs})
    assert (refused.status_code, said in refused.json()["error"]) == (status, True), refused.text
    assert server.http.post("/v1/models/classifier/predict", json={"inputs": "ba " * 300_000}).json()["truncated"][0]
