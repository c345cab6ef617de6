"""The last lines of `bench` and `calibrate`: whether the model gains, and what to do next."""

import shlex
from collections.abc import Sequence
from typing import Any

import numpy as np

from sooner.cli.comparison import EXACT, FIRST, SETTLED, BenchLine
from sooner.cli.results.summary import counted, rounded_down
from sooner.predict.calibration.calibrator import ROUND_RISKS, CalibrationReport
from sooner.predict.model import Model
from sooner.stopping.options import NO_OPTIONS
from sooner.stopping.skipping import cheapest_selection
from sooner.tasks.embedding import Embedding
from sooner.tasks.reranking import USUAL_TOP_N, Reranking

# A smaller speed-up is within the noise of a short measurement.
_MIN_GAIN = 1.15
_PROVISIONAL = "Its calibration is provisional: it rests on made-up texts, and gives no guarantee."


def bench_verdict(
    model: dict[str, Any], path: str, lines: Sequence[BenchLine], *, compared: int = 0, ranked_places: int | None = None
) -> str:
    """`model` is its description, and `path` how the user named it. The rest is as in a `Comparison`."""
    by_name, path = {line.name: line for line in lines}, shlex.quote(path)
    first, settled, exact = by_name.get(FIRST), by_name.get(SETTLED), by_name[EXACT]
    exact_speed = f"Its exact answers come at {exact.faster:.2f}× the speed of onnxruntime."
    caveat = f"\n{_PROVISIONAL}" if model.get("calibration", {}).get("provisional") else ""

    if settled and settled.faster >= _MIN_GAIN:
        agreement = _agreement(settled, model.get("task"), compared, ranked_places)
        gain = f"This model gains: {settled.faster:.1f}× the speed of onnxruntime{agreement}."
        return f"{gain}{caveat}\nNext: sooner serve {path}"
    first_beats_exact = first is not None and first.faster > exact.faster
    if exact.faster >= _MIN_GAIN and not first_beats_exact:
        return f"This model gains. {exact_speed}{caveat}\nNext: sooner serve {path}"
    if first is None or first.faster < _MIN_GAIN:
        cause = "it has no large dense layer" if first is None else "even resolution 1 is hardly faster, if at all"
        fault = f"This model does not gain: {cause}. {exact_speed}"
        return f"{fault}{caveat}\nNext: for speed alone, stay with onnxruntime."

    ceiling = f"resolution 1 runs at {first.faster:.1f}× the speed of onnxruntime"
    if settled:
        obstacle, remedy = _why_few_settle(first, ranked_places)
        return f"This model does not gain yet: {ceiling}, but {obstacle}.{caveat}\nNext: {remedy}."
    if model.get("task") == Reranking.name and not ranked_places:
        fault = f"This model gains only when it ranks, and these rows have no query with several documents: {ceiling}."
        return f"{fault}{caveat}\nNext: give --query, or a file with the columns query and document."
    if model["decision"] == "value" and first.least_cosine is None and not ranked_places:
        remedy = "ask for max_resolution, or calibrate it and ask for a tolerance"
        remedy += "; if it is a classifier, pass --decision" if model["hint"] else ""
        return f"This model gains only where rough values will do: {ceiling}. {exact_speed}{caveat}\nNext: {remedy}."
    if first.least_cosine is not None or ranked_places:
        ceiling += _agreement(first, model.get("task"), compared, ranked_places)
    command = f"sooner calibrate {path} (it needs no samples)" if model.get("text") else f"sooner calibrate {path} FILE"
    return f"This model can gain once it is calibrated: {ceiling}.\nNext: {command}, and bench again."


def _agreement(line: BenchLine, task: str | None, compared: int, ranked_places: int | None) -> str:
    """With float32, in the task's own terms, as the end of a sentence."""
    if line.least_cosine is not None:
        least = rounded_down(line.least_cosine)
        return f", with a cosine to float32 of {line.mean_cosine:.4f} on average and {least} at least"
    if line.same_decision is None:
        return ""
    if ranked_places:
        changed = round((1 - line.same_decision) * compared)
        return f", and {changed:,} of {counted(compared, 'ranking', 'rankings')} changed in the top {ranked_places}"
    if task == "tagging":
        return f", and {line.same_decision:.2%} of texts have all the same tags"
    return f", and {line.same_decision:.2%} of decisions are the same"


def _why_few_settle(first: BenchLine, ranked_places: int | None) -> tuple[str, str]:
    """What stands in the way of a calibrated model, and what may help."""
    if first.least_cosine is not None:
        least = rounded_down(first.least_cosine)
        obstacle = f"its calibration does not support the cosine that was asked for (the least here is {least})"
        return obstacle, "ask for a lower --min-cosine, or calibrate it on texts like these"
    if ranked_places:
        obstacle = f"too many documents are in doubt for the top {ranked_places}"
        return (
            obstacle,
            "ask for a smaller --top-n, give each query more documents, or calibrate it on pairs like these",
        )
    return "too few rows settle there", "calibrate it on rows like these; that names a higher --risk if one would pay"


def calibration_verdict(model: Model, path: str, report: CalibrationReport) -> str:
    path, speed = shlex.quote(path), 1 / (1 - report.time_saved)
    if not model.task.decision.gains_from_calibration:
        hint = model.describe()["hint"]
        advice = f"{hint}; or else " if hint else ""
        return f"Rows do not stop early by default, since there is no decision.\nNext: {advice}ask for a tolerance."
    if speed >= _MIN_GAIN:
        next_step = f"Next: sooner serve {path}, or sooner bench to compare it with onnxruntime."
        return f"{_gain(model, report, speed)}\n{next_step}"
    if model.task.name == Embedding.name:
        return _why_embedding_does_not_gain(model, report)
    if report.provisional:
        fault = "With these error bars, stopping early saves little or no time on the made-up texts."
        return f"{fault}\nNext: sooner bench {path} FILE shows what your own texts gain."

    fault = f"At risk {report.risk:g}, stopping early saves little or no time, so `predict` is about as fast as exact."
    costs = np.diff([0, *(each.milliseconds for each in report.resolutions)]).tolist()
    for risk in (each for each in ROUND_RISKS if each > report.risk):
        settled = model.policy.usual_plan(risk).rule.settled_samples(model.learner.calibration.samples)
        assert settled is not None
        speed = costs[-1] / cheapest_selection(settled, costs, model.graph.traits.incremental).cost
        if speed >= _MIN_GAIN:
            return f"{fault}\nNext: if you can accept it, risk {risk:g} would be {speed:.1f}× as fast."
    return f"{fault}\nNext: no higher risk would help; serve it for its early events, or stay with onnxruntime."


def _gain(model: Model, report: CalibrationReport, speed: float) -> str:
    if model.task.name == Embedding.name:
        used = max((each for each in report.resolutions if not each.skipped), key=lambda each: each.settled_alone)
        return (
            f"At min_cosine {_usual_min_cosine(model):g}, `embed` takes resolution {used.resolution}, with a cosine to "
            f"float32 of at least {rounded_down(used.cosine or 0)} here, and is {speed:.1f}× as fast as exact."
        )
    if model.task.name == Reranking.name:
        return (
            f"Ranking 20 documents, with the top {USUAL_TOP_N} as in float32, should be about {speed:.1f}× as "
            "fast as exact; `bench` measures that on your queries, and counts the changed rankings."
        )
    rows = "a made-up text" if report.provisional else "a row"
    return f"Stopping early makes {rows} {speed:.1f}× as fast as exact, on average."


def _why_embedding_does_not_gain(model: Model, report: CalibrationReport) -> str:
    *early, exact = report.resolutions
    fault = f"At min_cosine {_usual_min_cosine(model):g}, `embed` is about as fast as exact."
    for each in sorted(early, key=lambda each: -(each.cosine or 0)):
        speed = exact.milliseconds_alone / each.milliseconds_alone
        cosine = float(rounded_down(each.cosine or 0))
        if speed >= _MIN_GAIN and 0 < cosine < _usual_min_cosine(model):
            return f"{fault}\nNext: if you can accept it, min_cosine {cosine:g} would be {speed:.1f}× as fast."
    return f"{fault}\nNext: no lower cosine would help, since no resolution is much faster than exact."


def _usual_min_cosine(model: Model) -> float:
    return model.embedding_options(NO_OPTIONS).min_cosine or 1
