"""The scheduler in virtual time, on a real model."""

import numpy as np
import pytest

import sooner
from small_models import rows, saved
from sooner.predict.calibration.teacher import BACKGROUND_SHARE
from sooner.serving.scheduler import MAX_WAIT_SECONDS, Scheduler, Ticket
from sooner.stopping.options import StopOptions

SECONDS_PER_ROW = {1: 0.0005, 2: 0.001, 3: 0.004}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return sooner.load(saved(tmp_path_factory.mktemp("model")), threads=1)


class SimulatedServer:
    def __init__(self, model, queue_limit=1000, cores=1):
        self.model, self.scheduler, self.now = model, Scheduler(queue_limit, cores), 0.0
        self.passes, self.ended = [], {}
        self.add("warm-up")
        self.drain()
        self.passes, self.ended = [], {}

    def add(self, name, count=1, is_audit=False, model="model", **options):
        options = StopOptions(early_stop=False, **options)
        prediction = self.model.prepare(rows(count), options, request_id=name, arrived=self.now, last_only=False)
        request = Ticket(prediction, background_share=is_audit * BACKGROUND_SHARE)
        request.work.name = model
        self.scheduler.add(request, self.now)
        return request

    def turn(self):
        batch, late = self.scheduler.schedule(self.now)
        self.ended |= dict.fromkeys(late, self.now)
        if batch is None:
            return False
        work = batch.tickets[0].work
        resolution = work.resolution
        seconds = SECONDS_PER_ROW[resolution] * sum(batch.counts)
        self.now += seconds
        shares = zip(batch.tickets, batch.counts, strict=True)
        tickets, pieces = zip(
            *[(each, piece) for each, count in shares for piece in each.work.take(count)], strict=True
        )
        for ticket, piece, step in zip(tickets, pieces, work.run(pieces), strict=True):
            if (event := ticket.work.absorb(piece, step, carry_room=1 << 26)) and event.final:
                self.ended[ticket] = self.now
                self.scheduler.remove(ticket)
        self.scheduler.finish(batch, seconds, self.now)
        self.passes.append((resolution, [ticket.work.id for ticket in batch.tickets]))
        return True

    def drain(self):
        while (start := self.scheduler.next_start(self.now)) < np.inf:
            self.now = max(self.now, start)
            self.turn()

    def offer(self, rate, seconds, **options):
        accepted, refused = [], 0
        for arrival in self.now + np.cumsum(np.random.default_rng(0).exponential(1 / rate, int(rate * seconds))):
            while self.now < arrival and self.turn():
                pass
            busy_until, self.now = max(self.now, arrival), arrival
            try:
                accepted.append(self.add("load", **options))
            except sooner.SoonerError:
                refused += 1
            self.now = busy_until
        return accepted, refused

    def in_time(self, requests):
        return [each for each in requests if each.work.last and self.ended[each] <= each.deadline]


@pytest.fixture
def server(model):
    return SimulatedServer(model)


def test_a_lone_request_starts_at_once_and_waiting_ones_share_each_pass(server):
    server.add("a")
    server.turn()
    server.add("b")
    server.add("c")
    server.drain()
    assert server.passes == [(1, ["a"]), (1, ["b", "c"]), (2, ["a", "b", "c"]), (3, ["a", "b", "c"])]


def test_earlier_deadlines_go_first(server):
    for name, options in {"none": {}, "late": {"deadline_ms": 900}, "soon": {"deadline_ms": 500}}.items():
        server.add(name, **options)
    server.turn()
    assert server.passes == [(1, ["soon", "late", "none"])]


def test_a_large_request_is_cut_so_that_a_newcomer_with_a_deadline_gets_in(server):
    large = server.add("large", 2000)
    server.turn()
    small = server.add("small", deadline_ms=20)
    server.drain()
    assert server.in_time([small])
    assert large.work.last.exact


def test_work_that_cannot_end_in_time_is_not_started(server):
    too_large, too_fine = server.add("large", 100, deadline_ms=10), server.add("fine", deadline_ms=4)
    server.drain()
    assert server.passes == [(1, ["fine"]), (2, ["fine"])]
    assert (too_large.work.last, too_fine.work.last.resolution) == (None, 2)


def test_one_slow_pass_does_not_make_a_resolution_impossible_for_good(model, monkeypatch):
    monkeypatch.setitem(SECONDS_PER_ROW, 1, 0.5)
    server = SimulatedServer(model)
    monkeypatch.undo()
    accepted, _ = server.offer(20, 2, deadline_ms=20)
    server.drain()
    assert server.in_time(accepted)[-10:] == accepted[-10:]


def test_the_queue_is_bounded(model):
    server = SimulatedServer(model, queue_limit=2)
    first, _ = server.add("a"), server.add("b")
    with pytest.raises(sooner.SoonerError) as raised:
        server.add("c")
    assert raised.value.code == "queue_full"
    server.scheduler.remove(first)
    server.add("c")
    assert len(server.scheduler) == 2


def test_audits_wait_for_all_else(server):
    server.add("audit", is_audit=True)
    server.add("a")
    server.drain()
    assert [names for _, names in server.passes] == [["a"]] * 3 + [["audit"]] * 3


def test_twice_the_exact_rate_loses_precision_and_no_request(server):
    accepted, refused = server.offer(2 / SECONDS_PER_ROW[3], 2, deadline_ms=50)
    server.drain()
    assert (refused, len(server.in_time(accepted))) == (0, len(accepted))
    assert {request.work.last.resolution for request in accepted} >= {2, 3}


def test_a_request_that_would_wait_in_vain_for_its_refinement_is_answered_at_once(server):
    accepted, _ = server.offer(0.7 / SECONDS_PER_ROW[1], 1, deadline_ms=50)
    server.drain()
    rough = [server.ended[each] - each.work.arrived for each in accepted if each.work.last.resolution == 1]
    assert len(rough) > len(accepted) / 2
    assert np.median(rough) < 0.01


def test_three_times_the_capacity_keeps_the_answers_coming_and_starves_nobody(server):
    patient, audit, capacity = server.add("patient"), server.add("audit", is_audit=True), 1 / SECONDS_PER_ROW[1]
    start = server.now
    accepted, _ = server.offer(3 * capacity, 1.2, deadline_ms=20)
    assert server.ended[patient] - start < 4 * MAX_WAIT_SECONDS
    assert audit.work.last is not None
    server.drain()
    assert len(server.in_time(accepted)) > 0.95 * capacity * 1.2


def started(server):
    """Start every pass that may start now: its requests, and its threads."""
    passes = iter(lambda: server.scheduler.schedule(server.now)[0], None)
    return [([ticket.work.id for ticket in each.tickets], each.threads) for each in passes]


def test_a_lone_request_gets_all_cores_and_under_load_each_core_runs_a_pass(model):
    idle, loaded = SimulatedServer(model, cores=2), SimulatedServer(model, cores=2)
    idle.add("a")
    assert started(idle) == [(["a"], 2)]
    for name in "abcd":
        loaded.add(name)
    assert started(loaded) == [(["a", "b"], 1), (["c", "d"], 1)]


def test_a_model_that_fills_every_core_does_not_hold_up_another(model):
    server = SimulatedServer(model, cores=2)
    for name in "ab":
        server.add(name, model="slow")
    assert len(started(server)) == 2
    server.add("c", model="slow")
    server.add("quick")
    assert started(server) == [(["quick"], 1)]


def test_background_work_keeps_to_its_share_beside_a_client_that_never_pauses(server):
    start = server.now
    while server.now < start + 10:
        request = server.add("request")
        while request not in server.ended:
            server.turn()
        server.add("audit", is_audit=True)
        server.turn()
    spent = sum(SECONDS_PER_ROW[resolution] * names.count("audit") for resolution, names in server.passes)
    assert spent / 10 == pytest.approx(BACKGROUND_SHARE, rel=0.15)
    start = server.now
    server.drain()
    assert server.now - start < 1.01 * sum(SECONDS_PER_ROW.values()) * len(server.ended), "idle time is not rationed"
