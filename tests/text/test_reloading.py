"""A reload never costs a model its text input or its labels."""

import json

import pytest

from api_models import classifier
from servers import serve, wait_until
from sooner.serving.discovery import find_models
from text_models import LABELS, logits, model_folder, tokenizer

TEXT = "ba de fi"
FILES = ("tokenizer.json", "config.json", "tokenizer_config.json")
DAMAGE = {
    "deleted": lambda path: path.unlink(),
    "emptied": lambda path: path.write_bytes(b""),
    "halved": lambda path: path.write_bytes(path.read_bytes()[: path.stat().st_size // 2]),
}
CASES = {f"{damage}-{file}": (damage, file) for damage in DAMAGE for file in FILES}


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    root = tmp_path_factory.mktemp("watched")
    for name in (*CASES, "relabelled", "other-kind"):
        (model_folder(root / name) / "tokenizer_config.json").write_text('{"model_max_length": 20}')
    model_folder(root / "versioned/1")
    with serve(root, "--reload-seconds", 0.05, "--no-learn", "--threads", 1) as server:
        yield server, root


def decisions(server, name):
    response = server.http.post(f"/v1/models/{name}/predict", json={"inputs": [TEXT]})
    assert response.status_code == 200, response.text
    return response.json()["decisions"]


def wait_for_refusal(server, name):
    wait_until(lambda: f"model {name} could not be loaded, so the old one goes on serving" in server.log())


def test_the_old_model_serves_while_a_file_is_damaged_and_the_mended_one_takes_over(watched):
    server, root = watched
    label = LABELS[logits(root / "relabelled", TEXT).argmax()]
    whole = {name: (root / name / file).read_bytes() for name, (_, file) in CASES.items()}
    for name, (damage, file) in CASES.items():
        DAMAGE[damage](root / name / file)
    for name, (_, file) in CASES.items():
        wait_for_refusal(server, name)
        assert decisions(server, name) == [label]
        (root / name / file).write_bytes(whole[name])
    for name in CASES:
        wait_until(lambda name=name: f"reloaded {name} " in server.log())
        assert decisions(server, name) == [label]


def test_a_new_version_waits_for_its_tokenizer(watched, tmp_path):
    server, root = watched
    (model_folder(tmp_path / "2") / "tokenizer.json").unlink()
    (tmp_path / "2").rename(root / "versioned/2")
    wait_for_refusal(server, "versioned")
    assert server.http.get("/v2/models/versioned").json()["versions"] == ["1"]
    tokenizer().save(str(root / "versioned/2/tokenizer.json"))
    wait_until(lambda: server.http.get("/v2/models/versioned").json()["versions"] == ["2"])


def test_whole_changes_are_taken(watched):
    server, root = watched
    config = json.loads((root / "relabelled/config.json").read_text())
    config["id2label"] = {index: label.upper() for index, label in config["id2label"].items()}
    (root / "relabelled/config.json").write_text(json.dumps(config))
    wait_until(lambda: decisions(server, "relabelled")[0].isupper())
    for file in FILES:
        (root / "other-kind" / file).unlink()
    classifier(root / "other-kind/model.onnx")
    wait_until(lambda: server.http.get("/v1/models/other-kind").json()["inputs"][0]["name"] == "x")


def test_a_saved_checkpoint_is_one_model_named_after_its_folder(tmp_path):
    for folder in ("tuned", "tuned/checkpoint-500", "shipped", "shipped/checkpoint-500"):
        (tmp_path / folder / "1_Pooling").mkdir(parents=True)
        (tmp_path / folder / "config.json").write_text("{}")
        (tmp_path / folder / "model.safetensors").touch()
    (tmp_path / "shipped/model.onnx").touch()
    notices = []

    def found(path):
        return [
            (model.name, model.path.relative_to(tmp_path).as_posix()) for model in find_models(path, notices.append)
        ]

    assert found(tmp_path) == [("shipped", "shipped/model.onnx"), ("tuned", "tuned")]
    assert found(tmp_path / "shipped") + found(tmp_path / "tuned") == found(tmp_path)
    assert notices == []
