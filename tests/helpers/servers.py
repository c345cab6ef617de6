"""Start a real `sooner serve` on a free loopback port, and stop it again."""

import http.client
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import httpx
from httpx_sse import EventSource
from prometheus_client.parser import text_string_to_metric_families

SOONER = [sys.executable, "-m", "sooner.cli"]


def free_port():
    """Leaves the port in TIME_WAIT: a server can bind it, but for a minute the system gives it to no other test."""
    with socket.create_server(("127.0.0.1", 0)) as listener, socket.create_connection(listener.getsockname()):
        accepted, _ = listener.accept()
        accepted.close()
        return listener.getsockname()[1]


def wait_until(condition, seconds=60, what="the condition"):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s in vain for {what}"
        time.sleep(0.02)
    return result


class Server:
    def __init__(self, process, port, log_path, api_key):
        self.process = process
        self.port = port
        self.url = f"http://127.0.0.1:{port}"
        self.ws_url = f"ws://127.0.0.1:{port}"
        headers = {"authorization": f"Bearer {api_key}"} if api_key else {}
        # Well under any test's --idle-seconds, so that no request goes to a connection that the server is closing.
        limits = httpx.Limits(keepalive_expiry=0.2)
        self.http = httpx.Client(base_url=self.url, headers=headers, timeout=60, limits=limits, trust_env=False)
        self._log_path = log_path

    def log(self):
        """Standard output and error so far."""
        return self._log_path.read_text()

    def assert_no_traceback(self):
        _, found, rest = self.log().partition("Traceback")
        assert not found, rest[:8000]

    def answers(self, probe="ready"):
        assert self.process.poll() is None, f"the server has exited:\n{self.log()}"
        try:
            return self.http.get(f"/v2/health/{probe}").status_code == 200
        except httpx.TransportError:
            return False

    def metric(self, name, **labels):
        """The sum of the samples of that name which have these labels."""
        families = text_string_to_metric_families(self.http.get("/metrics").text)
        samples = [sample for family in families for sample in family.samples if sample.name == name]
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        """SIGTERM; returns the exit code."""
        self.process.terminate()
        try:
            return self.process.wait(30)
        finally:
            self.kill()


@contextmanager
def serve(*arguments, env=None, command="serve", program=SOONER, probe="ready", port=None):
    """Yield a Server once its `probe` answers. It has a data folder of its own unless --data-dir is given."""
    port = port or free_port()
    with tempfile.TemporaryDirectory(prefix="sooner-test-") as folder:
        log_path = Path(folder, "log")
        environment = {**os.environ, "SOONER_DATA_DIR": f"{folder}/data"}
        environment.update({name: str(value) for name, value in (env or {}).items()})
        with log_path.open("wb") as log:
            line = [*program, command, "--port", str(port), *map(str, arguments)]
            process = subprocess.Popen(line, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment)
        server = Server(process, port, log_path, environment.get("SOONER_API_KEY"))
        try:
            wait_until(lambda: server.answers(probe), 120, "the server to start")
            yield server
        finally:
            server.http.close()
            server.stop()


def sse_events(response):
    """The JSON of each event in a response, read by a library that we did not write."""
    return (event.json() for event in EventSource(response).iter_sse() if event.data)


@contextmanager
def raw_request(server, method, path, body=b"", **headers):
    """A socket on which the request has been sent and nothing read. Give content_length to send less than that."""
    headers = {"host": "127.0.0.1", "content_length": len(body), **headers}
    lines = [f"{name.replace('_', '-')}: {value}\r\n" for name, value in headers.items() if value is not None]
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as connection:
        connection.sendall(f"{method} {path} HTTP/1.1\r\n{''.join(lines)}\r\n".encode() + body)
        yield connection


def raw_response(connection):
    """Status and JSON."""
    with http.client.HTTPResponse(connection) as response:
        response.begin()
        return response.status, json.loads(response.read())
