"""Model files that change under a running process, Triton's config.pbtxt, and forks."""

import subprocess
import sys

import numpy as np
import pytest

from onnx_graphs import GraphBuilder, onnxruntime_outputs
from servers import SOONER, serve, wait_until
from sooner import SoonerError
from sooner.serving.triton_config import TritonConfig, read_config

X = np.ones((1, 200), np.float32)


def with_external_weights(folder, seed, convertible):
    """The probes cannot run a Reshape to a shape that is an input, so onnxruntime serves that model alone."""
    folder.mkdir(parents=True)
    g = GraphBuilder(seed)
    y = g.Add(g.MatMul(g.input("n", 200), g.weights(200, 200)), g.weights(200))
    y = y if convertible else g.Reshape(y, g.Mul(g.input(2, name="shape", dtype=np.int64), [7, 7]))
    return g.save(folder, y, save_as_external_data=True, location="any name.bin", size_threshold=1000)


def times(folder, factor, name="model.onnx"):
    folder.mkdir(parents=True)
    g = GraphBuilder()
    g.save(folder, g.Mul(g.input("n", 1), float(factor)), name=name)


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    folder = tmp_path_factory.mktemp("repository")
    with_external_weights(folder / "layered", 0, convertible=True)
    with_external_weights(folder / "alone", 0, convertible=False)
    configs = {
        "pinned": "max_batch_size: 8\nversion_policy: { specific: { versions: [1] } }",
        "two": "version_policy { latest { num_versions: 2 } }",
        "absent": "version_policy { specific { versions: 9 } }",
        "damaged": "version_policy { specific {",
        "named": 'default_model_filename: "net.onnx"',
    }
    for name, config in configs.items():
        for version in 1, 2, 3:
            times(folder / name / str(version), version, "net.onnx" if name == "named" else "model.onnx")
        (folder / name / "config.pbtxt").write_text(config)
    (folder / "tensorrt/1").mkdir(parents=True)
    return folder


@pytest.fixture(scope="module")
def server(repository):
    with serve(repository, "--reload-seconds", 0.05) as server:
        yield server
        server.assert_no_traceback()


@pytest.mark.parametrize("name", ["layered", "alone"])
def test_weights_are_overwritten_in_place(server, repository, tmp_path, name):
    inputs = {"x": X} if name == "layered" else {"x": np.ones((49, 200), np.float32), "shape": np.int64([1, 200])}
    served, new = repository / name, with_external_weights(tmp_path / "new", 1, name == "layered")

    def gives(expected):
        body = {"inputs": {key: array.tolist() for key, array in inputs.items()}, "early_stop": False}
        outputs = server.http.post(f"/v1/models/{name}/predict", json=body).json()["outputs"]
        return all(np.allclose(outputs[key], value, atol=1e-4) for key, value in expected.items())

    old = onnxruntime_outputs(served / "model.onnx", inputs)
    assert (f"{name}/model.onnx is served by onnxruntime alone" in server.log()) == (name == "alone")
    weights = (new.parent / "any name.bin").read_bytes()
    (served / "any name.bin").write_bytes(weights[:1000])
    wait_until(lambda: f"model {name} could not be loaded" in server.log())
    assert gives(old)
    (served / "model.onnx").write_bytes(new.read_bytes())
    wait_until(lambda: server.log().count(f"model {name} could not be loaded") > 1)
    (served / "any name.bin").write_bytes(weights)
    expected = onnxruntime_outputs(new, inputs)
    wait_until(lambda: gives(expected))


def factor(server, route):
    tensor = {"name": "x", "datatype": "FP32", "shape": [1, 1], "data": [1]}
    answer = server.http.post(f"/v2/models/{route}/infer", json={"inputs": [tensor]}).json()
    return answer.get("code") or answer["outputs"][0]["data"][0]


def test_the_config_chooses_the_versions_and_the_file(server, repository):
    routes = ["pinned", "named", "two", "two/versions/2", "two/versions/1", "absent", "damaged"]
    assert [factor(server, route) for route in routes] == [1, 3, 3, 2, "unknown_version", *["unknown_model"] * 2]
    assert server.http.get("/v2/models/two").json()["versions"] == ["2", "3"]
    (repository / "two/config.pbtxt").write_text("version_policy { specific { versions: [1] } }")
    wait_until(lambda: factor(server, "two") == 1)
    assert factor(server, "two/versions/3") == "unknown_version"


def test_what_is_skipped_or_ignored_is_logged_once(server):
    for words in "tensorrt is skipped", "absent is skipped", "damaged is skipped", "not max_batch_size":
        assert server.log().count(words) == 1, words


def test_the_text_format(tmp_path):
    (tmp_path / "config.pbtxt").write_text("""
        # version_policy { all {} }
        input [{ name: "a # }" dims: [ -1, 3 ] }, < name: 'b' >]
        parameters: { key: "version_policy" value: { string_value: "\\"x" } };
        default_model_filename: "net" ".onnx", version_policy: { specific { versions: 1 versions: [3, 5] } }
    """)
    assert read_config(tmp_path) == TritonConfig("net.onnx", 1, (1, 3, 5), ("input", "parameters"))


@pytest.mark.parametrize("text", ["a: [1,", "}", "version_policy: 3", 'default_model_filename: "../x.onnx"'])
def test_a_damaged_config(tmp_path, text):
    (tmp_path / "config.pbtxt").write_text(text)
    with pytest.raises(SoonerError, match="is damaged"):
        read_config(tmp_path)


FORK = """
import os, signal, sys
import numpy as np
import sooner

model, x = sooner.load(sys.argv[1], threads=2), np.ones((1, 64, 8, 8), np.float32)
(before,) = model.predict(x).outputs.values()
for predicts in False, True:
    if os.fork() == 0:
        signal.alarm(20)
        sys.exit(int(predicts and not np.array_equal(*model.predict(x).outputs.values(), before)))
    assert os.wait()[1] == 0
"""


def test_a_forked_child_answers_and_exits(tmp_path):
    g = GraphBuilder()
    path = g.save(tmp_path, g.Conv(g.input("n", 64, 8, 8), g.weights(64, 64, 3, 3)))
    subprocess.run([sys.executable, "-c", FORK, path], check=True)


def test_an_error_in_writing_names_the_file(tmp_path):
    times(tmp_path / "one", 1)
    np.save(rows := tmp_path / "rows.npy", np.ones((200_000, 1)))
    line = [*SOONER, "predict", tmp_path / "one/model.onnx", rows, "-o", out := tmp_path / "out.csv"]
    result = subprocess.run(["sh", "-c", 'ulimit -f 256 && exec "$@"', "-", *line], capture_output=True, text=True)
    *_, written, error = result.stderr.splitlines()
    assert error == f"error: {out}: File too large"
    (left,) = tmp_path.glob("*out.csv*")
    assert left.name == "out.csv.incomplete"
    assert f"first {len(left.read_text().splitlines()) - 1:,} rows are in {left}" in written
