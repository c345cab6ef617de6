"""The thread that writes events to the journal, many to a commit, and removes what has expired."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable

from sooner.errors import SoonerError
from sooner.jobs.events import JobUpdate
from sooner.jobs.journal import Journal
from sooner.jobs.live import LiveJob

_WRITE_SECONDS = 0.1  # the longest that a resolution goes unrecorded; a final event is written at once
_CLEANUP_SECONDS = 0.5

logger = logging.getLogger(__name__)


class JournalWriter:
    """While the disk refuses writes, events stay in memory, where they can still be read, and are tried again."""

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
