import gc
import json
import logging
import random
import shutil
import weakref
from dataclasses import replace

import numpy as np
import pytest

import sooner
from small_models import only_output, rows, saved
from sooner.predict.calibration import files, learner
from sooner.work import complete

RISK = 0.02  # needs 336 samples


@pytest.fixture
def path(tmp_path):
    return saved(tmp_path)


def state(model):
    return model.describe()["calibration"]


def test_calibration_is_stored_and_makes_rows_stop_early(path):
    model = sooner.load(path, risk=RISK)
    before = model.predict(rows(500, 1))
    assert (before.exact, before.error_bar) == (True, None)
    report = model.calibrate(rows(2000))
    assert report.path == path.with_suffix(".calibration")
    assert sum(each.settled for each in report.resolutions) == pytest.approx(1)

    after = sooner.load(path, risk=RISK).predict(rows(500, 1))
    assert np.mean(after.row_resolutions == 1) == pytest.approx(report.resolutions[0].settled, abs=0.08)
    assert np.mean(after.row_resolutions < 3) > 0.9
    assert np.mean(after.decisions != before.decisions) <= RISK


def test_a_risk_that_the_samples_cannot_support_goes_on_to_exact(path):
    model = sooner.load(path, risk=RISK)
    model.calibrate(rows(1000))
    events = list(model.refine(rows(20), risk=0.001))
    assert [(event.error_bar, event.reason) for event in events] == [(None, None), (None, None), (None, "exact")]


def test_too_few_samples_are_told_how_many_are_needed_and_repeats_count_once(path):
    with pytest.raises(sooner.SoonerError, match="needs 4,842 different samples, and there are 100; give 4,742 more"):
        sooner.load(path).calibrate(np.tile(rows(100), (60, 1)))
    with pytest.raises(sooner.SoonerError, match=r"expected \(any, 24\)"):
        sooner.load(path).calibrate(np.zeros((6000, 7)))
    assert not path.with_suffix(".calibration").exists()


def test_tolerance_on_a_regression_is_exceeded_no_more_often_than_the_risk(tmp_path):
    model = sooner.load(saved(tmp_path, "Identity", outputs=2), risk=RISK)
    report = model.calibrate(rows(2000))
    x = rows(3000, 1)
    exact = model.predict(x)
    assert (exact.exact, exact.decisions) == (True, None)
    for index in (0, 1):
        tolerance = 1.2 * report.resolutions[index].error_bar
        event = model.predict(x, tolerance=tolerance)
        assert np.median(event.row_resolutions) == index + 1
        assert event.error_bar <= tolerance
        assert np.mean(np.abs(only_output(event) - only_output(exact)).max(axis=1) > tolerance) <= RISK


def test_a_model_learns_from_what_it_answers_and_remembers_it(path, tmp_path):
    model = sooner.load(path, risk=RISK, learn=True, data_dir=tmp_path / "data")
    x = rows(600)
    for _ in range(3):
        assert model.predict(x[:300]).exact
    assert (state(model)["state"], state(model)["samples_seen"]) == ("learning", 300)
    assert model.predict(x[300:]).exact
    assert model.predict(rows(50, 1)).row_resolutions.min() == 1
    model.close()

    frozen = sooner.load(path, risk=RISK, data_dir=tmp_path / "data")
    assert state(frozen)["state"] == "calibrated"
    seen = state(frozen)["samples_seen"]
    frozen.predict(rows(2000, 2))
    assert state(frozen)["samples_seen"] == seen
    (stored,) = (tmp_path / "data").rglob("*.calibration")
    assert x[0, :2].tobytes() not in stored.read_bytes()


def test_rows_that_stop_by_the_callers_own_margin_still_teach(path):
    model = sooner.load(path, risk=RISK, learn=True)
    model.predict(rows(400), margin=0.1)
    assert (state(model)["state"], state(model)["samples"]) == ("calibrated", 400)


def test_what_is_kept_is_bounded(path, monkeypatch):
    monkeypatch.setattr(learner, "MAX_SAMPLES", 500)
    model = sooner.load(path, risk=RISK, learn=True, audit_share=1)
    for seed in range(10):
        model.predict(rows(200, seed))
    assert (state(model)["samples_seen"], state(model)["samples"]) == (2000, 500)


def test_a_replaced_calibration_is_freed_without_waiting_for_the_collector(path):
    model = sooner.load(path, risk=RISK, learn=True, audit_share=1)
    model.predict(rows(400))
    old = weakref.ref(model.learner.calibration)
    gc.disable()
    try:
        for seed in (1, 2):
            model.predict(rows(100, seed))
        assert old() is None
    finally:
        gc.enable()


def test_the_audit_takes_its_share_and_raises_no_false_alarm(path):
    model = sooner.load(path, risk=RISK, learn=True, audit_share=0.1)
    random.seed(0)
    model.calibrate(rows(2000))
    for seed in range(1, 21):
        model.predict(rows(500, seed))
    audit = state(model)["audit"]
    assert audit["rows"] == pytest.approx(1000, rel=0.12)
    assert (audit["widenings"], audit["disagreement"] <= RISK) == (0, True)


@pytest.mark.parametrize("narrowing", [0.001, 0])
def test_the_audit_catches_a_zone_that_is_too_narrow(path, tmp_path, caplog, narrowing):
    model = sooner.load(path, risk=RISK)
    model.calibrate(rows(1000))
    file, identity = path.with_suffix(".calibration"), model.graph.identity
    stored = files.read(file, identity, 2)
    samples = stored.samples.copy()
    samples["spread"] *= narrowing
    files.write(file, identity, replace(stored, samples=samples), compressed=True)
    x = rows(3000, 1)
    x = x[only_output(model.predict(x, early_stop=False)).max(axis=1).argsort()[:500]]  # the least sure
    exact = model.predict(x, early_stop=False).decisions

    def disagreement():
        return np.mean(sooner.load(path, risk=RISK, data_dir=tmp_path).predict(x).decisions != exact)

    assert disagreement() > RISK
    served = sooner.load(path, risk=RISK, learn=True, audit_share=1, data_dir=tmp_path)
    for row in rows(10, 2):
        served.predict(row)
    assert "the gray zone widens" in caplog.text
    assert state(served)["gray_zones"][0] > state(model)["gray_zones"][0] / 10
    served.close()
    assert disagreement() < RISK / 10

    for seed in (3, 4):  # too few each time, so they must add up over a restart
        served.close()
        served = sooner.load(path, risk=RISK, learn=True, audit_share=1, data_dir=tmp_path)
        served.predict(rows(300, seed))
    assert served.learner.calibration.widening == (), "the rows since the alarm have replaced the old ones"
    served.close()
    assert disagreement() < RISK / 10


def test_a_new_calibration_replaces_what_a_server_has_learnt(path, tmp_path):
    served = sooner.load(path, risk=RISK, learn=True, data_dir=tmp_path)
    served.predict(rows(400))
    served.close()
    sooner.load(path, risk=RISK).calibrate(rows(700, 1))
    assert state(sooner.load(path, data_dir=tmp_path))["samples"] == 700


def later_version(file):
    with np.load(file) as arrays:
        header, samples = json.loads(arrays["header"].tobytes()), arrays["samples"]
    with file.open("wb") as opened:
        np.savez(opened, header=np.frombuffer(json.dumps(header | {"version": 5}).encode(), np.uint8), samples=samples)


def flip_a_byte(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "warning"),
    [
        (lambda file: file.write_bytes(file.read_bytes()[:5000]), "is damaged"),
        (lambda file: file.write_bytes(b""), "is damaged"),
        (flip_a_byte, "is damaged"),
        (later_version, "format version 5"),
        (lambda file: saved(file.parent, seed=1), "other weights"),
        (lambda file: file.with_suffix(".toml").write_text("bits = [4, 12]"), "other plane settings"),
    ],
)
def test_a_calibration_that_cannot_be_trusted_is_ignored_with_a_warning(path, spoil, warning, caplog):
    spoil(sooner.load(path, risk=RISK).calibrate(rows(500)).path)
    assert sooner.load(path, risk=RISK).predict(rows(5)).exact
    assert warning in caplog.text


def test_where_the_models_folder_cannot_be_written_the_data_folder_takes_the_calibration(path, tmp_path, caplog):
    path.with_suffix(".calibration").mkdir()  # permissions would not stop root
    with caplog.at_level(logging.WARNING):
        assert sooner.load(path, risk=RISK).calibrate(rows(500)).path is None
    assert "make the folder writable" in caplog.text
    assert sooner.load(path, risk=RISK, data_dir=tmp_path / "data").calibrate(rows(500)).path.exists()
    assert state(sooner.load(path, risk=RISK, data_dir=tmp_path / "data"))["state"] == "calibrated"


@pytest.mark.parametrize("name", ["digits", "parity", "parity-paper"])
def test_the_shipped_models_come_calibrated(models, name):
    assert state(sooner.load(models / f"{name}.onnx"))["state"] == "calibrated"


def test_real_digits_keep_their_decisions_on_a_public_model(shared, tmp_path):
    mnist = np.load(shared / "mnist/mnist.npz")
    model = sooner.load(shutil.copy(shared / "zoo/mnist-net_256x2.onnx", tmp_path), decision="argmax")
    model.calibrate(mnist["train_images"][50_000:] / 255)
    digits = mnist["test_images"] / 255
    assert np.mean(model.predict(digits).row_resolutions == 1) >= 0.9
    for x in (digits, (digits + digits[::-1]) / 2):
        assert np.mean(model.predict(x).decisions != model.predict(x, early_stop=False).decisions) <= 0.001


@pytest.mark.parametrize("has_data_dir", [True, False])
def test_a_reloaded_model_keeps_what_the_old_one_had_learnt_or_still_waited_to_learn(path, tmp_path, has_data_dir):
    def load():
        return sooner.load(path, learn=True, data_dir=tmp_path if has_data_dir else None, risk=RISK)

    old = load()
    old.predict(rows(300))
    complete(answered := old.prepare(rows(200, 1)))
    new = load()
    new.take_over(old)
    complete(answered.follow_up().work)
    assert (state(new)["state"], state(new)["samples"]) == ("calibrated", 500)
    new.close()
    assert state(load())["samples"] == (500 if has_data_dir else 0)


def test_a_reloaded_model_takes_nothing_over_from_other_weights_or_an_older_calibration(path, tmp_path):
    old = sooner.load(path, learn=True, risk=RISK)
    old.predict(rows(400))
    sooner.load(path, risk=RISK).calibrate(rows(700, 1))
    for change, samples in ((lambda: None, 700), (lambda: saved(tmp_path, seed=1), 0)):
        change()
        new = sooner.load(path, learn=True, risk=RISK)
        new.take_over(old)
        assert state(new)["samples"] == samples


def worst_row(model, x):
    """The row of `x` whose first resolution is furthest from exact, in the scores."""
    rough, exact = (model.graph.run({"x": x}, resolution, None).scores for resolution in (1, 3))
    return x[np.ptp(rough - exact, axis=1).argmax()]


def share_past_its_bar(model, x):
    rough, exact = model.predict(x, max_resolution=1), model.predict(x, early_stop=False)
    bars = [model.predict(row, max_resolution=1).error_bar for row in x]
    return np.mean(np.abs(only_output(rough) - only_output(exact)).max(axis=1) > bars)


@pytest.mark.parametrize("frequent_first", [True, False])
def test_a_frequent_row_counts_as_often_as_it_was_given(tmp_path, frequent_first):
    model = sooner.load(saved(tmp_path, "Identity", outputs=2), decision="argmax", risk=0.05)
    x = rows(1500)
    rough, exact = (only_output(model.predict(x, max_resolution=last)) for last in (1, 3))
    frequent = np.tile(x[np.abs(rough - exact).max(axis=1).argmax()], (1500, 1))
    traffic = np.concatenate([frequent, x] if frequent_first else [x, frequent])
    model.calibrate(traffic)
    assert share_past_its_bar(sooner.load(model.path, decision="argmax", risk=0.05), traffic[::10]) <= 0.05


def test_the_audit_notices_a_frequent_row_that_is_past_its_bar(path, caplog):
    model = sooner.load(path, risk=0.05, learn=True, audit_share=0.2)
    model.calibrate(rows(1500))
    frequent, zone = worst_row(model, rows(1500)), state(model)["gray_zones"][0]
    for seed in range(1, 6):
        model.predict(np.concatenate([rows(20, seed), np.tile(frequent, (20, 1))]))
    assert "the gray zone widens" in caplog.text
    rough, exact = (model.graph.run({"x": frequent[None]}, at, None).scores for at in (1, 3))
    assert zone < np.ptp(rough - exact) <= state(model)["gray_zones"][0]


def test_one_row_sent_again_and_again_does_not_narrow_the_bars(path):
    model = sooner.load(path, risk=RISK, learn=True, audit_share=1)
    model.calibrate(rows(1000))
    zones = state(model)["gray_zones"]
    model.predict(np.zeros((20_000, 24), np.float32))
    assert state(model)["gray_zones"] == pytest.approx(zones, rel=0.05)


def test_many_easy_rows_do_not_narrow_the_bars_that_calibrate_set(path, tmp_path):
    sooner.load(path, risk=RISK).calibrate(rows(1000))
    model = sooner.load(path, risk=RISK, learn=True, audit_share=1, data_dir=tmp_path)
    zones = state(model)["gray_zones"]
    model.predict(rows(20_000, 1) / 1000)
    model.close()
    assert state(model)["samples"] > 20_000
    assert state(model)["gray_zones"] == state(sooner.load(path, risk=RISK, data_dir=tmp_path))["gray_zones"] == zones
