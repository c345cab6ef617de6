"""What the server has counted, in Prometheus's terms. Labels are models, routes and codes: none is a caller's text."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily, Metric

_ANSWERS_PER_FOLD = 256
_BUCKET_SECONDS = (0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)


class _Histogram:
    def __init__(self) -> None:
        self.counts = np.zeros(len(_BUCKET_SECONDS) + 1, np.int64)
        self.sum = 0.0

    def add(self, milliseconds: Sequence[float]) -> None:
        seconds = np.array(milliseconds) / 1000
        self.counts += np.bincount(np.searchsorted(_BUCKET_SECONDS, seconds), minlength=len(self.counts))
        self.sum += float(seconds.sum())


class Metrics:
    """Use it on the event loop. Only `count_pass` is called by the workers, under the runner's lock."""

    def __init__(self) -> None:
        self._errors: Counter[tuple[str]] = Counter()
        self._requests: Counter[tuple[str, int]] = Counter()
        self._reasons: Counter[tuple[str, str | None]] = Counter()
        self._rows: Counter[tuple[str, int]] = Counter()
        self._passes: Counter[tuple[str]] = Counter()
        self._pass_requests: Counter[tuple[str]] = Counter()
        self._failed_batches: Counter[tuple[str]] = Counter()
        self._first: defaultdict[str, _Histogram] = defaultdict(_Histogram)
        self._last: defaultdict[str, _Histogram] = defaultdict(_Histogram)
        self._answers: list[tuple[str, float, float, str | None, NDArray[np.int64]]] = []

    def count_request(self, route: str, status: int, code: str | None) -> None:
        self._requests[route, status] += 1
        if code:
            self.count_error(code)

    def count_error(self, code: str) -> None:
        self._errors[(code,)] += 1

    def count_pass(self, model: str, *, requests: int, batch_failed: bool) -> None:
        self._passes[(model,)] += 1
        self._pass_requests[(model,)] += requests
        self._failed_batches[(model,)] += batch_failed

    def count_answer(
        self, model: str, first_ms: float, last_ms: float, reason: str | None, row_resolutions: NDArray[np.int64]
    ) -> None:
        """Answers are added up in batches: NumPy takes as long for one as for hundreds."""
        self._answers.append((model, first_ms, last_ms, reason, row_resolutions))
        if len(self._answers) >= _ANSWERS_PER_FOLD or len(row_resolutions) >= _ANSWERS_PER_FOLD:
            self._fold_answers()

    def forget(self, model: str) -> None:
        self._fold_answers()
        self._first.pop(model, None)
        self._last.pop(model, None)
        by_model: list[Counter[Any]] = [
            self._reasons,
            self._rows,
            self._passes,
            self._pass_requests,
            self._failed_batches,
        ]
        for counts in by_model:
            for labels in [labels for labels in counts if labels[0] == model]:
                del counts[labels]

    def _fold_answers(self) -> None:
        answers, self._answers = self._answers, []
        by_model = defaultdict(list)
        for answer in answers:
            by_model[answer[0]].append(answer)
        for model, own in by_model.items():
            models, first, last, reasons, resolutions = zip(*own, strict=True)
            self._first[model].add(first)
            self._last[model].add(last)
            self._reasons.update(zip(models, reasons, strict=True))
            for resolution, rows in enumerate(np.bincount(np.concatenate(resolutions)).tolist()):
                if rows:
                    self._rows[model, resolution] += rows

    def families(self) -> Iterator[Metric]:
        self._fold_answers()
        yield _counter("requests", "HTTP requests and WebSockets that have ended.", ["route", "status"], self._requests)
        yield _counter("errors", "Errors sent to callers.", ["code"], self._errors)
        yield _counter("answers", "Predictions answered, by why they stopped.", ["model", "reason"], self._reasons)
        yield _counter("rows", "Rows answered, by the resolution they reached.", ["model", "resolution"], self._rows)
        yield _counter("passes", "Passes over a model's weights.", ["model"], self._passes)
        yield _counter("pass_requests", "The requests in each pass, added up.", ["model"], self._pass_requests)
        yield _counter("failed_batches", "Passes that were run again piece by piece.", ["model"], self._failed_batches)
        yield _histogram("first_event_seconds", "From arrival to the first event that was sent.", self._first)
        yield _histogram("last_event_seconds", "From arrival to the final event.", self._last)


def _counter(name: str, help: str, labels: list[str], counts: Mapping[Any, int]) -> Metric:
    family = CounterMetricFamily(f"sooner_{name}", help, labels=labels)
    for key, count in dict(counts).items():
        family.add_metric([str(part) for part in key], count)
    return family


def _histogram(name: str, help: str, by_model: Mapping[str, _Histogram]) -> Metric:
    family = HistogramMetricFamily(f"sooner_{name}", help, labels=["model"])
    bounds = [*(str(float(bound)) for bound in _BUCKET_SECONDS), "+Inf"]
    for model, histogram in by_model.items():
        family.add_metric([model], list(zip(bounds, histogram.counts.cumsum().tolist(), strict=True)), histogram.sum)
    return family
