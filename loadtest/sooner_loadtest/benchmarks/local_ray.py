"""A real Ray cluster on this machine, in a network namespace that has nothing but loopback.

Left alone, a Ray head asks cloud metadata addresses where it runs, even with usage reports off.
"""

import fcntl
import os
import secrets
import shutil
import signal
import socket
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from sooner.errors import SoonerError

_OUTER_NETWORK = "LOCAL_RAY_OUTER_NETWORK"
_SIOCSIFFLAGS, _UP_LOOPBACK_RUNNING = 0x8914, 0x49


def unshare_command() -> list[str] | None:
    """What makes a network namespace here, as root or in a user namespace; None if nothing does."""
    for command in ["unshare", "--net"], ["unshare", "--map-root-user", "--net"]:
        if shutil.which("unshare") and subprocess.run([*command, "true"], capture_output=True).returncode == 0:
            return command
    return None


def run_isolated(arguments: Sequence[str], seconds: float) -> subprocess.CompletedProcess[str]:
    """Run Python with these arguments where `local_cluster` works, and end all that it has started."""
    if (unshare := unshare_command()) is None:
        raise SoonerError("Ray cannot be kept local here: `unshare --net` is missing or not allowed", "not_isolated")
    with tempfile.TemporaryDirectory(prefix="ray") as home, tempfile.TemporaryFile("w+") as output:
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")  # keeps the head from querying cloud metadata
        environment = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")} | {
            _OUTER_NETWORK: _network(),
            "HOME": home,
            "RAY_TMPDIR": home,
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # bind to loopback
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
        }
        command = [*unshare, sys.executable, *arguments]
        with subprocess.Popen(command, env=environment, stdout=output, stderr=output, start_new_session=True) as child:
            try:
                with suppress(subprocess.TimeoutExpired):
                    child.wait(seconds)
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(child.pid, signal.SIGKILL)
        output.seek(0)
        return subprocess.CompletedProcess(command, child.returncode, output.read())


@contextmanager
def local_cluster(nodes: int) -> Iterator[Any]:
    """A `ray.cluster_utils.Cluster`: a head without CPUs, and nodes of one CPU each."""
    if os.environ.get(_OUTER_NETWORK, _network()) == _network():
        raise SoonerError("a local Ray cluster starts only under `run_isolated`", "not_isolated")
    with socket.socket() as handle:
        fcntl.ioctl(handle, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _UP_LOOPBACK_RUNNING))
    from ray.cluster_utils import Cluster

    cluster = Cluster(initialize_head=True, head_node_args={"num_cpus": 0, "include_dashboard": False})
    try:
        for _ in range(nodes):
            cluster.add_node(num_cpus=1)
        yield cluster
    finally:
        cluster.shutdown()


def _network() -> str:
    return os.readlink("/proc/self/ns/net")
