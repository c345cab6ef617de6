"""Runs the scheduler's passes on worker threads, so that computing never blocks the event loop."""

import asyncio
import logging
import math
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from sooner.errors import SoonerError, out_of_memory
from sooner.kernels import available_threads, limit_threads
from sooner.serving.metrics import Metrics
from sooner.serving.scheduler import Batch, Pass, Scheduler, Ticket
from sooner.work import Release

_log = logging.getLogger(__name__)

_CLOSING_SECONDS = 0.5
_WINDOW_SECONDS = 0.05
_BUSY_SHARE = 0.5
# A request waits a turn of the loop in its socket, one to be decoded, two to be answered, and about one in the client.
_TURNS_PER_REQUEST = 5

# None: the request is out of time.
Outcome = tuple[Ticket, Release | SoonerError | None]


class Runner:
    """Make it and call it on the event loop. `deliver` is called there too, with the outcomes of each pass.

    Workers are started as they are needed: at most one for each core and each model, and one for background work.
    The first starts at once, so that requests are answered even if the system later has no thread to give.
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
        with self.lock:
            self._start_worker()

    def add(self, ticket: Ticket, lag: float = 0) -> None:
        """`lag` is the time that the request will lose outside the scheduler."""
        now = time.monotonic()
        with self.lock:
            self._scheduler.add(ticket, now + lag)
            self._wake_if_needed(now)

    def remove(self, ticket: Ticket) -> None:
        with self.lock:
            self._scheduler.remove(ticket)

    def close(self) -> None:
        with self.lock:
            self._closing = True
            while self._sleeping:
                self._sleeping.popitem()[0].release()
        give_up = time.monotonic() + _CLOSING_SECONDS
        for worker in self._workers:
            worker.join(max(0, give_up - time.monotonic()))

    def _wake_if_needed(self, now: float) -> None:
        if self._awake_idle or self._closing:
            return
        start = self._scheduler.next_start(now)
        one_wakes_in_time = start > now and min(self._sleeping.values(), default=math.inf) <= start
        if start == math.inf or one_wakes_in_time:
            return
        if self._sleeping:
            self._sleeping.popitem()[0].release()
            self._awake_idle += 1
        else:
            with suppress(RuntimeError):  # the system has no thread to give; the next worker to finish takes the pass
                self._start_worker()

    def _start_worker(self) -> None:
        worker = threading.Thread(target=self._work, name="sooner-worker", daemon=True)
        worker.start()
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
        if late:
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


class LoopLoad:
    """How busy the event loop is, and what that leaves for the passes: cores, and time before a deadline."""

    def __init__(self, threads: int | None) -> None:
        available = available_threads()
        self.all_cores = threads or available
        self._cores_beside_loop = max(1, min(self.all_cores, available - 1))
        self._loop = asyncio.get_running_loop()
        self._window_start, self._cpu_seconds = time.monotonic(), time.thread_time()
        self._is_busy = self._is_timing = False
        self._turn_seconds = 0.0

    def cores_for_passes(self, is_alone: bool, now: float) -> int:
        """A pass waits for its slowest thread, so a busy loop gets a core to itself, unless it waits for that pass."""
        if now - self._window_start > _WINDOW_SECONDS:
            seconds = time.thread_time()
            self._is_busy = seconds - self._cpu_seconds > _BUSY_SHARE * (now - self._window_start)
            self._window_start, self._cpu_seconds = now, seconds
        return self._cores_beside_loop if self._is_busy and not is_alone else self.all_cores

    def lag_seconds(self, is_overloaded: bool) -> float:
        """How much of its time a request loses to the loop's other work.

        Under overload the loop may be late without being busy, since it waits for a core and for the GIL.
        """
        if not (self._is_busy or is_overloaded):
            self._turn_seconds = 0.0
        elif not self._is_timing:
            self._is_timing = True
            self._loop.call_soon(self._start_turn)
        return _TURNS_PER_REQUEST * self._turn_seconds

    def _start_turn(self) -> None:
        self._loop.call_soon(self._end_turn, time.monotonic())

    def _end_turn(self, start: float) -> None:
        self._is_timing = False
        self._turn_seconds += (time.monotonic() - start - self._turn_seconds) / 2


def _compute(batch: Batch) -> tuple[list[tuple[Ticket, Release | SoonerError]], bool]:
    """If the pieces fail together, each runs alone, so that only the request at fault gets an error.

    Returns the outcomes, and whether that happened.
    """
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
    return outcomes, len(pieces) > 1 and results is None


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
        return SoonerError(error.message, error.code, option=error.option)
    if isinstance(error, MemoryError):
        return out_of_memory()
    _log.error("a request for %s failed", ticket.work.name, exc_info=error)
    return SoonerError(f"the server failed ({error!r:.200}); its log has more", "internal")
