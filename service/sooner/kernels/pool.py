"""The one pool of helper threads. A call borrows a team for its length; `teamwork.py` has what the threads do."""

import contextlib
import os
import sys
import threading
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from sooner.kernels.arrays import Ints1
from sooner.kernels.cpu import available_threads
from sooner.kernels.loading import Kernel, load


class Team(NamedTuple):
    threads: int  # with the caller
    shared: Ints1  # what the threads tell each other
    alarm: int  # a pipe, from which each sleeping helper waits for a byte


SHARED_WORDS = 32
ALONE = Team(1, np.zeros(SHARED_WORDS, np.int64), -1)


_thread_limit = ContextVar("thread_limit", default=sys.maxsize)


def limit_threads(threads: int) -> None:
    """Caps the threads of the calling thread's later calls."""
    _thread_limit.set(threads)


class Pool:
    """An operation makes one when it is loaded. `with pool.team(wanted) as team` lends it threads for one call."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._help = load("sooner.kernels.teamwork:help_forever") if threads > 1 else None

    def team(self, wanted: bool = True) -> contextlib.AbstractContextManager[Team]:
        """Helpers are not `wanted` for work that ends before a sleeping one is awake."""
        threads = min(self.threads, _thread_limit.get()) if wanted else 1
        return _Loan(threads, self._help) if threads > 1 and self._help else _NO_HELPERS


class _Loan:
    def __init__(self, threads: int, help_forever: Kernel) -> None:
        self._team, self._threads, self._help_forever = ALONE, threads, help_forever

    def __enter__(self) -> Team:
        with _teams.lock:
            # While one call has helpers, another gets them only if the threads of all fit on the cores.
            if not _teams.busy or _teams.busy + self._threads <= _teams.cores:
                idle = _teams.idle.setdefault(self._threads, [])
                self._team = idle.pop() if idle else self._new_team()
                _teams.busy += self._threads
        return self._team

    def __exit__(self, *_: object) -> None:
        if self._team is not ALONE:
            with _teams.lock:
                _teams.busy -= self._threads
                _teams.idle[self._threads].append(self._team)

    def _new_team(self) -> Team:
        """Where the system refuses a thread, the others do its share."""
        shared, (bell, alarm), started = np.zeros(SHARED_WORDS, np.int64), os.pipe(), 1
        with contextlib.suppress(RuntimeError):
            while started < self._threads:
                threading.Thread(None, self._help_forever, "sooner-kernel", (shared, bell), daemon=True).start()
                started += 1
        return Team(started, shared, alarm)


class _Teams:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.cores = available_threads()
        self.busy = 0  # threads
        self.idle: dict[int, list[Team]] = {}  # by their number of threads


_NO_HELPERS = contextlib.nullcontext(ALONE)
_teams = _Teams()
os.register_at_fork(after_in_child=_teams.__init__)  # type: ignore[misc]  # a child has none of its parent's threads
