"""Tokenizing beside the event loop, in steps. Between two steps a request can be stopped, and others take a turn."""

import asyncio
import threading
import time
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from starlette.requests import Request

from sooner.errors import SoonerError
from sooner.http.bodies import outcome_of
from sooner.http.call import Backend, Reservation, call_of
from sooner.http.responses import WorkLimitError
from sooner.serving.service import shutting_down
from sooner.tasks.task import OnTokens, Task

_Result = TypeVar("_Result")

# A request this short is tokenized on the event loop, where that costs less than a hand-off to a thread.
_SHORT_BYTES = 1 << 10
# Unless it makes more tokens than this, as many labels for many texts do.
_SHORT_TOKENS = 1 << 11
_THREADS_PER_LANE = 8


class _Lane:
    """Each request has a thread, so that it can pause, but only one of them computes at a time."""

    def __init__(self) -> None:
        self.threads = ThreadPoolExecutor(_THREADS_PER_LANE, thread_name_prefix="sooner-tokenizer")
        # A plain lock would go back to the thread that has just released it.
        self._line: deque[object] = deque()
        self._moved = threading.Condition()

    @contextmanager
    def turn(self) -> Iterator[None]:
        self._join()
        try:
            yield
        finally:
            self._leave()

    def let_others_go_first(self) -> None:
        self._leave()
        self._join()

    def _join(self) -> None:
        with self._moved:
            self._line.append(place := object())
            self._moved.wait_for(lambda: self._line[0] is place)

    def _leave(self) -> None:
        with self._moved:
            self._line.popleft()
            self._moved.notify_all()


# By the size of the body, so that large requests cannot take every thread.
_LANE_BYTES = (1 << 17, 1 << 21)
_lanes = [_Lane() for _ in range(len(_LANE_BYTES) + 1)]


class _NotShortError(Exception):
    pass


class Tokenizing:
    """One request's. Make it and call it on the event loop; `cancel` may come before or during `run`."""

    def __init__(self, backend: Backend, memory: Reservation, body_bytes: int) -> None:
        self._backend, self._memory, self._body_bytes = backend, memory, body_bytes
        self._tokens = self._bytes_per_token = 0
        self._stopped_by: SoonerError | None = None
        self._outcome: asyncio.Future[Any] | None = None

    async def run(
        self, work: Callable[[OnTokens], _Result], *, task: Task | None = None, deadline: float | None = None
    ) -> _Result:
        """`work` calls its argument after each step. Without a `task`, the inputs are texts."""
        self.raise_if_stopped()
        self._bytes_per_token = (task or Task).bytes_per_token
        is_text = task is None or task.takes_text  # a small image file may take long to decode
        if is_text and self._body_bytes <= _SHORT_BYTES:
            with suppress(_NotShortError):
                return work(self._count_on_loop)
            self._tokens = 0
        if self._backend.tokenizing >= (limit := self._backend.settings.queue_limit):
            fault = f"{limit} requests are being tokenized already (--queue-limit)"
            raise SoonerError(f"{fault}; try again shortly", "queue_full")
        self._backend.tokenizing += 1
        try:
            return await self._run_beside_loop(work, deadline)
        finally:
            self._backend.tokenizing -= 1

    def raise_if_stopped(self) -> None:
        if self._stopped_by:
            raise SoonerError(self._stopped_by.message, self._stopped_by.code)
        if self._backend.service.stopping:
            raise shutting_down()

    def cancel(self) -> None:
        self._stop(SoonerError("the request was cancelled before its first resolution", "cancelled"))

    async def _run_beside_loop(self, work: Callable[[OnTokens], _Result], deadline: float | None) -> _Result:
        loop, lane = asyncio.get_running_loop(), _lanes[bisect_left(_LANE_BYTES, self._body_bytes)]
        timer = None if deadline is None else loop.call_later(deadline - time.monotonic(), self._miss_deadline)
        try:
            self._outcome = loop.run_in_executor(lane.threads, outcome_of, self._take_turns, loop, lane, work)
            await asyncio.wait([self._outcome])
            self.raise_if_stopped()
            result: _Result | SoonerError = self._outcome.result()
        finally:
            self.cancel()  # the thread may still be at work, if this task was cancelled
            self._outcome = None
            if timer:
                timer.cancel()
        if isinstance(result, SoonerError):
            try:
                raise result
            finally:
                del result  # or the error, its traceback and this frame would hold the texts until the next collection
        return result

    def _miss_deadline(self) -> None:
        fault = "deadline_ms passed before the inputs were tokenized"
        self._stop(SoonerError(f"{fault}; allow more time, or send fewer rows", "deadline_exceeded"))

    def _stop(self, error: SoonerError) -> None:
        """The caller is told at once, and the thread ends after its current step."""
        self._stopped_by = self._stopped_by or error
        if self._outcome:
            self._outcome.cancel()

    def _take_turns(self, loop: asyncio.AbstractEventLoop, lane: _Lane, work: Callable[[OnTokens], _Result]) -> _Result:
        def after_step(tokens: int) -> None:
            self._count(tokens)
            loop.call_soon_threadsafe(self._reserve_memory)
            lane.let_others_go_first()
            self.raise_if_stopped()

        with lane.turn():
            self.raise_if_stopped()
            return work(after_step)

    def _count_on_loop(self, tokens: int) -> None:
        self._count(tokens)
        if self._tokens > _SHORT_TOKENS:
            raise _NotShortError

    def _count(self, tokens: int) -> None:
        self._tokens += tokens
        settings = self._backend.settings
        if self._tokens > settings.max_tokens:
            fault = f"the request has more than {settings.max_tokens:,} tokens (--max-tokens)"
            raise WorkLimitError(fault)
        # An image's tokens are far larger than a text's, so their number does not bound them.
        if self._bytes_per_token > Task.bytes_per_token and self._prepared_bytes > settings.max_buffered_bytes:
            fault = f"the decoded inputs take more than {settings.max_buffered_bytes:,} bytes (--max-buffered-bytes)"
            raise WorkLimitError(fault)

    @property
    def _prepared_bytes(self) -> int:
        return self._tokens * self._bytes_per_token

    def _reserve_memory(self) -> None:
        if self._stopped_by is None:
            try:
                self._memory.grow_to(self._body_bytes + self._prepared_bytes)
            except SoonerError as error:
                self._stop(error.with_traceback(None))


async def tokenize_in_steps(request: Request, body_bytes: int, work: Callable[[OnTokens], _Result]) -> _Result:
    """For a route that only tokenizes, once it has read the body."""
    call = call_of(request)
    tokenizing = Tokenizing(call.backend, call.memory, body_bytes)
    with call.if_client_leaves(tokenizing.cancel):
        return await tokenizing.run(work)
