"""Which rows to compute next. It holds no thread and no socket, and is told the time.

The rules, in order:
1. Work that cannot end by its deadline is not started; the request ends with what it has.
2. A request without a deadline that has waited too long leads, but such turns get at most half of the time.
3. Otherwise first resolutions lead, then refinements, then audits; among equals, the earliest deadline, then arrival.
4. The leader is joined by whatever waits for the same resolution of the same model, as long as the pass stays short and
   ends by every member's deadline. Nothing ever waits for company.
"""

import math
from collections import defaultdict
from operator import attrgetter
from typing import NamedTuple

from sooner.errors import SoonerError
from sooner.predict.batching import Piece
from sooner.predict.refinement import CARRY_BYTES, Refinement
from sooner.serving.costs import Cost

PATIENCE_SECONDS = 0.1
_AUDIT_PATIENCE_SECONDS = 1.0
# A pass cannot be interrupted, so this is how long a newcomer may have to wait.
_LONGEST_PASS_SECONDS = 0.025
# While deadlines are about, a pass takes no more than this share of the tightest one seen lately.
_FIRST_PASS_SHARE, _LATER_PASS_SHARE = 0.25, 0.15
_DEADLINE_MEMORY_SECONDS = 2.0
_MOST_ROWS, _CROWD_ROWS, _FIRST_ROWS = 256, 12, 4
# The answer must still be written and sent, so refining ends this far ahead of the deadline.
_SENDING_SHARE, _MOST_SENDING_SECONDS = 0.3, 0.02
# A queue that would use up more of a request's time than this only turns answers into late answers.
_QUEUE_SHARE = 0.5
_LOAD_MEMORY_SECONDS, _LEAST_SPARE = 0.1, 0.05
_DEADLINE = attrgetter("deadline")
_MOST_AUDITS, _MOST_AUDIT_VALUES = 64, 8 << 20
_ALL_CARRY_BYTES = 4 * CARRY_BYTES


def crowded_out() -> SoonerError:
    fault = "the requests ahead of this one leave it too little of its deadline_ms"
    return SoonerError(f"{fault}; allow more time, or try again shortly", "deadline_exceeded")


class Request:
    __slots__ = ("deadline", "due", "is_audit", "kind", "owed", "refinement", "row_values", "served_at")

    def __init__(self, refinement: Refinement, *, is_audit: bool = False) -> None:
        self.refinement, self.is_audit = refinement, is_audit
        arrays = refinement.inputs.values()
        self.row_values = max(1, sum([array.size for array in arrays]) // refinement.rows)
        # Requests of one kind can share a pass.
        self.kind = (refinement.program, *[array.shape[1:] for array in arrays]) if refinement.divisible else self
        self.deadline = self.due = refinement.deadline or math.inf
        if self.deadline < math.inf:
            self.due -= min(_SENDING_SHARE * (self.deadline - refinement.arrived), _MOST_SENDING_SECONDS)
        self.served_at = refinement.arrived
        self.owed = 0.0  # its part of the backlog

    @property
    def limit(self) -> float:
        """When the resolution under way must be done. A late first answer is still better than none."""
        return self.deadline if self.refinement.last is None else self.due

    def rank(self) -> tuple[bool, bool, float, float]:
        return self.is_audit, self.refinement.last is not None, self.deadline, self.served_at


class Batch(NamedTuple):
    resolution: int
    requests: list[Request]  # one for each piece
    pieces: list[Piece]
    values: int
    cost: Cost
    carry_room: int
    out_of_turn: bool


class Scheduler:
    def __init__(self, queue_limit: int) -> None:
        self._queue_limit = queue_limit
        self._requests: dict[Request, None] = {}
        self._audits: dict[Request, None] = {}
        self._costs: defaultdict[tuple[str, int], Cost] = defaultdict(Cost)
        self._backlog = 0.0  # seconds of first resolutions that have a deadline
        self._latest_deadline = 0.0
        self._first_share, self._finished_at = 0.0, -math.inf  # of recent time, spent on first resolutions
        self._next_patient_turn = 0.0
        self._tightest, self._tightest_seen = math.inf, -math.inf

    def __len__(self) -> int:
        return len(self._requests)

    @property
    def idle(self) -> bool:
        return not (self._requests or self._audits)

    def add(self, request: Request, now: float) -> None:
        """Queue a request, or refuse it at once. An audit that finds no room is dropped."""
        if request.is_audit:
            held = sum(each.row_values * each.refinement.rows for each in self._audits)
            if len(self._audits) < _MOST_AUDITS and held < _MOST_AUDIT_VALUES:
                self._audits[request] = None
            return
        if len(self._requests) >= self._queue_limit:
            raise SoonerError(f"{self._queue_limit} requests are waiting already; try again shortly", "queue_full")
        if request.deadline < math.inf:
            budget = request.deadline - request.refinement.arrived
            if budget <= self._tightest or now - self._tightest_seen > _DEADLINE_MEMORY_SECONDS:
                self._tightest, self._tightest_seen = budget, now
            if not self.has_room(request.deadline, now):
                raise crowded_out()
            request.owed = self._seconds_in_a_crowd(request)
            self._backlog += request.owed
            self._latest_deadline = max(self._latest_deadline, request.deadline)
        self._requests[request] = None

    def has_room(self, deadline: float, now: float) -> bool:
        """Whether the work ahead leaves a newcomer enough of its time."""
        room = max(_QUEUE_SHARE * (deadline - now), 0)
        if self._backlog <= room:
            return True
        if deadline >= self._latest_deadline:
            return False
        return sum([each.owed for each in self._requests if each.deadline <= deadline]) <= room

    def remove(self, request: Request) -> None:
        (self._audits if request.is_audit else self._requests).pop(request, None)
        self._settle(request)

    def schedule(self, now: float) -> tuple[Batch | None, list[Request]]:
        """The next pass, and the requests that end here for lack of time."""
        hopeless = self._hopeless(now)
        for request in hopeless:
            self.remove(request)
        if not self._requests and hopeless:
            self._cost(hopeless[0]).doubt()
        if self.idle:
            return None, hopeless
        waiting = [*self._requests, *self._audits]
        overdue = None
        if len(waiting) > 1:
            waiting.sort(key=Request.rank)
            if overdue := self._overdue(waiting, now):
                waiting.sort(key=lambda each: (each.deadline < math.inf, each is not overdue))
        return self._fill(waiting, now, out_of_turn=overdue is not None), hopeless

    def finish(self, batch: Batch, seconds: float, now: float) -> None:
        batch.cost.record(batch.values, seconds)
        kept = math.exp((self._finished_at - now) / _LOAD_MEMORY_SECONDS)
        gained = -math.expm1(-seconds / _LOAD_MEMORY_SECONDS) if batch.resolution == 1 else 0
        self._first_share, self._finished_at = self._first_share * kept + gained, now
        if batch.out_of_turn:
            self._next_patient_turn = now + seconds
        for request in batch.requests:
            request.served_at = now
            if request.owed and request.refinement.last is not None:
                self._settle(request)

    def _settle(self, request: Request) -> None:
        self._backlog = self._backlog - request.owed if self._requests else 0.0
        request.owed = 0.0

    def _cost(self, request: Request) -> Cost:
        return self._costs[request.refinement.program.identity, request.refinement.resolution]

    def _seconds_left(self, request: Request, times: int = 1) -> float:
        return self._cost(request).seconds(times * request.refinement.rows_left * request.row_values)

    def _seconds_in_a_crowd(self, request: Request) -> float:
        """By the time that a queue matters, rows share their passes."""
        together = max(1, _CROWD_ROWS // max(1, request.refinement.rows_left))
        return self._seconds_left(request, together) / together

    def _hopeless(self, now: float) -> list[Request]:
        """A refinement also waits for those ahead of it, in the time that first resolutions leave. Where it would
        wait in vain, the caller is better off with the rough answer now than with the same one at the deadline."""
        hopeless, wait = [], 0.0
        spare = max(1 - self._first_share, _LEAST_SPARE) * _QUEUE_SHARE
        for request in sorted([each for each in self._requests if each.deadline < math.inf], key=_DEADLINE):
            refining = request.refinement.last is not None
            if now + refining * wait + self._seconds_left(request) > request.limit:
                hopeless.append(request)
            elif refining:
                wait += self._seconds_in_a_crowd(request) / spare
        return hopeless

    def _overdue(self, waiting: list[Request], now: float) -> Request | None:
        def out_of_patience(request: Request) -> float:
            if request.deadline < math.inf:
                return math.inf
            return request.served_at + (_AUDIT_PATIENCE_SECONDS if request.is_audit else PATIENCE_SECONDS)

        if now < self._next_patient_turn:
            return None
        longest = min(waiting, key=out_of_patience)
        if out_of_patience(longest) > now or longest is waiting[0]:
            return None
        if longest.is_audit:  # one turn a second for them all, not for each
            for audit in self._audits:
                audit.served_at = now
        return longest

    def _fill(self, waiting: list[Request], now: float, *, out_of_turn: bool) -> Batch:
        leader = waiting[0]
        resolution, cost = leader.refinement.resolution, self._cost(leader)
        tight = now - self._tightest_seen < _DEADLINE_MEMORY_SECONDS
        share = _FIRST_PASS_SHARE if leader.refinement.last is None and not leader.is_audit else _LATER_PASS_SHARE
        end = now + min(_LONGEST_PASS_SECONDS, self._tightest * share if tight else math.inf)
        most_rows = _MOST_ROWS if cost.known else _FIRST_ROWS
        requests: list[Request] = []
        pieces: list[Piece] = []
        rows = 0
        for request in waiting:
            if request.kind != leader.kind or request.refinement.resolution != resolution:
                continue
            if request.is_audit != leader.is_audit:
                continue
            end, count = min(end, request.limit), min(request.refinement.rows_left, most_rows - rows)
            while count and rows + count > 1 and now + cost.seconds((rows + count) * leader.row_values) > end:
                count //= 2
            if not count:
                break
            taken = request.refinement.take(count)
            pieces += taken
            requests += [request] * len(taken)
            rows += count
        carried = sum([each.refinement.carry_bytes for each in waiting])
        room = CARRY_BYTES if carried < _ALL_CARRY_BYTES else 0
        return Batch(resolution, requests, pieces, rows * leader.row_values, cost, room, out_of_turn)
