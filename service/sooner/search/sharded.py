"""Searching a large matrix on the workers, a shard each.

A lost worker's shard goes to the worker with the fewest, or to the server itself if none is left, and the search goes
on. Shards move back in the background when a worker without one appears.
"""

import logging
import secrets
import threading
import time
import weakref
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.search import Ranking
from sooner.search.encoding import Progress, checked_lengths, chunks, stored_dtype
from sooner.search.planes import Query
from sooner.search.shards import ShardStore, merged, shard_ranges, within

_RETRY_SECONDS = 10

logger = logging.getLogger(__name__)


class HostLost(Exception):
    """A host has died, or cannot be reached."""


class ShardHost(Protocol):
    """A `ShardStore`, wherever it is."""

    name: str
    lost: bool
    unused: list[str]  # keys of shards that it may forget

    def call(self, method: str, *arguments: Any) -> Callable[[], Any]:
        """Start a call. The function that is returned waits for its result, or raises HostLost."""


class _ServerHost:
    name, lost = "the server", False

    def __init__(self) -> None:
        self.unused: list[str] = []
        self._store = ShardStore()

    def call(self, method: str, *arguments: Any) -> Callable[[], Any]:
        return partial(getattr(self._store, method), *arguments)


class _Replica:
    """One shard on one host."""

    def __init__(self, host: ShardHost) -> None:
        self.host, self.key = host, secrets.token_hex(8)
        weakref.finalize(self, host.unused.append, self.key)


class ShardedPlanes:
    """Implements `Searchable`. `values` maps the matrix's file, and `hosts` lists the workers that are up."""

    ready = True

    def __init__(self, values: NDArray[Any], hosts: Callable[[], list[ShardHost]], progress: Progress) -> None:
        self._values, self._hosts = values, hosts
        self.shape = values.shape[0], values.shape[1]
        first_hosts = hosts() or [_ServerHost()]
        self._ranges = shard_ranges(len(values), len(first_hosts))
        self._replicas = [_Replica(host) for host in first_hosts[: len(self._ranges)]]
        self._moving = [threading.Lock() for _ in self._ranges]
        self._rebalancing = threading.Lock()

        def load(shard: int) -> None:
            try:
                self._upload(shard, self._replicas[shard], progress)
            except HostLost:
                self._take_over(shard, self._replicas[shard])

        with ThreadPoolExecutor(len(self._ranges)) as threads:
            list(threads.map(load, range(len(self._ranges))))

    def advance(self, queries: Sequence[Query], resolution: int) -> list[Ranking]:
        for query in queries:
            query.state = query.state or secrets.token_hex(8)

        def start(shard: int) -> tuple[_Replica, Callable[[], list[Ranking]]]:
            replica = self._replicas[shard]
            if replica.host.lost:
                replica = self._take_over(shard, replica)
            return replica, replica.host.call("advance", replica.key, within(queries, self._ranges[shard]), resolution)

        by_shard: list[list[Ranking]] = []
        for shard, (replica, result) in enumerate([start(shard) for shard in range(len(self._ranges))]):
            while len(by_shard) == shard:
                try:
                    by_shard.append(result())
                except HostLost:
                    self._take_over(shard, replica)
                    replica, result = start(shard)
        self._rebalance()
        return [merged(own, self._ranges, query.k) for query, *own in zip(queries, *by_shard, strict=True)]

    def _take_over(self, shard: int, old: _Replica) -> _Replica:
        with self._moving[shard]:
            while self._replicas[shard] is old:  # otherwise another search has moved it
                counts = self._shard_counts()
                with suppress(HostLost):
                    self._move(shard, min(self._hosts(), key=counts.__getitem__, default=_ServerHost()))
        return self._replicas[shard]

    def _rebalance(self) -> None:
        counts = self._shard_counts()
        empty = [host for host in self._hosts() if not counts[host]]
        crowded = [
            shard
            for shard, replica in enumerate(self._replicas)
            if counts[replica.host] > 1 or isinstance(replica.host, _ServerHost)
        ]

        def move() -> None:
            try:
                with self._moving[crowded[0]]:
                    self._move(crowded[0], empty[0])
            except Exception as error:
                logger.warning("a shard could not be moved to %s: %s", empty[0].name, error)
                time.sleep(_RETRY_SECONDS)
            finally:
                self._rebalancing.release()

        if empty and crowded and self._rebalancing.acquire(blocking=False):
            threading.Thread(target=move, name="sooner-shard-move", daemon=True).start()

    def _shard_counts(self) -> Counter[ShardHost]:
        return Counter(replica.host for replica in self._replicas)

    def _move(self, shard: int, host: ShardHost) -> None:
        replica = _Replica(host)
        self._upload(shard, replica, progress=lambda _: None)
        logger.info("shard %d has moved from %s to %s", shard + 1, self._replicas[shard].host.name, host.name)
        self._replicas[shard] = replica

    def _upload(self, shard: int, replica: _Replica, progress: Progress) -> None:
        """Sending counts as half of the progress, and making the planes as the other half."""
        rows, dtype, call = self._ranges[shard], stored_dtype(self._values), replica.host.call
        values = self._values[rows.start : rows.stop]
        for first, chunk in chunks(values, dtype):
            checked_lengths(chunk.astype(np.float64), "row", rows[first:])  # here, where the row's number is known
            call("append", replica.key, chunk)()
            progress(len(chunk) / len(self._values) / 2)
        call("finish", replica.key, np.dtype(dtype).name, values.shape)()
        progress(len(rows) / len(self._values) / 2)
