"""A timer finer than the event loop's, whose millisecond would show in latencies of about that size."""

import asyncio
import ctypes
import os
import struct
import sys
import time
from collections.abc import Callable
from contextlib import suppress

_TFD_TIMER_ABSTIME = 1


class PreciseTimer:
    """Linux's timerfd, which `os` offers only from Python 3.13; elsewhere, the loop's own timer."""

    def __init__(self, ring: Callable[[], None]) -> None:
        self._ring, self._loop = ring, asyncio.get_running_loop()
        self._handle: asyncio.TimerHandle | None = None
        self._descriptor = -1
        if sys.platform == "linux":
            self._libc = ctypes.CDLL(None)
            self._descriptor = self._libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC)
        if self._descriptor >= 0:
            self._loop.add_reader(self._descriptor, self._expire)

    def set(self, when: float) -> None:
        """`when` is on the clock of `time.monotonic`."""
        if self._descriptor < 0:
            self._handle = self._loop.call_later(when - time.monotonic(), self._ring)
        else:
            once_at = struct.pack("4l", 0, 0, *divmod(int(when * 1e9) + 1, 10**9))
            self._libc.timerfd_settime(self._descriptor, _TFD_TIMER_ABSTIME, once_at, None)

    def close(self) -> None:
        if self._handle:
            self._handle.cancel()
        if self._descriptor >= 0:
            self._loop.remove_reader(self._descriptor)
            os.close(self._descriptor)

    def _expire(self) -> None:
        with suppress(BlockingIOError):
            os.read(self._descriptor, 8)
        self._ring()
