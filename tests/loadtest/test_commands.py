import json

import pytest
from typer.testing import CliRunner

from servers import serve
from small_models import saved
from sooner.errors import SoonerError
from sooner_loadtest.load import preparation
from sooner_loadtest.load.command import app

KEY = "a key for the test"
PATIENT = ["--seconds", "0.3", "--timeout-seconds", "60"]


@pytest.fixture(scope="module")
def server(models):
    with serve(models / "digits.onnx", "--threads", 1, env={"SOONER_API_KEY": KEY}) as running:
        yield running


@pytest.fixture(autouse=True)
def few_samples(monkeypatch):
    monkeypatch.setattr(preparation, "_MAX_SAMPLES", 16)


def load(server, *arguments, key=KEY):
    line = ["--url", server.url, *PATIENT, *map(str, arguments)]
    return CliRunner().invoke(app, line, env={"SOONER_API_KEY": key}, catch_exceptions=False).stdout


@pytest.mark.parametrize("via", ["http", "sse", "ws"])
@pytest.mark.parametrize("form", [["--rate", 60], ["--clients", 3, "--no-binary", "--rows", 2]])
def test_every_route_reaches_exact_and_agrees(server, via, form):
    (run,) = json.loads(load(server, "--via", via, "--no-early-stop", "--json", *form))["runs"]
    assert run["in_time"] == run["sent"] > 0
    assert run["success_by_resolution"] == [1, 1, 1]
    assert run["agreement"] == 1
    assert (run["first_event_ms"]["p50"] < run["last_event_ms"]["p50"]) == (via != "http")


def test_the_server_learns_from_the_load_only_if_told_to(tmp_path):
    with serve(saved(tmp_path), "--threads", 1) as fresh:

        def samples_seen():
            return fresh.http.get("/v1/models").json()["models"][0]["calibration"]["samples_seen"]

        load(fresh, "--via", "sse")  # a stream is learnt from before its last event
        assert samples_seen() == 0
        load(fresh, "--via", "sse", "--learn")
        assert samples_seen() > 0


def test_jobs_keep_their_bounds(server):
    (run,) = json.loads(load(server, "--via", "jobs", "--matrix", "40x30", "--rate", 30, "--json"))["runs"]
    assert run["in_time"] == run["sent"] > 0
    assert run["success_by_resolution"][-1] == run["agreement"] == 1


def test_a_sweep_gives_a_table_json_and_a_plot(server, tmp_path, models):
    sweep = ["--rate", "30,60", "--deadline-ms", "0.001,60000", "--option", "max_resolution=1"]
    shown = load(server, "digits", *sweep, "--inputs", models / "samples.npz", "--output", tmp_path)
    runs = json.loads((tmp_path / "load.json").read_text())["runs"]
    assert [(run["rate"], run["in_time"] / run["sent"]) for run in runs] == [(30, 0), (60, 0), (30, 1), (60, 1)]
    assert runs[-1]["success_by_resolution"] == [1, 0, 0]
    assert "60000 ms" in shown
    assert "settles early" in shown
    assert (tmp_path / "load.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nothing"], "nothing"),
        (["--option", "margn=1"], "did you mean 'margin'"),
        (["--rate", "10,inf"], "numbers above 0"),
        (["--rate", 1, "--clients", 1], "not both"),
    ],
)
def test_faults_are_named_before_any_load(server, arguments, message):
    with pytest.raises(SoonerError, match=message):
        load(server, *arguments)
