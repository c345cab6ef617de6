"""Searching a large matrix on the workers, a shard of consecutive rows each.

A lost worker's shard goes to the worker with the fewest, or to the server itself if none is left, and the search goes
on. Shards move back in the background when a worker without one appears.
"""

import logging
import secrets
import tempfile
import threading
import time
import weakref
from collections import Counter, OrderedDict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import IO, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.search.layout import BLOCK_ROWS
from sooner.search.encoding import Progress, checked_lengths, chunks, stored_dtype
from sooner.search.passes import CANDIDATE_BYTES, Query, Ranking, best_first
from sooner.search.planes import SearchPlanes
from sooner.search.rows import Rows

_RETRY_SECONDS = 10
_MAX_KEPT_QUERIES, _MAX_KEPT_BYTES = 4096, 256 << 20

logger = logging.getLogger(__name__)


class ShardStore:
    """Holds shards by key. A query's candidates are kept for its next resolution; without them it starts over."""

    def __init__(self) -> None:
        self._uploads: dict[str, IO[bytes]] = {}
        self._shards: dict[str, SearchPlanes] = {}
        self._kept: OrderedDict[tuple[str, str], tuple[Query, int]] = OrderedDict()  # oldest first, with their bytes
        self._kept_bytes = 0
        self._lock = threading.Lock()

    def append(self, key: str, rows: NDArray[Any]) -> None:
        if key not in self._uploads:
            self._uploads[key] = tempfile.TemporaryFile()  # noqa: SIM115
        self._uploads[key].write(rows.data)

    def finish(self, key: str, dtype: str, shape: tuple[int, int]) -> None:
        with self._uploads.pop(key) as file:
            file.flush()
            self._shards[key] = SearchPlanes.of_array(np.memmap(file, dtype, "r", shape=shape), threads=1)

    def forget(self, keys: Sequence[str]) -> None:
        for key in keys:
            self._shards.pop(key, None)
            if upload := self._uploads.pop(key, None):
                upload.close()
        with self._lock:
            for name in [name for name in self._kept if name[0] in keys]:
                self._take(name)

    def advance(self, key: str, queries: Sequence[Query], resolution: int) -> list[Ranking]:
        """Each query's `state` is a name for it that stays the same from one resolution to the next."""
        names = [(key, query.state) for query in queries]
        with self._lock:
            own = [self._take(name) or _fresh_copy(query) for name, query in zip(names, queries, strict=True)]
        rankings = self._shards[key].advance(own, resolution)
        with self._lock:
            for name, query, ranking in zip(names, own, rankings, strict=True):
                size = (ranking.open + query.k) * CANDIDATE_BYTES + _array_bytes(query)
                self._kept[name] = query, size
                self._kept_bytes += size
            while len(self._kept) > _MAX_KEPT_QUERIES or self._kept_bytes > _MAX_KEPT_BYTES:
                self._take(next(iter(self._kept)))
        return rankings

    def _take(self, name: tuple[str, str]) -> Query | None:
        query, size = self._kept.pop(name, (None, 0))
        self._kept_bytes -= size
        return query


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
    """Implements `Searchable`. `hosts` lists the workers that are up."""

    ready = True

    def __init__(self, values: Rows, hosts: Callable[[], list[ShardHost]], progress: Progress) -> None:
        self._values, self._hosts = values, hosts
        self.shape = values.shape[0], values.shape[1]
        first_hosts = hosts() or [_ServerHost()]
        self._ranges = _shard_ranges(len(values), len(first_hosts))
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
            return replica, replica.host.call("advance", replica.key, _within(queries, self._ranges[shard]), resolution)

        by_shard: list[list[Ranking]] = []
        for shard, (replica, result) in enumerate([start(shard) for shard in range(len(self._ranges))]):
            while len(by_shard) == shard:
                try:
                    by_shard.append(result())
                except HostLost:
                    self._take_over(shard, replica)
                    replica, result = start(shard)
        self._rebalance()
        return [_merged(own, self._ranges, query.k) for query, *own in zip(queries, *by_shard, strict=True)]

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
        for part in chunks(rows, self.shape[1]):
            chunk = np.ascontiguousarray(self._values[part], dtype)
            # Here, where the row's number is known.
            checked_lengths(chunk.astype(np.float64), "row", range(part.start, part.stop))
            call("append", replica.key, chunk)()
            progress(len(chunk) / len(self._values) / 2)
        call("finish", replica.key, np.dtype(dtype).name, (len(rows), self.shape[1]))()
        progress(len(rows) / len(self._values) / 2)


def _fresh_copy(query: Query) -> Query:
    """Arrays that came through Ray may be unaligned, and would pin its object store."""
    return Query(query.vector.copy(), query.metric, query.k, None if query.allowed is None else query.allowed.copy())


def _array_bytes(query: Query) -> int:
    return sum(array.nbytes for array in (query.vector, query.allowed) if array is not None)


def _shard_ranges(rows: int, count: int) -> list[range]:
    """Up to `count` of them, each starting at a whole block so that a row mask can be sliced."""
    size = -(-rows // (count * BLOCK_ROWS)) * BLOCK_ROWS
    return [range(start, min(start + size, rows)) for start in range(0, rows, size)]


def _within(queries: Sequence[Query], rows: range) -> list[Query]:
    """The queries as one shard sees them."""
    masks: dict[int, tuple[NDArray[np.uint16] | None, int]] = {id(None): (None, len(rows))}
    seen = []
    for query in queries:
        if query.allowed is not None and id(query.allowed) not in masks:
            part = query.allowed[rows.start // BLOCK_ROWS : -(-rows.stop // BLOCK_ROWS)]
            masks[id(query.allowed)] = part, int(np.bitwise_count(part).sum())
        mask, count = masks[id(query.allowed)]
        seen.append(Query(query.vector, query.metric, min(query.k, count), mask, query.state))
    return seen


def _merged(rankings: Sequence[Ranking], ranges: Sequence[range], k: int) -> Ranking:
    """One query's ranking of the whole matrix, from that of each shard."""
    rows = np.concatenate([ranking.rows + shard.start for ranking, shard in zip(rankings, ranges, strict=True)])
    scores = np.concatenate([ranking.scores for ranking in rankings])
    best = best_first(rows, scores)[:k]
    unsettled = [ranking for ranking in rankings if ranking.open and ranking.ceiling >= scores[best[-1]]]
    ceiling = max([ranking.ceiling for ranking in unsettled], default=-np.inf)
    return Ranking(rows[best], scores[best], sum(ranking.open for ranking in unsettled), ceiling)
