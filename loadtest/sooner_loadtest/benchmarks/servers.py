"""Sooner and its peer as servers on loopback, each in a process of its own."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import httpx

from sooner import SoonerError
from sooner_loadtest.load.address import Address

_START_SECONDS = 300
_KEPT_SETTINGS = ("SOONER_CACHE_DIR", "SOONER_KERNEL", "SOONER_KERNEL_CACHE")


@dataclass
class Server:
    process: subprocess.Popen[bytes]
    address: Address

    @contextmanager
    def turn(self) -> Iterator[None]:
        """It is suspended afterwards, so that whatever it does when idle costs the others nothing."""
        self.process.send_signal(signal.SIGCONT)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGSTOP)


def sooner_server(*arguments: object) -> AbstractContextManager[Server]:
    return server("sooner.cli", "serve", *arguments, "--host", "127.0.0.1", "--no-access-log")


@contextmanager
def server(module: str, *arguments: object) -> Iterator[Server]:
    """A program that takes `--port`, once it is ready."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = Address.parse(f"http://127.0.0.1:{probe.getsockname()[1]}")
    command = [sys.executable, "-m", module, *map(str, arguments), "--port", str(address.port)]
    environment = {key: value for key, value in os.environ.items() if key in _KEPT_SETTINGS or key[:7] != "SOONER_"}
    with tempfile.TemporaryDirectory(prefix="sooner-") as folder, Path(folder, "log").open("wb") as log:
        environment |= {"SOONER_DATA_DIR": f"{folder}/data", "TMPDIR": folder}
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment) as process:
            try:
                if not _becomes_ready(process, address):
                    last_words = Path(log.name).read_text(errors="replace")[-600:]
                    raise SoonerError(f"{module} did not start: {last_words}", "server_failed")
                yield Server(process, address)
            finally:
                process.kill()  # it holds nothing worth saving


def _becomes_ready(process: subprocess.Popen[bytes], address: Address) -> bool:
    give_up = time.monotonic() + _START_SECONDS
    with httpx.Client(trust_env=False) as http:
        while process.poll() is None and time.monotonic() < give_up:
            with suppress(httpx.TransportError):
                if http.get(f"{address.url}/v2/health/ready").is_success:
                    return True
            time.sleep(0.1)
    return False
