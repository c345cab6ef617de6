"""Joining a Ray cluster, with token authentication on, and keeping a worker on each of its CPUs."""

import logging
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from sooner.errors import SoonerError
from sooner.jobs.settings import MAX_WORKERS
from sooner.jobs.workers import TaskWorker
from sooner.jobs.workers.ray_actors import RayWorker
from sooner.search.shards import ShardHost

_CONNECT_SECONDS = 60
_POLL_SECONDS = 2
# With --workers, each asks for this little CPU: enough to stay off nodes without any, and it fits any cluster.
_NOMINAL_CPUS = 0.01

logger = logging.getLogger(__name__)


class RayCluster:
    """`add` gets `count` workers; without a count, one for each free CPU, and more as nodes join."""

    def __init__(self, address: str, count: int | None, add: Callable[[TaskWorker], None]) -> None:
        self._ray = _connect(address)
        self._count, self._add = count, add
        self._workers: list[RayWorker] = []
        self._closed = threading.Event()
        self._start_workers()
        if count is None:
            threading.Thread(target=self._watch, name="sooner-ray-watch", daemon=True).start()

    def shard_hosts(self) -> list[ShardHost]:
        return [host for worker in self._workers if (host := worker.shard_host) and not host.lost]

    def close(self) -> None:
        self._closed.set()
        self._ray.shutdown()

    def _start_workers(self) -> None:
        for number in range(len(self._workers), self._count or self._capacity()):
            self._workers.append(RayWorker(f"ray-{number + 1}", self._ray, _NOMINAL_CPUS if self._count else 1))
            self._add(self._workers[-1])

    def _capacity(self) -> int:
        """0 while a worker is down: Ray still counts its dead node's CPUs, and it needs any free CPU for itself."""
        if not all(worker.host for worker in self._workers):
            return 0
        total, free = self._ray.cluster_resources().get("CPU", 0), self._ray.available_resources().get("CPU", 0)
        return int(min(total, len(self._workers) + free, MAX_WORKERS))

    def _watch(self) -> None:
        while not self._closed.wait(_POLL_SECONDS):
            try:
                self._start_workers()
            except Exception as error:
                logger.warning("cannot count the Ray cluster's CPUs: %s", error)


def _connect(address: str) -> Any:
    if address == "local":
        raise SoonerError("--ray takes a running cluster's address; on one machine, leave it out", "bad_setting")
    token_file = Path(os.environ.get("RAY_AUTH_TOKEN_PATH") or Path.home() / ".ray/auth_token")
    if not os.environ.get("RAY_AUTH_TOKEN") and not token_file.is_file():
        raise SoonerError(
            "--ray needs the cluster's token in RAY_AUTH_TOKEN, or in the file that RAY_AUTH_TOKEN_PATH names; "
            "start the cluster with RAY_AUTH_MODE=token and the same token",
            "bad_setting",
        )
    # Ray reads these as it is imported. A worker must never start a cluster of its own by touching Ray after shutdown.
    os.environ.update(RAY_AUTH_MODE="token", RAY_ENABLE_AUTO_CONNECT="0")
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    try:
        import ray
    except ImportError:
        raise SoonerError("--ray needs Ray; install it with: pip install ray", "bad_setting") from None

    # Off the main thread Ray leaves the server's signal handlers alone, and its retries can be given up on.
    logging.getLogger("ray._private.worker").setLevel(logging.ERROR)  # silences its warning about the signal handlers
    connected: Future[None] = Future()

    def join() -> None:
        try:
            ray.init(address, log_to_driver=False, configure_logging=False)
            connected.set_result(None)
        except Exception as error:
            connected.set_exception(error)

    threading.Thread(target=join, name="sooner-ray-join", daemon=True).start()
    try:
        connected.result(_CONNECT_SECONDS)
    except Exception as error:
        cause = str(error).strip().partition("\n")[0] or f"no answer in {_CONNECT_SECONDS} s"
        raise SoonerError(
            f"cannot join the Ray cluster at {address} ({cause}); check the address and the token, and that this "
            "machine is one of its nodes",
            "bad_setting",
        ) from None
    return ray
