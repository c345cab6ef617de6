"""Random graphs with several inputs of mixed types, ranks and first axes: the same answer, or both refuse."""

import json
import os

import numpy as np
import pytest
from onnx import TensorProto, numpy_helper

import sooner
from commands import printed
from onnx_graphs import GraphBuilder, onnxruntime_outputs
from servers import serve
from sooner_client import BadRequest, Client

# Graph 87 runs on unequal rows only by chance, and must be layered all the same.
SEEDS = sorted({*range(int(os.environ.get("RANDOM_GRAPHS", 16))), 87})
WORDS = np.array(["02134", "None", "1e3", "", "a, b"], object)
DATATYPES = {
    "float32": "FP32",
    "float64": "FP64",
    "int64": "INT64",
    "uint8": "UINT8",
    "bool": "BOOL",
    "object": "BYTES",
}
WIDTH = 20


def values(random, dtype, shape):
    if dtype == "object":
        return np.asarray(random.choice(WORDS, shape), object)
    if dtype == "int64":
        return np.asarray(random.integers(2**53, 2**63, shape))
    return np.asarray(random.normal(size=shape) if "float" in dtype else random.integers(0, 2, shape)).astype(dtype)


def features(g, name, dtype, shape):
    """(rows, WIDTH) from an input."""
    if dtype == "object":
        name = g.LabelEncoder(name, keys_strings=list(WORDS), values_int64s=[1, 2, 3, 4, 5], domain="ai.onnx.ml")
    x = g.Cast(g.Mod(name, 7) if dtype == "int64" else name, to=TensorProto.FLOAT)
    if len(shape) < 2:
        return g.dense(g.Reshape(x, [-1, 1]), 1, WIDTH)
    x = g.Relu(g.dense(x, shape[-1], WIDTH))
    return g.ReduceSum(x, [1], keepdims=0) if len(shape) == 3 else x


JOINS = [
    lambda g, a, b: g.Add(a, b),
    lambda g, a, b: g.Mul(a, b),
    lambda g, a, b: g.Add(a, b),
    lambda g, a, b: g.Concat(a, b, axis=0),
    lambda g, a, b: g.MatMul(g.MatMul(a, g.Transpose(b)), b),
    lambda g, a, b: g.Add(a, g.ReduceSum(b, [0])),
]
HEADS = [
    lambda g, y: y,
    lambda g, y: g.Softmax(y),
    lambda g, y: g.Softmax(y, axis=0),
    lambda g, y: g.ArgMax(y, axis=1, keepdims=0),
]


def draw(seed, folder):
    """A model, and requests in its declared shapes."""
    g = GraphBuilder(seed)
    random, inputs, optional = g.random, {}, set()

    def pick(*choices):
        return choices[random.integers(len(choices))]

    for name in "abc"[: pick(2, 2, 3)]:
        dtype, first = pick("float32", *DATATYPES), pick("n", "n", "n", "m", "m", 1, 1, 3)
        shape = pick((first, 3), (first, 3), (first, 1), (first,), (first, 2, 3), (first, "t", 3), ())
        inputs[name] = dtype, shape
        if name != "a" and random.random() < 0.2:
            default = values(random, dtype, [size if isinstance(size, int) else 1 for size in shape])
            g.initializers.append(numpy_helper.from_array(default, name))
            optional.add(name)
            shape = [size if isinstance(size, int) else f"{name}_{size}" for size in shape]
        g.input(*shape, name=name, dtype=dtype)
    joined, *others = (features(g, name, *form) for name, form in inputs.items())
    for other in others:
        joined = pick(*JOINS)(g, joined, other)
    model = g.model(pick(*HEADS)(g, g.dense(joined, WIDTH, WIDTH)))
    model.opset_import[1].version = 2
    (path := folder / f"m{seed}.onnx").write_bytes(model.SerializeToString())

    requests = []
    for n, m, t in [(1, 1, 1), (3, 3, 2), (4, 1, 0), (1, 5, 3), (2, 4, 1), (0, 1, 2), (3, 0, 1)]:
        sizes = {"n": n, "m": m, "t": t}
        given = [name for name in inputs if name not in optional or random.random() < 0.5]
        shapes = {name: [sizes.get(size, size) for size in inputs[name][1]] for name in given}
        requests.append({name: values(random, inputs[name][0], shape) for name, shape in shapes.items()})
    return path, inputs, requests


@pytest.fixture(scope="module")
def drawn(tmp_path_factory):
    folder = tmp_path_factory.mktemp("random")
    return {seed: draw(seed, folder) for seed in SEEDS}


@pytest.fixture(scope="module")
def server(drawn):
    with serve(drawn[0][0].parent, "--threads", 1) as server:
        yield server
        server.assert_no_traceback()


def answer_or_refusal(ask):
    try:
        return ask()
    except (sooner.SoonerError, BadRequest) as error:
        print(error)
        return None


def over_http(server, path, body, read):
    response = server.http.post(path, json=body)
    assert response.status_code in (200, 400), response.text
    return read(response.json()) if response.is_success else None


def ways(server, client, path, model, request, as_json):
    """What each way in answers; None for a refusal."""
    name, lists = path.stem, {name: array.tolist() for name, array in request.items()}
    tensors = [
        {"name": name, "datatype": DATATYPES[array.dtype.name], "shape": array.shape, "data": array.ravel().tolist()}
        for name, array in request.items()
    ]

    def from_file(file):
        return json.loads(printed("predict", path, file, "--json", "--threads", 1).splitlines()[-1])["outputs"]

    yield "Python", answer_or_refusal(lambda: list(model.refine(request))[-1].outputs)
    yield "/v1 in binary", answer_or_refusal(lambda: client.predict(name, request).outputs)
    yield (
        "/v2",
        over_http(
            server,
            f"/v2/models/{name}/infer",
            {"inputs": tensors},
            lambda reply: {each["name"]: np.reshape(each["data"], each["shape"]) for each in reply["outputs"]},
        ),
    )
    if as_json:
        yield "/v1", over_http(server, f"/v1/models/{name}/predict", {"inputs": lists}, lambda reply: reply["outputs"])
        (file := path.with_name("request.json")).write_text(json.dumps(lists))
    else:
        arrays = {name: array.astype(str) if array.dtype == object else array for name, array in request.items()}
        np.savez(file := path.with_name("request.npz"), **arrays)
    yield file.name, answer_or_refusal(lambda: from_file(file))


@pytest.mark.parametrize("seed", SEEDS)
def test_every_way_in_gives_onnxruntimes_answer(drawn, server, seed):
    path, inputs, requests = drawn[seed]
    model = sooner.load(path, threads=1)
    assert model.resolutions == 3, model.describe()["notes"]
    declared = [[-1 if isinstance(size, str) else size for size in shape] for _, shape in inputs.values()]
    metadata = server.http.get(f"/v2/models/{path.stem}").json()["inputs"]
    assert all(each["shape"] == declared["abc".index(each["name"])] for each in metadata)

    with Client(server.url) as client:
        for request in requests:
            try:
                ((output, expected),) = onnxruntime_outputs(path, request).items()
            except Exception:
                expected = None
            # A nested list cannot say how long a free axis after an empty one is.
            as_json = any(array.size for array in request.values()) and not any(
                "t" in inputs[name][1] and not len(array) for name, array in request.items()
            )
            for way, outputs in ways(server, client, path, model, request, as_json):
                shapes = f"{way}: { {name: array.shape for name, array in request.items()} }"
                assert (outputs is None) == (expected is None), shapes
                if expected is not None:
                    actual = np.asarray(outputs[output], float)
                    assert actual.shape == expected.shape or actual.size == expected.size == 0, shapes
                    np.testing.assert_allclose(actual.ravel(), expected.ravel(), atol=1e-4, rtol=1e-4, err_msg=shapes)
