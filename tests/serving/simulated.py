"""Requests that compute nothing, and a scheduler that runs them in virtual time."""

from types import SimpleNamespace

import numpy as np

from sooner.serving.queues import Ticket
from sooner.serving.scheduler import Scheduler


class Rows:
    """A `Work` whose rows have the given sizes, and which is final after `steps` steps."""

    input_bytes = carry_bytes = 0

    def __init__(self, sizes, arrived, *, steps=1, deadline_ms=None, name="model"):
        self.name, self.arrived, self.last = name, arrived, None
        self.deadline = deadline_ms and arrived + deadline_ms / 1000
        self.step, self._steps, self._sizes, self._left = 1, steps, sizes, sizes

    rows_left = property(lambda self: len(self._left))
    cost_key = batch_key = property(lambda self: self.step)

    def size_of(self, count):
        return sum(self._left[:count])

    def take(self, max_rows):
        piece, self._left = self._left[:max_rows], self._left[max_rows:]
        return [piece]

    def absorb(self):
        if not self._left:
            self.last = SimpleNamespace(final=self.step == self._steps)
            if not self.last.final:
                self.step, self._left = self.step + 1, self._sizes


class Clockwork:
    """One core. `seconds(step, size)` is the time of a pass."""

    def __init__(self, seconds):
        self.scheduler, self.seconds, self.now, self.ended = Scheduler(10_000, 1), seconds, 0.0, {}

    def add(self, work, **options):
        self.scheduler.add(Ticket(work, **options), self.now)
        return work

    def turn(self):
        chosen, late = self.scheduler.schedule(self.now)
        self.ended |= {ticket.work: self.now for ticket in late}
        if chosen is None:
            return False
        tickets = chosen.batch.tickets
        seconds = self.seconds(tickets[0].work.step, chosen.batch.size)
        self.now += seconds
        for ticket in tickets:
            ticket.work.absorb()
        self.scheduler.finish(chosen, seconds, self.now)
        for ticket in tickets:
            if ticket.work.last and ticket.work.last.final:
                self.ended[ticket.work] = self.now
                self.scheduler.remove(ticket)
        return True

    def run_until(self, end=np.inf):
        while self.now < end and (start := self.scheduler.next_start(self.now)) < end:
            self.now = max(self.now, start)
            self.turn()
