"""Sharing the cores between the passes and the event loop."""

import time

from sooner.kernels import available_threads

_WINDOW_SECONDS = 0.05
_BUSY_LOOP_SHARE = 0.25


class Cores:
    """A pass waits for its slowest thread, so while the event loop is busy it gets a core to itself."""

    def __init__(self, threads: int | None) -> None:
        available = available_threads()
        self.all = threads or available
        self._beside_loop = max(1, min(self.all, available - 1))
        self._since, self._loop_seconds = time.monotonic(), time.thread_time()
        self._loop_is_busy = False

    def for_passes(self, open_requests: int, now: float) -> int:
        """Call on the event loop. With one request open, the loop only waits for it."""
        if now - self._since > _WINDOW_SECONDS:
            seconds = time.thread_time()
            self._loop_is_busy = seconds - self._loop_seconds > _BUSY_LOOP_SHARE * (now - self._since)
            self._since, self._loop_seconds = now, seconds
        return self._beside_loop if self._loop_is_busy and open_requests > 1 else self.all
