"""Which model's pass starts next, and on how many threads. It has no thread and no socket, and is told the time.

1. Every model may always have one pass running, so a slow model never holds up a fast one.
2. Further passes start while a core is free. The waiting requests, and the cores, are divided among the passes.
3. Background work (learning and audits) runs one pass at a time, on one thread, and no request waits for it. It runs
   freely once the server is idle, and otherwise for at most its share of the time.

`queues.py` has the rules within one model.
"""

import math
from collections import defaultdict
from typing import NamedTuple

from sooner.errors import SoonerError
from sooner.serving.queues import MAX_WAIT_SECONDS, Batch, ModelQueue, Ticket

# A request that arrives during a background pass shares the cores with it. So this is longer than the gaps between
# requests, unless they are so few that background work keeps up within its share.
IDLE_AFTER_SECONDS = 0.5
_OVERLOADED_SECONDS = 1.0


class Pass(NamedTuple):
    queue: ModelQueue
    batch: Batch
    threads: int


class Scheduler:
    def __init__(self, queue_limit: int, cores: int) -> None:
        self.cores = cores
        self._queue_limit = queue_limit
        self._queues: defaultdict[str, ModelQueue] = defaultdict(ModelQueue)
        self._active: dict[ModelQueue, None] = {}  # those with requests, least recently served first
        self._with_background: dict[ModelQueue, None] = {}
        self._requests = self._passes = 0
        self._background_is_running = False
        self._busy_at = -math.inf

    def __len__(self) -> int:
        return self._requests

    def __contains__(self, name: str) -> bool:
        return name in self._queues

    def check_room(self) -> None:
        if self._requests >= self._queue_limit:
            fault = f"{self._queue_limit} requests are waiting already (--queue-limit)"
            raise SoonerError(f"{fault}; try again shortly", "queue_full")

    def is_overloaded(self, name: str, now: float) -> bool:
        """Whether a request for this model was recently refused for lack of time."""
        return name in self._queues and now - self._queues[name].refused_at < _OVERLOADED_SECONDS

    def has_time(self, name: str, deadline: float, now: float) -> bool:
        return self._queues[name].has_time(deadline, now, self.cores)

    def add(self, ticket: Ticket, now: float) -> None:
        """Queue a request, or refuse it at once."""
        queue = self._queues[ticket.work.name]
        if ticket.background_share:
            queue.add_background(ticket)
            self._with_background[queue] = None
            return
        self.check_room()
        queue.add(ticket, now, self.cores)
        self._active[queue] = None
        self._requests += 1

    def remove(self, ticket: Ticket) -> None:
        queue = self._queues.get(ticket.work.name)
        if queue is None:
            return
        self._requests -= ticket in queue.tickets
        queue.remove(ticket)
        if not queue.tickets:
            self._active.pop(queue, None)
        if not queue.background:
            self._with_background.pop(queue, None)

    def forget(self, name: str) -> None:
        """Drop a queue that has no requests, with its background work and the costs that it has measured."""
        if queue := self._queues.pop(name, None):
            self._with_background.pop(queue, None)

    def next_start(self, now: float) -> float:
        """When `schedule` will have a pass to start, if nothing arrives or finishes before."""
        return now if self._ready_queue() is not None else self._next_background_start()

    def schedule(self, now: float) -> tuple[Pass | None, list[Ticket]]:
        """The pass to start now, and the requests that end here for lack of time."""
        late = [ticket for queue in self._active for ticket in queue.out_of_time(now, self.cores)]
        for ticket in late:
            self.remove(ticket)
        if self._next_background_start() <= now:
            queue = min(self._with_background, key=lambda each: each.next_background_at)
            self._background_is_running = True
            return Pass(queue, queue.next_background_batch(now), threads=1), late
        ready = self._ready_queue()
        return None if ready is None else self._start(ready, now), late

    def finish(self, done: Pass, seconds: float, now: float) -> None:
        done.queue.finish(done.batch, seconds, now)
        if share := done.batch.tickets[0].background_share:
            self._background_is_running = False
            # The models that have background work split the share.
            done.queue.next_background_at = now + seconds * (1 / share - 1) * len(self._with_background)
        else:
            self._passes -= 1
            self._busy_at = now

    def _ready_queue(self) -> ModelQueue | None:
        ready = None
        for queue in self._active:
            if queue.waiting and not queue.passes:
                return queue
            if queue.waiting and ready is None and self._passes < self.cores:
                ready = queue
        return ready

    def _start(self, queue: ModelQueue, now: float) -> Pass:
        free_cores = max(1, self.cores - self._passes)
        threads = max(1, self.cores // (self._passes + sum([each.waiting for each in self._active])))
        self._passes += 1
        self._active[queue] = self._active.pop(queue)
        return Pass(queue, queue.next_batch(now, max_requests=math.ceil(queue.waiting / free_cores)), threads)

    def _next_background_start(self) -> float:
        if self._background_is_running or not self._with_background:
            return math.inf
        share_allows = min([queue.next_background_at for queue in self._with_background])
        if not self._requests:
            return min(share_allows, self._busy_at + IDLE_AFTER_SECONDS)
        oldest = min([next(iter(queue.background)).waiting_since for queue in self._with_background])
        return max(share_allows, oldest + MAX_WAIT_SECONDS)
