"""Start the compose file's services on the replayed images, and use them. Needs a network that is only loopback."""

import shlex
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from re import sub
from secrets import token_hex

import httpx
import numpy as np
import psutil
import yaml
from replay_dockerfile import Stage, build
from try_demo import check_serving

from servers import wait_until
from sooner_client import Client

CHECKOUT = Path(__file__).parent.parent.resolve()
SERVICES = yaml.safe_load((CHECKOUT / "docker-compose.yml").read_text())["services"]
URL = "http://127.0.0.1:8000"
STOP_SECONDS = 10  # what Docker allows between SIGTERM and SIGKILL


def interpolate(text: str, variables: Mapping[str, str]) -> str:
    return sub(r"\$\$|\$\{(\w+):-(.*?)\}", lambda found: variables.get(found[1], found[2]) if found[1] else "$", text)


class Container:
    def __init__(self, name: str, stages: Mapping[str, Stage], work: Path, variables: Mapping[str, str]) -> None:
        service = SERVICES[name]
        self.stage = stages[service["build"]["target"]]
        self._env = {key: interpolate(value, variables) for key, value in service["environment"].items()}
        mounts = ["--ro-bind", str(work / "hosts"), "/etc/hosts"]
        for volume in service.get("volumes", ()):
            source, target, *mode = interpolate(volume, variables).split(":")
            folder = CHECKOUT / source if source.startswith(".") else work / f"volume-{source}"
            if not folder.exists():  # a new volume starts as a copy of the image's folder
                subprocess.run(["cp", "-a", self.stage.path(target), folder], check=True)
            mounts += ["--ro-bind" if mode == ["ro"] else "--bind", str(folder), target]
        command = service.get("command", self.stage.command)
        words = [*service.get("entrypoint", ()), *(shlex.split(command) if isinstance(command, str) else command)]
        self.line = self.stage.line([interpolate(word, variables) for word in words], self._env, mounts)

    def is_healthy(self) -> bool:
        return subprocess.run(self.stage.line(self.stage.health_check, self._env), capture_output=True).returncode == 0

    def run(self) -> subprocess.CompletedProcess[str]:
        return subprocess.run(self.line, capture_output=True, text=True, timeout=120)

    @contextmanager
    def running(self) -> Iterator[None]:
        with tempfile.TemporaryFile("w+") as log, subprocess.Popen(self.line, stdout=log, stderr=log) as process:
            self._process = process
            try:
                yield
            except BaseException:
                log.seek(0)
                print(log.read()[-4000:], file=sys.stderr)
                raise
            finally:
                process.kill()

    def wait_until_healthy(self) -> None:
        wait_until(lambda: self._process.poll() is not None or self.is_healthy(), 120, "the health check")
        assert self._process.poll() is None, "the service has exited"

    def stop(self) -> int:
        init = psutil.Process(self._process.pid).children()[0]
        command = min(init.children(), key=psutil.Process.create_time)
        assert command.uids().effective == int(self.stage.user.split(":")[0]) != 0
        command.terminate()
        return self._process.wait(STOP_SECONDS)


def check_server(stages: Mapping[str, Stage], work: Path) -> None:
    variables = {"SOONER_API_KEY": token_hex(16)}
    server = Container("sooner", stages, work, variables)
    assert not server.is_healthy()
    headers = {"x-api-key": variables["SOONER_API_KEY"]}
    with server.running(), httpx.Client(base_url=URL, headers=headers, trust_env=False, timeout=60) as http:
        server.wait_until_healthy()
        check_serving(http)
        assert http.get("/v1/models", headers={"x-api-key": "wrong"}).status_code == 401
        load = Container("loadtest", stages, work, variables).run()
        assert load.returncode == 0, load.stdout + load.stderr
        assert 'sooner_answers_total{model="digits",reason="settled"}' in http.get("/metrics").text
        assert server.stop() == 0
    assert list(stages["server"].path("/models").glob("*.onnx")), "the image has no models of its own"
    print("the sooner service is healthy, serves the demo models, takes the load test and stops in time")


def check_locale(stages: Mapping[str, Stage]) -> None:
    program = """
import onnx, sooner
text = '<ir_version: 8, opset_import: ["": 17]> g (string[n] x) => (string[n] y) {'
text += 'y = StringNormalizer <case_change_action = "LOWER"> (x) }'
onnx.save(onnx.parser.parse_model(text), "/tmp/lower.onnx")
assert sooner.load("/tmp/lower.onnx").predict(["\\xc4B"]).outputs["y"].tolist() == ["\\xe4b"]
"""
    subprocess.run(stages["server"].line(["python", "-c", program], {"SOONER_CACHE_DIR": "/tmp"}), check=True)
    print("the image has the locale that onnxruntime's text operators ask for")


def check_cluster(stages: Mapping[str, Stage], work: Path) -> None:
    image = stages[SERVICES["head"]["build"]["target"]]
    assert image.path(f"{image.env['HOME']}/ray_bootstrap_config.yaml").is_file(), "Ray would look for a cloud"
    assert image.env["RAY_USAGE_STATS_ENABLED"] == "0"
    for name in "head", "worker":
        refusal = Container(name, stages, work, {}).run()
        assert refusal.returncode != 0
        assert "RAY_AUTH_TOKEN: set it" in refusal.stderr

    variables = {"RAY_AUTH_TOKEN": token_hex(32)}
    head, count = Container("head", stages, work, variables), SERVICES["worker"]["deploy"]["replicas"]
    matrix = np.random.default_rng(0).integers(-100, 100, (2048, 1024))
    with ExitStack() as stack, Client(URL) as client:
        stack.enter_context(head.running())
        for _ in range(count):
            stack.enter_context(Container("worker", stages, work, variables).running())
        head.wait_until_healthy()

        def nodes() -> set[str]:
            return {worker.host for worker in client.workers() if worker.host and worker.state != "down"}

        wait_until(lambda: len(nodes()) == count, 120, "a worker on each node")
        client.put_matrix("weights", matrix)
        job = client.submit_job("weights", matrix[0])
        np.testing.assert_array_equal(client.wait_for_job(job).result, matrix @ matrix[0])
        assert head.stop() == 0
    print(f"the cluster profile demands its token, and runs a job on {count} Ray nodes")


def main(wheels: str) -> None:
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "run this through .ci/check-image"
    for name, service in SERVICES.items():
        for port in service.get("ports", ()):
            address, _, target = interpolate(port, {}).split(":")
            assert (address, target) == ("127.0.0.1", "8000"), f"{name} publishes {port}"
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        (work / "hosts").write_text(f"127.0.0.1 localhost {socket.gethostname()} {' '.join(SERVICES)}\n")
        stages = build(CHECKOUT, work, Path(wheels))
        check_server(stages, work)
        check_locale(stages)
        check_cluster(stages, work)


if __name__ == "__main__":
    main(*sys.argv[1:])
