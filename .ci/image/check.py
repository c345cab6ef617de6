"""Run the images that .ci/check-image has built, alone and through compose. It needs only the standard library."""

import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from secrets import token_hex

ENGINE, COMPOSE = sys.argv[1], shlex.split(sys.argv[2])
CHECKOUT = Path(__file__).resolve().parents[2]
INSIDE = Path(__file__).with_name("inside.py")
SERVER, BAKED, PROJECT = "sooner-check:server", "sooner-check:baked", "sooner-check"
OFFLINE = ("--network", "none", "--read-only", "--tmpfs", "/tmp", "--init", "--cap-drop", "ALL")


def run(*command: str | Path, input: str | None = None, check: bool = True, **env: str) -> str:
    done = subprocess.run(
        command, input=input, cwd=CHECKOUT, env=os.environ | env, capture_output=True, text=True, timeout=300
    )
    if check and done.returncode:
        sys.exit(f"{shlex.join(map(str, command))} failed:\n{done.stdout[-3000:]}{done.stderr[-3000:]}")
    return done.stdout if check else done.stdout + done.stderr


def inside(container: str, *arguments: str) -> str:
    """Run a function of inside.py in a running container."""
    return run(ENGINE, "exec", "--interactive", container, "python", "-", *arguments, input=INSIDE.read_text())


def wait_until(condition: Callable[[], bool], container: str) -> None:
    deadline = time.monotonic() + 180
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"waited in vain for {container}:\n{run(ENGINE, 'logs', container, check=False)[-4000:]}")
        time.sleep(1)


def is_healthy(container: str) -> bool:
    if ENGINE == "podman":  # without systemd, it runs a health check only when told to
        run(ENGINE, "healthcheck", "run", container, check=False)
    return run(ENGINE, "inspect", "--format", "{{.State.Health.Status}}", container).strip() == "healthy"


def stop(container: str) -> None:
    run(ENGINE, "stop", "--time", "10", container)
    status = run(ENGINE, "inspect", "--format", "{{.State.ExitCode}}", container).strip()
    assert status == "0", f"{container} ended with status {status}"


@contextmanager
def served(*options: str) -> Iterator[str]:
    container = run(ENGINE, "run", "--detach", *OFFLINE, *options).strip()
    try:
        wait_until(lambda: is_healthy(container), container)
        yield container
        stop(container)
    finally:
        run(ENGINE, "rm", "--force", "--volumes", container, check=False)


@contextmanager
def composed(**variables: str) -> Iterator[Callable[..., str]]:
    files = ("--file", "docker-compose.yml", "--file", ".ci/image/compose.yml")
    command = (*COMPOSE, "--project-name", PROJECT, *files, "--profile", "cluster", "--profile", "loadtest")
    try:
        yield lambda *arguments, check=True: run(*command, *arguments, check=check, **variables)
    finally:
        run(*command, "down", "--volumes", "--timeout", "1", check=False, **variables)


def container_of(service: str) -> str:
    labels = (f"label=com.docker.compose.project={PROJECT}", f"label=com.docker.compose.service={service}")
    return run(ENGINE, "ps", "--all", "--quiet", "--filter", labels[0], "--filter", labels[1]).split()[0]


def check_own_models(folder: Path) -> None:
    mounts = [f"--volume={CHECKOUT / name}:/checkout/{name}:ro" for name in (".ci", "tests")]
    program = ("python", "/checkout/.ci/image/inside.py", "make_models", "/out")
    run(
        ENGINE,
        "run",
        "--rm",
        *OFFLINE,
        *mounts,
        f"--volume={folder}:/out",
        "--env=PYTHONPATH=/checkout/tests/helpers",
        SERVER,
        *program,
    )
    with served(f"--volume={folder / 'models'}:/models:ro", SERVER) as container:
        inside(container, "formats")
    print("with a read-only root and no network, the image takes Parquet, photographs and text in any case")

    # The manual's own Dockerfile, on the image that was just built.
    (recipe,) = re.findall(r"```dockerfile\n(.*?)```", (CHECKOUT / "docs/deployment.md").read_text(), re.DOTALL)
    (folder / "Dockerfile").write_text(recipe.replace("FROM sooner\n", f"FROM {SERVER}\n"))
    keeps_health_check = ("--format", "docker") if ENGINE == "podman" else ()
    run(ENGINE, "build", *keeps_health_check, "--network", "none", "--tag", BAKED, folder)
    with served(BAKED) as first, served(BAKED) as second:
        assert inside(first, "early_answers") == inside(second, "early_answers")
        assert "compiling" not in run(ENGINE, "logs", first, check=False)
    print("replicas of a baked image start offline, compile nothing, stop early and answer alike")


def check_server_service() -> None:
    secrets = {"SOONER_API_KEY": token_hex(16), "HF_TOKEN": token_hex(16)}
    with composed(**secrets, SOONER_SERVE="/models hf:private/tiny") as compose:
        compose("up", "--detach", "--no-build", "hub", "sooner")
        server = container_of("sooner")
        wait_until(lambda: is_healthy(server), server)
        inside(server, "demo_and_hub_models")
        compose("run", "--rm", "-T", "--no-deps", "loadtest", "digits", "--rate", "50", "--seconds", "1")
        inside(server, "has_answered_a_load_test")
        stop(server)
    print("through compose, the server fetches a private hub model, takes the load test and stops in time")


def check_cluster_profile() -> None:
    with composed(RAY_AUTH_TOKEN="") as compose:
        for service in ("head", "worker"):
            assert "RAY_AUTH_TOKEN: set it" in compose("run", "--rm", "-T", "--no-deps", service, check=False)
    with composed(RAY_AUTH_TOKEN=token_hex(32)) as compose:
        compose("up", "--detach", "--no-build", "--scale", "worker=2", "head", "worker")
        head = container_of("head")
        wait_until(lambda: is_healthy(head), head)
        inside(head, "job_on_two_nodes")
        stop(head)
    print("the cluster profile demands its token, and runs a job on two Ray nodes")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        Path(scratch).chmod(0o777)  # for the image's user
        check_own_models(Path(scratch))
    check_server_service()
    check_cluster_profile()
