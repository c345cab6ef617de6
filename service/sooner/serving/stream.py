"""One request's events as the event loop sees them."""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from typing import Any, Literal, Self

from sooner.errors import SoonerError
from sooner.serving.queues import Ticket
from sooner.work import Release


class EventStream:
    """Holds at most one event for each step, so a slow reader costs neither a worker nor growing memory.

    Use it on the event loop only, and close it. It ends once: with a final event or with an error.
    """

    __slots__ = ("_errors", "_events", "_last_only", "_on_close", "_on_end", "_waiter", "ended", "first_ms", "ticket")

    def __init__(
        self,
        ticket: Ticket,
        last_only: bool,
        on_end: Callable[["EventStream", Release | SoonerError], None],
        on_close: Callable[["EventStream"], None],
    ) -> None:
        self.ticket, self._last_only, self._on_end, self._on_close = ticket, last_only, on_end, on_close
        self.ended = False
        self.first_ms: float | None = None  # from arrival to the first event for the reader
        self._events: deque[Release] = deque()
        self._errors: list[SoonerError] = []
        self._waiter: asyncio.Future[None] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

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

    def close(self) -> None:
        """Call this once the last event has been sent, or the client has left."""
        self.cancel()
        self._on_close(self)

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
        elif outcome.final or not self._last_only:
            self._events.append(outcome)
            self.ended = outcome.final
            if self.first_ms is None:
                self.first_ms = outcome.elapsed_ms
        else:
            return
        if self.ended:
            self._on_end(self, outcome)
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)
