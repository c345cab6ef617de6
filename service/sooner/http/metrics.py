"""What the server has counted, in Prometheus's terms. Labels are models, routes and codes: none is a caller's text."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily, Metric

from sooner.http.logs import RequestLine

# Model, milliseconds to the first and to the last event, reason, each row's resolution.
Answer = tuple[str, float, float, str | None, NDArray[np.int64]]

_BUCKET_SECONDS = (0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)


class _Histogram:
    def __init__(self) -> None:
        self.counts = np.zeros(len(_BUCKET_SECONDS) + 1, np.int64)
        self.sum = 0.0

    def add(self, milliseconds: Sequence[float]) -> None:
        seconds = np.array(milliseconds) / 1000
        self.counts += np.bincount(np.searchsorted(_BUCKET_SECONDS, seconds), minlength=len(self.counts))
        self.sum += float(seconds.sum())


class Tally:
    def __init__(self) -> None:
        self.errors: Counter[str] = Counter()
        self._requests: Counter[tuple[str, int]] = Counter()
        self._reasons: Counter[tuple[str, str | None]] = Counter()
        self._rows: Counter[tuple[str, int]] = Counter()
        self._first: defaultdict[str, _Histogram] = defaultdict(_Histogram)
        self._last: defaultdict[str, _Histogram] = defaultdict(_Histogram)

    def add(self, requests: Sequence[RequestLine], answers: Sequence[Answer]) -> None:
        for (route, status, code), count in Counter([line[5:8] for line in requests]).items():
            self._requests[route, status] += count
            if code:
                self.errors[code] += count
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
        errors = {(code,): count for code, count in self.errors.items()}
        yield _counter("requests", "HTTP requests and WebSockets that have ended.", ["route", "status"], self._requests)
        yield _counter("errors", "Errors sent to callers.", ["code"], errors)
        yield _counter("answers", "Predictions answered, by why they stopped.", ["model", "reason"], self._reasons)
        yield _counter("rows", "Rows answered, by the resolution they reached.", ["model", "resolution"], self._rows)
        yield _histogram("first_event_seconds", "From arrival to the first event that was sent.", self._first)
        yield _histogram("last_event_seconds", "From arrival to the final event.", self._last)


def _counter(name: str, help: str, labels: list[str], counts: Mapping[Any, int]) -> Metric:
    family = CounterMetricFamily(f"sooner_{name}", help, labels=labels)
    for key, count in counts.items():
        family.add_metric([str(part) for part in key], count)
    return family


def _histogram(name: str, help: str, by_model: Mapping[str, _Histogram]) -> Metric:
    family = HistogramMetricFamily(f"sooner_{name}", help, labels=["model"])
    bounds = [*(str(float(bound)) for bound in _BUCKET_SECONDS), "+Inf"]
    for model, histogram in by_model.items():
        family.add_metric([model], list(zip(bounds, histogram.counts.cumsum().tolist(), strict=True)), histogram.sum)
    return family
