"""hf:ORG/NAME, against a mock hub on loopback, and one real transformer where the real hub can be reached."""

import os
import subprocess
from importlib.util import find_spec

import numpy as np
import pytest
from tokenizers import Tokenizer

import sooner
import text_models as tiny
from mock_hub import files_of, mock_hub
from onnx_graphs import onnxruntime_outputs
from required_tools import need
from servers import SOONER, free_port, serve, wait_until
from sooner_client import Client


@pytest.fixture(scope="module")
def hub(tmp_path_factory):
    folder = tiny.model_folder(tmp_path_factory.mktemp("published"), graph="onnx/model.onnx")
    unsafe = {"pytorch_model.bin": b"\x80\x04", "modeling.py": b"raise SystemExit", "config.json": b"{}"}
    repositories = {
        "acme/tiny.v2": unsafe | files_of(folder),
        "acme/pickled": unsafe,
        "acme/checkpoint": unsafe | {"model.safetensors": b""},
    }
    with mock_hub(repositories) as server:
        server.folder = folder
        yield server


def environment(port, folder):
    ours = {"HF_ENDPOINT": f"http://127.0.0.1:{port}", "HF_HOME": folder / "hf", "SOONER_DATA_DIR": folder / "data"}
    return {name: str(value) for name, value in ours.items()} | {"HF_HUB_OFFLINE": "0", "HF_TOKEN": ""}


def run(settings, *arguments):
    return subprocess.run([*SOONER, *map(str, arguments)], env=os.environ | settings, capture_output=True, text=True)


def test_a_model_is_fetched_once_and_a_server_finds_its_calibration_offline(hub, tmp_path):
    (file := tmp_path / "texts.txt").write_text("\n".join(tiny.sentences(400)))
    done = run(environment(hub.server_port, tmp_path), "calibrate", "hf:acme/tiny.v2@v1", file, "--risk", 0.05)
    assert done.returncode == 0, done.stderr
    assert hub.downloaded == {"onnx/model.onnx", "tokenizer.json", "config.json"}
    assert (tmp_path / "data/hub/acme--tiny.v2@v1.calibration").exists()
    with serve("hf:acme/tiny.v2@v1", env=environment(free_port(), tmp_path)) as server, Client(server.url) as client:
        assert client.model("tiny.v2")["calibration"]["state"] == "calibrated"
        best = tiny.logits(hub.folder, "ba de").argmax()
        assert client.predict("tiny.v2", "ba de", early_stop=False).decisions.tolist() == [tiny.LABELS[best]]


def test_what_cannot_be_fetched_says_why_and_leaves_the_other_models_serving(hub, tmp_path):
    faults = {
        "acme/private": "no such repository, or it is private; check the name, or set HF_TOKEN",
        "acme/tiny.v2@v9": "no such revision",
        "acme/pickled": "pickled weights are never loaded",
        "acme/checkpoint": "does not know its architecture" if find_spec("torch") else 'pip install ".[export]"',
    }
    names = [f"hf:{name}" for name in faults]
    with serve(*names, hub.folder, env=environment(hub.server_port, tmp_path), probe="live") as server:
        wait_until(lambda: "not ready without" in server.log())
        assert not server.answers("ready")
        for name, said in faults.items():
            assert said in server.http.get(f"/v1/models/{name[5:].partition('@')[0]}").json()["error"]
        assert server.http.post(f"/v1/models/{hub.folder.name}/predict", json={"inputs": "ba"}).is_success
        server.assert_no_traceback()
    assert hub.downloaded.isdisjoint({"pytorch_model.bin", "modeling.py"})


def test_a_name_cannot_leave_its_folder():
    with pytest.raises(sooner.SoonerError, match="write hf:ORG/NAME"):
        sooner.load("hf:../../etc")


@pytest.mark.slow
def test_a_real_transformer_from_the_hub_to_the_client():
    name, texts = "hf:Xenova/all-MiniLM-L6-v2", ["The ferry leaves at seven.", "Zürich 🙂 東京", "", "word " * 100]
    try:
        path = sooner.load(name).path
    except sooner.SoonerError as error:
        if "cannot be reached" not in error.message and "HF_HUB_OFFLINE" not in error.message:
            raise
        need(False, f"a download: {error}")
    with serve(name, "--no-learn") as server, Client(server.url) as client:
        events = list(client.refine("all-MiniLM-L6-v2", texts))
    tokenizer = Tokenizer.from_file(str(path.with_name("tokenizer.json")))
    tokenizer.no_padding()
    for row, text in enumerate(texts):
        ids = np.array([tokenizer.encode(text).ids])
        inputs = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
        (truth,) = onnxruntime_outputs(path, inputs)["last_hidden_state"]
        states = [event.outputs["last_hidden_state"][row] for event in events]
        first, second, exact = (np.linalg.norm(each - truth) / np.linalg.norm(truth) for each in states)
        assert first > 1.5 * second  # 7 bits, and then 8
        assert second < 0.2
        assert exact < 1e-4
