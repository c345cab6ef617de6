"""Public models over HTTP, a text a request. Sooner has its default settings, so it also learns and audits."""

import json
import shutil
import statistics
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from sooner import SoonerError
from sooner_loadtest.benchmarks.harness import RATIO, Figure, Setup, on_threads
from sooner_loadtest.benchmarks.public import trials
from sooner_loadtest.benchmarks.public.cases import CASES, Case, texts_of
from sooner_loadtest.benchmarks.public.models import PublicModel
from sooner_loadtest.benchmarks.public.rows import answers_of
from sooner_loadtest.benchmarks.servers import Server, server, sooner_server
from sooner_loadtest.load.generator import LoadPlan, generate
from sooner_loadtest.load.workloads import Predictions

_LAPS = 3
_CLIENTS = 32
_DEADLINE_MS = 200
_FLOOD_TEXTS = 1000


class _OpenAiEmbeddings(Predictions):
    @property
    def path(self) -> str:
        return "/v1/embeddings"

    def body(self, x: Any, options: Mapping[str, Any]) -> bytes:
        return json.dumps({"model": self.model, "input": x, "encoding_format": "base64"}).encode()


def embedding(setup: Setup) -> Iterator[Figure]:
    """MiniLM against the batching server on the best peer of each kind, with clients that share the cores."""
    for inputs in "questions", "paragraphs":
        case = CASES[f"minilm-{inputs}"]
        texts = [text for request in case.requests(setup) for text in request]
        # The server makes batches of its own, so its peers are tried on several texts at a time.
        batched = Case(case.model, f"batches of {inputs}", texts_of(inputs, _CLIENTS))
        for threads in setup.threads:
            rates = _embedding_rates(setup, batched, texts, threads)
            for kind in trials.KINDS:
                ratio = rates["Sooner"] / max(rate for name, rate in rates.items() if kind in name)
                row = f"{case.model.checkpoint.name}, {inputs}"
                yield Figure("answers a second against", row, f"{kind}, {on_threads(threads)}", ratio, RATIO)


def _embedding_rates(setup: Setup, case: Case, texts: list[str], threads: int) -> dict[str, float]:
    model, checkpoint = case.model, case.model.checkpoint
    with ExitStack() as stack:
        servers = {"Sooner": stack.enter_context(_sooner(setup, model, threads))}
        for name, group in trials.finalists(setup, case, 1).items():
            if graph := model.peer_file(setup, name):
                arguments = (graph, name, checkpoint.max_tokens, threads, group)
                servers[name] = stack.enter_context(server("sooner_loadtest.peers.server", *arguments))
        laps: dict[str, list[float]] = {name: [] for name in servers}
        for _ in range(1 + _LAPS):  # the first warms up
            for name, each in servers.items():
                workload = _OpenAiEmbeddings(each.address, checkpoint.name, texts, binary=False)
                with each.turn():
                    laps[name].append(_peak(workload, setup.seconds / _LAPS / len(servers)))
    return {name: statistics.mean(rates[1:]) for name, rates in laps.items()}


def flood(setup: Setup) -> Iterator[Figure]:
    """DistilBERT offered three times its peak."""
    case = CASES["distilbert-reviews"]
    requests = case.requests(setup)[:_FLOOD_TEXTS]
    exact = answers_of(case, setup, requests)
    with _sooner(setup, case.model, max(setup.threads)) as served:
        workload = Predictions(served.address, case.model.checkpoint.name, requests, exact, binary=False)
        _peak(workload, setup.seconds / 10)  # warms up
        peak = _peak(workload, setup.seconds / 3)
        run = generate(workload, LoadPlan(setup.seconds, rate=round(3 * peak, 1), deadline_ms=_DEADLINE_MS))
    table, row = "offered three times its peak", f"DistilBERT, {on_threads(max(setup.threads))}"
    yield Figure(table, row, "peak, a second", peak, "{:,.0f}")
    yield Figure(table, row, f"answered within {_DEADLINE_MS} ms, of the peak", run.in_time_per_second / peak, "{:.0%}")
    yield Figure(table, row, "of those, with float32's label", run.agreement or 0, "{:.2%}")


def _peak(workload: Predictions, seconds: float) -> float:
    """The answers a second that clients get who never pause: their number over the mean wait."""
    run = generate(workload, LoadPlan(seconds, clients=_CLIENTS, timeout_seconds=60))
    if run.errors or not run.mean_last_event_ms:
        raise SoonerError(f"a server failed under load: {run.errors}", "server_failed")
    return 1000 * _CLIENTS / run.mean_last_event_ms


@contextmanager
def _sooner(setup: Setup, model: PublicModel, threads: int) -> Iterator[Server]:
    """On a copy of the calibration, since it would learn from the texts that are tested on."""
    model.calibrate(setup)
    with tempfile.TemporaryDirectory(prefix="sooner-") as data_dir:
        shutil.copytree(model.data_dir(setup), data_dir, dirs_exist_ok=True)
        named = f"{model.checkpoint.name}={model.source(setup)}"
        with sooner_server(named, "--data-dir", data_dir, "--threads", threads) as served:
            yield served
