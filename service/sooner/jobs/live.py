"""A job from its acceptance until its final event is on disk, and the thread that writes the events there."""

import asyncio
import logging
import threading
import time
from collections import deque
from collections.abc import AsyncGenerator, Callable
from contextlib import suppress

from sooner.errors import SoonerError
from sooner.jobs.events import STATE_AFTER, JobStatus, JobUpdate, Reason, State
from sooner.jobs.journal import Journal
from sooner.method.digits import Reals

_WRITE_SECONDS = 0.1  # the longest that a resolution goes unrecorded; a final event is written at once
_CLEANUP_SECONDS = 0.5

logger = logging.getLogger(__name__)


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


class JournalWriter:
    """Writes many events to a commit, and now and then removes what has expired.

    While the disk refuses writes, events stay in memory, where they can still be read, and are tried again.
    """

    def __init__(
        self, journal: Journal, on_recorded: Callable[[JobUpdate], None], clean_up: Callable[[], None]
    ) -> None:
        self.fault: str | None = None
        self._journal = journal
        self._on_recorded = on_recorded
        self._clean_up = clean_up
        self._pending: deque[tuple[LiveJob, int, JobUpdate]] = deque()
        self._wake = threading.Event()
        self._closed = False
        self._thread = threading.Thread(target=self._run, name="sooner-journal-writer", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def record(self, job: LiveJob, number: int, event: JobUpdate) -> None:
        self._pending.append((job, number, event))
        if event.final:
            self._wake.set()

    def close(self) -> None:
        self._closed = True
        self._wake.set()
        if self._thread.is_alive():
            self._thread.join()
        self._write()

    def _run(self) -> None:
        cleaned_at = 0.0
        while not self._closed:
            self._wake.wait(_WRITE_SECONDS)
            self._wake.clear()
            self._write()
            if time.monotonic() > cleaned_at + _CLEANUP_SECONDS:
                cleaned_at = time.monotonic()
                try:
                    self._clean_up()
                except Exception as error:
                    logger.log(logging.DEBUG if isinstance(error, SoonerError) else logging.ERROR, "cleanup: %s", error)

    def _write(self) -> None:
        batch = [self._pending.popleft() for _ in range(len(self._pending))]
        if not batch:
            return
        try:
            self._journal.record((number, event) for _, number, event in batch)
            self.fault = None
        except Exception as error:
            if not self.fault:
                logger.error("job events are kept in memory, and new jobs refused, until this is fixed: %s", error)
            self.fault = str(error)
            self._pending.extendleft(reversed(batch))
        for job, _, event in batch:
            if event.final and not job.ended.is_set():
                job.publish(event)
            if event.final and not self.fault:
                self._on_recorded(event)
