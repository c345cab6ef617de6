"""The lifecycle of every prediction and search, whatever its transport: admit, queue, stream, cancel, record, drain."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, Self

from sooner.errors import SoonerError
from sooner.serving.metrics import Metrics
from sooner.serving.runner import LoopLoad, Outcome, Runner
from sooner.serving.scheduler import Scheduler, Ticket
from sooner.work import Release, Work

_FORGET_RETRY_SECONDS = 0.1


def shutting_down() -> SoonerError:
    return SoonerError("the server is shutting down; try again once it is back", "shutting_down")


class EventStream:
    """One request's events. It holds at most one for each step, so a slow reader costs no worker and little memory.

    Use it on the event loop only, in a `with` block. It ends once: with a final event or with an error.
    """

    def __init__(self, ticket: Ticket, on_end: Callable[[Any], None], on_close: Callable[[Any], None]) -> None:
        self.ticket, self._on_end, self._on_close = ticket, on_end, on_close
        self.ended = False
        self.final_event: Release | None = None
        self.first_ms: float | None = None  # from arrival to the first event for the reader
        self._events: deque[Release] = deque()
        self._errors: list[SoonerError] = []
        self._waiter: asyncio.Future[None] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Once the last event has been sent, or the client has left."""
        self.cancel()
        self._on_close(self)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        while not self._events:
            if self._errors:
                raise self._errors.pop()  # a name for it here would form a cycle with its traceback
            if self.ended:
                raise StopAsyncIteration
            self._waiter = asyncio.get_running_loop().create_future()
            await self._waiter
        return self._events.popleft()

    async def last(self) -> Any:
        while not (event := await self.__anext__()).final:
            pass
        return event

    def cancel(self) -> None:
        self.cut_short("cancelled")

    def cut_short(self, reason: Literal["deadline", "cancelled"]) -> None:
        if self.ended:
            return
        try:
            self.deliver(self.ticket.work.cut_short(reason))
        except SoonerError as error:
            self.deliver(error.with_traceback(None))

    def check_deadline(self, now: float) -> float:
        """End if the time is up. Returns when to check again."""
        ticket = self.ticket
        until = ticket.refine_until if now < ticket.refine_until else ticket.step_deadline
        if until > now:
            return until
        self.cut_short("deadline")
        return math.inf

    def deliver(self, outcome: Release | SoonerError) -> None:
        if self.ended:
            return
        if isinstance(outcome, SoonerError):
            self._errors.append(outcome)
            self.ended = True
        elif outcome.final or not self.ticket.last_only:
            self._events.append(outcome)
            self.ended, self.final_event = outcome.final, outcome if outcome.final else None
            if self.first_ms is None:
                self.first_ms = outcome.elapsed_ms
        else:
            return
        if self.ended:
            self._on_end(self)
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)


class Service:
    """Make it and call it on the event loop."""

    def __init__(self, *, threads: int | None = None, queue_limit: int = 1024, metrics: Metrics | None = None) -> None:
        self.metrics = metrics
        self.stopping = False
        self._loop = asyncio.get_running_loop()
        self._load = LoopLoad(threads)
        self._scheduler = Scheduler(queue_limit, self._load.all_cores)
        self._runner = Runner(self._scheduler, self._deliver, metrics)
        self._in_flight: dict[Ticket, EventStream] = {}  # until the final event exists
        self._unclosed: set[EventStream] = set()  # until it has been sent
        self._connections: dict[Callable[[], object], bool] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = math.inf

    @property
    def queue_depth(self) -> int:
        return len(self._scheduler)

    @property
    def in_flight(self) -> int:
        return len(self._in_flight)

    @property
    def open_streams(self) -> int:
        return len(self._connections)

    def check_intake(self) -> None:
        """Refuse a request before any time is spent on reading it."""
        if self.stopping:
            raise shutting_down()
        self._scheduler.check_room()

    def check_time(self, name: str, deadline: float) -> None:
        """Under overload, refuse what `submit` would, before any time is spent on preparing it."""
        now = time.monotonic()
        if self._scheduler.is_overloaded(name, now):
            start = now + self._load.lag_seconds(is_overloaded=True)
            with self._runner.lock:
                self._scheduler.check_time(name, deadline, start)

    def submit(self, work: Work, *, last_only: bool) -> EventStream:
        """Queue the work, or refuse it. The caller closes the stream, which cancels what is left."""
        if self.stopping:
            raise shutting_down()
        ticket, now = Ticket(work, last_only=last_only), time.monotonic()
        is_overloaded = self._scheduler.is_overloaded(work.name, now)
        is_alone = not self._in_flight and not is_overloaded
        self._scheduler.cores = self._load.cores_for_passes(is_alone, now)
        self._runner.add(ticket, lag=self._load.lag_seconds(is_overloaded) if ticket.deadline < math.inf else 0)
        stream = self._in_flight[ticket] = EventStream(ticket, self._end, self._close)
        self._unclosed.add(stream)
        if ticket.deadline < math.inf:
            self._check_deadlines_at(stream.check_deadline(now))
        return stream

    def forget(self, name: str) -> None:
        """Drop the queue and the metrics of something that was deleted, once its last request has been answered."""
        if any(stream.ticket.work.name == name for stream in self._unclosed):
            self._loop.call_later(_FORGET_RETRY_SECONDS, self.forget, name)
            return
        with self._runner.lock:
            self._scheduler.forget(name)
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
        await _wait_until(lambda: not self._unclosed and not any(self._connections.values()), seconds * 7 / 8)
        self._cancel_all()
        await _wait_until(lambda: not self._unclosed, seconds / 16)
        for interrupt in list(self._connections):
            interrupt()
        await _wait_until(lambda: not self._connections, seconds / 16)

    def close(self) -> None:
        self._cancel_all()
        self._runner.close()

    def _cancel_all(self) -> None:
        for stream in list(self._in_flight.values()):
            stream.cancel()

    def _deliver(self, outcomes: list[Outcome]) -> None:
        for ticket, outcome in outcomes:
            if stream := self._in_flight.get(ticket):
                if outcome is None:
                    stream.cut_short("deadline")
                else:
                    stream.deliver(outcome)

    def _end(self, stream: EventStream) -> None:
        del self._in_flight[stream.ticket]
        self._runner.remove(stream.ticket)

    def _close(self, stream: EventStream) -> None:
        """The answer has been written, so counting it and queueing its audit delay nobody."""
        self._unclosed.remove(stream)
        if (last := stream.final_event) is None:
            return
        work = stream.ticket.work
        if self.metrics:
            self.metrics.count_answer(work, last, stream.first_ms or last.elapsed_ms, stream.ticket.queued_seconds)
        if (follow_up := work.follow_up()) is not None:
            self._runner.add(Ticket(follow_up.work, background_share=follow_up.time_share))

    def _check_deadlines_at(self, when: float) -> None:
        """Requests end on time even in the middle of a pass. One timer serves them all, since few ever need it."""
        if when < self._timer_due:
            if self._timer:
                self._timer.cancel()
            self._timer_due = when
            self._timer = self._loop.call_later(when - time.monotonic(), self._check_deadlines)

    def _check_deadlines(self) -> None:
        now = max(self._timer_due, time.monotonic())  # the loop's timers may fire a little early
        self._timer, self._timer_due = None, math.inf
        streams = list(self._in_flight.values())
        self._check_deadlines_at(min([stream.check_deadline(now) for stream in streams], default=math.inf))


async def _wait_until(condition: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        await asyncio.sleep(0.01)
