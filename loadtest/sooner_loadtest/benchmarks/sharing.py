"""How the server shares its cores: among requests, among models, and between answering and learning."""

import http.client
import itertools
import shutil
import statistics
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

import sooner
from sooner.formats import dump_json
from sooner_client.wire import MSGPACK, encode_request
from sooner_loadtest.benchmarks.over_http import figures_of
from sooner_loadtest.benchmarks.results import Claim, Result
from sooner_loadtest.benchmarks.servers import (
    SOONER,
    BenchmarkServer,
    free_address,
    peer_server,
    serving_paths,
    sooner_server,
)
from sooner_loadtest.benchmarks.setup import Setup
from sooner_loadtest.load.address import Address
from sooner_loadtest.load.generator import LoadPlan
from sooner_loadtest.load.workloads import JSON, Predictions

_MODELS = {
    "DistilBERT": "hf:distilbert/distilbert-base-uncased-finetuned-sst-2-english",
    "MiniLM": "hf:cross-encoder/ms-marco-MiniLM-L6-v2",
    "ViT": "hf:google/vit-base-patch16-224",
    "ResNet-50": "hf:microsoft/resnet-50",
}
_LARGE_BODY_ROWS = 1900  # of 784 floats in full: 30 MB of JSON
_WORDS = "the film is a warm and funny story that never finds its way to an ending worth waiting for".split()  # noqa: SIM905
_TOKENS = 25
_LAPS = 3
_LEARNING_ROWS = 10_000


def prepare(*models: str) -> dict[str, tuple[str, Path]]:
    """Fetch and convert. Returns each model's served name and its ONNX file."""
    found = {}
    for title in models or _MODELS:
        with closing(sooner.load(_MODELS[title], progress=True)) as model:
            found[title] = model.name, model.path
    return found


def neighbours(setup: Setup, threads: int) -> Result:
    """Small requests for wide, beside one client that sends heavy requests one after another."""
    random = np.random.default_rng(0)
    image = encode_request(random.random((1, 3, 224, 224), np.float32), {})
    rows = dump_json({"inputs": random.random((_LARGE_BODY_ROWS, 784)), "learn": False})
    heavy = {"ViT": (prepare("ViT")["ViT"][0], image, MSGPACK), "30 MB of JSON": ("wide", rows, JSON)}
    plan = LoadPlan(8 * setup.effort, rate=200, deadline_ms=50, allowance_ms=setup.allowance_ms)
    claims, figures = [], {}
    with sooner_server(setup, threads, "--no-access-log", _MODELS["ViT"]) as server:
        for title, request in heavy.items():
            with server.awake(), _posting(server.workload.address, *request) as statuses:
                run = server.generate(plan)
            figures[f"beside {title}"] = figures_of(run) | {"heavy answers": statuses.count(200)}
            in_time = 100 * run.in_time / run.sent if 200 in statuses else 0
            claims.append(Claim(f"small requests answered in 50 ms, beside {title}", in_time, "%", 99))
    return Result(claims, figures)


def cores(setup: Setup, threads: int) -> Result:
    """DistilBERT under the load of 16 clients, with one thread and with `threads`."""
    random = np.random.default_rng(0)
    sentences: list[Any] = [[" ".join(random.choice(_WORDS, random.integers(8, 40)))] for _ in range(1000)]
    name, _ = prepare("DistilBERT")["DistilBERT"]
    asked: dict[str, dict[str, Any]] = {"exact": {"early_stop": False}, "first resolution": {"max_resolution": 1}}

    def serving(count: int) -> Any:
        workload = Predictions(free_address(), name, sentences)
        return serving_paths(workload, count, _MODELS["DistilBERT"], "--no-learn", "--no-access-log")

    claims, figures = [], {}
    with serving(1) as one, serving(threads) as several:
        for title, options in asked.items():
            alone, together = _rates([one, several], LoadPlan(2 * setup.effort, clients=16), options=options)
            figures[title] = {"one thread, a second": alone, "all threads, a second": together}
            claims.append(Claim(f"DistilBERT under load, {title}, against one thread", together / alone, "×", 1.7))
    return Result(claims, figures)


def learning(setup: Setup, threads: int) -> Result:
    """A fresh server with a client that never pauses, against onnxruntime behind FastAPI on the same tensors."""
    claims, figures = [], {}
    for title, (name, path) in prepare().items():
        inputs = _random_tensors(path)
        with (
            serving_paths(Predictions(free_address(), name, inputs), threads, _MODELS[title]) as ours,
            peer_server("fastapi", "plain", path, Predictions(free_address(), name, inputs), threads) as peer,
        ):
            rate, peer_rate = _rates([ours, peer], LoadPlan(1.5 * setup.effort, clients=1))
        figures[title] = {f"{SOONER}, a second": rate, "onnxruntime, a second": peer_rate}
        claims.append(Claim(f"{title} while it learns, against onnxruntime", rate / peer_rate, "×", 0.85, 0.95))
    return Result(claims, figures)


def calibrating(setup: Setup, threads: int) -> Result:
    """A fresh server of wide that is never idle. Nearly all of its exact answers come before it is calibrated."""
    (folder := setup.work / "uncalibrated").mkdir(exist_ok=True)
    shutil.copy2(setup.copy_of("wide"), folder)
    claims, figures = [], {}
    for clients in (1, 32):
        workload = Predictions(free_address(), "wide", [row[None] for row in setup.test])
        with serving_paths(workload, threads, folder, "--decision", "argmax", warm_up=False) as server:
            trial = server.load(LoadPlan(1, clients=clients), options={"learn": False})
            # Long enough to pass the limit, should it never learn and be slowed down by trying.
            run = server.load(LoadPlan(2 * _LEARNING_ROWS / trial.in_time_per_second, clients=clients))
        exact = run.sent * run.success_by_resolution[-1]
        figures[f"{clients} at a time"] = {"rows": run.sent, "answered exactly": round(exact)}
        what = f"wide, {clients} at a time, rows until it has learnt"
        rows = exact if exact < run.sent else max(exact, _LEARNING_ROWS + 1)  # none stopped early: it has not learnt
        claims.append(Claim(what, rows, "", _LEARNING_ROWS, at_most=True))
    return Result(claims, figures)


def _rates(servers: list[BenchmarkServer], plan: LoadPlan, **changes: Any) -> list[float]:
    """Answers a second, from the mean time that a client waits for one. The servers take turns."""
    rates: list[list[float]] = [[] for _ in servers]
    for _, (server, laps) in itertools.product(range(_LAPS), zip(servers, rates, strict=True)):
        laps.append((plan.clients or 1) * 1000 / (server.load(plan, **changes).mean_last_event_ms or np.inf))
    return [statistics.median(laps) for laps in rates]


def _random_tensors(path: Path) -> list[Any]:
    random = np.random.default_rng(0)
    with closing(sooner.load(path)) as model:
        names = [spec.name for spec in model.signature.inputs]
    if "input_ids" not in names:
        return [random.random((1, 3, 224, 224), np.float32) for _ in range(32)]
    plain = {name: np.full((1, _TOKENS), name == "attention_mask", np.int64) for name in names}
    return [plain | {"input_ids": random.integers(1000, 20_000, (1, _TOKENS))} for _ in range(2000)]


@contextmanager
def _posting(address: Address, model: str, body: bytes, media_type: str) -> Iterator[list[int]]:
    """Post the body again and again from another thread. Yields the statuses so far."""
    statuses: list[int] = []
    done = threading.Event()

    def post() -> None:
        with closing(http.client.HTTPConnection(address.host, address.port, timeout=60)) as client, suppress(OSError):
            while not done.is_set():
                client.request("POST", f"/v1/models/{model}/predict", body, {"content-type": media_type})
                with client.getresponse() as response:
                    response.read()
                    statuses.append(response.status)

    (thread := threading.Thread(target=post)).start()
    try:
        yield statuses
    finally:
        done.set()
        thread.join()
