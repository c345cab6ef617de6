"""What the server has counted, in Prometheus's terms. Labels are models, routes and codes: none is a caller's text."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import accumulate
from typing import Any

from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily, Metric

from sooner.work import Release, Work

_BUCKET_SECONDS = (0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)
_OF_MODELS = {
    "tokens": "Tokens of the texts that were answered.",
    "truncated_texts": "Texts that were cut to fit.",
    "passes": "Passes over a model's weights.",
    "pass_requests": "The requests in each pass, added up.",
    "failed_batches": "Passes that were run again piece by piece.",
}
_BY_LABEL = {
    "answers": ("Predictions answered, by why they stopped.", "reason"),
    "rows": ("Rows answered, by the resolution they reached.", "resolution"),
}
_HISTOGRAMS = {
    "queue_seconds": "From joining the queue to the first pass.",
    "first_event_seconds": "From arrival to the first event that was sent.",
    "last_event_seconds": "From arrival to the final event.",
}


class _Histogram:
    def __init__(self) -> None:
        self.counts, self.sum = [0] * (len(_BUCKET_SECONDS) + 1), 0.0

    def add(self, seconds: float) -> None:
        self.counts[bisect_left(_BUCKET_SECONDS, seconds)] += 1
        self.sum += seconds


class _ModelCounts:
    def __init__(self) -> None:
        self.tokens = self.truncated_texts = self.passes = self.pass_requests = self.failed_batches = 0
        self.answers, self.rows = defaultdict[str | None, int](int), defaultdict[int, int](int)
        self.queue_seconds, self.first_event_seconds, self.last_event_seconds = _Histogram(), _Histogram(), _Histogram()


class Metrics:
    """Use it on the event loop. Only `count_pass` is called by the workers, under the runner's lock.

    It keeps plain numbers, since prometheus_client's own metrics take a lock and several calls for each count.
    """

    def __init__(self) -> None:
        self.requests = defaultdict[tuple[str, int], int](int)  # by route and status
        self.errors = defaultdict[str, int](int)  # by code
        self._models = defaultdict[str, _ModelCounts](_ModelCounts)

    def count_pass(self, model: str, requests: int, batch_failed: bool) -> None:
        counts = self._models[model]
        counts.passes += 1
        counts.pass_requests += requests
        counts.failed_batches += batch_failed

    def count_answer(self, work: Work, last: Release, first_ms: float, queued_seconds: float) -> None:
        counts, resolutions = self._models[work.name], work.row_resolutions().tolist()
        counts.queue_seconds.add(queued_seconds)
        counts.first_event_seconds.add(first_ms / 1000)
        counts.last_event_seconds.add(last.elapsed_ms / 1000)
        counts.answers[last.reason] += 1
        for resolution in set(resolutions):
            counts.rows[resolution] += resolutions.count(resolution)
        if (truncated := getattr(last, "truncated", None)) is not None:  # only events of texts have these fields
            counts.truncated_texts += truncated.tolist().count(True)
            counts.tokens += getattr(last, "tokens", 0)

    def forget(self, model: str) -> None:
        self._models.pop(model, None)

    def families(self) -> Iterator[Metric]:
        counter, models = partial(family, CounterMetricFamily), self._models.copy().items()
        yield counter("requests", "HTTP requests and WebSockets that have ended.", ["route", "status"], self.requests)
        yield counter("errors", "Errors sent to callers.", ["code"], self.errors)
        for name, help in _OF_MODELS.items():
            yield counter(name, help, ["model"], {model: getattr(counts, name) for model, counts in models})
        for name, (help, label) in _BY_LABEL.items():
            values = {(model, key): count for model, counts in models for key, count in getattr(counts, name).items()}
            yield counter(name, help, ["model", label], values)
        bounds = [*(str(float(bound)) for bound in _BUCKET_SECONDS), "+Inf"]
        for name, help in _HISTOGRAMS.items():
            histograms = HistogramMetricFamily(f"sooner_{name}", help, labels=["model"])
            for model, counts in models:
                histogram = getattr(counts, name)
                buckets = list(zip(bounds, accumulate(histogram.counts), strict=True))
                histograms.add_metric([model], buckets, histogram.sum)
            yield histograms


def family(kind: Any, name: str, help: str, labels: list[str], values: Mapping[Any, float | None]) -> Metric:
    """`values` are by label, or by tuple of labels. None is left out."""
    made: Metric = kind(f"sooner_{name}", help, labels=labels)
    for key, value in values.items():
        if value is not None:
            kind.add_metric(made, list(map(str, key)) if isinstance(key, tuple) else [key], value)
    return made
