"""A job from its acceptance until its final event is on disk."""

import asyncio
import threading
import time
from collections.abc import AsyncGenerator, Callable
from contextlib import suppress

from sooner.jobs.events import STATE_AFTER, JobStatus, JobUpdate, Reason, State
from sooner.method.digits import Reals


def numbers_after(after: int, count: int, over: bool) -> range:
    """Which of a job's `count` events to send. A client that is ahead after a crash still gets the final one."""
    return range(count if over and after > count else after + 1, count + 1)


class LiveJob:
    """A resolution is published at once and recorded afterwards: after a crash it is computed again, to the same bits.

    A final event cannot be recomputed, so `record` publishes it only after it is written.
    """

    def __init__(
        self,
        accepted: JobStatus,
        resolutions: int,
        events: list[JobUpdate],
        record: Callable[["LiveJob", int, JobUpdate], None],
    ) -> None:
        self.id = accepted.id
        self.arrived = time.monotonic() - max(0.0, time.time() - accepted.created)
        self.ended = threading.Event()
        self._accepted = accepted
        self._resolutions = resolutions
        self._events = events
        self._record = record
        self._started: float | None = None
        self._ending = False
        self._watchers: set[Callable[[], None]] = set()

    def status(self) -> JobStatus:
        last = self._events[-1] if self._events else None
        state: State = "queued" if self._started is None else "running"
        if last and last.reason:
            state = STATE_AFTER[last.reason]
        return JobStatus(self.id, state, self._accepted.matrix, self._accepted.created, last)

    def start(self) -> None:
        self._started = time.monotonic()

    def release(self, resolution: int, result: Reals, bound: float, reason: Reason | None) -> None:
        if reason or resolution > len(self._events):  # a resumed job does not repeat its earlier events
            self._emit(resolution, result, bound, reason)

    def end(self, reason: Reason) -> None:
        detail = "the job failed; the server's log has the cause" if reason == "failed" else None
        if self._events:
            last = self._events[-1]
            self._emit(last.resolution, last.result, last.bound, reason, detail)
        else:
            self._emit(0, None, None, reason, detail or "the job ended before its first resolution")

    def publish(self, event: JobUpdate) -> None:
        self._events.append(event)
        if event.final:
            self.ended.set()
        for wake in tuple(self._watchers):
            wake()

    async def follow(self, after: int) -> AsyncGenerator[tuple[int, JobUpdate], None]:
        """The events past the first `after`, with their numbers from 1, to the final one."""
        loop, changed = asyncio.get_running_loop(), asyncio.Event()

        def wake() -> None:
            with suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(changed.set)

        self._watchers.add(wake)
        try:
            while True:
                changed.clear()
                count = len(self._events)
                over = count > 0 and self._events[count - 1].final
                for number in numbers_after(after, count, over):
                    yield number, self._events[number - 1]
                if over:
                    return
                after = max(after, count)
                await changed.wait()
        finally:
            self._watchers.discard(wake)

    def _emit(
        self,
        resolution: int,
        result: Reals | None,
        bound: float | None,
        reason: Reason | None,
        detail: str | None = None,
    ) -> None:
        if self._ending:
            return
        self._ending = final = reason is not None
        now = time.monotonic()
        computing = 0.0 if self._started is None else now - self._started
        times = round(1000 * (now - self.arrived), 3), round(1000 * computing, 3)
        event = JobUpdate(
            self.id, resolution, self._resolutions, result, bound, reason == "exact", final, reason, *times, detail
        )
        self._record(self, len(self._events) + 1, event)
        if not final:
            self.publish(event)
