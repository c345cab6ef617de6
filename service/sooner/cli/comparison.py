"""A model's resolutions against onnxruntime on the same file: the figures of `sooner bench`.

They are timed in turns on the same inputs, so that the machine's slow periods affect them all alike.
"""

import itertools
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.cli.inputs import Texts
from sooner.errors import SoonerError
from sooner.predict.model import Model
from sooner.progress import progress_bar
from sooner.runtime.sessions import cause_of
from sooner.stopping.decisions.cosine import angles
from sooner.stopping.options import StopOptions
from sooner.tasks.events import Event
from sooner.tasks.reranking import DOCUMENTS, USUAL_TOP_N
from sooner.text.pooling import EMBEDDING
from sooner.text.rows import text_rows

PEER, FIRST, EXACT, SETTLED = "onnxruntime", "resolution 1", "exact alone", "settled"

_MAX_PHOTOGRAPHS = 256
_ROWS_COMPARED_AT_ONCE = 256
_SHARE_FOR_COMPARING, _LEAST_SECONDS_FOR_COMPARING = 0.25, 1.0
_LAPS = 12
_CALLS_WORTH_A_WARM_UP = 8

_Call = Callable[[Any], Event]
Laps = list[list[float]]  # the seconds of each call in each lap


class BenchLine(NamedTuple):
    name: str
    median_ms: float
    mean_ms: float
    faster: float
    same_decision: float | None = None  # for a reranker, the share of queries with the same top of the ranking
    largest_error: float | None = None
    mean_cosine: float | None = None
    least_cosine: float | None = None
    noise: float | None = None  # `faster` is right to within a factor of 1 plus this


class Comparison(NamedTuple):
    lines: list[BenchLine]
    compared: int  # how many rows' answers, or how many queries'
    ranked_places: int | None  # how many of each ranking's places, if queries were ranked
    could_rank: bool = False  # the model ranks, but the rows held no query with several documents


def compare(model: Model, rows: Any, options: StopOptions, *, batch: int, threads: int, seconds: float) -> Comparison:
    """`rows` are texts or pairs, photographs, or prepared tensors."""
    task = model.policy_for(rows).task
    if task.vector_output or task.gives_sparse:
        options = model.embedding_options(options)
    if task.takes_images and isinstance(rows, list):
        rows = model.inputs_for(rows[:_MAX_PHOTOGRAPHS])
    queries, places = _queries_in(rows) if task.ranks else None, None
    if queries:
        top_n = next(each for each in (options.top_n, model.settings.top_n, USUAL_TOP_N) if each is not None)
        options = options.model_copy(update={"top_n": top_n})
        places = options.exact_top or top_n or max(len(query[DOCUMENTS]) for query in queries)

    stops_by_itself = task.decision.gains_from_calibration and bool(queries or not task.ranks)
    settles = model.learner.describe()["state"] == "calibrated" and (stops_by_itself or options.tolerance is not None)
    ours = _our_calls(model, options, with_settled=settles or bool(model.settings.stop_defaults))
    requests = queries or _batches(model, rows, batch)
    ours[EXACT](requests[0])  # so that a fault of the rows or the options is not taken for onnxruntime's
    calls = {PEER: _peer(model, options, threads, requests[0]), **ours}

    with progress_bar("Timing", shown=True, transient=True) as advance:
        laps = time_in_turns(calls, requests, (1 - _SHARE_FOR_COMPARING) * seconds, advance)
    ms = {name: 1000 * np.concatenate(each) for name, each in laps.items()}
    # Answers are compared in larger batches, of which several fit in the time.
    comparing_seconds = max(_SHARE_FOR_COMPARING * seconds, _LEAST_SECONDS_FOR_COMPARING)
    affordable_rows = batch * comparing_seconds * 1000 / sum(ms[name].mean() for name in ours)
    size = int(np.clip(affordable_rows / 4, 1, _ROWS_COMPARED_AT_ONCE))
    agreements, compared = _agreements(ours, queries or _batches(model, rows, size), places, comparing_seconds)

    lines = []
    for name, times in ms.items():
        line = BenchLine(name, float(np.median(times)), times.mean(), ms[PEER].mean() / times.mean())
        if name != PEER:
            line = agreements[name].added_to(line._replace(noise=noise_of_ratio(laps[PEER], laps[name])))
        lines.append(line)
    return Comparison(lines, compared, places, could_rank=task.ranks and not queries)


def _our_calls(model: Model, options: StopOptions, *, with_settled: bool) -> dict[str, _Call]:
    given = options.model_dump(exclude_none=True)

    def up_to(last: int, x: Any) -> Event:
        *_, event = model.refine(x, early_stop=False, max_resolution=last, **given)
        return event

    calls: dict[str, _Call] = {f"resolution {last}": partial(up_to, last) for last in range(1, model.resolutions)}
    if calls:
        calls["every resolution"] = partial(up_to, model.resolutions)
    calls[EXACT] = partial(model.predict, early_stop=False, **given)
    if with_settled:
        calls[SETTLED] = partial(model.predict, **given)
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
            self.cosines += np.cos(angles(_vectors(event, exact), _vectors(exact, event))).tolist()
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


def _agreements(
    ours: dict[str, _Call], requests: list[Any], places: int | None, seconds: float
) -> tuple[dict[str, _Agreement], int]:
    """Also how many rows, or queries, there was time to compare."""
    agreements, count, end = {name: _Agreement() for name in ours}, 0, time.perf_counter() + seconds
    with progress_bar("Comparing with exact", shown=True, transient=True) as advance:
        for x in requests:
            start = time.perf_counter()
            events = {name: call(x) for name, call in ours.items()}
            for name, event in events.items():
                agreements[name].add(event, events[EXACT], places)
            count += 1 if places else len(events[EXACT].row_resolutions)
            advance((time.perf_counter() - start) / seconds)
            if time.perf_counter() > end:
                break
    return agreements, count


def _vectors(event: Event, exact: Event) -> NDArray[np.float32]:
    """Sparse ones are filled in, as far as either event reaches."""
    if event.indices is None or event.values is None or exact.indices is None:
        return event.outputs[EMBEDDING]
    width = max(max(row, default=0) for row in [*event.indices, *exact.indices]) + 1
    vectors = np.zeros((len(event.indices), width), np.float32)
    for vector, indices, values in zip(vectors, event.indices, event.values, strict=True):
        vector[indices] = values
    return vectors


def _pairs(early: NDArray[Any], exact: NDArray[Any]) -> Iterable[tuple[Any, Any]]:
    """Texts of different lengths have an array for each row."""
    return zip(early.flat, exact.flat, strict=False) if early.dtype.hasobject else [(early, exact)]


def time_in_turns(
    functions: Mapping[str, Callable[[Any], object]],
    inputs: Sequence[Any],
    seconds: float,
    progress: Callable[[float], None],
) -> dict[str, Laps]:
    """All in about `seconds`, unless a warm-up and two laps of one call each take longer."""
    laps: dict[str, Laps] = {name: [] for name in functions}
    feed, calls, end = itertools.cycle(inputs), 1, time.perf_counter() + seconds
    for lap in itertools.count():
        start, batch = time.perf_counter(), list(itertools.islice(feed, calls))
        for name in list(functions)[:: -1 if lap % 2 else 1]:
            laps[name].append(_turn(functions[name], batch))
        now = time.perf_counter()
        progress((now - start) / seconds)
        if lap >= 2 and now + (now - start) / 2 > end:
            break
        one_call_each = sum(sum(each[-1]) for each in laps.values()) / calls
        calls = max(int(seconds / _LAPS / one_call_each), 1)
    return {name: each[1:] for name, each in laps.items()}


def noise_of_ratio(first: Laps, second: Laps) -> float:
    """With 95% confidence, the ratio of their times is right to within a factor of 1 plus this."""
    ratios = np.log([sum(one) / sum(other) for one, other in zip(first, second, strict=True)])
    freedom = len(ratios) - 1
    student_t = 1.96 + 2.4 / freedom + 8.3 / freedom**3  # within 4% of the table
    return math.expm1(student_t * ratios.std(ddof=1) / math.sqrt(len(ratios)))


def _turn(call: Callable[[Any], object], batch: list[Any]) -> list[float]:
    wait_until_idle()
    if len(batch) >= _CALLS_WORTH_A_WARM_UP:  # the last turn has pushed these weights out of the caches
        call(batch[-1])
    times = []
    for x in batch:
        start = time.perf_counter()
        call(x)
        times.append(time.perf_counter() - start)
    return times


def wait_until_idle() -> None:
    """A runtime's threads go on spinning after its turn, on the cores that the next one needs."""
    for _ in range(100):
        before = time.process_time()
        time.sleep(0.005)
        if time.process_time() - before < 0.001:
            return
