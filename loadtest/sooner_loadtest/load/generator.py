"""One run: requests at Poisson times, or from clients that each wait for their answer."""

import asyncio
import gc
import itertools
import random
import resource
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from time import monotonic, process_time

import uvloop

from sooner import SoonerError
from sooner_loadtest.load.alarm import PreciseTimer
from sooner_loadtest.load.tally import Summary, Tally
from sooner_loadtest.load.workloads import Sender, Workload

_FIRST_CONNECTIONS = 32
_BURST = 64  # sends in a row, before answers are read again
_SHORTEST_SLEEP = 0.0002
_MAX_OPEN = 200_000
_CONNECT_SECONDS = 30
_LIVE_REQUESTS = 2000


@dataclass(frozen=True)
class LoadPlan:
    """Either `rate` or `clients` is set."""

    seconds: float
    rate: float | None = None
    clients: int | None = None
    deadline_ms: float | None = None
    allowance_ms: float = 0  # the server is told a deadline that much shorter, to leave time for the way there and back
    connections: int = 1024
    timeout_seconds: float = 5  # for the last answers, once the sending is over
    seed: int = 0


def generate(workload: Workload, plan: LoadPlan, watch: Callable[[Summary], None] | None = None) -> Summary:
    """Once connected, takes no longer than the plan's seconds and timeout. `watch` is called every second."""
    _allow_open_files(plan.connections + 64)
    with _without_collection():
        return uvloop.run(_run(workload, plan, watch))


async def _run(workload: Workload, plan: LoadPlan, watch: Callable[[Summary], None] | None) -> Summary:
    tally = Tally(plan.deadline_ms, workload.judge)
    deadline = {} if plan.deadline_ms is None else {"deadline_ms": plan.deadline_ms - plan.allowance_ms}
    with closing(workload.sender(deadline, tally, plan.connections)) as sender:
        # As many as can be waiting within the deadline, so that the run does not measure their opening.
        expected = max(_FIRST_CONNECTIONS, round((plan.rate or 0) * min(plan.deadline_ms or 0, 100) / 1000))
        try:
            await asyncio.wait_for(sender.open(plan.clients or expected), _CONNECT_SECONDS)
        except OSError as error:
            cause = error.strerror or "it does not answer"
            raise SoonerError(f"cannot connect to {workload.address.url}: {cause}", "connection_failed") from None
        start, cpu_start = monotonic(), process_time()
        end = start + plan.seconds

        def cpu_share() -> float:
            return (process_time() - cpu_start) / (monotonic() - start)

        first_sample = random.Random(plan.seed).randrange(workload.samples)
        samples = (number % workload.samples for number in itertools.count(first_sample))
        with (_open_loop if plan.rate else _closed_loop)(plan, sender, tally, samples, end):
            while (left := end - monotonic()) > 0:
                await asyncio.sleep(min(left, 1))
                if watch:
                    seconds = min(monotonic() - start, plan.seconds)
                    watch(tally.summary(plan.rate, plan.clients, seconds, cpu_share(), _LIVE_REQUESTS))
        while_sending = cpu_share()
        while tally.open and monotonic() < end + plan.timeout_seconds:
            await asyncio.sleep(0.01)
        for request in list(tally.open):
            tally.fail(request, "timeout")
        return tally.summary(plan.rate, plan.clients, plan.seconds, while_sending)


@contextmanager
def _open_loop(plan: LoadPlan, sender: Sender, tally: Tally, samples: Iterator[int], end: float) -> Iterator[None]:
    """Arrivals keep to their schedule whatever the server does."""
    assert plan.rate
    rate, gap = plan.rate, random.Random(plan.seed).expovariate
    due = end - plan.seconds + gap(rate)

    def send_what_is_due() -> None:
        nonlocal due
        for _ in range(_BURST):
            if due >= end:
                return
            if due > (now := monotonic()):
                alarm.set(max(due, now + _SHORTEST_SLEEP))
                return
            request = tally.start(next(samples), due, now)
            if len(tally.open) > _MAX_OPEN:
                tally.fail(request, "generator_full")
            else:
                sender.send(request)
            due += gap(rate)
        alarm.set(due)

    with closing(PreciseTimer(send_what_is_due)) as alarm:
        alarm.set(due)
        yield
        send_what_is_due()  # what a stall at the very end held back


@contextmanager
def _closed_loop(plan: LoadPlan, sender: Sender, tally: Tally, samples: Iterator[int], end: float) -> Iterator[None]:
    loop = asyncio.get_running_loop()

    def send() -> None:
        if (now := monotonic()) < end:
            sender.send(tally.start(next(samples), now, now))

    def send_next() -> None:
        loop.call_soon(send)  # by then, the end of a stream has freed its connection

    tally.on_end = send_next
    for _ in range(plan.clients or 1):
        send()
    yield


@contextmanager
def _without_collection() -> Iterator[None]:
    """A full collection of what was imported and prepared would stall the sending for tens of milliseconds."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def _allow_open_files(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < count:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (min(count, hard) if hard >= 0 else count, hard))
