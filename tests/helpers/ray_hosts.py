"""A real Ray cluster whose hosts are network namespaces. They share one bridge, and have no route to anything else.

Left alone, a Ray head asks cloud metadata addresses where it runs, even with usage reports off.
"""

import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psutil

from servers import wait_until

_OUTER_NETWORK = "RAY_HOSTS_OUTER_NETWORK"
# With process ids of their own, all of a host's processes end when its first one does.
_NEW_HOST = ["--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
_SUBNET = "10.77.0"


def unshare_command():
    """What makes a host here, as root or in a user namespace; None if nothing does."""
    if shutil.which("unshare") and shutil.which("ip"):
        for command in ["unshare", *_NEW_HOST], ["unshare", "--map-root-user", *_NEW_HOST]:
            if subprocess.run([*command, "ip", "link", "add", "lan", "type", "bridge"]).returncode == 0:
                return command
    return None


def run_isolated(arguments, seconds):
    """Run Python with these arguments on the head's host, where `cluster_of` works."""
    with tempfile.TemporaryDirectory(prefix="ray") as home:
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")  # keeps the head from querying cloud metadata
        environment = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")} | {
            _OUTER_NETWORK: _network_of("self"),
            "HOME": home,
            "RAY_TMPDIR": home,
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_raylet_start_wait_time_s": "120",
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
        }
        command = [*unshare_command(), sys.executable, *arguments]
        output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        return subprocess.run(command, env=environment, timeout=seconds, **output)


class Node:
    """A host with one CPU for Ray."""

    def __init__(self, number, head):
        self.ip, self._link = f"{_SUBNET}.{number}", f"node{number}"
        steps = [
            "read _",
            "ip link set lo up",
            f"ip address add {self.ip}/24 dev eth0",
            "ip link set eth0 up",
            'mount -t tmpfs own "$RAY_TMPDIR/ray"',  # or the nodes would take each other's sockets
            '"$@"',
        ]
        script = " && ".join(steps)
        command = ["unshare", *_NEW_HOST, "sh", "-c", script, "sh", *_ray_start(self.ip, 1, f"--address={head}")]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL)
        wait_until(lambda: _network_of(self._process.pid) != _network_of("self"))
        _ip(f"link add {self._link} up master lan type veth peer name eth0 netns {self._process.pid}")
        self._process.stdin.write(b"the cable is in\n")
        self._process.stdin.close()

    def actors(self):
        processes = psutil.Process(self._process.pid).children(recursive=True)
        return [process for process in processes if process.name().startswith("ray::Worker")]

    def cut_link(self):
        """Packets are lost without a word to either side."""
        _ip(f"link set {self._link} nomaster")

    def mend_link(self):
        _ip(f"link set {self._link} master lan")

    def kill(self):
        self._process.kill()
        self._process.wait()


class Cluster:
    address = f"{_SUBNET}.1:6379"

    def __init__(self):
        self.nodes = []

    def add_node(self):
        self.nodes.append(Node(len(self.nodes) + 2, self.address))
        return self.nodes[-1]


@contextmanager
def cluster_of(nodes):
    """A head without CPUs on this host, and nodes on hosts of their own. The head ends with this process."""
    assert os.environ.get(_OUTER_NETWORK, _network_of("self")) != _network_of("self"), "only under `run_isolated`"
    bridge = "link add lan up address 02:00:00:00:00:01 type bridge"  # or its address would change with each node
    for command in "link set lo up", bridge, f"address add {_SUBNET}.1/24 dev lan":
        _ip(command)
    head = _ray_start(f"{_SUBNET}.1", 0, "--head", "--include-dashboard=false")
    cluster, process = Cluster(), subprocess.Popen(head, stdout=subprocess.DEVNULL)
    try:
        wait_until(Path(os.environ["RAY_TMPDIR"], "ray/session_latest/sockets/raylet").exists, 120, "Ray's head")
        for _ in range(nodes):
            cluster.add_node()
        yield cluster
    finally:
        for node in cluster.nodes:
            node.kill()
        process.kill()
        process.wait()


def _ray_start(ip, cpus, *options):
    ray = [sys.executable, "-m", "ray.scripts.scripts", "start", "--block", f"--object-store-memory={200 << 20}"]
    return [*ray, f"--node-ip-address={ip}", f"--num-cpus={cpus}", *options]


def _ip(command):
    subprocess.run(["ip", *command.split()], check=True)


def _network_of(process):
    return os.readlink(f"/proc/{process}/ns/net")
