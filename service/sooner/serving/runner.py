"""Runs the scheduler's passes on worker threads, so that computing never blocks the event loop."""

import asyncio
import logging
import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from sooner.errors import SoonerError, out_of_memory
from sooner.kernels import limit_threads
from sooner.serving.metrics import Metrics
from sooner.serving.queues import Batch, Ticket
from sooner.serving.scheduler import Pass, Scheduler
from sooner.work import Release

_log = logging.getLogger(__name__)

# None: the request is out of time.
Outcome = tuple[Ticket, Release | SoonerError | None]


class Runner:
    """Make it and call it on the event loop. `deliver` is called there too, with the outcomes of each pass.

    Workers are started as they are needed: at most one for each core and each model, and one for background work.
    """

    def __init__(self, scheduler: Scheduler, deliver: Callable[[list[Outcome]], None], metrics: Metrics | None) -> None:
        self._scheduler, self._deliver, self._metrics = scheduler, deliver, metrics
        self._loop = asyncio.get_running_loop()
        self.lock = threading.Lock()  # guards the scheduler and the fields below
        self._workers: list[threading.Thread] = []
        # A sleeping worker waits for its own lock, which wakes a thread sooner than a Condition does.
        self._sleeping: dict[threading.Lock, float] = {}  # with the time at which it wakes by itself
        self._awake_idle = 0  # workers that are about to ask the scheduler for a pass
        self._closing = False

    def add(self, ticket: Ticket, lag: float = 0) -> None:
        """`lag` is the time that the request will lose outside the scheduler."""
        now = time.monotonic()
        with self.lock:
            self._scheduler.add(ticket, now + lag)
            self._wake_if_needed(now)

    def remove(self, ticket: Ticket) -> None:
        with self.lock:
            self._scheduler.remove(ticket)

    async def close(self) -> None:
        with self.lock:
            self._closing = True
            while self._sleeping:
                self._sleeping.popitem()[0].release()
        give_up = time.monotonic() + 1
        for worker in self._workers:
            await asyncio.to_thread(worker.join, max(0, give_up - time.monotonic()))

    def _wake_if_needed(self, now: float) -> None:
        if self._awake_idle or self._closing:
            return
        start = self._scheduler.next_start(now)
        one_wakes_in_time = start > now and min(self._sleeping.values(), default=math.inf) <= start
        if start == math.inf or one_wakes_in_time:
            return
        if self._sleeping:
            self._sleeping.popitem()[0].release()
        else:
            worker = threading.Thread(target=self._work, name="sooner-worker", daemon=True)
            try:
                worker.start()
            except RuntimeError:  # the system has no thread to give; the next worker to finish takes the pass
                return
            self._workers.append(worker)
        self._awake_idle += 1

    def _work(self) -> None:
        wake = threading.Lock()
        wake.acquire()
        while not self._closing:
            if (wake_at := self._run_next_pass(wake)) is not None:
                self._sleep(wake, wake_at)

    def _run_next_pass(self, wake: threading.Lock) -> float | None:
        """If there is none, returns the time to sleep until."""
        started, wake_at = time.monotonic(), None
        with self.lock:
            chosen, late = self._scheduler.schedule(started)
            self._awake_idle -= 1
            if chosen is not None:
                self._wake_if_needed(started)
            elif not self._closing:
                wake_at = self._sleeping[wake] = self._scheduler.next_start(started)
        self._send([(ticket, None) for ticket in late])
        if chosen is not None:
            self._run(chosen, started)
        return wake_at

    def _run(self, chosen: Pass, started: float) -> None:
        limit_threads(chosen.threads)
        outcomes, batch_failed = _compute(chosen.batch)
        now = time.monotonic()
        with self.lock:
            name = chosen.batch.tickets[0].work.name
            if self._metrics and name in self._scheduler:  # it may have been forgotten meanwhile
                self._metrics.count_pass(name, requests=len(chosen.batch.tickets), batch_failed=batch_failed)
            self._scheduler.finish(chosen, now - started, now)
            for ticket, outcome in outcomes:
                if isinstance(outcome, SoonerError) or outcome.final:
                    self._scheduler.remove(ticket)
            self._awake_idle += 1
            # Under the lock, or another worker could send a request's next event before this one.
            self._send([each for each in outcomes if not each[0].background_share])

    def _sleep(self, wake: threading.Lock, until: float) -> None:
        if wake.acquire(timeout=-1 if until == math.inf else max(0, until - time.monotonic())):
            return
        with self.lock:
            if self._sleeping.pop(wake, None) is None:  # it was woken just as the time ran out
                wake.acquire()
            else:
                self._awake_idle += 1

    def _send(self, outcomes: list[Outcome]) -> None:
        if outcomes and not self._closing:
            self._loop.call_soon_threadsafe(self._deliver, outcomes)


class _Computed(NamedTuple):
    outcomes: list[tuple[Ticket, Release | SoonerError]]
    batch_failed: bool


def _compute(batch: Batch) -> _Computed:
    """If the pieces fail together, each runs alone, so that only the request at fault gets an error."""
    outcomes: list[tuple[Ticket, Release | SoonerError]] = []
    pieces: list[tuple[Ticket, Any]] = []
    for ticket, count in zip(batch.tickets, batch.counts, strict=True):
        try:
            pieces += [(ticket, piece) for piece in ticket.work.take(count)]
        except Exception as error:
            outcomes.append((ticket, _for_caller(error, ticket)))
    results = _run_together(pieces) if len(pieces) > 1 else None
    for index, (ticket, piece) in enumerate(pieces):
        try:
            result = ticket.work.run([piece])[0] if results is None else results[index]
            if (event := ticket.work.absorb(piece, result, batch.carry_room)) is not None:
                outcomes.append((ticket, event))
        except Exception as error:
            outcomes.append((ticket, _for_caller(error, ticket)))
    return _Computed(outcomes, batch_failed=len(pieces) > 1 and results is None)


def _run_together(pieces: list[tuple[Ticket, Any]]) -> Sequence[Any] | None:
    work = pieces[0][0].work
    try:
        return work.run([piece for _, piece in pieces])
    except Exception as error:
        _log.warning("a batch of %d for %s failed, and is run again piece by piece: %r", len(pieces), work.name, error)
        return None


def _for_caller(error: Exception, ticket: Ticket) -> SoonerError:
    """A new error, since the old one's traceback holds the pass's arrays."""
    if isinstance(error, SoonerError):
        return SoonerError(error.message, error.code)
    if isinstance(error, MemoryError):
        return out_of_memory()
    _log.error("a request for %s failed", ticket.work.name, exc_info=error)
    return SoonerError(f"the server failed ({error!r:.200}); its log has more", "internal")
