import asyncio
import random
import threading
from unittest.mock import Mock

import numpy as np
import pytest

import sooner
from small_models import only_output, rows, saved
from sooner.serving.service import Service
from sooner.stopping.options import StopOptions

POISON = 12345


class Held:
    """A service whose passes each wait for a go."""

    def __init__(self, model):
        self.model, self.go, self.passes = model, threading.Semaphore(0), []
        self._run, model.graph.run = model.graph.run, self._held_run

    def _held_run(self, inputs, resolution, carry):
        self.passes.append((resolution, len(inputs["x"])))
        assert self.go.acquire(timeout=30)
        if (inputs["x"] == POISON).any():
            raise RuntimeError("poison")
        return self._run(inputs, resolution, carry)

    def submit(self, x, last_only=False, **options):
        prediction = self.model.prepare({"x": x}, StopOptions(**options), last_only=last_only)
        return self.service.submit(prediction, last_only=last_only)

    async def answer(self, x, **options):
        with self.submit(x, last_only=True, **options) as stream:
            return await stream.last()

    async def until(self, condition):
        async with asyncio.timeout(30):
            while not condition():
                await asyncio.sleep(0.001)

    def play(self, scenario, threads=1):
        async def main():
            self.service = Service(threads=threads)
            try:
                await scenario()
                assert self.service.in_flight == self.service.queue_depth == 0
            finally:
                self.go.release(10_000)
                self.service.close()

        asyncio.run(main())


@pytest.fixture
def held(tmp_path):
    return Held(sooner.load(saved(tmp_path), threads=1, risk=0.02, learn=True, audit_share=0.5))


def test_batched_requests_get_their_own_rows_and_a_bad_one_fails_alone(held):
    inputs = [rows(1 + seed % 3, seed) for seed in range(20)]
    expected = [sooner.load(held.model.path).predict(x, margin=0.5) for x in inputs]

    async def scenario():
        streams = [held.submit(x, margin=0.5) for x in inputs[:2]]
        bad = held.submit(np.full_like(rows(1), POISON), margin=0.5)
        streams += [held.submit(x, margin=0.5) for x in inputs[2:]]
        held.go.release(10_000)
        for stream, alone in zip(streams, expected, strict=True):
            event = await stream.last()
            np.testing.assert_array_equal(only_output(event), only_output(alone))
            np.testing.assert_array_equal(event.row_resolutions, alone.row_resolutions)
        with pytest.raises(sooner.SoonerError, match="poison"):
            await bad.last()

    held.play(scenario)
    assert max(count for _, count in held.passes) > 3


@pytest.mark.parametrize("method", ["take", "absorb"])
@pytest.mark.parametrize(("fault", "code"), [(KeyError, "internal"), (MemoryError, "out_of_memory")])
def test_a_fault_around_the_pass_ends_one_request_and_no_worker(held, method, fault, code):
    async def scenario():
        held.go.release(100)
        prediction = held.model.prepare({"x": rows(1)})
        setattr(prediction, method, Mock(side_effect=fault))
        with pytest.raises(sooner.SoonerError) as raised:
            await held.service.submit(prediction, last_only=True).last()
        assert raised.value.code == code
        assert (await held.submit(rows(1)).last()).final

    held.play(scenario)


def test_a_deadline_is_kept_in_the_middle_of_a_pass(held):
    async def scenario():
        held.go.release()
        events = [event async for event in held.submit(rows(1), deadline_ms=1000)]
        assert [(event.resolution, event.reason) for event in events] == [(1, None), (1, "deadline")]
        with pytest.raises(sooner.SoonerError) as raised:
            await held.submit(rows(1), deadline_ms=5).last()
        assert raised.value.code == "deadline_exceeded"

    held.play(scenario)


def test_a_cancel_ends_the_stream_and_its_work(held):
    async def scenario():
        stream = held.submit(rows(1), learn=False)
        held.go.release()
        assert (await anext(stream)).resolution == 1
        stream.cancel()
        stream.cancel()
        assert [(event.resolution, event.reason) async for event in stream] == [(1, "cancelled")]
        held.go.release(100)
        await held.answer(rows(2))

    held.play(scenario)
    assert (3, 1) not in held.passes


def test_a_reader_that_never_reads_holds_up_nobody(held):
    async def scenario():
        held.go.release(10_000)
        unread = held.submit(rows(1))
        await held.until(lambda: not held.service.in_flight)
        assert [event.resolution async for event in unread] == [1, 2, 3]

    held.play(scenario)


def test_a_fresh_model_learns_from_its_traffic_then_stops_early_and_is_audited(held):
    async def scenario():
        held.go.release(100_000)
        events = [await held.answer(rows(1, seed)) for seed in range(400)]
        assert all(event.exact for event in events[:336])
        await held.until(lambda: held.model.describe()["calibration"]["state"] == "calibrated")
        assert sum(count for resolution, count in held.passes if resolution == 3) <= 440, "exact was computed twice"
        events = [await held.answer(rows(1, seed)) for seed in range(400, 500)]
        assert np.mean([event.exact for event in events]) < 0.3
        await held.until(lambda: held.model.describe()["calibration"]["audit"]["rows"] > 20)

    held.play(scenario)


def test_learning_waits_for_the_answer_and_measures_what_calibrate_would(held):
    async def scenario():
        held.go.release(2)  # an unmeasured pass takes 4 rows
        assert (await held.answer(rows(7))).exact
        assert held.passes[:2] == [(3, 4), (3, 3)]
        held.go.release(100)
        await held.answer(rows(5, seed=1), learn=False)
        await held.until(lambda: held.model.describe()["calibration"]["samples_seen"] == 7)

    held.play(scenario)
    streamed = sooner.load(held.model.path, threads=1, learn=True)
    list(streamed.refine(rows(7)))
    samples = [np.sort(np.concatenate(each.learner._pending), order="fingerprint") for each in (held.model, streamed)]
    assert samples[0].tobytes() == samples[1].tobytes()


def test_with_many_workers_and_cancels_each_stream_is_in_order_and_ends_once(held):
    chance = random.Random(0)

    async def client(seed):
        for _ in range(15):
            x, events = rows(chance.choice([1, 3, 300]), seed), []
            with held.submit(x, early_stop=False, deadline_ms=chance.choice([None, 60_000])) as stream:
                async for event in stream:
                    events.append(event)
                    if chance.random() < 0.2:
                        stream.cancel()
            assert [event.final for event in events] == [False] * (len(events) - 1) + [True]
            assert [event.resolution for event in events[:-1]] == list(range(1, len(events)))
            np.testing.assert_array_equal(only_output(events[0]), only_output(alone.predict(x, max_resolution=1)))

    async def scenario():
        held.go.release(100_000)
        await asyncio.gather(*map(client, range(8)))

    alone = sooner.load(held.model.path, threads=1)
    held.play(scenario, threads=4)
