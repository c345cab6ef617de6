"""What the server has counted, in Prometheus's terms. Labels are models, routes and codes: none is a caller's text."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import accumulate
from typing import Any

from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily, Metric

from sooner.work import Release, Work

_BUCKET_SECONDS = (0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)
_COUNTERS = {
    "requests": ("HTTP requests and WebSockets that have ended.", ["route", "status"]),
    "errors": ("Errors sent to callers.", ["code"]),
    "answers": ("Predictions answered, by why they stopped.", ["model", "reason"]),
    "rows": ("Rows answered, by the resolution they reached.", ["model", "resolution"]),
    "tokens": ("Tokens of the texts that were answered.", ["model"]),
    "truncated_texts": ("Texts that were cut to fit.", ["model"]),
    "passes": ("Passes over a model's weights.", ["model"]),
    "pass_requests": ("The requests in each pass, added up.", ["model"]),
    "failed_batches": ("Passes that were run again piece by piece.", ["model"]),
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


class Metrics:
    """Use it on the event loop. Only `count_pass` is called by the workers, under the runner's lock.

    It keeps plain numbers, since prometheus_client's own metrics take a lock and several calls for each count.
    """

    def __init__(self) -> None:
        self._counts: dict[str, defaultdict[tuple[Any, ...], int]] = {name: defaultdict(int) for name in _COUNTERS}
        self._histograms: dict[str, defaultdict[str, _Histogram]] = {
            name: defaultdict(_Histogram) for name in _HISTOGRAMS
        }

    def count_request(self, route: str, status: int, code: str | None) -> None:
        self._counts["requests"][route, status] += 1
        if code:
            self.count_error(code)

    def count_error(self, code: str) -> None:
        self._counts["errors"][code,] += 1

    def count_pass(self, model: str, *, requests: int, batch_failed: bool) -> None:
        self._counts["passes"][model,] += 1
        self._counts["pass_requests"][model,] += requests
        self._counts["failed_batches"][model,] += batch_failed

    def count_answer(self, work: Work, last: Release, first_ms: float, queued_seconds: float) -> None:
        model, counts, resolutions = work.name, self._counts, work.row_resolutions().tolist()
        self._histograms["queue_seconds"][model].add(queued_seconds)
        self._histograms["first_event_seconds"][model].add(first_ms / 1000)
        self._histograms["last_event_seconds"][model].add(last.elapsed_ms / 1000)
        counts["answers"][model, last.reason] += 1
        for resolution in set(resolutions):
            counts["rows"][model, resolution] += resolutions.count(resolution)
        if (truncated := getattr(last, "truncated", None)) is not None:  # only events of texts have these fields
            counts["truncated_texts"][model,] += truncated.tolist().count(True)
            counts["tokens"][model,] += getattr(last, "tokens", 0)

    def forget(self, model: str) -> None:
        for by_model in self._histograms.values():
            by_model.pop(model, None)
        for name, counts in self._counts.items():
            if "model" in _COUNTERS[name][1]:
                for labels in [labels for labels in counts if labels[0] == model]:
                    del counts[labels]

    def families(self) -> Iterator[Metric]:
        for name, (help, labels) in _COUNTERS.items():
            yield family(CounterMetricFamily, name, help, labels, self._counts[name].copy())
        bounds = [*(str(float(bound)) for bound in _BUCKET_SECONDS), "+Inf"]
        for name, help in _HISTOGRAMS.items():
            histograms = HistogramMetricFamily(f"sooner_{name}", help, labels=["model"])
            for model, histogram in self._histograms[name].items():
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
