"""A server takes a changed model only once it is whole, and lets go of one that was removed."""

import os
import shutil

import numpy as np
import pytest

import sooner
from api_models import classifier
from onnx_graphs import GraphBuilder, onnxruntime_outputs
from servers import serve, wait_until
from sooner.serving.loader import ModelLoader
from text_models import model_folder

X = np.ones((1, 200), np.float32)


def with_external_weights(folder, seed):
    """The bias stays inside the graph, so a mix of two such models loads, and is wrong."""
    folder.mkdir(parents=True)
    g = GraphBuilder(seed)
    y = g.Add(g.MatMul(g.input("n", 200), g.weights(200, 200)), g.weights(200))
    return g.save(folder, y, save_as_external_data=True, location="weights.bin", size_threshold=1000)


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    root = tmp_path_factory.mktemp("watched")
    for name in ("model.onnx", "weights.bin"):
        with_external_weights(root / f"{name}-first", 0)
    for name in ("protected", "backdated", "removed", "witness", "configured"):
        classifier(root / f"{name}.onnx")
    (root / "configured.toml").write_text("risk = 0.01")
    (model_folder(root / "described") / "tokenizer_config.json").write_text('{"model_max_length": 20}')
    with serve(root, "--reload-seconds", 0.05, "--threads", 1) as server:
        yield server, root
        server.assert_no_traceback()


def fingerprint(server, name):
    return server.http.get(f"/v1/models/{name}").json()["fingerprint"]


def wait_for_refusal(server, name):
    wait_until(lambda: f"model {name} could not be loaded, so the old one goes on serving" in server.log())


def wait_for_looks(server, root):
    """Until the server has seen whatever was changed before."""
    count = server.log().count("reloaded witness")
    (root / "witness.onnx").touch()
    wait_until(lambda: server.log().count("reloaded witness") > count)


@pytest.mark.parametrize(("first", "second"), [("model.onnx", "weights.bin"), ("weights.bin", "model.onnx")])
def test_a_graph_and_its_weights_are_never_mixed(watched, tmp_path, first, second):
    server, root = watched
    name, new = f"{first}-first", with_external_weights(tmp_path / "new", 1)

    def answer():
        return server.http.post(f"/v1/models/{name}/predict?early_stop=false", json=X.tolist())

    def gives(expected):
        return all(np.allclose(answer().json()["outputs"][key], value, atol=1e-4) for key, value in expected.items())

    old, old_fingerprint = onnxruntime_outputs(root / name / "model.onnx", {"x": X}), fingerprint(server, name)
    shutil.copy(new.parent / first, root / name)
    wait_for_refusal(server, name)
    assert f"{first} is new, but {second} is still the old one" in server.log()
    assert gives(old)
    assert answer().headers["x-sooner-fingerprint"] == old_fingerprint
    shutil.copy(new.parent / second, root / name)
    wait_until(lambda: gives(onnxruntime_outputs(new, {"x": X})))
    assert answer().headers["x-sooner-fingerprint"] == fingerprint(server, name) != old_fingerprint


def test_new_weights_wait_for_the_files_that_the_old_ones_had(watched, tmp_path):
    server, root = watched
    before = {name: fingerprint(server, name) for name in ("described", "configured")}
    classifier(root / "configured.onnx", seed=1)
    (root / "configured.toml").rename(tmp_path / "configured.toml")
    (root / "described/tokenizer_config.json").rename(tmp_path / "tokenizer_config.json")
    shutil.copy(model_folder(tmp_path / "wider", width=24) / "model.onnx", root / "described")
    for name in before:
        wait_for_refusal(server, name)
        assert fingerprint(server, name) == before[name]
    (tmp_path / "configured.toml").rename(root / "configured.toml")
    (tmp_path / "tokenizer_config.json").rename(root / "described/tokenizer_config.json")
    wait_until(lambda: all(fingerprint(server, name) != before[name] for name in before))


def test_chmod_is_no_change_but_a_write_that_sets_the_time_back_is(watched, tmp_path):
    server, root = watched
    wait_for_looks(server, root)
    (root / "protected.onnx").chmod(0o444)
    before, status = fingerprint(server, "backdated"), (root / "backdated.onnx").stat()
    (root / "backdated.onnx").write_bytes(classifier(tmp_path / "other.onnx", seed=1).read_bytes())
    os.utime(root / "backdated.onnx", ns=(status.st_atime_ns, status.st_mtime_ns))
    wait_until(lambda: fingerprint(server, "backdated") != before)
    wait_for_looks(server, root)
    assert "reloaded protected" not in server.log()


def test_the_same_weights_keep_their_fingerprint_and_what_was_learnt(watched):
    server, root = watched
    before, rows = fingerprint(server, "witness"), np.random.default_rng(0).normal(size=(600, 4))
    server.http.post("/v1/models/witness/predict", json=rows.tolist()).raise_for_status()
    wait_for_looks(server, root)
    assert fingerprint(server, "witness") == before
    wait_until(lambda: server.http.get("/v1/models/witness").json()["calibration"]["samples_seen"] == 600, 20)


def test_a_removed_model_is_no_longer_served_and_may_come_back(watched):
    server, root = watched
    server.http.post("/v1/models/removed/predict", json=[1, 2, 3, 4]).raise_for_status()
    (root / "removed.onnx").unlink()
    wait_until(lambda: server.http.post("/v1/models/removed/predict", json=[1, 2, 3, 4]).status_code == 404)
    wait_until(lambda: 'model="removed"' not in server.http.get("/metrics").text)
    assert server.answers()
    classifier(root / "removed.onnx")
    wait_until(lambda: server.http.post("/v1/models/removed/predict", json=[1, 2, 3, 4]).status_code == 200)


def test_weights_that_change_while_they_are_loaded_are_not_served(tmp_path, monkeypatch):
    served, newer = with_external_weights(tmp_path / "served", 0), with_external_weights(tmp_path / "newer", 1)

    def load_during_a_copy(*arguments, **settings):
        shutil.copy(newer.parent / "weights.bin", served.parent)
        return sooner.load(*arguments, **settings)

    monkeypatch.setattr("sooner.serving.loader.load", load_during_a_copy)
    with pytest.raises(sooner.SoonerError, match=r"weights\.bin changed while"):
        ModelLoader([served], threads=1).load()


def test_a_folder_that_is_away_for_a_while_leaves_the_server_ready_and_no_other_model(tmp_path):
    many, one, away = tmp_path / "many", model_folder(tmp_path / "mini-v1.5"), tmp_path / "away"
    classifier(many / "small.onnx")
    away.mkdir()

    def names():
        return [model["name"] for model in server.http.get("/v1/models").json()["models"]]

    with serve(many, one, "--reload-seconds", 0.05, "--threads", 1) as server:
        for folder in (many, one):
            folder.rename(away / folder.name)
        wait_until(lambda: names() == ["mini-v1.5"])
        one.mkdir()
        shutil.copy(away / one.name / "model.onnx", one)  # without its tokenizer, it has the graph's name
        wait_until(lambda: "model" in names())
        shutil.copytree(away, tmp_path, dirs_exist_ok=True)
        wait_until(lambda: names() == ["mini-v1.5", "small"])
        assert server.answers()
