"""How passes are sized and ordered, with requests of any shape."""

from contextlib import suppress

import numpy as np
import pytest
from simulated import Clockwork, Rows

from sooner import SoonerError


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
    assert wait_of_a_newcomer([512] * 200 + [4] * 20_000) == wait_of_a_newcomer([512] * 200) < 0.1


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
    assert len(overloaded(0.5)) == pytest.approx(len(overloaded(0)), rel=0.1)
