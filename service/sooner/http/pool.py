"""The threads that do all of the server's work that would hold up the event loop, but for the models' passes."""

import asyncio
from bisect import bisect_left
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar, TypeVarTuple

from sooner.errors import SoonerError

_Result = TypeVar("_Result")
_Arguments = TypeVarTuple("_Arguments")

# Up to here, bytes are decoded or encoded on the event loop, where that costs less than a hand-off to a thread.
SMALL_BYTES = 1 << 16

# Work waits only for work of about its size. Large work goes one at a time, since parsing takes many times its bytes.
_SIZE_LIMITS = (1 << 17, 1 << 21)
_TURNS_BY_SIZE = (4, 1, 1)
_TURNS_FOR_WAITING = 16


class Pool:
    """Make it and call it on the event loop."""

    def __init__(self) -> None:
        self._by_size = [asyncio.Semaphore(turns) for turns in _TURNS_BY_SIZE]
        self._for_waiting = asyncio.Semaphore(_TURNS_FOR_WAITING)
        self._threads = ThreadPoolExecutor(sum(_TURNS_BY_SIZE) + _TURNS_FOR_WAITING, "sooner-pool")
        self._threads.submit(lambda: None)  # so that there is one thread, should the system give no more

    async def compute(self, size: int, work: Callable[[*_Arguments], _Result], *arguments: *_Arguments) -> _Result:
        """For work on `size` bytes."""
        if size <= SMALL_BYTES:
            return work(*arguments)
        async with self.turn_for(size):
            return await self.call(work, *arguments)

    async def wait_for(self, work: Callable[[*_Arguments], _Result], *arguments: *_Arguments) -> _Result:
        """For work that waits for the disk or for a lock."""
        async with self._for_waiting:
            return await self.call(work, *arguments)

    def turn_for(self, size: int) -> asyncio.Semaphore:
        return self._by_size[bisect_left(_SIZE_LIMITS, size)]

    async def call(self, work: Callable[[*_Arguments], _Result], *arguments: *_Arguments) -> _Result:
        """For a caller that holds a turn."""
        future: Future[Any] = Future()
        with suppress(RuntimeError):  # no new thread could start, so the work waits for one that exists
            self._threads.submit(_settle, future, work, *arguments)
        failures, result = await asyncio.wrap_future(future)
        if failures:
            raise failures.pop()  # a name for it here would form a cycle with its traceback, which holds the body
        return result  # type: ignore[no-any-return]


def _settle(future: Future[Any], work: Callable[..., Any], *arguments: Any) -> None:
    if not future.set_running_or_notify_cancel():
        return
    try:
        future.set_result(([], work(*arguments)))
    except (SoonerError, MemoryError) as error:
        # Its frames hold all that was parsed, and would keep it while the next body is parsed.
        error.__context__ = error.__cause__ = None
        future.set_result(([error.with_traceback(None)], None))
    except Exception as error:
        future.set_result(([error], None))
