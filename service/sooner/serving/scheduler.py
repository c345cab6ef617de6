"""Which requests to admit, which to give up on, and which go into the next pass, on how many threads.

It has no thread and no socket, and is told the time. Among models, in `Scheduler`:

1. Every model may always have one pass running, so a slow model never holds up a fast one.
2. Further passes start while a core is free. The waiting requests, and the cores, are divided among the passes.
3. Background work (learning and audits) runs one pass at a time, on one thread, and no request waits for it. It runs
   freely once the server is idle, and otherwise for at most its share of the time.

Within one model, in `ModelQueue`:

1. Work that cannot end by its deadline is not started; the request ends with the result that it has.
2. The earliest deadline goes first. First results go before all refinements, unless few rows need refining: those
   few are the ones in doubt, and to settle them costs little. Nor do they if nobody will see them.
3. Without a deadline, requests are finished in turn, but one that is several times smaller goes first. The oldest,
   and the next in turn, get a pass once they have waited MAX_WAIT_SECONDS; such passes get at most half the time.
4. A pass takes in other requests with the same batch key while it stays short and ends by each member's deadline.
   There is no batching delay.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from functools import partial
from operator import attrgetter

from sooner.errors import SoonerError
from sooner.work import MAX_CARRY_BYTES, Work

MAX_WAIT_SECONDS = 0.1
# A pass cannot be interrupted, so this is how long a new request for the same model may have to wait.
_MAX_PASS_SECONDS = 0.05
# While requests have deadlines, a pass takes at most this share of the shortest recent one.
_FIRST_PASS_DEADLINE_SHARE, _LATER_PASS_DEADLINE_SHARE = 0.25, 0.15
_RECENT_DEADLINE_SECONDS = 2.0
_MAX_BATCH_ROWS = 256
_UNMEASURED_BATCH_ROWS = 4  # the limit until a step has been timed
_TYPICAL_BATCH_ROWS = 12  # under load; used to estimate the length of the queue
# Refining ends this far ahead of the deadline, to leave time for encoding and sending the answer.
_SEND_DEADLINE_SHARE, _MAX_SEND_SECONDS = 0.3, 0.02
# A request that would spend more than this share of its time in the queue is refused.
_MAX_QUEUE_SHARE = 0.5
_MAX_QUEUE_SHARE_BEFORE_REFINING = 0.35  # where refinements do not wait, time is kept for them
_LOAD_WINDOW_SECONDS = 0.1
_MIN_REFINING_SHARE = 0.05
# Few rows need refining if under this share of the recent first steps' work has gone on to a second step.
_FEW_ROWS_SHARE = 0.15
_KEPT_OF_EARLIER_PASSES = 0.98
# The carries of all requests for a model. Beyond that they are dropped and computed again.
_MAX_TOTAL_CARRY_BYTES = 256 << 20
_MAX_BACKGROUND_REQUESTS, _MAX_BACKGROUND_BYTES = 4096, 32 << 20
_COST_SMOOTHING = 0.2
# A request that arrives during a background pass shares the cores with it. So this is longer than the gaps between
# requests, unless they are so few that background work keeps up within its share.
IDLE_AFTER_SECONDS = 0.5
_OVERLOADED_SECONDS = 1.0
_carry_bytes = attrgetter("work.carry_bytes")


class Cost:
    """Moving averages of seconds per unit of work for one step of one model, one for each power of two of the size."""

    def __init__(self) -> None:
        self._rates: dict[int, float] = {}

    @property
    def known(self) -> bool:
        return bool(self._rates)

    def seconds(self, size: int) -> float:
        """A size not seen yet gets the rate of the next smaller one: larger batches only get cheaper."""
        bucket = size.bit_length()
        if (rate := self._rates.get(bucket)) is None:
            smaller = [each for each in self._rates if each < bucket]
            rate = self._rates[max(smaller) if smaller else min(self._rates)] if self._rates else 0
        return rate * size

    def record(self, size: int, seconds: float) -> None:
        bucket, rate = size.bit_length(), seconds / max(size, 1)
        old = self._rates.get(bucket, rate)
        # The estimate falls faster than it rises, so that one stall does not make a step look impossible.
        if rate <= old / 2:
            self._rates[bucket] = rate
        else:
            self._rates[bucket] = old + _COST_SMOOTHING * (min(rate, 2 * old) - old)

    def decay(self) -> None:
        """Lower the averages while requests are refused: work that is never started is never measured again."""
        self._rates = {bucket: rate * (1 - _COST_SMOOTHING) for bucket, rate in self._rates.items()}


def _queue_too_long() -> SoonerError:
    fault = "the requests ahead of this one leave it too little of its deadline_ms"
    return SoonerError(f"{fault}; allow more time, or try again shortly", "deadline_exceeded")


class Ticket:
    """A request's place in its queue. With a `background_share`, it is background work."""

    def __init__(self, work: Work, *, last_only: bool = False, background_share: float = 0) -> None:
        self.work, self.last_only, self.background_share = work, last_only, background_share
        self.deadline = self.refine_until = work.deadline or math.inf
        if self.deadline < math.inf:
            self.refine_until -= min(_SEND_DEADLINE_SHARE * (self.deadline - work.arrived), _MAX_SEND_SECONDS)
        self.waiting_since = work.arrived
        self.backlog_seconds = 0.0
        self.running = False
        self.added_at, self.queued_seconds = work.arrived, 0.0  # until its first pass
        self.first_step: tuple[Cost, int] | None = None  # with its size, once that has been asked for

    @property
    def step_deadline(self) -> float:
        """When the current step must be done. A first result is worth having up to the last moment."""
        return self.deadline if self.work.last is None else self.refine_until

    @property
    def has_useful_result(self) -> bool:
        """One that its caller has seen, or would get at the deadline."""
        return self.work.last is not None and (not self.last_only or self.deadline < math.inf)


@dataclass(slots=True)
class Batch:
    """The rows of one pass."""

    queue: "ModelQueue"
    tickets: list[Ticket]
    counts: list[int]  # the rows to take from each
    size: int
    cost: Cost
    carry_room: int
    is_first_step: bool
    is_promoted: bool = False  # by rule 3
    threads: int = 1


class ModelQueue:
    def __init__(self) -> None:
        self.tickets: dict[Ticket, None] = {}
        self.background: dict[Ticket, None] = {}  # oldest first
        self.waiting = 0  # tickets that are not in a pass
        self.passes = 0  # running now, apart from background work
        self.next_background_at = self.refused_at = -math.inf
        self._background_bytes = 0
        self._costs: defaultdict[Hashable, Cost] = defaultdict(Cost)
        self._backlog_seconds = 0.0  # of first steps that have a deadline
        self._latest_deadline = 0.0
        self._first_step_load, self._load_updated_at = 0.0, -math.inf  # cores recently spent on first steps
        self._first_step_size = self._second_step_size = 0.0  # moving sums
        self._next_promotion_at = 0.0
        self._shortest_budget, self._shortest_budget_at = math.inf, -math.inf

    def add(self, ticket: Ticket, now: float, cores: int) -> None:
        if ticket.deadline < math.inf:
            budget = ticket.deadline - ticket.work.arrived
            if budget <= self._shortest_budget or now - self._shortest_budget_at > _RECENT_DEADLINE_SECONDS:
                self._shortest_budget, self._shortest_budget_at = budget, now
            if not self.has_time(ticket.deadline, now, cores):
                self.refused_at = now
                raise _queue_too_long()
            ticket.backlog_seconds = self._batched_seconds(ticket.work)
            self._backlog_seconds += ticket.backlog_seconds
            self._latest_deadline = max(self._latest_deadline, ticket.deadline)
        self.tickets[ticket] = None
        self.waiting += 1

    def has_time(self, deadline: float, now: float, cores: int) -> bool:
        share = _MAX_QUEUE_SHARE_BEFORE_REFINING if self._few_rows_go_on() else _MAX_QUEUE_SHARE
        allowed = max(share * (deadline - now), 0) * cores
        if self._backlog_seconds <= allowed:
            return True
        if deadline >= self._latest_deadline:
            return False
        return sum([each.backlog_seconds for each in self.tickets if each.deadline <= deadline]) <= allowed

    def add_background(self, ticket: Ticket) -> None:
        """The work is dropped if the background queue is full."""
        if len(self.background) < _MAX_BACKGROUND_REQUESTS and self._background_bytes < _MAX_BACKGROUND_BYTES:
            self.background[ticket] = None
            self._background_bytes += ticket.work.input_bytes

    def remove(self, ticket: Ticket) -> None:
        if ticket in self.tickets:
            del self.tickets[ticket]
            self.waiting -= not ticket.running
            self._leave_backlog(ticket)
        elif ticket in self.background:
            del self.background[ticket]
            self._background_bytes -= ticket.work.input_bytes

    def out_of_time(self, now: float, cores: int) -> list[Ticket]:
        """Rule 1. A refinement also waits for those ahead of it, in the time that first steps leave free. If it would
        wait in vain, the caller is better off with the rough answer now than with the same one at the deadline."""
        if self._latest_deadline == 0:
            return []
        late, wait = [], 0.0
        load_ahead = 0 if self._few_rows_go_on() else self._first_step_load
        free_cores = max(cores - load_ahead, _MIN_REFINING_SHARE) * _MAX_QUEUE_SHARE
        timed = [each for each in self.tickets if each.deadline < math.inf and not each.running]
        for ticket in sorted(timed, key=attrgetter("deadline")):
            work = ticket.work
            refining = work.last is not None
            seconds = self._costs[work.cost_key].seconds(work.size_of(work.rows_left))
            start = now + wait if refining else now
            if start + seconds > ticket.step_deadline:
                late.append(ticket)
            elif refining:
                wait += self._batched_seconds(work) / free_cores
        if late and len(late) == len(self.tickets):
            self._costs[late[0].work.cost_key].decay()
        return late

    def next_batch(self, now: float, max_requests: int) -> Batch:
        waiting = [each for each in self.tickets if not each.running]
        promoted = None
        if len(waiting) > 1:
            waiting.sort(key=partial(self._place, not self._few_rows_go_on()))
            promoted = self._starved(waiting, now)
        if promoted:
            waiting.sort(key=lambda each: (each.deadline < math.inf, each is not promoted))
        batch = self._fill(waiting[0], waiting, now, max_requests)
        batch.is_promoted = promoted is not None
        self.passes += 1
        self.waiting -= len(batch.tickets)
        for ticket in batch.tickets:
            ticket.running, ticket.queued_seconds = True, ticket.queued_seconds or max(now - ticket.added_at, 1e-9)
        return batch

    def next_background_batch(self, now: float) -> Batch:
        return self._fill(next(iter(self.background)), self.background, now, _MAX_BATCH_ROWS)

    def finish(self, batch: Batch, seconds: float, now: float) -> None:
        batch.cost.record(batch.size, seconds)
        if batch.tickets[0].background_share:
            return
        self.passes -= 1
        kept = math.exp((self._load_updated_at - now) / _LOAD_WINDOW_SECONDS)
        gained = -math.expm1(-seconds / _LOAD_WINDOW_SECONDS) if batch.is_first_step else 0
        self._first_step_load, self._load_updated_at = self._first_step_load * kept + gained, now
        if batch.is_promoted:
            self._next_promotion_at = now + seconds
        going_on = 0
        for ticket in batch.tickets:
            self.waiting += ticket in self.tickets
            ticket.running, ticket.waiting_since = False, now
            if (last := ticket.work.last) is not None:
                if ticket.backlog_seconds:
                    self._leave_backlog(ticket)
                if batch.is_first_step and not last.final:
                    going_on += ticket.work.size_of(ticket.work.rows_left)
        if batch.is_first_step:
            self._first_step_size = self._first_step_size * _KEPT_OF_EARLIER_PASSES + batch.size
            self._second_step_size = self._second_step_size * _KEPT_OF_EARLIER_PASSES + going_on

    def _few_rows_go_on(self) -> bool:
        return 0 < self._second_step_size < _FEW_ROWS_SHARE * self._first_step_size

    def _leave_backlog(self, ticket: Ticket) -> None:
        self._backlog_seconds = self._backlog_seconds - ticket.backlog_seconds if self.tickets else 0.0
        ticket.backlog_seconds = 0.0

    def _batched_seconds(self, work: Work) -> float:
        """The current step's time when it shares a pass, as it does whenever the queue is long enough to matter."""
        together = max(1, _TYPICAL_BATCH_ROWS // max(1, work.rows_left))
        return self._costs[work.cost_key].seconds(together * work.size_of(work.rows_left)) / together

    def _place(self, first_results_first: bool, ticket: Ticket) -> tuple[bool, float, int, float]:
        """Rules 2 and 3."""
        size_class = self._size_class(ticket) if ticket.deadline == math.inf else 0
        return first_results_first and ticket.has_useful_result, ticket.deadline, size_class, ticket.work.arrived

    def _size_class(self, ticket: Ticket) -> int:
        """0 if its first step fits into one pass, and one more for each four times as long."""
        if ticket.first_step is None:
            ticket.first_step = self._costs[ticket.work.cost_key], ticket.work.size_of(ticket.work.rows_left)
        cost, size = ticket.first_step
        return (int(cost.seconds(size) / _MAX_PASS_SECONDS).bit_length() + 1) // 2

    def _starved(self, waiting: list[Ticket], now: float) -> Ticket | None:
        untimed = [each for each in waiting if each.deadline == math.inf]
        if now < self._next_promotion_at or not untimed:
            return None
        oldest = min(untimed, key=lambda each: each.work.arrived)
        starved = min(oldest, untimed[0], key=attrgetter("waiting_since"))
        return None if starved is waiting[0] or now < starved.waiting_since + MAX_WAIT_SECONDS else starved

    def _fill(self, first: Ticket, waiting: Collection[Ticket], now: float, max_requests: int) -> Batch:
        cost = self._costs[first.work.cost_key]
        key = first.work.batch_key if len(waiting) > 1 else None
        is_first_step = first.work.last is None and not first.background_share
        end = now + _MAX_PASS_SECONDS
        if now - self._shortest_budget_at < _RECENT_DEADLINE_SECONDS:
            share = _FIRST_PASS_DEADLINE_SHARE if is_first_step else _LATER_PASS_DEADLINE_SHARE
            end = min(end, now + self._shortest_budget * share)
        max_rows = _MAX_BATCH_ROWS if cost.known else _UNMEASURED_BATCH_ROWS
        tickets: list[Ticket] = []
        counts: list[int] = []
        rows = size = 0
        for ticket in waiting:
            work = ticket.work
            if ticket is not first and work.batch_key != key:
                continue
            end = min(end, ticket.step_deadline)
            count = min(work.rows_left, max_rows - rows)
            fewest = 0 if tickets else 1  # a pass has at least one row, however long that takes
            while count > fewest and now + cost.seconds(size + work.size_of(count)) > end:
                count //= 2
            if not count:
                break
            rows += count
            size += work.size_of(count)
            tickets.append(ticket)
            counts.append(count)
            if len(tickets) == max_requests:
                break
        carry_room = MAX_CARRY_BYTES if sum(map(_carry_bytes, waiting)) < _MAX_TOTAL_CARRY_BYTES else 0
        return Batch(self, tickets, counts, size, cost, carry_room, is_first_step)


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

    def check_time(self, name: str, deadline: float, now: float) -> None:
        if not self._queues[name].has_time(deadline, now, self.cores):
            raise _queue_too_long()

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

    def schedule(self, now: float) -> tuple[Batch | None, list[Ticket]]:
        """The pass to start now, and the requests that end here for lack of time."""
        late = []
        for queue in self._active:
            late += queue.out_of_time(now, self.cores)
        for ticket in late:
            self.remove(ticket)
        if self._next_background_start() <= now:
            queue = min(self._with_background, key=lambda each: each.next_background_at)
            self._background_is_running = True
            return queue.next_background_batch(now), late
        ready = self._ready_queue()
        return None if ready is None else self._start(ready, now), late

    def finish(self, done: Batch, seconds: float, now: float) -> None:
        done.queue.finish(done, seconds, now)
        if share := done.tickets[0].background_share:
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

    def _start(self, queue: ModelQueue, now: float) -> Batch:
        free_cores, wanting_cores = max(1, self.cores - self._passes), self._passes
        for each in self._active:
            wanting_cores += each.waiting
        self._passes += 1
        self._active[queue] = self._active.pop(queue)
        batch = queue.next_batch(now, max_requests=-(-queue.waiting // free_cores))
        batch.threads = self.cores // wanting_cores or 1
        return batch

    def _next_background_start(self) -> float:
        if self._background_is_running or not self._with_background:
            return math.inf
        share_allows = min([queue.next_background_at for queue in self._with_background])
        if not self._requests:
            return min(share_allows, self._busy_at + IDLE_AFTER_SECONDS)
        oldest = min([next(iter(queue.background)).waiting_since for queue in self._with_background])
        return max(share_allows, oldest + MAX_WAIT_SECONDS)
