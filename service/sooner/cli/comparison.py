"""A model's resolutions against onnxruntime on the same file: the figures of `sooner bench`."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sooner.errors import SoonerError
from sooner.formats import read_array
from sooner.graph.inputs import probe_inputs
from sooner.graph.sessions import cause_of
from sooner.graph.signature import Tensors, shared_rows
from sooner.predict.events import Event
from sooner.predict.model import Model
from sooner.predict.timing import race
from sooner.progress import progress_bar
from sooner.storage import SHIPPED

_PEER = "onnxruntime"
_MOST_CALLS = 10_000
_ROWS_COMPARED_AT_ONCE = 256
_RANDOM_ROWS = 256
_DIGIT_PIXELS = 784


class Line(NamedTuple):
    name: str
    median_ms: float
    mean_ms: float
    faster: float
    same_decision: float | None
    largest_error: float | None


def stand_in_rows(model: Model) -> tuple[Tensors, str]:
    """Rows for a user who gave none, and what they are."""
    specs = model.signature.inputs
    if len(specs) == 1 and np.prod([size or 0 for size in specs[0].shape[1:]]) == _DIGIT_PIXELS:
        with contextlib.suppress(SoonerError):
            digits = read_array(SHIPPED / "samples.npz")
            return model.prepare(digits), "the sample MNIST digits (give a FILE of your own rows)"
    return probe_inputs(model.signature, _RANDOM_ROWS, seed=0), "random rows (give a FILE of real ones)"


def compare(model: Model, inputs: Tensors, batch: int, threads: int, seconds: float) -> list[Line]:
    ours: dict[str, Callable[[Tensors], Event]] = {
        f"resolution {last}": partial(_up_to, model, last) for last in range(1, model.resolutions)
    }
    if ours:
        ours["every resolution"] = partial(_up_to, model, model.resolutions)
    ours["exact alone"] = partial(model.predict, early_stop=False)
    description = model.describe()
    if description["defaults"] or (description["calibration"]["state"] == "calibrated" and model.decision != "value"):
        ours["settled"] = model.predict

    calls = _lots(model, inputs, batch)[:_MOST_CALLS]
    times = race({_PEER: _peer(model, threads, calls[0]), **ours}, calls, seconds)
    agreement = _agreement(model, ours, _lots(model, inputs, _ROWS_COMPARED_AT_ONCE))
    return [
        Line(name, ms["p50"], ms["mean"], times[_PEER]["mean"] / ms["mean"], *agreement.get(name, (None, None)))
        for name, ms in times.items()
    ]


def _up_to(model: Model, last: int, inputs: Tensors) -> Event:
    *_, event = model.refine(inputs, early_stop=False, max_resolution=last)
    return event


def _lots(model: Model, inputs: Tensors, size: int) -> list[Tensors]:
    if not model.signature.independent_rows or model.signature.overridden(inputs) or not shared_rows(inputs):
        return [inputs]
    rows = len(next(iter(inputs.values())))
    return [{name: array[start : start + size] for name, array in inputs.items()} for start in range(0, rows, size)]


def _peer(model: Model, threads: int, trial: Tensors) -> Callable[[Tensors], object]:
    """onnxruntime with its own defaults, which are its fastest."""
    import onnxruntime  # only now: sooner.graph.sessions has turned its telemetry off

    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads, settings.log_severity_level = threads, 4
    try:
        session = onnxruntime.InferenceSession(str(model.path), settings, providers=["CPUExecutionProvider"])
        session.run(None, trial)
    except Exception as error:
        fault = f"onnxruntime cannot run {model.path.name} on such a batch ({cause_of(error)})"
        raise SoonerError(f"{fault}; if the file fixes its number of rows, give that as --batch", "bad_shape") from None
    return partial(session.run, None)


def _agreement(
    model: Model, ours: dict[str, Callable[[Tensors], Event]], lots: list[Tensors]
) -> dict[str, tuple[float | None, float | None]]:
    same: dict[str, list[bool]] = {name: [] for name in ours}
    errors: dict[str, list[float]] = {name: [] for name in ours}
    with progress_bar("Comparing with exact", shown=len(lots) > 1) as advance:
        for lot in lots:
            events = {name: call(lot) for name, call in ours.items()}
            exact = events["exact alone"]
            for name, event in events.items():
                if event.decisions is not None:
                    same[name] += np.ravel(event.decisions == exact.decisions).tolist()
                errors[name] += [
                    float(np.abs(array - exact.outputs[output]).max(initial=0))
                    for output, array in event.outputs.items()
                    if array.dtype.kind == "f" and array.shape == exact.outputs[output].shape
                ]
            advance(1 / len(lots))
    return {
        name: (float(np.mean(same[name])) if same[name] else None, max(errors[name], default=None)) for name in ours
    }
