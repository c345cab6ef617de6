"""A model's resolutions against onnxruntime on the same file: the figures of `sooner bench`."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.predict.model import Model
from sooner.predict.predictor import Predictor
from sooner.predict.timing import time_in_turns
from sooner.progress import progress_bar
from sooner.runtime.inputs import probe_inputs
from sooner.runtime.sessions import cause_of
from sooner.runtime.signature import Tensors, shared_rows
from sooner.tasks.events import Event

PEER, FIRST, EXACT, SETTLED = "onnxruntime", "resolution 1", "exact alone", "settled"

_MAX_CALLS = 10_000
_ROWS_COMPARED_AT_ONCE = 256
_COMPARING_MS = 20_000  # a slow model's answers are compared on as many rows as fit in this time
_RANDOM_ROWS = 256
_SENTENCES = (
    "The ferry to the island leaves at seven, and it is never late.",
    "A warm, funny film that takes its time and earns every minute of it.",
    "My laptop will not wake from sleep since the update, and nobody at the help desk can tell me why.",
    "Please send the signed contract to Anna Berg in Oslo by Friday.",
)


class BenchLine(NamedTuple):
    name: str
    median_ms: float
    mean_ms: float
    faster: float
    same_decision: float | None
    largest_error: float | None


def default_rows(model: Predictor) -> tuple[Tensors, str]:
    """Rows for a user who gave none, and what they are."""
    if model.task.takes_text:
        return model.prepare(_SENTENCES), "sample sentences (give a FILE of your own texts)"
    return probe_inputs(model.signature, _RANDOM_ROWS, seed=0), "random rows (give a FILE of real ones)"


def compare(model: Predictor, inputs: Tensors, batch: int, threads: int, seconds: float) -> tuple[list[BenchLine], int]:
    """Also the number of rows whose answers were compared."""
    local = Model(model)
    ours: dict[str, Callable[[Tensors], Event]] = {
        f"resolution {last}": partial(_up_to, local, last) for last in range(1, model.resolutions)
    }
    if ours:
        ours["every resolution"] = partial(_up_to, local, model.resolutions)
    ours[EXACT] = partial(local.predict, early_stop=False)
    description = model.describe()
    if description["defaults"] or (
        description["calibration"]["state"] == "calibrated" and model.task.decision.kind != "value"
    ):
        ours[SETTLED] = local.predict

    calls = _batches(model, inputs, batch)[:_MAX_CALLS]
    times = time_in_turns({PEER: _peer(model, threads, calls[0]), **ours}, calls, seconds)
    affordable = int(batch * _COMPARING_MS / sum(times[name]["mean"] for name in ours)) + 1
    size = min(_ROWS_COMPARED_AT_ONCE, affordable)
    compared = _batches(model, inputs, size)[: affordable // size]
    agreement = _agreement(model, ours, compared)
    lines = [
        BenchLine(name, ms["p50"], ms["mean"], times[PEER]["mean"] / ms["mean"], *agreement.get(name, (None, None)))
        for name, ms in times.items()
    ]
    return lines, sum(shared_rows(each) or 1 for each in compared)


def _up_to(model: Model, last: int, inputs: Tensors) -> Event:
    *_, event = model.refine(inputs, early_stop=False, max_resolution=last)
    return event


def _batches(model: Predictor, inputs: Tensors, size: int) -> list[Tensors]:
    if not model.policy_for(inputs).program.signature.divisible(inputs):
        return [inputs]
    rows = len(next(iter(inputs.values())))
    return [{name: array[start : start + size] for name, array in inputs.items()} for start in range(0, rows, size)]


def _peer(model: Predictor, threads: int, trial: Tensors) -> Callable[[Tensors], object]:
    """onnxruntime with its own defaults, which are its fastest. It gets texts in groups of similar length."""
    import onnxruntime  # only now: sooner.runtime.sessions has turned its telemetry off

    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads, settings.log_severity_level = threads, 4
    try:
        session = onnxruntime.InferenceSession(str(model.path), settings, providers=["CPUExecutionProvider"])
        task = model.policy_for(trial).task

        def run(inputs: Tensors) -> None:
            for tensors in task.graph_inputs(model.graph, inputs, model.resolutions):
                session.run(None, tensors)

        run(trial)
    except Exception as error:
        fault = f"onnxruntime cannot run {model.path.name} on such a batch ({cause_of(error)})"
        raise SoonerError(f"{fault}; if the file fixes its number of rows, give that as --batch", "bad_shape") from None
    return run


def _agreement(
    model: Predictor, ours: dict[str, Callable[[Tensors], Event]], batches: list[Tensors]
) -> dict[str, tuple[float | None, float | None]]:
    same: dict[str, list[bool]] = {name: [] for name in ours}
    errors: dict[str, list[float]] = {name: [] for name in ours}
    with progress_bar("Comparing with exact", shown=len(batches) > 1) as advance:
        for batch in batches:
            events = {name: call(batch) for name, call in ours.items()}
            exact = events[EXACT]
            for name, event in events.items():
                if event.decisions is not None:
                    same[name] += np.ravel(event.decisions == exact.decisions).tolist()
                errors[name] += [
                    float(np.abs(early - truth).max(initial=0))
                    for output, array in event.outputs.items()
                    for early, truth in _pairs(array, exact.outputs[output])
                    if isinstance(early, np.ndarray) and early.dtype.kind == "f" and early.shape == truth.shape
                ]
            advance(1 / len(batches))
    return {
        name: (float(np.mean(same[name])) if same[name] else None, max(errors[name], default=None)) for name in ours
    }


def _pairs(early: NDArray[Any], exact: NDArray[Any]) -> Iterable[tuple[Any, Any]]:
    """Texts of different lengths have an array for each row."""
    return zip(early.flat, exact.flat, strict=False) if early.dtype.hasobject else [(early, exact)]
