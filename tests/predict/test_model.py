import copy
import time

import numpy as np
import pytest

import sooner
from onnx_graphs import GraphBuilder, assert_same_outputs, onnxruntime_outputs
from small_models import WIDTH, only_output, rows, saved
from sooner.stopping.options import StopOptions
from sooner.work import advance


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    model = sooner.load(saved(tmp_path_factory.mktemp("model")), risk=0.02)
    model.calibrate(rows(1000, 9))
    return model


def test_every_resolution_is_sharper_and_the_last_is_onnxruntimes(model):
    x = rows(40)
    events = list(model.refine(x, early_stop=False, id="a"))
    assert [(e.id, e.resolution, e.exact, e.final, e.reason) for e in events] == [
        ("a", 1, False, False, None),
        ("a", 2, False, False, None),
        ("a", 3, True, True, "exact"),
    ]
    assert_same_outputs(events[-1].outputs, onnxruntime_outputs(model.path, {"x": x}))
    errors = [np.abs(only_output(event) - only_output(events[-1])).max() for event in events]
    assert errors[0] > 5 * errors[1] > 0
    assert events[0].error_bar > events[1].error_bar > events[2].error_bar == 0


def test_rows_stop_on_their_own_and_as_they_would_alone(model):
    x = rows(700)
    snapshots, events = [], []
    for event in model.refine(x):
        events.append(event)
        snapshots.append(copy.deepcopy(event))
    for event, snapshot in zip(events, snapshots, strict=True):
        np.testing.assert_array_equal(only_output(event), only_output(snapshot))
    last, alone = events[-1], [list(model.refine(row))[-1] for row in x]
    assert set(last.row_resolutions) == {1, 2, 3}
    assert (last.reason, last.exact) == ("settled", False)
    assert last.row_resolutions.tolist() == [event.resolution for event in alone]
    assert last.error_bar == max(event.error_bar for event in alone)
    np.testing.assert_array_equal(only_output(last), np.concatenate([only_output(event) for event in alone]))
    np.testing.assert_array_equal(last.decisions, only_output(last).argmax(axis=1))


def test_a_dropped_carry_is_replayed_to_the_same_bits(model):
    x = rows(10)
    prediction = model.prepare(x, StopOptions(early_stop=False), last_only=False)
    (piece,) = prediction.take(10)
    prediction.absorb(piece, *prediction.run([piece]), carry_room=0)
    assert prediction.carry_bytes == 0
    expected = model.predict(x, early_stop=False, max_resolution=2)
    np.testing.assert_array_equal(only_output(advance(prediction)), only_output(expected))


def test_requests_that_share_a_pass_keep_their_own_decisions(tmp_path):
    model = sooner.load(saved(tmp_path, "Sigmoid", outputs=1))
    thresholds = [0.5, 0.001, 0.5, 0.999]
    asked = [model.prepare(rows(9, seed), StopOptions(threshold=each)) for seed, each in enumerate(thresholds)]
    pieces = [prediction.take(9)[0] for prediction in asked]
    for prediction, piece, result, threshold in zip(asked, pieces, asked[0].run(pieces), thresholds, strict=True):
        event = prediction.absorb(piece, result, carry_room=0)
        np.testing.assert_array_equal(event.decisions, only_output(event)[:, 0] > threshold)


def test_max_resolution(model):
    assert [event.reason for event in model.refine(rows(3), early_stop=False, max_resolution=2)] == [
        None,
        "max_resolution",
    ]
    assert model.predict(rows(3), early_stop=False, max_resolution=99).reason == "exact"


def test_a_deadline_repeats_the_last_resolution(model, monkeypatch):
    now = [100.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    events = model.refine(rows(3), early_stop=False, deadline_ms=20)
    first = next(events)
    now[0] += 1
    (last,) = events
    assert (last.resolution, last.final, last.reason) == (1, True, "deadline")
    np.testing.assert_array_equal(only_output(last), only_output(first))

    events = model.refine(rows(3), deadline_ms=20)
    now[0] += 1
    with pytest.raises(sooner.SoonerError, match="20 ms") as raised:
        next(events)
    assert raised.value.code == "deadline_exceeded"


def computed(model, monkeypatch, x, **options):
    resolutions, run = [], model.graph.run
    monkeypatch.setattr(model.graph, "run", lambda *arguments: resolutions.append(arguments[1]) or run(*arguments))
    model.predict(x, **options)
    monkeypatch.undo()
    return resolutions


def test_predict_skips_resolutions_that_do_not_pay(model, tmp_path, monkeypatch):
    assert computed(model, monkeypatch, rows(200))[:2] == [1, 2]
    assert computed(model, monkeypatch, rows(5), early_stop=False) == [3]
    assert computed(model, monkeypatch, rows(5), early_stop=False, deadline_ms=1e6) == [1, 2, 3]

    graph = GraphBuilder()
    nearly_equal = graph.weights(WIDTH, 1) + graph.weights(WIDTH, 400) / 1e3
    hidden = graph.MatMul(graph.MatMul(graph.input("rows", WIDTH), nearly_equal), graph.weights(400, 400))
    undecided = sooner.load(graph.save(tmp_path, graph.Sigmoid(hidden)), risk=0.02)
    assert undecided.calibrate(rows(500)).resolutions[-1].settled > 0.8
    assert computed(undecided, monkeypatch, rows(5)) == [3]


def test_a_requests_own_test_replaces_that_of_the_settings(tmp_path):
    path = saved(tmp_path, "Sigmoid", outputs=1)
    path.with_suffix(".toml").write_text("gray_zone = [0, 1]\nthreshold = 0.9\n")
    model, x = sooner.load(path), rows(50)
    event = model.predict(x)
    assert (model.decision, event.exact) == ("threshold", True)
    np.testing.assert_array_equal(event.decisions, only_output(event)[:, 0] > 0.9)
    np.testing.assert_array_equal(model.predict(x, threshold=0.1).decisions, only_output(event)[:, 0] > 0.1)
    assert model.predict(x, margin=0).resolution == 1


def test_bare_outputs_are_a_value_until_declared_a_classifier(tmp_path):
    path = saved(tmp_path, "Identity")
    assert 'decision = "argmax"' in sooner.load(path).describe()["hint"]
    assert sooner.load(path).predict(rows(2)).decisions is None
    declared = sooner.load(path, decision="argmax")
    event = declared.predict(rows(9))
    np.testing.assert_array_equal(event.decisions, only_output(event).argmax(axis=1))
    assert declared.describe()["hint"] is None


def test_rows_that_affect_each_other_stop_together_and_calibrate_by_the_request(tmp_path):
    graph = GraphBuilder()
    x = graph.input("rows", WIDTH)
    centred = graph.Sub(x, graph.ReduceMean(x, axes=[0]))
    model = sooner.load(graph.save(tmp_path, graph.Softmax(graph.mlp(centred, WIDTH, 64, 3))), risk=0.2)
    assert_same_outputs(model.predict(rows(300)).outputs, onnxruntime_outputs(model.path, {"x": rows(300)}))
    model.calibrate([rows(3, seed) for seed in range(150)])
    events = [list(model.refine(rows(3, seed)))[-1] for seed in range(200, 230)]
    assert all(event.row_resolutions.tolist() == [event.resolution] * 3 for event in events)
    assert min(event.resolution for event in events) < 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("decision = argmax", "model.toml.*line 1"),
        ('decison = "argmax"', "did you mean 'decision'"),
        ('decision = "best"', "'argmax', 'threshold' or 'value'"),
        ("gray_zone = [0.3, 0.6]", "5 classes; give margin"),
        ("h_min = -4", "needs both"),
        ("threshold = 0.3", "suits a threshold model"),
        ('decision = "threshold"\nthreshold = 3', "between 0 and 1"),
    ],
)
def test_bad_settings_are_refused_at_load(tmp_path, text, message):
    path = saved(tmp_path)
    path.with_suffix(".toml").write_text(text)
    with pytest.raises(sooner.SoonerError, match=message):
        sooner.load(path)


def test_the_risk_that_was_calibrated_for_is_the_default_unless_the_settings_have_one(tmp_path):
    def risk_of(**settings):
        return sooner.load(path, data_dir=tmp_path, **settings).describe()["calibration"]["risk"]

    path = saved(tmp_path)
    model = sooner.load(path, learn=True, data_dir=tmp_path, audit_share=1)
    model.calibrate(rows(600), risk=0.02)
    assert model.predict(rows(50, 1)).row_resolutions.min() == 1
    model.close()
    assert (risk_of(), risk_of(risk=0.05)) == (0.02, 0.05)

    sooner.load(path).calibrate(rows(600), risk=0.01)
    assert risk_of() == 0.01
    with pytest.raises(sooner.SoonerError, match=r"risk 0\.001 needs"):
        sooner.load(path).calibrate(rows(600))


def test_a_risk_in_the_settings_holds_beside_their_margin(model):
    x, both = rows(200), {"risk": 0.02, "margin": 0}
    reached = sooner.load(model.path, **both).predict(x).row_resolutions
    np.testing.assert_array_equal(reached, model.predict(x, **both).row_resolutions)
    assert reached.max() > 1


def test_numpy_scalars_serve_as_options(model):
    alone = sooner.load(model.path, threads=np.int64(1))
    event = alone.predict(rows(1), early_stop=np.False_, max_resolution=np.int64(2))
    assert (event.resolution, event.reason) == (2, "max_resolution")


def test_a_model_in_memory_is_refused_with_the_remedy(model):
    with pytest.raises(sooner.SoonerError, match="not bytes; save the model"):
        sooner.load(model.path.read_bytes())


def test_the_hint_for_one_bare_output_can_be_followed(tmp_path):
    path = saved(tmp_path, "Identity", outputs=1)
    assert 'put decision = "threshold" in' in sooner.load(path).describe()["hint"]
    assert sooner.load(path, decision="threshold").predict(rows(3)).decisions.shape == (3,)
