"""How busy the event loop is, and what that leaves for the passes: cores, and time before a deadline."""

import asyncio
import time

from sooner.kernels import available_threads

_WINDOW_SECONDS = 0.05
_BUSY_SHARE = 0.5
# A request waits a turn of the loop in its socket, one to be decoded, two to be answered, and about one in the client.
_TURNS_PER_REQUEST = 5


class LoopLoad:
    """Make it and call it on the event loop."""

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
