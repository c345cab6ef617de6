"""One request's events as the event loop sees them."""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from typing import Self

from sooner.errors import SoonerError
from sooner.predict.events import Event, Reason
from sooner.serving.scheduler import Request


class EventStream:
    """Holds one event for each resolution at most, so a slow reader costs neither a worker nor growing memory.

    Use it on the event loop only. It ends once: with a final event or with an error.
    """

    __slots__ = ("_ended", "_error", "_events", "_on_end", "_react", "_request", "_waiter")

    def __init__(self, request: Request, on_end: Callable[[Request], None]) -> None:
        self._request, self._on_end = request, on_end
        self._events: deque[Event] = deque()
        self._error: SoonerError | None = None
        self._ended = False
        self._waiter: asyncio.Future[None] | None = None
        self._react: Callable[[Event | SoonerError], None] | None = None

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event:
        while not self._events:
            if error := self._error:
                self._error = None
                raise error
            if self._ended:
                raise StopAsyncIteration
            self._waiter = asyncio.get_running_loop().create_future()
            await self._waiter
        return self._events.popleft()

    async def last(self) -> Event:
        while not (event := await self.__anext__()).final:
            pass
        return event

    def when_ended(self, react: Callable[[Event | SoonerError], None]) -> None:
        """In place of `last`, for a caller without a task. `react` must not raise."""
        if self._ended:
            react(self._error or self._events[-1])
        else:
            self._react = react

    def cancel(self) -> None:
        self.cut_short("cancelled")

    def cut_short(self, reason: Reason) -> None:
        if self._ended:
            return
        try:
            self.deliver(self._request.refinement.cut_short(reason))
        except SoonerError as error:
            self.deliver(error.with_traceback(None))

    def check_deadline(self, now: float) -> float:
        """End if the time is up. Returns when to check again."""
        request = self._request
        if (until := request.due if now < request.due else request.limit) > now:
            return until
        self.cut_short("deadline")
        return math.inf

    def deliver(self, outcome: Event | SoonerError) -> None:
        if self._ended:
            return
        if isinstance(outcome, SoonerError):
            self._error = outcome
        else:
            self._events.append(outcome)
        if isinstance(outcome, SoonerError) or outcome.final:
            self._ended = True
            if react := self._react:
                self._react = None
                react(outcome)
            self._on_end(self._request)
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)
