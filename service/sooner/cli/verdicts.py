"""The last lines of `bench` and `calibrate`: whether the model gains, and what to do next."""

import shlex
from collections.abc import Sequence
from typing import Any

import numpy as np

from sooner.cli.comparison import EXACT, FIRST, SETTLED, BenchLine
from sooner.predict.calibrating import ROUND_RISKS
from sooner.predict.predictor import Predictor
from sooner.predict.report import CalibrationReport
from sooner.stopping.skipping import cheapest_selection

# A smaller speed-up is within the noise of a short measurement.
_MIN_GAIN = 1.15


def bench_verdict(model: dict[str, Any], path: str, lines: Sequence[BenchLine]) -> str:
    """`model` is its description, and `path` how the user named it."""
    by_name, path = {line.name: line for line in lines}, shlex.quote(path)
    first, settled, exact = by_name.get(FIRST), by_name.get(SETTLED), by_name[EXACT]
    exact_speed = f"Its exact answers come at {exact.faster:.2f}× the speed of onnxruntime."
    if settled and settled.faster >= _MIN_GAIN:
        same = "" if settled.same_decision is None else f", and {settled.same_decision:.2%} of decisions are the same"
        return f"This model gains: {settled.faster:.1f}× the speed of onnxruntime{same}.\nNext: sooner serve {path}"
    if exact.faster >= _MIN_GAIN and not (first and first.faster > exact.faster):
        return f"This model gains. {exact_speed}\nNext: sooner serve {path}"
    if first is None or first.faster < _MIN_GAIN:
        cause = "it has no large dense layer" if first is None else "even resolution 1 is hardly faster, if at all"
        return f"This model does not gain: {cause}. {exact_speed}\nNext: for speed alone, stay with onnxruntime."
    ceiling = f"resolution 1 runs at {first.faster:.1f}× the speed of onnxruntime"
    if settled:
        fault = f"This model does not gain yet: {ceiling}, but too few rows settle there."
        return f"{fault}\nNext: calibrate it on rows like these; that names a higher --risk if one would pay."
    if model["decision"] == "value":
        remedy = "ask for max_resolution, or calibrate it and ask for a tolerance"
        remedy += "; if it is a classifier, pass --decision" if model["hint"] else ""
        return f"This model gains only where rough values will do: {ceiling}. {exact_speed}\nNext: {remedy}."
    return (
        f"This model can gain once it is calibrated: {ceiling}.\nNext: sooner calibrate {path} FILE, and bench again."
    )


def calibration_verdict(model: Predictor, path: str, report: CalibrationReport) -> str:
    path, speed = shlex.quote(path), 1 / (1 - report.time_saved)
    if model.task.decision.kind == "value":
        advice = f"{hint}; or else " if (hint := model.describe()["hint"]) else ""
        return f"Rows do not stop early by default, since there is no decision.\nNext: {advice}ask for a tolerance."
    if speed >= _MIN_GAIN:
        gain = f"Stopping early makes a row {speed:.1f}× as fast as exact, on average."
        return f"{gain}\nNext: sooner serve {path}, or sooner bench to compare it with onnxruntime."
    fault = f"At risk {report.risk:g}, stopping early saves little or no time, so `predict` is about as fast as exact."
    costs = np.diff([0, *(each.milliseconds for each in report.resolutions)]).tolist()
    for risk in (each for each in ROUND_RISKS if each > report.risk):
        settled = model.policy.usual_plan(risk).rule.settled_samples(model.learner.calibration.samples)
        assert settled is not None
        speed = costs[-1] / cheapest_selection(settled, costs, model.graph.traits.incremental).cost
        if speed >= _MIN_GAIN:
            return f"{fault}\nNext: if you can accept it, risk {risk:g} would be {speed:.1f}× as fast."
    return f"{fault}\nNext: no higher risk would help; serve it for its early events, or stay with onnxruntime."
