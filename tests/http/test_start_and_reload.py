import shutil
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from api_models import classifier, reference, rows
from servers import SOONER, serve, wait_until
from sooner import SoonerError
from sooner.http.settings import Settings
from sooner.jobs.settings import JobSettings
from sooner.serving.discovery import find_models
from sooner.serving.loader import ModelLoader

X = rows(1)


def failure(*arguments):
    """The one line of a `sooner serve` that refuses to start."""
    line = [*SOONER, "serve", "--port", "0", *map(str, arguments)]
    result = subprocess.run(line, capture_output=True, text=True, timeout=120)
    assert result.returncode == 1
    assert len(result.stderr.splitlines()) == 1, result.stderr
    return result.stderr


def answer(server, name):
    response = server.http.post(f"/v1/models/{name}/predict", json={"inputs": X.tolist()})
    assert response.status_code == 200, response.text
    return response.json()


def gives_answer_of(server, name, path):
    return np.allclose(answer(server, name)["outputs"]["y"], reference(path, x=X)["y"], atol=1e-5)


def test_models_are_found_in_files_folders_and_tritons_layout(tmp_path):
    files = "a.onnx a.toml .a.onnx b/2/model.onnx b/10/model.onnx b/config.pbtxt c/model.onnx d/1/model.plan"
    for file in files.split():
        (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / file).touch()

    def found(path):
        return [(model.name, str(model.path.relative_to(tmp_path)), model.version) for model in find_models(path)]

    assert found(tmp_path) == [("a", "a.onnx", "1"), ("b", "b/10/model.onnx", "10"), ("c", "c/model.onnx", "1")]
    assert found(tmp_path / "b") == [("b", "b/10/model.onnx", "10")]
    assert found(tmp_path / "b/2/model.onnx") == [("b", "b/2/model.onnx", "2")]


def test_a_version_with_a_leading_zero_is_ignored_as_triton_ignores_it(tmp_path):
    for file in ["a/1/model.onnx", "a/02/model.onnx", "a/01/model.onnx", "b/007/model.onnx", "c/0/model.onnx"]:
        (tmp_path / file).parent.mkdir(parents=True)
        (tmp_path / file).touch()
    notices = []
    found = [(model.name, model.path.parent.name) for model in find_models(tmp_path, notices.append)]
    assert found == [("a", "1"), ("c", "0")]
    assert [notice.name for notice in notices if "leading zero" in notice.text] == ["a", "a", "b"]
    assert list(find_models(tmp_path / "b")) == []


def test_a_name_goes_before_an_equals_sign_unless_the_whole_is_a_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for file in ["lr=0.1/a.onnx", "lr=0.1/b.onnx", "triton/1/model.onnx", "triton/2/model.onnx"]:
        Path(file).parent.mkdir(parents=True, exist_ok=True)
        Path(file).touch()
    Path("triton/config.pbtxt").write_text("version_policy { all {} }")

    def found(source):
        return [(model.name, str(model.path)) for model in find_models(Path(source))]

    assert found("lr=0.1") == [("a", "lr=0.1/a.onnx"), ("b", "lr=0.1/b.onnx")]
    assert found("best=lr=0.1/b.onnx") == [("best", "lr=0.1/b.onnx")]
    assert found("v1.5=triton") == [("v1.5", "triton/2/model.onnx"), ("v1.5", "triton/1/model.onnx")]
    assert found("text-embedding-3-small=hf:acme/tiny@v1") == [("text-embedding-3-small", "hf:acme/tiny@v1")]
    with pytest.raises(SoonerError, match=r"several models \(a, b\); give each one as NAME=MODEL"):
        ModelLoader([Path("both=lr=0.1")]).load()
    with pytest.raises(SoonerError, match=r"^absent: no such file"):
        ModelLoader([Path("name=absent")])


def test_readiness_waits_for_every_model_that_was_named(tmp_path):
    good, late = classifier(tmp_path / "good.onnx"), tmp_path / "late/1/model.onnx"
    late.parent.mkdir(parents=True)
    late.write_bytes(good.read_bytes()[:300])
    environment = {"SOONER_MODELS": f"first={good}:second={good}:{tmp_path / 'late'}"}
    with serve("--reload-seconds", 0.05, env=environment, probe="live") as server:
        wait_until(lambda: "not ready without late" in server.log())
        assert server.http.get("/v2/health/ready").status_code == 503
        assert server.metric("sooner_ready") == 0
        assert [answer(server, name)["model"] for name in ("first", "second")] == ["first", "second"]
        assert server.http.get("/v1/models/good").status_code == 404
        shutil.copy(good, late)
        wait_until(server.answers)
        assert gives_answer_of(server, "late", good)


def test_help_lists_the_flags_of_jobs_and_ray_last():
    shown = subprocess.run([*SOONER, "serve", "--help"], capture_output=True, text=True, check=True).stdout
    before, _, after = shown.partition("jobs and Ray")
    for name, field in Settings.model_fields.items():
        flag = f"--{name.replace('_', '-')}"[:14]  # a narrow terminal cuts the longest
        assert field.description is None or flag in (after if name in JobSettings.model_fields else before)


def test_what_cannot_start_says_why_in_one_line(tmp_path, server, zoo):
    (tmp_path / "pointer.onnx").write_text("version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n")
    assert "no such file" in failure(tmp_path / "absent.onnx")
    assert "LFS" in failure(tmp_path / "pointer.onnx")
    assert "--port" in failure("--port", server.port)
    assert "--max-rows" in failure("--max-rows", "many")
    assert "rename one" in failure(zoo, classifier(tmp_path / "small.onnx"))


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    folder = tmp_path_factory.mktemp("watched")
    classifier(folder / "replaced.onnx")
    classifier(folder / "bare.onnx", last="Identity")
    classifier(folder / "triton/1/model.onnx")
    (folder / "broken.onnx").write_bytes((folder / "bare.onnx").read_bytes()[:300])
    with serve(folder, "--reload-seconds", 0.05, "--data-dir", folder / "data") as server:
        yield server, folder


def test_a_second_server_on_one_data_folder_is_told_the_remedy(watched):
    watched[0].http.put("/v1/matrices/stored", json=[[1]]).raise_for_status()
    assert "another --data-dir" in failure("--data-dir", watched[1] / "data")


def test_a_server_of_models_alone_needs_no_data_folder_and_starts_no_job_worker(tmp_path):
    (tmp_path / "file").touch()
    with serve(classifier(tmp_path / "alone.onnx"), "--data-dir", tmp_path / "file/data") as server:
        assert answer(server, "alone")["final"]
        assert server.http.get("/v1/workers").json() == {"workers": []}
        refused = server.http.put("/v1/matrices/first", json=[[1]])
        assert (refused.status_code, "--data-dir" in refused.json()["error"]) == (507, True)
        assert server.stop() == 0
        server.assert_no_traceback()


def test_a_model_folder_answers_only_to_its_own_name(tmp_path):
    (classifier(tmp_path / "named/model.onnx").parent / "config.json").write_text("{}")
    loader = ModelLoader([tmp_path / "named"], threads=1)
    loader.load()
    assert loader.registry.get("named").name == "named"
    with pytest.raises(SoonerError, match="unknown model 'model'"):
        loader.registry.get("model")


def test_a_broken_model_stops_no_other_and_is_served_once_mended(watched):
    server, folder = watched
    assert "could not be loaded" in server.http.get("/v1/models/broken").json()["error"]
    classifier(folder / "broken.onnx")
    wait_until(lambda: server.http.get("/v2/models/broken/ready").status_code == 200)


def test_bare_outputs_get_a_hint_and_new_settings_are_picked_up(watched):
    server, folder = watched
    wait_until(lambda: server.http.get("/v1/models/bare").json()["hint"] in server.log())
    assert answer(server, "bare")["decisions"] is None
    (folder / "bare.toml").write_text('decision = "argmax"\n')
    wait_until(lambda: answer(server, "bare")["decisions"] is not None)


def test_a_new_version_takes_over(watched):
    server, folder = watched
    newer = classifier(folder / "triton/2/model.onnx", seed=2)
    wait_until(lambda: server.http.get("/v2/models/triton").json()["versions"] == ["2"])
    assert gives_answer_of(server, "triton", newer)


def test_no_request_fails_while_a_model_is_replaced(watched, tmp_path):
    server, folder = watched
    served, done = folder / "replaced.onnx", threading.Event()
    second, third = (classifier(tmp_path / f"{seed}.onnx", seed) for seed in (2, 3))

    def keep_asking():
        while not done.is_set():
            answer(server, "replaced")

    with ThreadPoolExecutor() as pool:
        callers = [pool.submit(keep_asking) for _ in range(2)]
        try:
            shutil.copy(second, served)
            wait_until(lambda: gives_answer_of(server, "replaced", second))
            served.write_bytes(third.read_bytes()[:300])
            wait_until(lambda: "the old one goes on serving" in server.log())
            assert gives_answer_of(server, "replaced", second)
            shutil.copy(third, folder / ".next").replace(served)
            wait_until(lambda: gives_answer_of(server, "replaced", third))
        finally:
            done.set()
    for caller in callers:
        caller.result()


def test_the_demo_shows_digits_over_both_streams_and_keeps_serving():
    with serve(command="demo") as server:
        wait_until(lambda: f"{server.url}/" in server.log())
        introduction, over_sse, over_socket = server.log().split("Over ")
        assert "kernel" in introduction
        for shown in (over_sse, over_socket):
            assert "settled" in shown
            assert "goes on" in shown
        assert server.http.get("/v2/models/parity-paper/ready").status_code == 200


def test_settings_as_containers_give_them(monkeypatch):
    for name, value in {"PORT": "tcp://10.0.0.1:80", "API_KEY": "from a file\n", "THREADS": "", "LEARN": "0"}.items():
        monkeypatch.setenv(f"SOONER_{name}", value)
    settings = Settings()
    assert (settings.port, settings.threads, settings.learn) == (8000, None, False)
    assert settings.api_key.get_secret_value() == "from a file"


def test_the_manual_names_every_setting(models):
    manual = "".join((models.parent / "docs" / page).read_text() for page in ("operation.md", "jobs.md"))
    for name, field in Settings.model_fields.items():
        flag = f"--{'no-' * (field.default is True)}{name.replace('_', '-')}"
        assert flag in manual or f"SOONER_{name.upper()}" in manual
