"""What happened to each request, and the figures of a whole run. No I/O, and no clock of its own."""

from array import array
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgspec
import numpy as np

_LATE_SEND_MS = 5.0
_BUSY_SHARE = 0.9


class CountedEvent(msgspec.Struct, gc=False):
    """The fields that are counted, of a prediction's event, a job's, or an error. The others are never decoded."""

    id: int | str | None = None
    resolution: int = 1
    resolutions: int = 1
    final: bool = True
    decisions: Any = None
    ranking: list[int] | None = None
    outputs: msgspec.Raw = msgspec.Raw()
    result: msgspec.Raw = msgspec.Raw()
    bound: float | None = None
    error: str | None = None
    code: str = "error"


class Cosines(NamedTuple):
    """Between an answer's vectors and the exact ones."""

    mean: float
    least: float
    agrees: bool  # all are as close as was asked


# Whether a last event agrees with the exact answer to that sample; None if there is no telling.
Judge = Callable[[int, CountedEvent], bool | Cosines | None]


@dataclass(slots=True, eq=False)
class Request:
    sample: int
    planned: float  # every time is counted from here, so that a late send is not hidden
    first: float | None = None
    reached: int = 0  # the last resolution that came in time
    answer: CountedEvent | None = None  # the last event that came in time
    ended: bool = False


@dataclass
class Summary:
    """Shares are of all requests sent, so a refusal or a timeout counts against each."""

    rate: float | None
    clients: int | None
    deadline_ms: float | None
    seconds: float
    sent: int
    answered: int
    in_time: int
    sent_per_second: float
    in_time_per_second: float
    first_event_ms: dict[str, float] | None
    last_event_ms: dict[str, float] | None
    mean_last_event_ms: float | None
    success_by_resolution: list[float]
    agreement: float | None
    errors: dict[str, int]
    send_lag_ms: dict[str, float] | None
    warnings: list[str] = field(default_factory=list)
    cosine: dict[str, float] | None = None  # of an embedder's vectors to the exact ones: "mean" and "least"


class Tally:
    def __init__(self, deadline_ms: float | None, judge: Judge) -> None:
        self._deadline_ms = deadline_ms
        self._limit = float("inf") if deadline_ms is None else deadline_ms / 1000
        self._judge = judge
        self._firsts, self._lasts, self._lags = array("d"), array("d"), array("d")
        self._reached: Counter[int] = Counter()
        self._verdicts: Counter[bool | None] = Counter()
        self._cosine_sum, self._cosine_count, self._least_cosine = 0.0, 0, 1.0
        self._errors: Counter[str] = Counter()
        self._resolutions = 0
        self.open: set[Request] = set()
        self.on_end: Callable[[], None] | None = None
        self.waited_for_connection = 0

    def start(self, sample: int, planned: float, now: float) -> Request:
        request = Request(sample, planned)
        self.open.add(request)
        self._lags.append(now - planned)
        return request

    def is_late(self, request: Request, now: float) -> bool:
        return now - request.planned > self._limit

    def event(self, request: Request, event: CountedEvent, now: float) -> None:
        if request.ended:
            return
        if event.error is not None:
            self.fail(request, event.code)
            return
        if event.resolution:  # a job can end before its first
            elapsed = now - request.planned
            self._resolutions = event.resolutions
            if request.first is None:
                request.first = elapsed
                self._firsts.append(elapsed)
            if elapsed <= self._limit:
                request.reached, request.answer = event.resolution, event
            if event.final:
                self._lasts.append(elapsed)
                self._end(request)
        elif event.final:
            self.fail(request, "no_resolution")

    def fail(self, request: Request, code: str) -> None:
        if not request.ended:
            self._errors[code] += 1
            self._end(request)

    def _end(self, request: Request) -> None:
        request.ended = True
        self.open.discard(request)
        if request.answer is not None:
            self._reached[request.reached] += 1
            verdict = self._judge(request.sample, request.answer)
            if isinstance(verdict, Cosines):
                self._cosine_sum += verdict.mean
                self._cosine_count += 1
                self._least_cosine = min(self._least_cosine, verdict.least)
                verdict = verdict.agrees
            self._verdicts[verdict] += 1
        if self.on_end:
            self.on_end()

    def summary(
        self, rate: float | None, clients: int | None, seconds: float, cpu_share: float, latest: int = 0
    ) -> Summary:
        """With `latest`, the percentiles are those of so many requests only, which is quick enough during a run."""
        sent, in_time = len(self._lags), self._reached.total()
        judged = self._verdicts[True] + self._verdicts[False]
        summary = Summary(
            rate=rate,
            clients=clients,
            deadline_ms=self._deadline_ms,
            seconds=seconds,
            sent=sent,
            answered=len(self._firsts),
            in_time=in_time,
            sent_per_second=sent / seconds,
            in_time_per_second=in_time / seconds,
            first_event_ms=_percentiles(self._firsts[-latest:]),
            last_event_ms=_percentiles(self._lasts[-latest:]),
            mean_last_event_ms=1000 * float(np.mean(self._lasts[-latest:])) if self._lasts else None,
            success_by_resolution=[
                sum(count for reached, count in self._reached.items() if reached >= resolution) / sent
                for resolution in range(1, self._resolutions + 1)
            ],
            agreement=self._verdicts[True] / judged if judged else None,
            errors=dict(self._errors.most_common()),
            send_lag_ms=_percentiles(self._lags[-latest:]),
        )
        if self._cosine_count:
            summary.cosine = {"mean": self._cosine_sum / self._cosine_count, "least": self._least_cosine}
        if summary.send_lag_ms and (lag := summary.send_lag_ms["p99"]) > _LATE_SEND_MS:
            summary.warnings.append(f"the generator fell behind: 1 send in 100 was {lag:.0f} ms late or more")
        if cpu_share > _BUSY_SHARE:
            summary.warnings.append(f"the generator is the limit: it used {cpu_share:.0%} of a core")
        if self.waited_for_connection:
            summary.warnings.append(
                f"{self.waited_for_connection:,} requests waited in the generator for a connection; see --connections"
            )
        return summary


def _percentiles(seconds: Sequence[float]) -> dict[str, float] | None:
    if not seconds:
        return None
    median, high = np.percentile(seconds, [50, 99]) * 1000
    return {"p50": float(median), "p99": float(high)}
