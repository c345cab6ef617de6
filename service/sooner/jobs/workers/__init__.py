"""The one interface that thread workers and Ray workers share, and the thread worker."""

import os
import socket
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

from sooner.jobs.planes import Plane
from sooner.kernels.digits import Packed, multiplier
from sooner.method.digits import Integers


class Assignment(NamedTuple):
    """One worker's tasks in one round."""

    round: int
    plane: Plane
    tasks: tuple[int, ...]
    vector: Packed
    purged: bytearray  # one byte, set at the purge; the kernel watches it


class WorkerLost(Exception):
    """The worker has died or cannot be reached. `connect` brings it back, without its blocks."""


class TaskWorker(Protocol):
    """One thread makes all calls but `purge` and `close`, which must not block. Any may raise WorkerLost."""

    name: str
    host: str | None

    def connect(self) -> None:
        """Wait until the worker can take tasks."""

    def check(self) -> None:
        """Called now and then while it is idle."""

    def hold(self, plane: Plane, tasks: Sequence[int]) -> None:
        """Make sure that it has these tasks' blocks. It keeps them for as long as `plane` lives."""

    def run(self, assignment: Assignment) -> Iterator[dict[int, Integers | None]]:
        """Results by task, as they come; None for a task that the purge cut short. It need not begin the rest."""

    def purge(self, round_number: int) -> None:
        """Interrupt `run`. The assignment's own flag is set already."""

    def close(self) -> None: ...


class ThreadWorker:
    """Computes on the calling thread, without the GIL, from the server's own copy of the blocks."""

    def __init__(self, name: str, core: int | None = None) -> None:
        self._core = core
        self._multiply = multiplier()
        self.name = name
        self.host: str | None = socket.gethostname()

    def connect(self) -> None:
        if self._core is not None:
            with suppress(OSError):
                os.sched_setaffinity(0, {self._core})

    def check(self) -> None:
        pass

    def hold(self, plane: Plane, tasks: Sequence[int]) -> None:
        pass

    def run(self, assignment: Assignment) -> Iterator[dict[int, Integers | None]]:
        for task in assignment.tasks:
            if assignment.purged[0]:
                return
            yield {task: self._multiply(assignment.plane.blocks[task], assignment.vector, assignment.purged)}

    def purge(self, round_number: int) -> None:
        pass

    def close(self) -> None:
        pass


def thread_workers(count: int) -> list[ThreadWorker]:
    """With one worker a core, each is pinned: Linux often wakes two on the same core for longer than a round."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    return [ThreadWorker(f"thread-{k + 1}", cores[k] if len(cores) == count else None) for k in range(count)]
