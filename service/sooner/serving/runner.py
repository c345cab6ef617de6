"""Drives the scheduler on a thread of its own, so that computing never blocks the event loop."""

import asyncio
import contextlib
import logging
import math
import threading
import time

from sooner.errors import SoonerError
from sooner.graph.program import Step
from sooner.graph.signature import Tensors
from sooner.kernels import limit_threads
from sooner.predict.batching import run_together
from sooner.predict.events import Event
from sooner.predict.model import Model
from sooner.serving.cores import Cores
from sooner.serving.scheduler import Batch, Request, Scheduler
from sooner.serving.stream import EventStream
from sooner.stopping.options import StopOptions

__all__ = ["EventStream", "Runner"]

_log = logging.getLogger(__name__)

# None: the request is out of time.
_Outcome = tuple[Request, Event | SoonerError | None]


class Runner:
    """Make it and call it on the event loop."""

    def __init__(self, queue_limit: int = 1024) -> None:
        self._scheduler = Scheduler(queue_limit)
        self._lock = threading.Lock()
        # Held while there is nothing to do. A bare lock wakes a thread sooner than a Condition does.
        self._wake = threading.Lock()
        self._open: dict[Request, tuple[EventStream, Model, bool]] = {}
        self._cores = Cores()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = math.inf
        self._closing = False
        self._thread = threading.Thread(target=self._work, name="sooner-runner", daemon=True)

    @property
    def queue_depth(self) -> int:
        return len(self._scheduler)

    @property
    def in_flight(self) -> int:
        return len(self._open)

    def start(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._thread.start()

    async def close(self) -> None:
        self.cancel_all()
        self._closing = True
        self._rouse()
        await asyncio.to_thread(self._thread.join, 1)

    def submit(
        self,
        model: Model,
        inputs: Tensors,
        options: StopOptions,
        *,
        id: str | int | None = None,
        arrived: float,
        last_only: bool,
    ) -> EventStream:
        """`arrived` is on the clock of time.monotonic."""
        request, now = Request(model._begin(inputs, options, id, arrived, last_only)), time.monotonic()
        stream = EventStream(request, self._forget)
        with self._lock:
            self._scheduler.add(request, now)
            self._open[request] = stream, model, last_only
        self._rouse()
        self._cores.look_at_loop(now)
        if request.deadline < math.inf:
            self._wake_by(stream.check_deadline(now))
        return stream

    def has_room(self, seconds: float, lost: float) -> bool:
        """Whether to take a request with this much time, of which `lost` will go by outside the scheduler."""
        now = time.monotonic()
        with self._lock:
            return self._scheduler.has_room(now + seconds, now + lost)

    def cancel_all(self) -> None:
        for stream, _, _ in list(self._open.values()):
            stream.cancel()

    def _wake_by(self, when: float) -> None:
        """Requests end on time even in the middle of a pass. One timer serves them all, since few ever need it."""
        if when < self._timer_due:
            if self._timer:
                self._timer.cancel()
            self._timer_due = when
            self._timer = self._loop.call_later(when - time.monotonic(), self._check_deadlines)

    def _check_deadlines(self) -> None:
        now = max(self._timer_due, time.monotonic())  # the loop's timers may ring a little early
        self._timer, self._timer_due = None, math.inf
        streams = [stream for stream, _, _ in self._open.values()]
        self._wake_by(min([stream.check_deadline(now) for stream in streams], default=math.inf))

    def _rouse(self) -> None:
        if self._wake.locked():
            self._wake.release()

    def _forget(self, request: Request) -> None:
        _, model, _ = self._open.pop(request)
        with self._lock:
            self._scheduler.remove(request)
        if request.refinement.last is not None and (audit := model._begin_audit(request.refinement)):
            # Two turns of the loop from now, even a task has written its answer.
            self._loop.call_soon(self._loop.call_soon, self._add_audit, Request(audit, is_audit=True))

    def _add_audit(self, audit: Request) -> None:
        with self._lock:
            self._scheduler.add(audit, time.monotonic())
        self._rouse()

    def _deliver(self, outcomes: list[_Outcome]) -> None:
        for request, outcome in outcomes:
            if entry := self._open.get(request):
                if outcome is None:
                    entry[0].cut_short("deadline")
                else:
                    entry[0].deliver(outcome)

    def _work(self) -> None:
        while not self._closing:
            if not self._take_a_turn():
                self._wake.acquire()

    def _take_a_turn(self) -> bool:
        started = time.monotonic()
        with self._lock:
            batch, hopeless = self._scheduler.schedule(started)
        if hopeless:
            self._send([(request, None) for request in hopeless])
        if batch is None:
            return False
        limit_threads(self._cores.for_kernel(len(self._open), started))
        outcomes = self._compute(batch)
        now = time.monotonic()
        with self._lock:
            self._scheduler.finish(batch, now - started, now)
            for request, outcome in outcomes:
                if not isinstance(outcome, Event) or outcome.final:
                    self._scheduler.remove(request)
            idle = self._scheduler.idle
        self._send([each for each in outcomes if self._is_awaited(*each)])
        return not idle

    def _is_awaited(self, request: Request, outcome: Event | SoonerError | None) -> bool:
        entry = self._open.get(request)
        return entry is not None and not (entry[2] and isinstance(outcome, Event) and not outcome.final)

    def _send(self, outcomes: list[_Outcome]) -> None:
        if outcomes and not self._closing:
            self._loop.call_soon_threadsafe(self._deliver, outcomes)

    def _compute(self, batch: Batch) -> list[_Outcome]:
        program = batch.requests[0].refinement.program
        steps: list[Step | None] = [None] * len(batch.pieces)
        if len(steps) > 1:
            # If the pass fails, each piece runs alone below, and only the one at fault fails again.
            with contextlib.suppress(Exception):
                steps = list(run_together(program, batch.pieces, batch.resolution))
        outcomes: list[_Outcome] = []
        for request, piece, step in zip(batch.requests, batch.pieces, steps, strict=True):
            try:
                step = step or run_together(program, [piece], batch.resolution)[0]
                if event := request.refinement.absorb(piece, step, batch.carry_room):
                    outcomes.append((request, event))
            except SoonerError as error:
                outcomes.append((request, SoonerError(error.message, error.code)))
            except Exception as error:
                _log.exception("a request failed inside its model")
                outcomes.append((request, SoonerError(f"the model failed on this request: {error!r}", "model_failed")))
        return outcomes
