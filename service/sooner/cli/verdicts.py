"""The last lines of `bench` and `calibrate`: whether the model gains, and what to do next."""

import shlex
from collections.abc import Sequence
from typing import Any

from sooner.cli.comparison import EXACT, FIRST, SETTLED, Line

# A smaller speed-up is within the noise of a short measurement.
_MIN_GAIN = 1.15


def bench_verdict(model: dict[str, Any], path: str, lines: Sequence[Line]) -> str:
    """`model` is its description, and `path` how the user named it."""
    by_name, path = {line.name: line for line in lines}, shlex.quote(path)
    first, settled, exact = by_name.get(FIRST), by_name.get(SETTLED), by_name[EXACT]
    exact_speed = f"Its exact answers come at {exact.faster:.2f}× the speed of onnxruntime."
    if settled and settled.faster >= _MIN_GAIN:
        same = "" if settled.same_decision is None else f", with {settled.same_decision:.2%} of its decisions"
        return f"This model gains: {settled.faster:.1f}× the speed of onnxruntime{same}.\nNext: sooner serve {path}"
    if exact.faster >= _MIN_GAIN and not (first and first.faster > exact.faster):
        return f"This model gains. {exact_speed}\nNext: sooner serve {path}"
    if first is None or first.faster < _MIN_GAIN:
        cause = "it has no large dense layer" if first is None else "even resolution 1 is hardly faster, if at all"
        return f"This model does not gain: {cause}. {exact_speed}\nNext: for speed alone, stay with onnxruntime."
    ceiling = f"resolution 1 runs at {first.faster:.1f}× the speed of onnxruntime"
    if settled:
        fault = f"This model does not gain yet: {ceiling}, but too few rows settle there."
        return f"{fault}\nNext: calibrate it on rows like these, with a higher --risk if you can accept one."
    if model["decision"] == "value":
        remedy = "ask for max_resolution, or calibrate it and ask for a tolerance"
        remedy += "; if it is a classifier, pass --decision" if model["hint"] else ""
        return f"This model gains only where rough values will do: {ceiling}. {exact_speed}\nNext: {remedy}."
    return (
        f"This model can gain once it is calibrated: {ceiling}.\nNext: sooner calibrate {path} FILE, and bench again."
    )
