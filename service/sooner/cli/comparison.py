"""A model's resolutions against onnxruntime on the same file: the figures of `sooner bench`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.cli.inputs.texts import Texts
from sooner.cli.timing import time_in_turns
from sooner.errors import SoonerError
from sooner.predict.model import Model
from sooner.progress import progress_bar
from sooner.runtime.sessions import cause_of
from sooner.stopping.decisions.cosine import angles
from sooner.stopping.options import StopOptions
from sooner.tasks.embedding import Embedding
from sooner.tasks.events import Event
from sooner.tasks.reranking import USUAL_TOP_N, Reranking
from sooner.text.pooling import EMBEDDING
from sooner.text.rows import text_rows

PEER, FIRST, EXACT, SETTLED = "onnxruntime", "resolution 1", "exact alone", "settled"

_MAX_CALLS = 10_000
_MAX_PHOTOGRAPHS = 256
_ROWS_COMPARED_AT_ONCE = 256
_COMPARING_MS = 20_000  # a slow model's answers are compared on as many rows as fit in this time

_Call = Callable[[Any], Event]


class BenchLine(NamedTuple):
    name: str
    median_ms: float
    mean_ms: float
    faster: float
    same_decision: float | None = None  # for a reranker, the share of queries with the same top of the ranking
    largest_error: float | None = None
    mean_cosine: float | None = None
    least_cosine: float | None = None


class Comparison(NamedTuple):
    lines: list[BenchLine]
    compared: int  # how many rows' answers, or how many queries'
    ranked_places: int | None  # how many of each ranking's places, if queries were ranked


def compare(model: Model, rows: Any, options: StopOptions, *, batch: int, threads: int, seconds: float) -> Comparison:
    """`rows` are texts or pairs, photographs, or prepared tensors."""
    task = model.policy_for(rows).task
    if task.name == Embedding.name:
        options = model.embedding_options(options)
    if isinstance(rows, list) and not task.takes_text:
        rows = model.inputs_for(rows[:_MAX_PHOTOGRAPHS])
    queries = _queries_in(rows) if task.name == Reranking.name else None
    places = (options.top_n or USUAL_TOP_N) if queries else None

    description = model.describe()
    stops_by_calibration = task.decision.gains_from_calibration and (bool(queries) or task.name != Reranking.name)
    settles = description["calibration"]["state"] == "calibrated" and stops_by_calibration
    ours = _our_calls(model, options, with_settled=settles or bool(description["defaults"]))
    requests = (queries or _batches(model, rows, batch))[:_MAX_CALLS]
    ours[EXACT](requests[0])  # so that a fault of the rows or the options is not taken for onnxruntime's
    times = time_in_turns({PEER: _peer(model, options, threads, requests[0]), **ours}, requests, seconds)

    affordable_requests = _COMPARING_MS / sum(times[name]["mean"] for name in ours)
    if queries:
        compared = queries[: int(affordable_requests) + 1]
    else:
        affordable_rows = int(batch * affordable_requests) + 1
        size = min(_ROWS_COMPARED_AT_ONCE, affordable_rows)
        compared = _batches(model, rows, size)[: affordable_rows // size]
    agreements, row_count = _agreements(ours, compared, places)
    lines = []
    for name, ms in times.items():
        line = BenchLine(name, median_ms=ms["p50"], mean_ms=ms["mean"], faster=times[PEER]["mean"] / ms["mean"])
        lines.append(agreements[name].added_to(line) if name in agreements else line)
    return Comparison(lines, len(compared) if queries else row_count, places)


def _our_calls(model: Model, options: StopOptions, *, with_settled: bool) -> dict[str, _Call]:
    local, given = model, options.model_dump(exclude_none=True)

    def up_to(last: int, x: Any) -> Event:
        *_, event = local.refine(x, early_stop=False, max_resolution=last, **given)
        return event

    calls: dict[str, _Call] = {f"resolution {last}": partial(up_to, last) for last in range(1, model.resolutions)}
    if calls:
        calls["every resolution"] = partial(up_to, model.resolutions)
    calls[EXACT] = partial(local.predict, early_stop=False, **given)
    if with_settled:
        calls[SETTLED] = partial(local.predict, **given)
    return calls


def _queries_in(rows: list[Any]) -> list[dict[str, Any]] | None:
    """None if there is nothing to rank."""
    pairs = Texts(text_rows(rows), kept={})
    if any(len(pair) != 2 for pair in pairs.rows):
        return None
    # A lone document is first whatever its score, which would flatter the speed.
    return [pairs.as_query(group) for group in pairs.by_query() if len(group) > 1] or None


def _batches(model: Model, rows: Any, size: int) -> list[Any]:
    if isinstance(rows, list):
        return [rows[start : start + size] for start in range(0, len(rows), size)]
    if not model.policy_for(rows).program.signature.divisible(rows):
        return [rows]
    count = len(next(iter(rows.values())))
    return [{name: array[start : start + size] for name, array in rows.items()} for start in range(0, count, size)]


def _peer(model: Model, options: StopOptions, threads: int, trial: Any) -> Callable[[Any], object]:
    """onnxruntime with its own defaults, which are its fastest. It gets texts in groups of similar length."""
    import onnxruntime  # only now: sooner.runtime.sessions has turned its telemetry off

    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads, settings.log_severity_level = threads, 4
    policy = model.policy_for(trial)
    task, options = policy.task, policy.options_for(options)
    try:
        session = onnxruntime.InferenceSession(str(model.path), settings, providers=["CPUExecutionProvider"])

        def run(x: Any) -> None:
            inputs = task.ask(x, options).inputs if task.takes_text else x
            for tensors in task.graph_inputs(model.graph, inputs, model.resolutions):
                session.run(None, tensors)

        run(trial)
    except Exception as error:
        fault = f"onnxruntime cannot run {model.path.name} on such a batch ({cause_of(error)})"
        raise SoonerError(f"{fault}; if the file fixes its number of rows, give that as --batch", "bad_shape") from None
    return run


@dataclass
class _Agreement:
    """Of one line's answers with the exact ones."""

    same: list[bool] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    cosines: list[float] = field(default_factory=list)

    def add(self, event: Event, exact: Event, places: int | None) -> None:
        if event.ranking is not None and exact.ranking is not None:
            self.same.append(np.array_equal(event.ranking[:places], exact.ranking[:places]))
        elif event.decisions is not None:
            self.same += np.ravel(event.decisions == exact.decisions).tolist()
        if exact.cosine is not None:
            self.cosines += np.cos(angles(event.outputs[EMBEDDING], exact.outputs[EMBEDDING])).tolist()
        for name, output in event.outputs.items():
            for early, truth in _pairs(output, exact.outputs[name]):
                is_comparable = isinstance(early, np.ndarray) and early.dtype.kind == "f" and early.shape == truth.shape
                if is_comparable:
                    self.errors.append(float(np.abs(early - truth).max(initial=0)))

    def added_to(self, line: BenchLine) -> BenchLine:
        return line._replace(
            same_decision=float(np.mean(self.same)) if self.same else None,
            largest_error=max(self.errors, default=None),
            mean_cosine=float(np.mean(self.cosines)) if self.cosines else None,
            least_cosine=min(self.cosines, default=None),
        )


def _agreements(ours: dict[str, _Call], requests: list[Any], places: int | None) -> tuple[dict[str, _Agreement], int]:
    """Also the number of rows that were compared."""
    agreements, rows = {name: _Agreement() for name in ours}, 0
    with progress_bar("Comparing with exact", shown=len(requests) > 1) as advance:
        for x in requests:
            events = {name: call(x) for name, call in ours.items()}
            for name, event in events.items():
                agreements[name].add(event, events[EXACT], places)
            rows += len(events[EXACT].row_resolutions)
            advance(1 / len(requests))
    return agreements, rows


def _pairs(early: NDArray[Any], exact: NDArray[Any]) -> Iterable[tuple[Any, Any]]:
    """Texts of different lengths have an array for each row."""
    return zip(early.flat, exact.flat, strict=False) if early.dtype.hasobject else [(early, exact)]
