"""The benchmark's harness, and its sections that need no public model. No test needs the machine to be fast."""

import json
import subprocess
import sys

import numpy as np
import pytest

from sooner import SoonerError
from sooner_loadtest.benchmarks import jobs, mlps, search, search_data, stragglers, turns
from sooner_loadtest.benchmarks.harness import Figure, Results, Setup, cached, markdown
from sooner_loadtest.benchmarks.turns import Contestant


@pytest.fixture
def setup(tmp_path):
    return Setup(tmp_path / "output", tmp_path / "cache", seconds=0.01)


def values(figures):
    return {(figure.row, figure.column): figure.value for figure in figures}


def benchmark(*arguments):
    line = [sys.executable, "-c", "from sooner_loadtest.benchmarks.command import main; main()"]
    return subprocess.run([*line, *arguments], capture_output=True, text=True)


@pytest.fixture
def runtime(monkeypatch):
    """Makes contestants that take their time on a virtual clock. One may be slow the first time that it sees a size."""
    clock = [0.0]
    monkeypatch.setattr(turns, "wait_until_idle", lambda: None)
    monkeypatch.setattr(turns.time, "perf_counter", lambda: clock[0])

    def make(ms, kind=None, compiles=False):
        seen = set()

        def call(size):
            clock[0] += ms * size / 1000 + 0.01 * (compiles and size not in seen)
            seen.add(size)

        return Contestant(call, kind, compiles)

    return make


def test_neither_dropping_out_nor_compiling_changes_a_ratio(runtime):
    contestants = {
        "ours": runtime(1),
        "fast": runtime(3, "float32", compiles=True),
        "slow": runtime(9, "float32"),
        "int8": runtime(2, "int8"),
    }
    timings = turns.time_in_turns(contestants, range(1, 50), seconds=5, warm_up=1)
    ratios = {name: timing.ms / timings["ours"].ms for name, timing in timings.items()}
    assert ratios == pytest.approx({"ours": 1, "fast": 3, "slow": 9, "int8": 2})
    assert timings["slow"].requests < timings["fast"].requests == timings["ours"].requests
    assert turns.best_of("float32", contestants, timings) == "fast"


def test_runs_add_up_to_one_table(tmp_path):
    for column, ratio in ("1 thread", 1), ("2 threads", 2), ("1 thread", 3):
        Results(tmp_path).add("marco", Figure("speed", "top 3", column, ratio, "{:.1f}×"))
    Results(tmp_path).add("mxbai", Figure("speed", "top 5", "2 threads", 4))
    assert benchmark("--report", "--output", tmp_path).stdout.splitlines() == [
        "| speed | 1 thread | 2 threads |",
        "|---|---|---|",
        "| top 3 | 3.0× | 2.0× |",
        "| top 5 |  | 4 |",
    ]
    assert markdown(Results(tmp_path).figures("ner")) == ""


def test_results_of_another_version_are_refused_and_kept(tmp_path):
    (tmp_path / "benchmark.json").write_text(json.dumps({"version": 1, "sections": []}))
    with pytest.raises(SoonerError, match="another --output"):
        Results(tmp_path)


@pytest.mark.parametrize(("section", "message"), [("macro", "no section 'macro'"), ("marco", "marco needs --texts")])
def test_a_section_that_cannot_run_is_named(tmp_path, section, message):
    done = benchmark(section, "--output", tmp_path)
    assert (done.returncode, message in done.stderr) == (1, True)


def test_a_file_is_cached_whole_or_not_at_all(tmp_path):
    def fail(target):
        target.write_text("half")
        raise OSError

    with pytest.raises(OSError):  # noqa: PT011
        cached(tmp_path / "file", fail)
    assert list(tmp_path.iterdir()) == []
    cached(tmp_path / "file", lambda target: target.write_text("whole"))
    assert cached(tmp_path / "file", fail).read_text() == "whole"


def test_search_is_exact_and_rules_out_no_row_that_is_alike(setup, monkeypatch):
    monkeypatch.setattr(search_data, "ROWS", 2000)
    monkeypatch.setattr(search_data, "token_states", search_data.random_normal)
    monkeypatch.setattr(search, "is_installed", lambda _: False)
    assert values(search.approximate(setup))["Sooner", "recall"] == 1
    path, queries = search_data.random_normal(setup)
    found = {name: np.sort(find(queries[:4])).tolist() for name, find in search._exact_finders(path, 1).items()}
    assert found["NumPy"] == found["Sooner"]

    alike, title = values(search.alike(setup)), "rows that differ in their last bits"
    assert alike[title, "by plane 2"] > 0.99
    ours, peer, speed = (alike[f"{title}, one query", f"1 thread: {x}"] for x in ("Sooner, ms", "peer, ms", "speed"))
    assert speed == peer / ours


def test_jobs_are_within_bounds_that_shrink(setup, monkeypatch):
    monkeypatch.setattr(jobs, "SIZE", 256)
    found = values(jobs.speed(setup))
    bounds = {row: value for (row, column), value in found.items() if column == "bound"}
    assert all(found[row, "largest error"] <= bound for row, bound in bounds.items())
    assert list(bounds.values()) == sorted(bounds.values(), reverse=True)
    assert bounds["Ω_1"] > 1 > 0.001 > min(bounds.values())


def test_a_straggler_changes_no_result(setup, monkeypatch):
    monkeypatch.setattr(jobs, "SIZE", 256)
    monkeypatch.setattr(stragglers, "_LAPS", 1)
    monkeypatch.setattr(stragglers, "_JOBS_A_LAP", 20)
    found = values(stragglers.stragglers(setup))
    assert found["25% redundant", "different results"] == found["25% redundant", "paced, different results"] == 1


@pytest.mark.slow
def test_the_simulated_delays_are_near_the_papers(setup, monkeypatch):
    monkeypatch.setattr(jobs, "_SIMULATED_JOBS", 2000)
    found = values(jobs.simulator(setup))
    for column in "Ω_1", "Ω_4", "one shot":
        assert found["Sooner", column] == pytest.approx(found["the paper's Table I", column], rel=0.15)
    assert found["at deadline 10", "Ω_1"] == 1


@pytest.mark.slow
def test_an_mlps_peers_compute_the_same_model_and_its_decisions_hold(setup, models, shared):
    setup.mnist, setup.mlps = shared / "mnist/mnist.npz", [models / "digits.onnx"]
    found = values(mlps.stopping(setup))
    assert found["digits", "test digits"] <= 10
    assert found["digits", "before exact"] > 0.95
    assert len(values(mlps.speed(setup))) == 4

    digits = mlps._digits(setup)[1][:64]
    decisions = {name: peer.call(digits).argmax(1) for name, peer in mlps._peers(setup, *setup.mlps, 1, 64).items()}
    assert len(decisions) >= 5
    assert all(np.mean(each == decisions["onnxruntime"]) > 0.9 for each in decisions.values())
