"""`sooner serve --calibrate`."""

import shutil

import pytest

import api_models
import sooner
from held_server import Brake
from servers import serve, wait_until
from text_models import LABELS, logits, rotated_folder, sentences

FLAGS = ("--threads", 1, "--reload-seconds", 0.02)
TEXT = "ba de fi"


@pytest.fixture(scope="module")
def real_calibration(tmp_path_factory):
    folder = rotated_folder(tmp_path_factory.mktemp("real"))
    return sooner.load(folder, threads=1).calibrate(sentences(200), risk=0.05).path


def state(server, name):
    states = ("none", "provisional", "real")
    (found,) = [each for each in states if server.metric("sooner_calibration", model=name, state=each)]
    return found


def predict(server, name, **options):
    return server.http.post(f"/v1/models/{name}/predict", json={"inputs": TEXT, **options}).raise_for_status().json()


def wait_for_two_looks(server, root):
    """A new model is loaded at the second look that finds it, and so is any change that came before it."""
    name = f"marker-{len(list(root.iterdir()))}"
    api_models.classifier(root / f"{name}.onnx")
    wait_until(lambda: f"loaded {name} " in server.log())


def test_each_text_model_without_a_calibration_gets_one_and_no_real_one_is_replaced(tmp_path, real_calibration):
    root, brake = tmp_path / "models", Brake(tmp_path)
    for name in ("fresh", "other-weights", "overtaken", "real", "unwritable"):
        rotated_folder(root / name, "tagger" if name == "other-weights" else "classifier")
    for name in ("other-weights", "real"):
        shutil.copy(real_calibration, root / name)
    (root / "fresh/model.toml").write_text("audit_share = 1")  # it would learn from only some rows
    (root / "unwritable/model.calibration").mkdir()  # which even root cannot write over
    api_models.classifier(root / "tensors.onnx")
    flags = (*FLAGS, "--data-dir", tmp_path / "data")

    with brake.holding(1) as release, serve(root, "--calibrate", *flags, program=brake.program) as server:
        wait_until(lambda: 1 in brake.runs())  # the first calibration is stuck in its first pass
        assert predict(server, "fresh", learn=False)["decisions"] == [LABELS[logits(root / "fresh", TEXT).argmax()]]
        assert state(server, "fresh") == "none"
        shutil.copy(real_calibration, root / "overtaken")
        release()
        wait_until(lambda: "unwritable got a provisional calibration" in server.log())
        wait_for_two_looks(server, root)
        assert [line.split()[3] for line in server.log().splitlines() if " reloaded " in line] == ["overtaken"]
        expected = dict.fromkeys(["fresh", "other-weights", "unwritable"], "provisional")
        expected |= {"overtaken": "real", "real": "real", "tensors": "none"}
        assert {name: state(server, name) for name in expected} == expected
        assert server.http.get("/v1/models/fresh").json()["calibration"]["provisional"]
        assert predict(server, "fresh", max_resolution=1)["error_bar"] > 0
        wait_until(lambda: server.http.get("/v1/models/fresh").json()["calibration"]["samples_seen"] == 1)
        server.assert_no_traceback()
        server.kill()
    for name in ("other-weights", "overtaken", "real"):
        assert (root / name / "model.calibration").read_bytes() == real_calibration.read_bytes()

    rotated_folder(root / "later")
    with serve(root, *flags) as server:
        assert {name: state(server, name) for name in expected} == expected
        wait_until(lambda: "unwritable has a provisional calibration, from made-up texts: it guar" in server.log())
        (advice,) = [line for line in server.log().splitlines() if "later is not calibrated" in line]
        assert "--calibrate" in advice
        assert f"sooner calibrate {root / 'later'}" in advice


def test_a_stop_in_the_middle_of_a_calibration_is_orderly_and_leaves_nothing(tmp_path):
    folder, brake = rotated_folder(tmp_path / "model"), Brake(tmp_path)
    before = set(folder.iterdir())
    with brake.holding(1) as release, serve(folder, "--calibrate", *FLAGS, program=brake.program) as server:
        wait_until(lambda: 1 in brake.runs())
        server.process.terminate()
        wait_until(lambda: "is given up" in server.log())
        release()
        assert server.process.wait(30) == 0
        since_loading = brake.runs()[brake.runs().index(1) :]
        assert since_loading == [1] * len(since_loading) <= [1] * 16  # the few texts that were under way
    assert set(folder.iterdir()) == before
