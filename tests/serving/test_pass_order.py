"""How passes are sized and ordered, in virtual time, with requests that compute nothing."""

from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pytest

from sooner import SoonerError
from sooner.serving.scheduler import IDLE_AFTER_SECONDS, Scheduler, Ticket


class Rows:
    """What the scheduler sees of a request whose rows have the given sizes, and which is final after `steps` steps."""

    input_bytes = carry_bytes = 0

    def __init__(self, sizes, arrived, *, steps=1, deadline_ms=None, name="model"):
        self.name, self.arrived, self.last = name, arrived, None
        self.deadline = deadline_ms and arrived + deadline_ms / 1000
        self.step, self._steps, self._sizes, self._left = 1, steps, sizes, sizes

    rows_left = property(lambda self: len(self._left))
    cost_key = batch_key = property(lambda self: self.step)

    def size_of(self, count):
        return sum(self._left[:count])

    def compute(self, count):
        self._left = self._left[count:]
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
        tickets = chosen.tickets
        seconds = self.seconds(tickets[0].work.step, chosen.size)
        self.now += seconds
        for ticket, count in zip(tickets, chosen.counts, strict=True):
            ticket.work.compute(count)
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


def encoder_seconds(step, tokens):
    """About DistilBERT's on one core: a fixed time to read the weights, and a time for each token."""
    fixed, each = {1: (0.0015, 0.00016), 2: (0.003, 0.00034), 3: (0.011, 0.0005)}[step]
    return fixed + tokens * each


def wait_of_a_newcomer(sizes):
    server = Clockwork(lambda step, tokens: tokens * 2e-5)
    server.add(Rows([5], 0))
    server.run_until()
    server.add(Rows(sizes, server.now))
    newcomer = Rows([3], server.now + 0.001)
    server.turn()
    server.add(newcomer)
    server.run_until()
    return server.ended[newcomer] - newcomer.arrived


def test_short_rows_behind_long_ones_do_not_lengthen_a_pass():
    assert wait_of_a_newcomer([512] * 200 + [4] * 20_000) < 1.3 * wait_of_a_newcomer([512] * 200) < 0.1


def busy_with(*requests, steps=1):
    server = Clockwork(encoder_seconds)
    server.add(Rows([5], 0, steps=steps))
    server.run_until()
    start = server.now
    return server, [server.add(Rows(sizes, start, steps=steps), last_only=True) for sizes in requests], start


@pytest.mark.parametrize("steps", [1, 2])
def test_large_requests_are_finished_in_turn(steps):
    lengths = np.random.default_rng(0).integers(100, 200, (12, 48)).tolist()
    server, batches, start = busy_with(*lengths, steps=steps)
    server.run_until()
    shares = [(server.ended[each] - start) / (server.now - start) for each in batches]
    assert sum(share <= 0.6 for share in shares) == 7


def test_smaller_requests_get_through_and_the_largest_is_not_starved():
    server, (giant,), start = busy_with([150] * 2000)
    server.run_until(start + 1)
    question, page = (server.add(Rows(sizes, server.now), last_only=True) for sizes in ([12], [150] * 10))
    server.run_until(start + 3)
    assert server.ended[question] - question.arrived < 0.11
    assert server.ended[page] - page.arrived < 2 * encoder_seconds(1, 1500)

    left = giant.rows_left
    for _ in range(40):
        server.add(Rows([150] * 10, server.now), last_only=True)
    server.run_until(server.now + 5)
    assert 0.15 < (left - giant.rows_left) * encoder_seconds(1, 150) / 5 < 0.55


def overloaded(share_in_doubt, rate=800, seconds=6):
    """The requests that were answered in time."""
    server, random, accepted = Clockwork(encoder_seconds), np.random.default_rng(0), []
    for arrival in np.cumsum(random.exponential(1 / rate, rate * seconds)):
        server.run_until(arrival)
        busy_until, server.now = max(server.now, arrival), arrival
        draw = random.random()
        steps = 1 + (draw < share_in_doubt) + (draw < share_in_doubt / 3)
        with suppress(SoonerError):
            accepted.append(server.add(Rows([int(random.integers(5, 40))], arrival, steps=steps, deadline_ms=200)))
        server.now = busy_until
    server.run_until()
    return [each for each in accepted if each.last and server.ended[each] <= each.deadline]


def test_at_three_times_the_peak_the_few_rows_in_doubt_are_still_settled():
    answered = overloaded(0.03)
    assert np.mean([each.last.final for each in answered]) > 0.996
    assert len(answered) > 0.85 * len(overloaded(0))


def test_where_many_rows_are_in_doubt_first_results_keep_the_time():
    assert len(overloaded(0.5)) > 0.8 * len(overloaded(0))


def test_learning_does_not_fill_the_short_pauses_between_requests():
    server, random, learning = Clockwork(lambda step, size: size / 1000), np.random.default_rng(0), []
    for arrival in np.cumsum(random.exponential(0.05, 400)):
        server.run_until(arrival)
        server.now = max(server.now, arrival)
        server.add(Rows([5], arrival))
        learning.append(server.add(Rows([25], arrival), background_share=0.05))
    seconds_learnt = 0.025 * sum(each in server.ended for each in learning)
    assert 0.03 < seconds_learnt / server.now < 0.06
    busy_until = server.now
    server.run_until()
    assert server.now - busy_until < IDLE_AFTER_SECONDS + 400 * 0.025
