"""Sooner and its peers as servers on loopback, each in a process group of its own."""

import base64
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import httpx

from sooner.errors import SoonerError
from sooner.formats import dump_json
from sooner_loadtest.benchmarks.setup import Setup
from sooner_loadtest.load.address import Address
from sooner_loadtest.load.generator import LoadPlan, generate
from sooner_loadtest.load.tally import Summary
from sooner_loadtest.load.workloads import Predictions
from sooner_loadtest.peers.runtimes import is_installed

SOONER = "Sooner"
_PEERS = {
    "FastAPI, plain": ("fastapi", "plain"),
    "FastAPI, batched": ("fastapi", "batched"),
    "LitServe, plain": ("litserve", "plain"),
    "LitServe, batched": ("litserve", "batched"),
}
_START_SECONDS = 180
_REQUESTS = 2000


class _Base64Predictions(Predictions):
    def body(self, x: Any, options: Mapping[str, Any]) -> bytes:
        return dump_json({"inputs": base64.b64encode(x.tobytes()).decode()})


@dataclass
class BenchmarkServer:
    """It is suspended between its turns, so that whatever it does when idle costs the others nothing."""

    process: subprocess.Popen[bytes]
    workload: Predictions

    def load(self, plan: LoadPlan, **changes: Any) -> Summary:
        """`changes` are to the workload, such as its `options`."""
        with self.awake():
            return self.generate(plan, **changes)

    def generate(self, plan: LoadPlan, **changes: Any) -> Summary:
        return generate(replace(self.workload, **changes), plan)

    @contextmanager
    def awake(self) -> Iterator[None]:
        self.send(signal.SIGCONT)
        try:
            yield
        finally:
            self.send(signal.SIGSTOP)

    def send(self, number: signal.Signals) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, number)


@contextmanager
def serving(setup: Setup, threads: int, *, peers: bool) -> Iterator[dict[str, BenchmarkServer]]:
    """Servers of wide by name, warmed up. None of them logs its requests."""
    with ExitStack() as stack:
        servers = {SOONER: stack.enter_context(sooner_server(setup, threads, "--no-access-log"))}
        for name, (package, kind) in _PEERS.items():
            if peers and is_installed(package):
                workload = _workload(setup, "wide", _Base64Predictions if package == "litserve" else Predictions)
                peer = peer_server(package, kind, setup.copy_of("wide"), workload, threads)
                servers[name] = stack.enter_context(peer)
        yield servers


def sooner_server(
    setup: Setup, threads: int, *flags: str, model: str = "wide"
) -> AbstractContextManager[BenchmarkServer]:
    return serving_paths(_workload(setup, model, Predictions), threads, setup.calibrated(model), *flags)


def serving_paths(
    workload: Predictions, threads: int, *arguments: Any, warm_up: bool = True
) -> AbstractContextManager[BenchmarkServer]:
    """`arguments` are the paths and flags of `sooner serve`."""
    line = ["sooner.cli", "serve", *arguments, "--host", "127.0.0.1", "--port", workload.address.port]
    return _started(SOONER, [*line, "--threads", threads], workload, warm_up)


def peer_server(
    package: str, kind: str, model: Path, workload: Predictions, threads: int
) -> AbstractContextManager[BenchmarkServer]:
    line = [f"sooner_loadtest.peers.on_{package}", model, workload.address.port, threads, kind]
    return _started(f"{package}, {kind}", line, workload)


def text_peer_server(
    peer: str,
    model: Path,
    folder: Path,
    workload: Predictions,
    *,
    threads: int,
    workers: int,
    group: int,
    warm_up: bool,
) -> AbstractContextManager[BenchmarkServer]:
    line = [
        "sooner_loadtest.peers.on_fastapi_text",
        model,
        folder,
        workload.address.port,
        threads,
        workers,
        group,
        peer,
    ]
    return _started("FastAPI", line, workload, warm_up)


def _workload(setup: Setup, model: str, kind: type[Predictions]) -> Predictions:
    inputs = [row[None] for row in setup.test[:_REQUESTS]]
    exact = [[decision] for decision in setup.exact_decisions(model)[:_REQUESTS].tolist()]
    return kind(free_address(), model, inputs, exact, binary=kind is Predictions)


@contextmanager
def _started(name: str, line: list[Any], workload: Predictions, warm_up: bool = True) -> Iterator[BenchmarkServer]:
    kept = ("SOONER_CACHE_DIR", "SOONER_KERNEL")
    environment = {key: value for key, value in os.environ.items() if key in kept or not key.startswith("SOONER_")}
    with tempfile.TemporaryDirectory(prefix="sooner-", ignore_cleanup_errors=True) as folder:
        environment |= {"SOONER_DATA_DIR": f"{folder}/data", "TMPDIR": folder}
        with (log_path := Path(folder, "log")).open("wb") as log:
            command = [sys.executable, "-m", *map(str, line)]
            process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment, process_group=0
            )
        server = BenchmarkServer(process, workload)
        try:
            _wait_for(name, server, log_path)
            if warm_up:
                server.load(LoadPlan(seconds=0.5, clients=2))
            yield server
        finally:
            server.send(signal.SIGKILL)  # it holds nothing worth saving
            process.wait()


def _wait_for(name: str, server: BenchmarkServer, log_path: Path) -> None:
    probe = server.workload.address.url + ("/v2/health/ready" if name == SOONER else "/health")
    give_up = time.monotonic() + _START_SECONDS
    with httpx.Client(trust_env=False) as http:
        while server.process.poll() is None and time.monotonic() < give_up:
            with suppress(httpx.TransportError):
                if http.get(probe).is_success:
                    return
            time.sleep(0.1)
    raise SoonerError(f"{name} did not start: {log_path.read_text(errors='replace')[-600:]}", "server_failed")


def free_address() -> Address:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return Address.parse(f"http://127.0.0.1:{probe.getsockname()[1]}")
