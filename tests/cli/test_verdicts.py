from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

import sooner
from small_models import rows, saved
from sooner.cli import comparison
from sooner.cli.comparison import EXACT, FIRST, SETTLED, BenchLine, Comparison, noise_of_ratio
from sooner.cli.verdicts import bench_verdict, calibration_verdict


@pytest.mark.parametrize(
    ("decision", "speeds", "verdict", "next_step"),
    [
        ("argmax", {FIRST: 4, EXACT: 1, SETTLED: 3}, "gains: 3.0×", "sooner serve 'my model'"),
        ("argmax", {FIRST: 4, EXACT: 1, SETTLED: 0.9}, "does not gain yet", "higher --risk"),
        ("argmax", {FIRST: 4, EXACT: 1}, "can gain once it is calibrated", "sooner calibrate 'my model' FILE"),
        ("argmax", {FIRST: 0.1, EXACT: 0.98}, "does not gain: even resolution 1", "stay with onnxruntime"),
        ("argmax", {EXACT: 1}, "does not gain: it has no large dense layer", "stay with onnxruntime"),
        ("value", {FIRST: 4, EXACT: 1}, "only where rough values will do", "tolerance"),
        ("value", {FIRST: 1.5, EXACT: 2}, "exact answers come at 2.00×", "sooner serve"),
    ],
)
def test_bench_says_whether_the_model_gains_and_what_to_do(decision, speeds, verdict, next_step):
    lines = [BenchLine(name, 1 / speed, 1 / speed, speed, 1.0, 0.0) for name, speed in speeds.items()]
    first, second = bench_verdict({"decision": decision, "hint": None}, "my model", Comparison(lines, 1, None)).split(
        "\n"
    )
    assert verdict in first
    assert next_step in second


@pytest.mark.parametrize(
    ("time_saved", "milliseconds", "said"),
    [(0.5, [1, 2, 12], "2.0× as fast as exact"), (0, [1, 2, 12], "risk 0.05 would be"), (0, [9, 18, 19], "no higher")],
)
def test_calibrate_names_a_risk_that_would_pay(tmp_path, time_saved, milliseconds, said):
    model = sooner.load(saved(tmp_path))
    report = model.calibrate(rows(400), risk=0.02, fit=False)
    timed = [replace(each, milliseconds=ms) for each, ms in zip(report.resolutions, milliseconds, strict=True)]
    assert said in calibration_verdict(model, "m", replace(report, time_saved=time_saved, resolutions=timed))


@pytest.mark.parametrize(
    ("figures", "places", "speed", "said"),
    [
        ({"mean_cosine": 0.9991, "least_cosine": 0.9962}, None, 2, "0.9991 on average and 0.9962 at least"),
        ({"mean_cosine": 0.98, "least_cosine": 0.97}, None, 1, "lower --min-cosine"),
        ({"same_decision": 0.99}, 3, 2, "2 of 200 rankings changed in the top 3"),
        ({"same_decision": 1.0}, 10, 1, "smaller --top-n"),
    ],
)
def test_bench_ends_in_the_terms_of_embedding_and_reranking(figures, places, speed, said):
    lines = [BenchLine(name, 1, 1, faster, **figures) for name, faster in ((FIRST, 2), (EXACT, 1), (SETTLED, speed))]
    assert said in bench_verdict({"decision": "value"}, "m", Comparison(lines, 200, places))


@pytest.mark.parametrize(("noise", "said"), [(0.1, "This model gains: 1.4×"), (0.5, "within its noise of 50%")])
def test_a_difference_within_the_noise_is_no_gain(noise, said):
    lines = [BenchLine(name, 1, 1, faster, noise=noise) for name, faster in ((FIRST, 2), (EXACT, 1), (SETTLED, 1.4))]
    assert said in bench_verdict({"decision": "argmax"}, "m", Comparison(lines, 1, None))


@pytest.mark.parametrize(("noise", "said"), [(0.1, "does not gain"), (0.5, "No verdict")])
def test_much_noise_may_also_hide_a_gain(noise, said):
    lines = [BenchLine(name, 1, 1, 1.0, noise=noise) for name in (FIRST, EXACT)]
    assert said in bench_verdict({"decision": "argmax"}, "m", Comparison(lines, 1, None))


@pytest.mark.parametrize("laps", [2, 3, 12])
def test_the_noise_covers_the_chance_difference_of_equal_functions_19_times_in_20(laps):
    times = np.random.default_rng(0).lognormal(sigma=0.3, size=(1000, 2, laps, 1))
    covered = [abs(np.log(a.sum() / b.sum())) <= np.log1p(noise_of_ratio(a.tolist(), b.tolist())) for a, b in times]
    assert 0.92 < np.mean(covered) < 0.98


@pytest.mark.parametrize("seconds_a_call", [0.0001, 0.01, 0.5])
def test_timing_keeps_near_its_seconds_and_gives_all_the_same_inputs(monkeypatch, seconds_a_call):
    clock, seen, shares = [0.0], {"a": [], "b": []}, []
    monkeypatch.setattr(comparison, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    monkeypatch.setattr(comparison, "wait_until_idle", lambda: None)

    def call(name, x):
        clock[0] += seconds_a_call
        seen[name].append(x)

    comparison.time_in_turns({name: partial(call, name) for name in seen}, range(7), 6, shares.append)
    assert clock[0] == pytest.approx(6, rel=0.1)
    assert sum(shares) == pytest.approx(1, rel=0.1)
    assert seen["a"] == seen["b"]
