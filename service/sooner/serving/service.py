"""The lifecycle of every prediction and search, whatever its transport: admit, queue, stream, cancel, record, drain.

`Service` is the event loop's side of it. `Runner` computes the scheduler's passes on worker threads.
"""

import asyncio
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Literal, Self

from sooner.errors import SoonerError, out_of_memory
from sooner.kernels import available_threads, limit_threads
from sooner.serving.metrics import Metrics
from sooner.serving.scheduler import Batch, Scheduler, Ticket
from sooner.work import Release, Work

_log = logging.getLogger(__name__)

_FORGET_RETRY_SECONDS = 0.1
_CLOSING_SECONDS = 0.5
_WINDOW_SECONDS = 0.05
_BUSY_SHARE = 0.5
# A request waits a turn of the loop in its socket, one to be decoded, two to be answered, and about one in the client.
_TURNS_PER_REQUEST = 5

# None: the request is out of time.
Outcome = tuple[Ticket, Release | SoonerError | None]


def shutting_down() -> SoonerError:
    return SoonerError("the server is shutting down; try again once it is back", "shutting_down")


class EventStream:
    """One request's events. It holds at most one for each step, so a slow reader costs no worker and little memory.

    Use it on the event loop only, in a `with` block. It ends once: with a final event or with an error.
    """

    def __init__(self, service: "Service", ticket: Ticket) -> None:
        self._service, self.ticket = service, ticket
        self.ended = False
        self.final_event: Release | None = None
        self.first_ms: float | None = None  # from arrival to the first event for the reader
        self._events: list[Release] = []
        self._errors: list[SoonerError] = []
        self._waiter: asyncio.Future[None] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Once the last event has been sent, or the client has left."""
        self.cancel()
        self._service.close_stream(self)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        while not self._events:
            if self._errors:
                raise self._errors.pop()  # a name for it here would form a cycle with its traceback
            if self.ended:
                raise StopAsyncIteration
            self._waiter = self._service.loop.create_future()
            await self._waiter
        return self._events.pop(0)

    async def last(self) -> Any:
        while not (event := await self.__anext__()).final:
            pass
        return event

    def cancel(self) -> None:
        self.cut_short("cancelled")

    def cut_short(self, reason: Literal["deadline", "cancelled"]) -> None:
        if self.ended:
            return
        self._service.runner.remove(self.ticket)
        try:
            self.deliver(self.ticket.work.cut_short(reason))
        except SoonerError as error:
            self.deliver(error.with_traceback(None))

    def check_deadline(self, now: float) -> float:
        """End if the time is up. Returns when to check again."""
        ticket = self.ticket
        until = ticket.refine_until if now < ticket.refine_until else ticket.step_deadline
        if until > now and not self.ended:
            return until
        self.cut_short("deadline")
        return math.inf

    def deliver(self, outcome: Release | SoonerError) -> None:
        if self.ended:
            return
        if isinstance(outcome, SoonerError):
            self._errors.append(outcome)
            self.ended = True
        else:
            self._events.append(outcome)
            if self.first_ms is None:
                self.first_ms = outcome.elapsed_ms
            if outcome.final:
                self.ended, self.final_event = True, outcome
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)


class Service:
    """Make it and call it on the event loop."""

    def __init__(self, *, threads: int | None = None, queue_limit: int = 1024, metrics: Metrics | None = None) -> None:
        self.metrics = metrics
        self.stopping = False
        self.loop = asyncio.get_running_loop()
        self._load = LoopLoad(threads)
        self.scheduler = Scheduler(queue_limit, self._load.all_cores)
        self.runner = Runner(self.scheduler, self._deliver, metrics)
        self._open: dict[Ticket, EventStream] = {}  # until the final event has been sent
        self._connections: dict[Callable[[], object], bool] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = math.inf

    @property
    def queue_depth(self) -> int:
        return len(self.scheduler)

    @property
    def in_flight(self) -> int:
        return sum(not stream.ended for stream in self._open.values())

    @property
    def open_streams(self) -> int:
        return len(self._connections)

    def check_time(self, name: str, deadline: float) -> None:
        """Under overload, refuse what `submit` would, before any time is spent on preparing it."""
        now = time.monotonic()
        if self.scheduler.is_overloaded(name, now):
            start = now + self._load.lag_seconds(is_overloaded=True)
            with self.runner.lock:
                self.scheduler.check_time(name, deadline, start)

    def submit(self, work: Work, *, last_only: bool) -> EventStream:
        """Queue the work, or refuse it. The caller closes the stream, which cancels what is left."""
        if self.stopping:
            raise shutting_down()
        ticket, now = Ticket(work, last_only=last_only), time.monotonic()
        is_overloaded = self.scheduler.is_overloaded(work.name, now)
        self.scheduler.cores = self._load.cores_for_passes(not self._open and not is_overloaded, now)
        ticket.added_at = now
        stream = EventStream(self, ticket)
        self.runner.add(ticket, now, self._load.lag_seconds(is_overloaded) if ticket.deadline < math.inf else 0)
        self._open[ticket] = stream
        if ticket.deadline < math.inf:
            self._check_deadlines_at(stream.check_deadline(now))
        return stream

    def close_stream(self, stream: EventStream) -> None:
        """The answer has been written, so counting it and queueing its audit delay nobody."""
        del self._open[stream.ticket]
        if (last := stream.final_event) is None:
            return
        work = stream.ticket.work
        if self.metrics:
            self.metrics.count_answer(work, last, stream.first_ms or last.elapsed_ms, stream.ticket.queued_seconds)
        if (follow_up := work.follow_up()) is not None:
            self.runner.add(Ticket(follow_up.work, background_share=follow_up.time_share), time.monotonic())

    def forget(self, name: str) -> None:
        """Drop the queue and the metrics of something that was deleted, once its last request has been answered."""
        if any(ticket.work.name == name for ticket in self._open):
            self.loop.call_later(_FORGET_RETRY_SECONDS, self.forget, name)
            return
        with self.runner.lock:
            self.scheduler.forget(name)
            if self.metrics:
                self.metrics.forget(name)

    @contextmanager
    def streaming(self, interrupt: Callable[[], object], *, ends_by_itself: bool) -> Iterator[None]:
        """Register a connection that streams. `drain` interrupts it, after a grace period if it may end by itself."""
        self._connections[interrupt] = ends_by_itself
        try:
            yield
        finally:
            del self._connections[interrupt]

    async def drain(self, seconds: float) -> None:
        """Stop intake and send each open request a final event, within `seconds`. Most of that time is theirs."""
        self.stopping = True
        await _wait_until(lambda: not self._open and not any(self._connections.values()), seconds * 7 / 8)
        self._cancel_all()
        await _wait_until(lambda: not self._open, seconds / 16)
        for interrupt in list(self._connections):
            interrupt()
        await _wait_until(lambda: not self._connections, seconds / 16)

    def close(self) -> None:
        self._cancel_all()
        self.runner.close()

    def _cancel_all(self) -> None:
        for stream in self._open.values():
            stream.cancel()

    def _deliver(self, outcomes: list[Outcome]) -> None:
        for ticket, outcome in outcomes:
            if stream := self._open.get(ticket):
                if outcome is None:
                    stream.cut_short("deadline")
                else:
                    stream.deliver(outcome)

    def _check_deadlines_at(self, when: float) -> None:
        """Requests end on time even in the middle of a pass. One timer serves them all, since few ever need it."""
        if when < self._timer_due:
            if self._timer:
                self._timer.cancel()
            self._timer_due = when
            self._timer = self.loop.call_later(when - time.monotonic(), self._check_deadlines)

    def _check_deadlines(self) -> None:
        now = max(self._timer_due, time.monotonic())  # the loop's timers may fire a little early
        self._timer, self._timer_due = None, math.inf
        streams = self._open.values()
        self._check_deadlines_at(min([stream.check_deadline(now) for stream in streams], default=math.inf))


async def _wait_until(condition: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        await asyncio.sleep(0.01)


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

    def add(self, ticket: Ticket, now: float, lag: float = 0) -> None:
        """`lag` is the time that the request will lose outside the scheduler."""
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
        if self._awake_idle or self._closing or (start := self._scheduler.next_start(now)) == math.inf:
            return
        if start > now and min(self._sleeping.values(), default=math.inf) <= start:  # one wakes in time by itself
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
        while (wake_at := self._run_passes(wake)) is not None:
            self._sleep(wake, wake_at)

    def _run_passes(self, wake: threading.Lock) -> float | None:
        """While there is one to start. Returns the time to sleep until, or None at the end."""
        scheduler, batch, started, batch_failed = self._scheduler, None, 0.0, False
        outcomes: list[Outcome] = []
        while True:
            now = time.monotonic()
            with self.lock:
                if self._closing:
                    return None
                if batch is None:
                    self._awake_idle -= 1
                else:
                    outcomes = self._finish(batch, outcomes, batch_failed, now - started, now)
                batch, late = scheduler.schedule(now)
                for ticket in late:
                    outcomes.append((ticket, None))
                if batch is None:
                    wake_at = self._sleeping[wake] = scheduler.next_start(now)
                else:
                    self._wake_if_needed(now)
                # Under the lock, or another worker could send a request's next event before this one.
                # It comes last, since the loop cannot act on it while this thread has the GIL.
                if outcomes:
                    self._loop.call_soon_threadsafe(self._deliver, outcomes)
            if batch is None:
                return wake_at
            limit_threads(batch.threads)
            started, (outcomes, batch_failed) = now, _compute(batch)

    def _finish(self, batch: Batch, outcomes: list[Outcome], failed: bool, seconds: float, now: float) -> list[Outcome]:
        """Returns the outcomes that someone waits for."""
        name = batch.tickets[0].work.name
        if self._metrics and name in self._scheduler:  # it may have been forgotten meanwhile
            self._metrics.count_pass(name, len(batch.tickets), failed)
        self._scheduler.finish(batch, seconds, now)
        awaited: list[Outcome] = []
        for ticket, outcome in outcomes:
            if has_ended := outcome is None or isinstance(outcome, SoonerError) or outcome.final:
                self._scheduler.remove(ticket)
            if not ticket.background_share and (has_ended or not ticket.last_only):
                awaited.append((ticket, outcome))
        return awaited

    def _sleep(self, wake: threading.Lock, until: float) -> None:
        if wake.acquire(timeout=-1 if until == math.inf else max(0, until - time.monotonic())):
            return
        with self.lock:
            if self._sleeping.pop(wake, None) is None:  # it was woken just as the time ran out
                wake.acquire()
            else:
                self._awake_idle += 1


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


def _compute(batch: Batch) -> tuple[list[Outcome], bool]:
    """If the pieces fail together, each runs alone, so that only the request at fault gets an error.

    Returns the outcomes, and whether that happened.
    """
    outcomes: list[Outcome] = []
    pieces: list[tuple[Ticket, Any]] = []
    for at, ticket in enumerate(batch.tickets):
        try:
            for piece in ticket.work.take(batch.counts[at]):
                pieces.append((ticket, piece))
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
