import asyncio
import pickle

import numpy as np
import pytest

import api_models
import sooner_client
from api_models import reference, rows
from servers import free_port, serve
from sooner_client import AsyncClient, Client

KEY = "the client's key"
X = rows(5)


@pytest.fixture(scope="module")
def zoo(tmp_path_factory):
    return api_models.zoo(tmp_path_factory.mktemp("zoo"))


@pytest.fixture(scope="module")
def url(zoo):
    with serve(zoo, "--no-learn", "--max-message-bytes", 100_000, env={"SOONER_API_KEY": KEY}) as server:
        yield server.url


@pytest.fixture
def client(url):
    with Client(url, api_key=KEY) as client:
        yield client


def last_events(client, name, x, **options):
    """From each of the six ways to ask."""

    async def ask():
        async with AsyncClient(client.url, api_key=KEY) as other, other.connect(name) as socket:
            streamed = [event async for event in other.refine(name, x, **options)]
            return [await other.predict(name, x, **options), streamed[-1], await socket.predict(x, **options)]

    with client.connect(name) as socket:
        *_, streamed = client.refine(name, x, **options)
        return [client.predict(name, x, **options), streamed, socket.predict(x, **options), *asyncio.run(ask())]


@pytest.mark.parametrize("x", [X, X.tolist(), {"x": X}, np.asfortranarray(X.astype(">f8"))])
def test_every_way_gives_onnxruntimes_answer_as_numpy(client, zoo, x):
    expected = reference(zoo / "small.onnx", x=X)["y"]
    for event in last_events(client, "small", x, id="mine", deadline_ms=np.float32(60_000)):
        assert (event.id, event.reason, event.outputs["y"].dtype) == ("mine", "exact", np.float32)
        assert event.outputs["y"].flags.writeable
        np.testing.assert_allclose(event.outputs["y"], expected, atol=1e-5)
        np.testing.assert_array_equal(event.decisions, expected.argmax(1), strict=True)


def test_text_integers_and_flags_keep_their_types(client):
    sent = {"text": np.array([["", "żółć"]], object), "count": np.array([[2**62 + 1, -1]]), "flag": np.eye(1, 2) > 0}
    for event in last_events(client, "echo", sent):
        for name, array in sent.items():
            np.testing.assert_array_equal(event.outputs[f"same_{name}"], array, strict=True)


def test_outputs_that_are_not_finite_stay_so(client):
    for event in last_events(client, "overflowing", [1e10] * 4):
        assert not np.isfinite(event.outputs["y"]).any()
    sent = {"a": np.full((2, 4), 1e20), "b": [[1e30, 1e30, 2, 0], [-1e30, -1e30, 2, 0]]}
    products = [event.outputs["product"] for event in last_events(client, "branches", sent)]
    assert {-np.inf, np.inf} < set(products[0].flat)
    np.testing.assert_array_equal(products, products[:1] * len(products))


def test_models_and_readiness(client):
    assert client.ready()
    assert client.model("small") in client.models()
    with Client(f"127.0.0.1:{free_port()}") as nobody:
        assert not nobody.ready()
        with pytest.raises(sooner_client.Unavailable, match="no connection"):
            nobody.predict("small", X)


@pytest.mark.parametrize(
    ("name", "x", "options", "kind", "code"),
    [
        ("absent", X, {}, sooner_client.NotFound, "unknown_model"),
        ("small", X[:, :3], {}, sooner_client.BadRequest, "bad_shape"),
        ("small", [[1, 2], [3]], {}, sooner_client.BadRequest, "bad_shape"),
        ("small", [1, 2, 3, None], {}, sooner_client.BadRequest, "bad_value"),
        ("small", X, {"margn": 1}, sooner_client.BadRequest, "bad_option"),
        ("small", X, {"deadline_ms": 1e-6}, sooner_client.DeadlineExceeded, "deadline_exceeded"),
    ],
)
def test_errors_are_typed_alike_everywhere(client, name, x, options, kind, code):
    def over_socket():
        with client.connect(name) as socket:
            socket.predict(x, **options)

    async def over_async_sse():
        async with AsyncClient(client.url, api_key=KEY) as other:
            await anext(other.refine(name, x, **options))

    for call in (
        lambda: client.predict(name, x, **options),
        lambda: list(client.refine(name, x, **options)),
        over_socket,
        lambda: asyncio.run(over_async_sse()),
    ):
        with pytest.raises(kind) as caught:
            call()
        assert pickle.loads(pickle.dumps(caught.value)).code == code


def test_the_key_comes_from_the_environment(url, monkeypatch):
    with Client(url) as client, pytest.raises(sooner_client.Unauthorized):
        client.models()
    monkeypatch.setenv("SOONER_API_KEY", KEY)
    with Client(url) as client:
        assert client.models()


def test_a_socket_keeps_requests_apart_and_outlives_their_errors(client):
    with client.connect("small") as socket:
        bad, good = socket.send(X[:, :3]), socket.send(X[:2], max_resolution=1)
        abandoned = socket.refine(X[:3], early_stop=False)
        assert next(abandoned).resolution == 1
        abandoned.close()
        assert len(socket.predict(X).decisions) == 5
        with pytest.raises(sooner_client.BadRequest) as caught:
            socket.receive()
        assert (caught.value.id, socket.receive().id) == (bad, good)
        with pytest.raises(sooner_client.BadRequest, match="too large"):
            socket.predict(rows(7000))


def test_many_tasks_share_one_socket(url, zoo):
    batches = [rows(1 + seed % 4, seed=seed) for seed in range(100)]

    async def ask():
        async with AsyncClient(url, api_key=KEY) as client, client.connect("small") as socket:
            return await asyncio.gather(*map(socket.predict, batches))

    answers = np.concatenate([event.outputs["y"] for event in asyncio.run(ask())])
    np.testing.assert_allclose(answers, reference(zoo / "small.onnx", x=np.concatenate(batches))["y"], atol=1e-5)
