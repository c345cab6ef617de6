"""Calibration that fits planes, chooses resolutions by their cost, and keeps what release 0.1 stored."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import sooner
from onnx_graphs import GraphBuilder, onnxruntime_outputs
from sooner.predict.calibration import calibrator
from sooner.runtime.costs import Workload
from sooner.sources.written_folders import Origin, read_origin
from sooner.stopping.skipping import cheapest_selection, faster_resolutions
from text_models import WORDS, tokenizer
from transformer_graphs import token_rows, transformer

RELEASED = Path(__file__).parent / "released"
RISK = 0.05


@pytest.fixture
def path(tmp_path, timed):
    timed(1, 2, 20)
    path = transformer(tmp_path)
    path.with_suffix(".toml").write_text('decision = "argmax"')
    return path


def first_scores(model, x):
    (scores,) = model.predict(x, max_resolution=1).outputs.values()
    return scores


def test_fitted_planes_are_chosen_stored_and_keep_the_guarantee(path, monkeypatch):
    seen, observe = [], calibrator.Calibrator._observe
    monkeypatch.setattr(
        calibrator.Calibrator, "_observe", lambda *given: seen.append(result := observe(*given)) or result
    )
    plain = sooner.load(path).calibrate(token_rows(1400), risk=RISK, fit=False)
    assert (plain.fitted, plain.samples, path.with_suffix(".fitted").exists()) == (False, 1400, False)
    model = sooner.load(path)
    report = model.calibrate(token_rows(1400), risk=RISK)

    assert (report.fitted, report.set_aside, report.samples) == (True, 800, 600)
    assert report.resolutions[0].settled > plain.resolutions[0].settled
    assert set(seen[-2][0]["fingerprint"]).isdisjoint(seen[-1][0]["fingerprint"])
    again, x = sooner.load(path), token_rows(2000, seed=1)
    assert again.describe()["fitted_planes"]["samples"] == 400
    np.testing.assert_array_equal(first_scores(again, x), first_scores(model, x))
    event, (exact,) = again.predict(x), onnxruntime_outputs(path, x).values()
    assert np.mean(event.row_resolutions == 1) > 0.4
    assert np.mean(event.decisions != exact.argmax(axis=1)) < RISK

    again.calibrate(token_rows(300), risk=RISK)  # none to spare
    assert again.describe()["fitted_planes"] is None
    assert not path.with_suffix(".fitted").exists()


@pytest.mark.parametrize(
    ("harm", "cause"),
    [
        (lambda file: file.write_bytes(file.read_bytes()[:-9]), "are damaged"),
        (lambda file: file.write_bytes(b"x" + file.read_bytes()[1:]), "are damaged"),
        (lambda file: file.write_bytes(b""), "are damaged"),
        (Path.unlink, "are missing"),
    ],
)
def test_without_its_fitted_planes_a_model_says_so_and_is_exact(path, caplog, harm, cause):
    model, x = sooner.load(path), token_rows(50, seed=1)
    model.calibrate(token_rows(600), risk=RISK, fit=True)
    loaded = sooner.load(path)
    before = first_scores(loaded, x)
    harm(path.with_suffix(".fitted"))
    np.testing.assert_array_equal(first_scores(loaded, x), before)
    assert sooner.load(path).predict(x).exact
    assert f"{cause}, so the model answers exactly; restore that file, or run `sooner calibrate`" in caplog.text


def test_a_fit_needs_samples_to_spare(path):
    with pytest.raises(sooner.SoonerError, match=r"fitting planes at risk 0\.05 needs 393 different samples"):
        sooner.load(path).calibrate(token_rows(250), risk=RISK, fit=True)


@pytest.mark.parametrize(("seconds", "plan"), [((1, 4, 40), [1, 2, 3]), ((2, 2, 40), [2, 3]), ((5, 6, 4), [3])])
def test_predict_skips_what_does_not_pay_in_time_and_a_stream_does_not(path, timed, seconds, plan):
    timed(*seconds)
    report = sooner.load(path).calibrate(token_rows(400), risk=RISK, fit=False)
    assert [each.resolution for each in report.resolutions if not each.skipped] == plan
    model, x = sooner.load(path), token_rows(300, seed=1)
    assert model.describe()["predict_resolutions"] == plan
    assert plan[0] == model.predict(x).row_resolutions.min()
    assert next(model.refine(x)).resolution == 1


def test_routes():
    settled = np.array([[True, True]] * 6 + [[False, True]] * 4)
    assert cheapest_selection(settled, [1, 1.2, 10], incremental=False) == ((2,), 1.2)
    assert cheapest_selection(settled, [1, 1.2, 10], incremental=True) == ((1, 2), pytest.approx(1.48))
    assert (faster_resolutions([1, 1.1, 10]), faster_resolutions([1, 2, 10]), faster_resolutions([3, 4, 2])) == (
        (2,),
        (1, 2),
        (),
    )


def test_texts_of_any_length_are_fitted_and_answered_as_they_are_alone(path):
    tokenizer().save(str(path.with_name("tokenizer.json")))
    path.with_name("config.json").write_text(json.dumps({"architectures": ["TinyForSequenceClassification"]}))
    random = np.random.default_rng(0)
    texts = [" ".join(random.choice(WORDS, random.integers(4, 40))) for _ in range(700)]
    model = sooner.load(path.parent)
    assert model.calibrate(texts[:660], risk=RISK, fit=True).fitted
    together = model.predict(texts[660:])
    for row, text in enumerate(texts[660:]):
        alone = model.predict(text)
        assert alone.row_resolutions[0] == together.row_resolutions[row]
        np.testing.assert_allclose(
            *(next(iter(each.outputs.values()))[at] for each, at in ((alone, 0), (together, row))), atol=1e-4
        )


def test_a_large_mlp_gets_two_bits_where_they_pay_and_wider_bars_for_odd_rows(tmp_path, monkeypatch):
    g = GraphBuilder()
    path = g.save(tmp_path, g.Softmax(g.Mul(g.mlp(g.input("n", 1100), 1100, 2000, 10), 50.0)))
    centres = g.random.normal(size=(10, 1100)) * (np.arange(1100) < 800)
    x = (centres[g.random.integers(10, size=2600)] * g.random.normal(1, 0.1, (2600, 1100))).astype(np.float32)

    def calibrated(fitted_cost):
        def costs(_, bytes_read, tokens):
            is_fitted = bytes_read[0] < 0.6 * 1100 * 2000 / 2
            return (fitted_cost, fitted_cost + 4, 30) if is_fitted else (2, 4, 30)

        monkeypatch.setattr(Workload, "on_plain_planes", costs)
        return sooner.load(path).calibrate(x[:2400], risk=RISK).fitted

    assert not calibrated(fitted_cost=20)
    assert calibrated(fitted_cost=1)
    model = sooner.load(path)
    described, event = model.describe(), model.predict(x[2400:])
    assert described["bits"] == [2, 8]
    assert described["bytes_per_resolution"][0] < 0.6 * 1100 * 2000 / 2
    assert np.mean(event.row_resolutions == 1) > 0.5
    np.testing.assert_array_equal(
        event.decisions, next(iter(onnxruntime_outputs(path, {"x": x[2400:]}).values())).argmax(1)
    )
    usual, odd = (model.graph.run({"x": rows}, 1, None).noise for rows in (x[:50], x[:50, ::-1].copy()))
    assert (odd > 1.2 * usual).all()


def test_a_released_calibration_keeps_its_planes_until_the_model_is_calibrated_again(tmp_path, timed):
    for name in ("transformer.onnx", "transformer.calibration"):
        shutil.copy(RELEASED / name, tmp_path)
    path, x = tmp_path / "transformer.onnx", token_rows(20, seed=1)
    model = sooner.load(path, decision="argmax")
    assert model.describe()["planes"] == "plain"
    np.testing.assert_allclose(
        first_scores(model, x), np.load(RELEASED / "transformer-first-resolution.npy"), atol=0.05
    )
    assert np.mean(model.predict(x).row_resolutions < 3) > 0.8

    timed(1, 2, 20)
    model.calibrate(token_rows(400), risk=RISK)
    for each in (model, sooner.load(path, decision="argmax")):
        assert (each.describe()["planes"], each.describe()["calibration"]["state"]) == ("rotated", "calibrated")


def test_a_calibration_on_fitted_planes_of_release_0_2_holds(tmp_path):
    path, x = Path(shutil.copy(RELEASED / "transformer.onnx", tmp_path)), token_rows(20, seed=1)
    for suffix in (".calibration", ".fitted"):
        shutil.copy(RELEASED / f"transformer-0.2{suffix}", path.with_suffix(suffix))
    model = sooner.load(path, decision="argmax")
    assert model.describe()["fitted_planes"]["version"] == 1
    np.testing.assert_allclose(
        first_scores(model, x), np.load(RELEASED / "transformer-0.2-first-resolution.npy"), atol=0.1
    )
    assert np.mean(list(model.refine(x))[-1].row_resolutions < 3) > 0.8


def test_what_a_server_of_release_0_2_has_learnt_still_counts(tmp_path):
    path = Path(shutil.copy(RELEASED / "transformer.onnx", tmp_path))
    for suffix in (".calibration", ".fitted"):
        shutil.copy(RELEASED / f"transformer-0.2{suffix}", path.with_suffix(suffix))
    data_dir = shutil.copytree(RELEASED / "learnt-0.2", tmp_path / "data")
    own, learnt = (
        sooner.load(path, decision="argmax", data_dir=at).describe()["calibration"] for at in (None, data_dir)
    )
    assert (learnt["samples"] - own["samples"], learnt["audit"]["rows"], learnt["state"]) == (50, 50, "calibrated")


KILLED_AT_A_RENAME = """
import os, sys, pathlib, sooner
from transformer_graphs import token_rows

model, renames, replace = sooner.load(sys.argv[1]), [], pathlib.Path.replace

def replace_or_die(partial, path):
    renames.append(path)
    if len(renames) == int(sys.argv[2]):
        os._exit(9)
    return replace(partial, path)

pathlib.Path.replace = replace_or_die
model.calibrate(token_rows(700, seed=2), risk=0.05, fit=True)
"""


@pytest.mark.parametrize(("rename", "samples"), [(1, 200), (2, 300)])
def test_a_kill_during_a_recalibration_leaves_a_whole_calibration_and_no_partial_file(path, rename, samples):
    sooner.load(path).calibrate(token_rows(600), risk=RISK, fit=True)
    before = sorted(path.parent.iterdir())
    command = [sys.executable, "-c", KILLED_AT_A_RENAME, str(path), str(rename)]
    assert subprocess.run(command, cwd=Path(__file__).parents[1] / "helpers").returncode == 9
    for _ in range(2):
        described = sooner.load(path).describe()
        assert (described["calibration"]["state"], described["calibration"]["samples"]) == ("calibrated", samples)
        assert described["fitted_planes"] is not None
        assert sorted(path.parent.iterdir()) == before


def test_no_measured_time_changes_the_calibration_or_the_choice(path, monkeypatch):
    outcomes = set()
    for seconds in ((1, 4, 40), (9, 9, 1)):
        monkeypatch.setattr(calibrator, "_seconds_each", lambda *_, seconds=seconds: seconds)
        report = sooner.load(path).calibrate(token_rows(400), risk=RISK)
        with np.load(report.path) as stored:
            content = tuple(array.tobytes() for array in stored.values())
        outcomes.add((content, tuple(sooner.load(path).describe()["predict_resolutions"])))
    assert len(outcomes) == 1


@pytest.mark.parametrize("kind", ["fitted", "provisional"])
def test_a_calibration_of_release_0_3_holds(tmp_path, kind):
    path, x = Path(shutil.copy(RELEASED / "transformer.onnx", tmp_path)), token_rows(20, seed=1)
    for file in (RELEASED / f"0.3-{kind}").iterdir():
        shutil.copy(file, tmp_path)
    tokenizer().save(str(tmp_path / "tokenizer.json"))
    model = sooner.load(path, decision="argmax")
    described = model.describe()
    assert (described["bits"], described["calibration"]["provisional"]) == ([7, 8], kind == "provisional")
    np.testing.assert_allclose(first_scores(model, x), np.load(tmp_path / "first-resolution.npy"), atol=0.05)
    assert np.mean(list(model.refine(x))[-1].row_resolutions < 3) > 0.8


def test_the_origin_of_a_folder_of_release_0_3_is_read():
    assert read_origin(RELEASED / "0.3-provisional") == Origin("org/name", "a" * 40, complete=True, version=1)
