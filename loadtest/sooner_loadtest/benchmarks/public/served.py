"""Public models over HTTP, a text a request. Sooner has its default settings, so it also learns and audits."""

import asyncio
import importlib
import itertools
import shutil
import statistics
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import psutil

from sooner_loadtest.benchmarks.over_http import figures_of
from sooner_loadtest.benchmarks.public import cases
from sooner_loadtest.benchmarks.public.agreement import answers_of
from sooner_loadtest.benchmarks.public.cases import MADE_UP
from sooner_loadtest.benchmarks.public.models import Calibration, PublicModel, PublicSetup
from sooner_loadtest.benchmarks.public.turns import choose_group, kind_of, time_in_turns
from sooner_loadtest.benchmarks.results import Claim, Result
from sooner_loadtest.benchmarks.servers import SOONER, BenchmarkServer, free_address, serving_paths, text_peer_server
from sooner_loadtest.benchmarks.setup import Setup
from sooner_loadtest.load.generator import LoadPlan
from sooner_loadtest.load.report import load_of
from sooner_loadtest.load.workloads import Predictions
from sooner_loadtest.peers.encoders import FLOAT32
from sooner_loadtest.peers.runtimes import is_installed

_LAPS = 3
_CLIENTS = 32
_TRIAL_TEXTS = 16
_DEADLINE_MS = 200


def calibrate_distilbert(setup: Setup) -> None:
    setup.public.report(cases.distilbert(setup.public), cases.on_reviews(setup.public))


def calibrate_minilm(setup: Setup) -> None:
    setup.public.report(cases.minilm(setup.public), MADE_UP)


def classifying(setup: Setup, threads: int) -> Result:
    """DistilBERT, with one client and with many."""
    public, seconds = setup.public, setup.public.seconds * setup.effort / _LAPS / 2
    model, texts = cases.distilbert(public), public.data.reviews.test
    with ExitStack() as stack:
        servers = {SOONER: stack.enter_context(_sooner(public, model, cases.on_reviews(public), texts, threads))}
        servers |= stack.enter_context(_peers(public, model, texts, threads))
        figures = _one_client_and_many(servers, [[text] for text in texts], seconds)
    ours, peers = figures[SOONER], [each for name, each in figures.items() if name != SOONER]
    what, size = "HTTP, DistilBERT, text in", public.location(model).graph.stat().st_size / 1e6
    claims = [
        Claim(f"{what}, mean latency", min(each["mean ms"] for each in peers) / ours["mean ms"], "×", 1.8, 3),
        Claim(f"{what}, throughput", ours["a second"] / max(each["a second"] for each in peers), "×", 1.8, 3),
        Claim(f"{what}, resident memory", ours["resident MB"], " MB", round(1.5 * size + 250), at_most=True),
    ]
    return Result(claims, figures, bars="mean ms")


def embedding(setup: Setup, threads: int) -> Result:
    """MiniLM with no samples, through the openai client, which shares the cores with the server."""
    if not is_installed("openai"):
        return Result([])
    result, public, model = Result([]), setup.public, cases.minilm(setup.public)
    seconds = public.seconds * setup.effort / _LAPS / 2
    workloads = {"questions": public.data.questions.test, "paragraphs": public.data.paragraphs.test}
    for title, texts in workloads.items():
        with ExitStack() as stack:
            servers = {SOONER: stack.enter_context(_sooner(public, model, MADE_UP, texts, threads))}
            servers |= stack.enter_context(_peers(public, model, texts, threads))
            laps: dict[str, list[tuple[float, float]]] = {name: [] for name in servers}
            for _, (name, server) in itertools.product(range(_LAPS), servers.items()):
                with server.awake():
                    laps[name].append(asyncio.run(_with_openai_clients(server.workload, texts, seconds)))
        rates = {name: statistics.mean(rate for rate, _ in each) for name, each in laps.items()}
        for name, each in laps.items():
            result.figures[f"{title}, {name}"] = {
                "a second": rates[name],
                "the clients' share of a core, %": 100 * statistics.mean(share for _, share in each),
            }
        ratio = rates.pop(SOONER) / max(rates.values())
        result.claims.append(Claim(f"HTTP, {model.title}, {title}, {_CLIENTS} openai clients", ratio, "×", 1.8, 3))
    return result


def flood(setup: Setup, threads: int) -> Result:
    """DistilBERT offered three times its peak, which is what clients that never pause get."""
    public, seconds = setup.public, setup.public.seconds * setup.effort
    case = cases.sentences(public)[0]
    case = replace(case, requests=case.requests[: max(round(len(case.requests) * setup.effort), 2)])
    texts, exact = [text for (text,) in case.requests], answers_of(public, case, FLOAT32)
    with _sooner(public, case.model, cases.on_reviews(public), texts, threads) as server:
        closed = server.load(LoadPlan(seconds / 3, clients=_CLIENTS), exact=exact)
        peak = 1000 * _CLIENTS / (closed.mean_last_event_ms or 1000 * seconds)
        plan = LoadPlan(seconds, rate=round(3 * peak, 1), deadline_ms=_DEADLINE_MS, allowance_ms=setup.allowance_ms)
        flooded = server.load(plan, exact=exact)
    what = "DistilBERT offered three times its peak"
    claims = [
        Claim(f"{what}, answers that agree with float32", 100 * (flooded.agreement or 0), "%", 99.7, 99.9),
        Claim(f"{what}, answers in time, of the peak", 100 * flooded.in_time_per_second / peak, "%"),
    ]
    figures = {load_of(run): figures_of(run) for run in (closed, flooded)}
    return Result(claims, figures, runs={SOONER: [closed, flooded]}, notes=flooded.warnings)


def _workload(public: PublicSetup, model: PublicModel, texts: Sequence[str]) -> Predictions:
    return Predictions(free_address(), public.location(model).name, [[text] for text in texts], binary=False)


@contextmanager
def _sooner(
    public: PublicSetup, model: PublicModel, calibration: Calibration, texts: Sequence[str], threads: int
) -> Iterator[BenchmarkServer]:
    """On a copy of the calibration, since it would learn from the texts that are tested on."""
    with tempfile.TemporaryDirectory(prefix="sooner-") as data_dir:
        shutil.copytree(public.data_dir(model, calibration), data_dir, dirs_exist_ok=True)
        flags = ("--data-dir", data_dir, "--no-access-log")
        workload = _workload(public, model, texts)
        with serving_paths(workload, threads, model.name, *flags, warm_up=_predicts(public, model)) as server:
            yield server


@contextmanager
def _peers(
    public: PublicSetup, model: PublicModel, texts: Sequence[str], threads: int
) -> Iterator[dict[str, BenchmarkServer]]:
    """The batching server on the float32 runtime that a trial finds fastest: one worker, and one for each thread."""
    files = {name: file for name, file in public.peer_files(model).items() if kind_of(name) == "float32"}
    runtimes, trial = {name: public.peer(model, name, threads) for name in files}, [list(texts[:_TRIAL_TEXTS])]
    for runtime in runtimes.values():
        choose_group(runtime, trial[0])
    timings = time_in_turns({}, runtimes, trial, seconds=0)
    best = min(timings, key=timings.__getitem__)
    with ExitStack() as stack:
        servers = {}
        for workers in sorted({1, threads}):
            server = text_peer_server(
                best,
                files[best],
                public.location(model).graph.parent,
                _workload(public, model, texts),
                threads=threads,
                workers=workers,
                group=runtimes[best].group,
                warm_up=_predicts(public, model),
            )
            servers[f"FastAPI, {best}, {workers} worker{'s' * (workers > 1)}"] = stack.enter_context(server)
        yield servers


def _predicts(public: PublicSetup, model: PublicModel) -> bool:
    """An embedder is reached, and warmed up, by the openai client instead."""
    return public.task(model) != "embedding"


async def _with_openai_clients(workload: Predictions, texts: Sequence[str], seconds: float) -> tuple[float, float]:
    """The answers a second, and the share of a core that the clients took."""
    openai, feed, answers = importlib.import_module("openai"), itertools.cycle(texts), 0
    async with openai.AsyncOpenAI(
        base_url=f"{workload.address.url}/v1",
        api_key="none",
        max_retries=0,
        http_client=openai.DefaultAsyncHttpxClient(trust_env=False),
    ) as client:

        async def ask_until(end: float) -> None:
            nonlocal answers
            while True:
                await client.embeddings.create(model=workload.model, input=next(feed))
                answers += 1
                if time.monotonic() > end:
                    return

        await asyncio.gather(*(ask_until(0) for _ in range(_CLIENTS)))  # opens the connections
        answers, started, cpu_started = 0, time.monotonic(), time.process_time()
        await asyncio.gather(*(ask_until(started + seconds) for _ in range(_CLIENTS)))
        elapsed = time.monotonic() - started
        return answers / elapsed, (time.process_time() - cpu_started) / elapsed


def _one_client_and_many(
    servers: Mapping[str, BenchmarkServer], requests: list[Any], seconds: float
) -> dict[str, dict[str, float]]:
    """The servers take turns, and each lap has its own sentences."""
    laps: dict[str, list[dict[str, float]]] = {name: [] for name in servers}
    for lap, (name, server) in itertools.product(range(_LAPS), servers.items()):
        alone, loaded = (server.load(LoadPlan(seconds, clients=n), inputs=requests[lap::_LAPS]) for n in (1, _CLIENTS))
        assert alone.mean_last_event_ms
        assert alone.last_event_ms
        assert loaded.mean_last_event_ms
        # Clients that never pause: the rate is their number over the mean wait.
        rate = 1000 * _CLIENTS / loaded.mean_last_event_ms
        laps[name].append({"mean ms": alone.mean_last_event_ms, "p50 ms": alone.last_event_ms["p50"], "a second": rate})
    return {
        name: {column: statistics.mean(lap[column] for lap in laps[name]) for column in laps[name][0]}
        | {"resident MB": psutil.Process(server.process.pid).memory_info().rss / 1e6}
        for name, server in servers.items()
    }
