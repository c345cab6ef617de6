import zlib

import numpy as np
import pytest
import tritonclient.http as triton
from tritonclient.utils import InferenceServerException, np_to_triton_dtype

from api_models import reference, rows
from servers import serve

X = rows(5)
INFER = "/v2/models/small/infer"
GOOD = {"name": "x", "datatype": "FP32", "shape": [1, 4], "data": [1, 2, 3, 4]}


@pytest.fixture
def client(server):
    with triton.InferenceServerClient(f"127.0.0.1:{server.port}", concurrency=16) as client:
        yield client


def tensors(binary=True, **arrays):
    return [
        triton.InferInput(name, list(array.shape), np_to_triton_dtype(array.dtype)).set_data_from_numpy(array, binary)
        for name, array in arrays.items()
    ]


def test_health_and_metadata(client):
    assert client.is_server_live()
    assert client.is_server_ready()
    assert client.get_server_metadata()["extensions"] == ["binary_tensor_data", "classification", "model_configuration"]
    assert client.is_model_ready("small")
    assert client.is_model_ready("versioned", "3")
    assert not client.is_model_ready("versioned", "1")
    assert not client.is_model_ready("absent")
    assert client.get_model_metadata("versioned", "3") == {
        "name": "versioned",
        "versions": ["3"],
        "platform": "onnx_onnxv1",
        "inputs": [{"name": "x", "datatype": "FP32", "shape": [-1, 4]}],
        "outputs": [{"name": "y", "datatype": "FP32", "shape": [-1, 3]}],
    }


def test_the_model_configuration(client, server):
    config = client.get_model_config("versioned", "3")
    assert config == client.get_model_config("versioned")
    assert config["max_batch_size"] == 65_536
    assert config["input"] == [{"name": "x", "data_type": "TYPE_FP32", "format": "FORMAT_NONE", "dims": [4]}]
    assert client.get_model_config("echo")["output"][0]["data_type"] == "TYPE_STRING"
    assert server.http.get("/v2/").json() == client.get_server_metadata()


@pytest.mark.parametrize("binary", [True, False])
def test_class_count_gives_the_highest_values_and_their_indices(client, zoo, binary):
    asked = [triton.InferRequestedOutput("y", binary_data=binary, class_count=2)]
    found = client.infer("small", tensors(x=X), outputs=asked).as_numpy("y").astype(str)
    parts = np.array([[text.split(":") for text in row] for row in found], float)
    expected = reference(zoo / "small.onnx", x=X)["y"]
    np.testing.assert_array_equal(parts[..., 1], np.argsort(-expected)[:, :2])
    np.testing.assert_allclose(parts[..., 0], -np.sort(-expected)[:, :2], atol=1e-5)


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"model_version": "1", "request_id": "r1", "priority": 2, "timeout": 10**6},
        {"outputs": [triton.InferRequestedOutput("y", binary_data=False)]},
        {"request_compression_algorithm": "gzip", "response_compression_algorithm": "gzip"},
        {"request_compression_algorithm": "deflate", "response_compression_algorithm": "deflate"},
    ],
)
@pytest.mark.parametrize("binary", [True, False])
def test_stock_client_gets_onnxruntimes_answer(client, zoo, binary, arguments):
    result = client.infer("small", tensors(binary, x=X), **arguments)
    np.testing.assert_allclose(result.as_numpy("y"), reference(zoo / "small.onnx", x=X)["y"], atol=1e-5)
    assert result.get_response().get("id") == arguments.get("request_id")


@pytest.mark.parametrize("binary", [True, False])
def test_text_integers_and_flags_come_back_unchanged(client, binary):
    sent = {"text": np.array([["", "żółć"]], object), "count": np.array([[2**62 + 1, -1]]), "flag": np.eye(1, 2) > 0}
    outputs = [triton.InferRequestedOutput(f"same_{name}", binary) for name in sent]
    result = client.infer("echo", tensors(binary, **sent), outputs=outputs)
    assert result.as_numpy("same_text").tolist() == [[b"", "żółć".encode()] if binary else ["", "żółć"]]
    assert result.as_numpy("same_count").tolist() == [[2**62 + 1, -1]]
    assert result.as_numpy("same_flag").tolist() == [[True, False]]


@pytest.mark.parametrize(
    ("parameters", "reason"),
    [
        ({}, "exact"),
        ({"deadline_ms": 60_000}, "exact"),
        ({"content_type": "np"}, "exact"),
        ({"margin": 0.0}, "settled"),
        ({"margin": "0"}, "settled"),
        ({"max_resolution": 1}, "max_resolution"),
    ],
)
def test_even_a_calibrated_model_is_exact_unless_asked(client, models, parameters, reason):
    pixels = np.load(models / "samples.npz")["pixels"][:1]
    reached = client.infer("digits", tensors(pixels=pixels), parameters=parameters).get_response()["parameters"]
    assert (reached["reason"], reached["exact"]) == (reason, reason == "exact")
    assert (reached["resolution"] == reached["resolutions"]) == (reason == "exact")


def test_flat_and_nested_data_agree(server):
    flat, nested = (
        server.http.post(INFER, json={"inputs": [GOOD | {"shape": [5, 4], "data": data.tolist()}]}).json()
        for data in (X.ravel(), X)
    )
    assert flat["outputs"] == nested["outputs"]
    assert len(flat["outputs"][0]["data"]) == 15


def test_batched_callers_get_their_own_rows_and_outputs_from_gemms_in_branches(client, zoo):
    asked = [(rows(1 + n % 5, seed=n), [["total"], ["product"], ["product", "total"]][n % 3]) for n in range(96)]
    pending = [
        client.async_infer("branches", tensors(a=x, b=-x), outputs=list(map(triton.InferRequestedOutput, names)))
        for x, names in asked
    ]
    for (x, names), request in zip(asked, pending, strict=True):
        result, expected = request.get_result(), reference(zoo / "branches.onnx", a=x, b=-x)
        assert [output["name"] for output in result.get_response()["outputs"]] == names
        for name in names:
            np.testing.assert_allclose(result.as_numpy(name), expected[name], atol=1e-5)


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("shape", [[-1, 4], [-5, -4], [6, 4], [4, 4], [0, 4], [2**62, 2**62], [4, 5], []])
def test_a_wrong_shape_is_refused_and_harms_nothing(client, shape, binary):
    (tensor,) = tensors(binary, x=X)
    with pytest.raises(InferenceServerException, match="shape") as refusal:
        client.infer("small", [tensor.set_shape(shape)])
    assert refusal.value.status() == "400"
    assert client.infer("small", tensors(x=X)).as_numpy("y").shape == (5, 3)


@pytest.mark.parametrize(
    ("request_", "expected"),
    [
        ([], "not an object"),
        ({"inputs": []}, "'x' is missing"),
        ({"inputs": [GOOD, GOOD]}, "twice"),
        ({"inputs": [GOOD | {"name": "z"}]}, "unknown input"),
        ({"inputs": [GOOD | {"datatype": "float"}]}, "FP32"),
        ({"inputs": [GOOD | {"data": [1, 2, 3, None]}]}, "null"),
        ({"inputs": [GOOD | {"data": [1, 2, 3, 1e39]}]}, "float32"),
        ({"inputs": [GOOD | {"data": [[1, 2], [3]]}]}, "ragged"),
        ({"inputs": [GOOD | {"data": [[1, 2], [3, 4]]}]}, "nested as [2, 2]"),
        ({"inputs": [GOOD | {"datatype": "INT8", "data": [1, 2, 3, 300]}]}, "INT8"),
        ({"inputs": [GOOD | {"parameters": {"binary_data_size": 16}}]}, "0 are left"),
        ({"inputs": [GOOD], "outputs": [{"name": "z"}]}, "['y']"),
        ({"inputs": [GOOD], "outputs": [{"name": "y", "parameters": {"shared_memory_region": "r"}}]}, "extension"),
        ({"inputs": [GOOD], "outputs": [{"name": "y", "parameters": {"classification": -2}}]}, "1 or more"),
        ({"inputs": [GOOD], "parameters": {"deadline_m": 5}}, "did you mean 'deadline_ms'"),
    ],
)
def test_a_bad_request_is_explained(server, request_, expected):
    response = server.http.post(INFER, json=request_)
    assert response.status_code == 400
    assert expected in response.json()["error"]


@pytest.mark.parametrize("length", ["-1", "0", "999999", "many"])
def test_a_wrong_header_length_is_refused(server, length):
    response = server.http.post(INFER, json={"inputs": [GOOD]}, headers={"inference-header-content-length": length})
    assert (response.status_code, response.json()["code"]) == (400, "bad_request")


def test_a_packed_body_is_limited_by_its_unpacked_size(server):
    response = server.http.post(
        INFER, content=zlib.compress(b" " * (33 << 20)), headers={"content-encoding": "deflate"}
    )
    assert (response.status_code, response.json()["code"]) == (413, "too_large")


def test_models_from_scikit_learn_give_their_labels(shared):
    path = shared / "zoo/sklearn_wine_string_labels.onnx"
    x = np.load(path.with_suffix(".inputs.npy"))[:20]
    with serve(path) as server, triton.InferenceServerClient(f"127.0.0.1:{server.port}") as client:
        (given,) = client.get_model_metadata(path.stem)["inputs"]
        label, labels = next(iter(reference(path, **{given["name"]: x}).items()))
        result = client.infer(path.stem, tensors(**{given["name"]: x}))
        assert [item.decode() for item in result.as_numpy(label)] == labels.tolist()
        assert (
            server.http.post(f"/v1/models/{path.stem}/predict", json=x.tolist()).json()["decisions"] == labels.tolist()
        )
