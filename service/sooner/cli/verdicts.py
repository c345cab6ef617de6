"""The last lines of `bench` and `calibrate`: whether the model gains, and what to do next."""

import shlex
from typing import Any

import numpy as np

from sooner.cli.comparison import EXACT, FIRST, SETTLED, BenchLine, Comparison
from sooner.cli.running import counted, rounded_down
from sooner.predict.calibration.calibrator import ROUND_RISKS, CalibrationReport
from sooner.predict.model import Model
from sooner.stopping.options import NO_OPTIONS
from sooner.stopping.skipping import cheapest_selection
from sooner.tasks.reranking import USUAL_TOP_N

_MIN_GAIN = 1.15  # a smaller speed-up may not last beyond the rows and the moment of a measurement
_PROVISIONAL = "Its calibration is provisional: it rests on made-up texts, and gives no guarantee."


def bench_verdict(model: dict[str, Any], path: str, comparison: Comparison) -> str:
    """`model` is its description, and `path` how the user named it."""
    finding, next_step = _bench_finding(model, shlex.quote(path), comparison)
    caveat = f"\n{_PROVISIONAL}" if model.get("calibration", {}).get("provisional") else ""
    return f"{finding}.{caveat}\nNext: {next_step}"


def _bench_finding(model: dict[str, Any], path: str, comparison: Comparison) -> tuple[str, str]:
    by_name, places = {line.name: line for line in comparison.lines}, comparison.ranked_places
    first, settled, exact = by_name.get(FIRST), by_name.get(SETTLED), by_name[EXACT]
    exact_speed = f"Its exact answers come at {exact.faster:.2f}× the speed of onnxruntime"

    # The line on which the verdict turns.
    fast = [line for line in (settled, first, exact) if line and line.faster >= _MIN_GAIN]
    best = settled if settled in fast else max(fast, key=lambda line: line.faster, default=None)
    if best is None:  # but much noise may hide a gain, as it may feign one
        noisy = [line for line in (settled, first, exact) if line and 1 + (line.noise or 0) > _MIN_GAIN]
        best = next((line for line in noisy if line.faster * (1 + (line.noise or 0)) >= _MIN_GAIN), None)
    if best is None:
        cause = "it has no large dense layer" if first is None else "even resolution 1 is hardly faster, if at all"
        return f"This model does not gain: {cause}. {exact_speed}", "for speed alone, stay with onnxruntime."
    speed = f"{best.faster:.1f}× the speed of onnxruntime"
    if best.faster <= 1 + (best.noise or 0):
        doubt = f"No verdict: the line `{best.name}` shows {speed}, but that is within its noise of {best.noise:.0%}"
        return doubt, "bench again with more --seconds, or on a quieter machine."
    if best is settled:
        return f"This model gains: {speed}{_agreement(best, model, comparison)}", f"sooner serve {path}"
    if best is exact:
        return f"This model gains. {exact_speed}", f"sooner serve {path}"

    ceiling = f"resolution 1 runs at {speed}"
    if settled:
        obstacle, remedy = _why_few_settle(best, places)
        return f"This model does not gain yet: {ceiling}, but {obstacle}", f"{remedy}."
    if comparison.could_rank:
        fault = f"This model gains when it ranks, and these rows have no query with several documents: {ceiling}"
        return fault, "give --query, or a file with the columns query and document."
    if best.least_cosine is not None or places:
        ceiling += _agreement(best, model, comparison)
    elif model["decision"] == "value":
        remedy = "ask for max_resolution, or calibrate it and ask for a tolerance"
        remedy += "; if it is a classifier, pass --decision" if model["hint"] else ""
        return f"This model gains only where rough values will do: {ceiling}. {exact_speed}", f"{remedy}."
    command = f"sooner calibrate {path} {'(it needs no samples)' if model.get('text') else 'FILE'}"
    return f"This model can gain once it is calibrated: {ceiling}", f"{command}, and bench again."


def _agreement(line: BenchLine, model: dict[str, Any], comparison: Comparison) -> str:
    """With float32, in the task's own terms, as the end of a sentence."""
    if line.least_cosine is not None:
        least = rounded_down(line.least_cosine)
        return f", with a cosine to float32 of {line.mean_cosine:.4f} on average and {least} at least"
    if line.same_decision is None:
        return ""
    if places := comparison.ranked_places:
        changed = round((1 - line.same_decision) * comparison.compared)
        return f", and {changed:,} of {counted(comparison.compared, 'ranking', 'rankings')} changed in the top {places}"
    if (model.get("text") or {}).get("tags"):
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
        return obstacle, "ask for a smaller --top-n, give each query more documents, or calibrate it on such pairs"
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
    if model.task.vector_output or model.task.gives_sparse:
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
    if model.task.vector_output or model.task.gives_sparse:
        used = max((each for each in report.resolutions if not each.skipped), key=lambda each: each.settled_alone)
        return (
            f"At min_cosine {_usual_min_cosine(model):g}, `embed` takes resolution {used.resolution}, with a cosine to "
            f"float32 of at least {rounded_down(used.cosine or 0)} here, and is {speed:.1f}× as fast as exact."
        )
    if model.task.ranks:
        return (
            f"Ranking 20 documents, with top_n {USUAL_TOP_N}, should be about {speed:.1f}× as "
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
