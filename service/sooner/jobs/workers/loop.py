"""The thread that feeds one worker its tasks, and restarts it when it is lost."""

import logging
import queue
import threading
import time
import weakref
from collections import deque
from typing import Protocol

from sooner.jobs.planes import Plane
from sooner.jobs.workers import Assignment, TaskWorker, WorkerLost
from sooner.jobs.workers.health import Report
from sooner.method.digits import Integers

_CHECK_SECONDS = 1.0
_TINY_BLOCK_BYTES = 2**16

logger = logging.getLogger(__name__)


class Supervisor(Protocol):
    def joined(self, loop: "WorkerLoop") -> None: ...
    def lost(self, loop: "WorkerLoop") -> None: ...
    def reported(self, round_number: int, report: Report, results: dict[int, Integers]) -> None: ...
    def failed(self, round_number: int) -> None: ...


class WorkerLoop:
    def __init__(self, worker: TaskWorker, supervisor: Supervisor) -> None:
        self.worker = worker
        self.has_joined = threading.Event()
        self._supervisor = supervisor
        self._inbox: queue.SimpleQueue[Assignment | None] = queue.SimpleQueue()  # None only wakes the thread
        self._preloads: deque[tuple[weakref.ref[Plane], tuple[int, ...]]] = deque()
        self._running: int | None = None
        self._closed = threading.Event()
        self.thread = threading.Thread(target=self._run, name=f"sooner-{worker.name}", daemon=True)

    def assign(self, assignment: Assignment) -> None:
        self._inbox.put(assignment)

    def preload(self, plane: Plane, tasks: tuple[int, ...]) -> None:
        """Send blocks before they are needed, while the worker is idle."""
        self._preloads.append((weakref.ref(plane), tasks))
        self._inbox.put(None)

    def purge(self, round_number: int) -> None:
        if self._running == round_number:
            self.worker.purge(round_number)

    def close(self) -> None:
        self._closed.set()
        self._inbox.put(None)
        self.worker.close()

    def _run(self) -> None:
        while not self._closed.is_set():
            try:
                self.worker.connect()
                self._supervisor.joined(self)
                self.has_joined.set()
                while not self._closed.is_set():
                    self._work()
            except Exception as error:
                if self._closed.is_set():
                    return
                unexpected = not isinstance(error, WorkerLost)
                logger.warning("%s is lost, and will be restarted: %s", self.worker.name, error, exc_info=unexpected)
                self._supervisor.lost(self)
                self._inbox, self._preloads = queue.SimpleQueue(), deque()
                self._closed.wait(_CHECK_SECONDS)

    def _work(self) -> None:
        if self._preloads and self._inbox.empty():
            reference, tasks = self._preloads.popleft()
            if plane := reference():
                self.worker.hold(plane, tasks)
            return
        try:
            assignment = self._inbox.get(timeout=_CHECK_SECONDS)
        except queue.Empty:
            self.worker.check()
            return
        if assignment is not None:
            self._do(assignment)
            if assignment.plane.blocks[0].nbytes < _TINY_BLOCK_BYTES:
                # Tiny tasks release the GIL too briefly for another thread to get it, which starves the server.
                time.sleep(1e-5)

    def _do(self, assignment: Assignment) -> None:
        name, unanswered = self.worker.name, len(assignment.tasks)
        self._running = assignment.round  # before the flag is read, so that no purge can slip between the two
        try:
            if not assignment.purged[0]:
                self.worker.hold(assignment.plane, assignment.tasks)
                started = time.perf_counter()
                for outcomes in self.worker.run(assignment):
                    seconds = time.perf_counter() - started
                    results = {task: sums for task, sums in outcomes.items() if sums is not None}
                    work = sum(assignment.plane.blocks[task].nbytes for task in results or outcomes)
                    unanswered -= len(outcomes)
                    report = Report(name, list(results), len(outcomes) - len(results), work, seconds)
                    if not unanswered:
                        self._running = None
                    self._supervisor.reported(assignment.round, report, results)
                    started = time.perf_counter()
        except WorkerLost:
            raise
        except Exception:
            logger.exception("%s could not do its tasks", name)
            self._supervisor.failed(assignment.round)
        finally:
            self._running = None
        if unanswered:
            self._supervisor.reported(assignment.round, Report(name, (), unanswered), {})
