"""A matrix searched in shards of consecutive rows: what holds shards, and how their rankings become one."""

import tempfile
import threading
from collections import OrderedDict
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.search import BLOCK_ROWS, CANDIDATE_BYTES, Ranking
from sooner.search.planes import Query, SearchPlanes

_MAX_KEPT_QUERIES, _MAX_KEPT_BYTES = 4096, 256 << 20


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
                self._kept[name] = query, (size := (ranking.open + query.k) * CANDIDATE_BYTES + _array_bytes(query))
                self._kept_bytes += size
            while len(self._kept) > _MAX_KEPT_QUERIES or self._kept_bytes > _MAX_KEPT_BYTES:
                self._take(next(iter(self._kept)))
        return rankings

    def _take(self, name: tuple[str, str]) -> Query | None:
        query, size = self._kept.pop(name, (None, 0))
        self._kept_bytes -= size
        return query


def _fresh_copy(query: Query) -> Query:
    """Arrays that came through Ray may be unaligned, and would pin its object store."""
    return Query(query.vector.copy(), query.metric, query.k, None if query.allowed is None else query.allowed.copy())


def _array_bytes(query: Query) -> int:
    return query.vector.nbytes + (0 if query.allowed is None else query.allowed.nbytes)


def shard_ranges(rows: int, count: int) -> list[range]:
    """Up to `count` of them, each starting at a whole block so that a row mask can be sliced."""
    size = -(-rows // (count * BLOCK_ROWS)) * BLOCK_ROWS
    return [range(start, min(start + size, rows)) for start in range(0, rows, size)]


def within(queries: Sequence[Query], rows: range) -> list[Query]:
    """The queries as one shard sees them."""
    masks: dict[int, tuple[NDArray[np.uint8] | None, int]] = {id(None): (None, len(rows))}
    seen = []
    for query in queries:
        if query.allowed is not None and id(query.allowed) not in masks:
            part = query.allowed[rows.start // 8 : -(-rows.stop // BLOCK_ROWS) * BLOCK_ROWS // 8]
            masks[id(query.allowed)] = part, int(np.bitwise_count(part).sum())
        mask, count = masks[id(query.allowed)]
        seen.append(Query(query.vector, query.metric, min(query.k, count), mask, query.state))
    return seen


def merged(rankings: Sequence[Ranking], ranges: Sequence[range], k: int) -> Ranking:
    """One query's ranking of the whole matrix, from that of each shard."""
    rows = np.concatenate([ranking.rows + shard.start for ranking, shard in zip(rankings, ranges, strict=True)])
    scores = np.concatenate([ranking.scores for ranking in rankings])
    best = np.lexsort((rows, -scores))[:k]
    unsettled = [ranking for ranking in rankings if ranking.open and ranking.ceiling >= scores[best[-1]]]
    ceiling = max([ranking.ceiling for ranking in unsettled], default=-np.inf)
    return Ranking(rows[best], scores[best], sum(ranking.open for ranking in unsettled), ceiling)
