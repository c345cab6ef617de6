"""Sharing the cores between the kernel and the event loop."""

import sys
import time

from sooner.kernels import available_threads

_WINDOW_SECONDS = 0.05
_BUSY_SHARE = 0.25


class Cores:
    """A pass waits for its slowest thread, so one that shares its core with a busy loop holds the others up."""

    def __init__(self) -> None:
        self._all_but_one = max(1, available_threads() - 1)
        self._since, self._loop_seconds = time.monotonic(), time.thread_time()
        self._loop_is_busy = False

    def look_at_loop(self, now: float) -> None:
        """Call on the event loop."""
        if now - self._since > _WINDOW_SECONDS:
            seconds = time.thread_time()
            self._loop_is_busy = seconds - self._loop_seconds > _BUSY_SHARE * (now - self._since)
            self._since, self._loop_seconds = now, seconds

    def for_kernel(self, open_requests: int, now: float) -> int:
        """With one request open, the loop only waits for it."""
        is_recent = now - self._since < 4 * _WINDOW_SECONDS
        return self._all_but_one if self._loop_is_busy and is_recent and open_requests > 1 else sys.maxsize
