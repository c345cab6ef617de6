"""Runs the scheduler's passes on worker threads, so that computing never blocks the event loop."""

import asyncio
import logging
import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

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
        if self._awake_idle or self._closing or (start := self._scheduler.next_start(now)) == math.inf:
            return
        if start > now and min(self._sleeping.values(), default=math.inf) <= start:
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
        batch = chosen.batch
        is_shared = len(batch.pieces) > 1
        results = _run_together(batch) if is_shared else None
        outcomes = _absorb(batch, results)
        now = time.monotonic()
        with self.lock:
            name = batch.tickets[0].work.name
            if self._metrics and name in self._scheduler:  # it may have been forgotten meanwhile
                batch_failed = is_shared and results is None
                self._metrics.count_pass(name, requests=len(set(batch.tickets)), batch_failed=batch_failed)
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


def _run_together(batch: Batch) -> Sequence[Any] | None:
    """A result for each piece, or None if one of them makes the pass fail."""
    work = batch.tickets[0].work
    try:
        return work.run(batch.pieces)
    except Exception as error:
        _log.warning(
            "a batch of %d for %s failed, and is run again piece by piece: %r", len(batch.pieces), work.name, error
        )
        return None


def _absorb(batch: Batch, results: Sequence[Any] | None) -> list[tuple[Ticket, Release | SoonerError]]:
    """Without `results` each piece runs alone, so that only the one at fault fails."""
    outcomes: list[tuple[Ticket, Release | SoonerError]] = []
    for index, (ticket, piece) in enumerate(zip(batch.tickets, batch.pieces, strict=True)):
        try:
            result = ticket.work.run([piece])[0] if results is None else results[index]
            if (event := ticket.work.absorb(piece, result, batch.carry_room)) is not None:
                outcomes.append((ticket, event))
        except SoonerError as error:
            outcomes.append((ticket, SoonerError(error.message, error.code)))
        except MemoryError:
            outcomes.append((ticket, out_of_memory()))
        except Exception as error:
            _log.exception("a request for %s failed", ticket.work.name)
            outcomes.append((ticket, SoonerError(f"the server failed ({error!r:.200}); its log has more", "internal")))
    return outcomes
