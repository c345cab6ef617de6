"""`sooner.Index` against flat and approximate indexes: top 10 by dot product."""

import ctypes
import importlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

import sooner
from sooner_loadtest.benchmarks import search_data
from sooner_loadtest.benchmarks.harness import MS, RATIO, Figure, Setup, cached, on_threads
from sooner_loadtest.benchmarks.search_data import Data, Floats
from sooner_loadtest.benchmarks.turns import Contestant, time_in_turns
from sooner_loadtest.peers.runtimes import is_installed

Finder = Callable[[Floats], NDArray[Any]]  # from (queries, columns) to rows (queries, k)

_K, _BATCH = 10, 64
_HNSW_BREADTHS = (16, 64, 256)  # efSearch
_FLOAT64_ROWS = 1 << 14


def tokens(setup: Setup) -> Iterator[Figure]:
    return _exact(setup, "token states", search_data.token_states(setup), (1, _BATCH))


def random(setup: Setup) -> Iterator[Figure]:
    return _exact(setup, "random normal vectors", search_data.random_normal(setup), (1,))


def alike(setup: Setup) -> Iterator[Figure]:
    return _exact(setup, "rows that differ in their last bits", search_data.alike(setup), (1,))


def _exact(setup: Setup, title: str, data: Data, sizes: tuple[int, ...]) -> Iterator[Figure]:
    path, queries = data
    for threads in setup.threads:
        finders = _exact_finders(path, threads)
        for size in sizes:
            ms = _timed(setup, finders, data, size, threads, kind="flat")
            ours, peer = ms.pop("Sooner"), min(ms.values())
            cell = partial(Figure, "exact search", f"{title}, {'one query' if size == 1 else f'{size} queries'}")
            yield cell(f"{on_threads(threads)}: Sooner, ms", ours, MS)
            yield cell(f"{on_threads(threads)}: peer, ms", peer, MS)
            yield cell(f"{on_threads(threads)}: speed", peer / ours, RATIO)
    index = sooner.Index(path)
    for resolution in 1, 2:
        share = index.search(queries[:16], _K, max_resolution=resolution).candidates.mean() / index.shape[0]
        yield Figure("rows not ruled out", title, f"by plane {resolution}", float(share), "{:.3%}")


def approximate_indexes(setup: Setup) -> dict[str, Path]:
    """The files of FAISS's indexes, by their kind."""

    def build(kind: str, target: Path) -> None:
        faiss, matrix = importlib.import_module("faiss"), np.load(search_data.token_states(setup)[0])
        with threadpool_limits(os.cpu_count()):
            index = faiss.index_factory(matrix.shape[1], kind, faiss.METRIC_INNER_PRODUCT)
            index.train(matrix)
            index.add(matrix)
        faiss.write_index(index, str(target))

    kinds = [f"PQ{search_data.COLUMNS // 2}x4fs", "HNSW32"] if is_installed("faiss") else []
    return {kind: cached(setup.cache / "search" / f"{kind}.faiss", partial(build, kind)) for kind in kinds}


def approximate(setup: Setup) -> Iterator[Figure]:
    """On the token states, with one query and one thread."""
    path, queries = data = search_data.token_states(setup)
    finders = {"Sooner": _sooner(path, 1)}
    for kind, file in approximate_indexes(setup).items():
        faiss = importlib.import_module("faiss")
        index = faiss.read_index(str(file))
        variants = {f"FAISS `{kind}`": None}
        if "HNSW" in kind:
            variants = {f"FAISS `{kind}`, ef {ef}": faiss.SearchParametersHNSW(efSearch=ef) for ef in _HNSW_BREADTHS}
        finders |= {name: _faiss(index, parameters) for name, parameters in variants.items()}
    ms, truth = _timed(setup, finders, data, 1, 1, kind=None), _true_rows(path, queries)
    for name, finder in finders.items():
        found = [np.isin(right, given).mean() for right, given in zip(truth, finder(queries), strict=True)]
        yield Figure("beside approximate indexes", name, "ms", ms[name], MS)
        yield Figure("beside approximate indexes", name, "recall", float(np.mean(found)), "{:.1%}")


def _exact_finders(path: Path, threads: int) -> dict[str, Finder]:
    matrix = np.load(path)

    def with_numpy(queries: Floats) -> NDArray[Any]:
        scores = (matrix @ queries[0])[None] if len(queries) == 1 else queries @ matrix.T
        return np.array([np.argpartition(row, -_K)[-_K:] for row in scores])

    finders = {"Sooner": _sooner(path, threads), "NumPy": with_numpy}
    if is_installed("faiss"):
        faiss = importlib.import_module("faiss")
        flat = faiss.IndexFlatIP(matrix.shape[1])
        flat.add(matrix)
        finders["FAISS IndexFlatIP"] = _faiss(flat, None)

        def with_blas(queries: Floats) -> NDArray[Any]:
            """By default FAISS uses BLAS only for hundreds of queries, and is slow for 64 on one thread."""
            default, faiss.cvar.distance_compute_blas_threshold = faiss.cvar.distance_compute_blas_threshold, 1
            rows = finders["FAISS IndexFlatIP"](queries)
            faiss.cvar.distance_compute_blas_threshold = default
            return rows

        finders["FAISS IndexFlatIP, through BLAS"] = with_blas
    return finders


def _sooner(path: Path, threads: int) -> Finder:
    index = sooner.Index(path, threads=threads, progress=True)
    return lambda queries: index.search(queries, _K).rows


def _faiss(index: Any, parameters: Any) -> Finder:
    return lambda queries: index.search(queries, _K, params=parameters)[1]


def _timed(
    setup: Setup, finders: dict[str, Finder], data: Data, size: int, threads: int, kind: str | None
) -> dict[str, float]:
    """Mean ms for a call with `size` queries. With a `kind` for the peers, only the best of them counts."""
    path, queries = data
    contestants = {name: Contestant(finder, None if name == "Sooner" else kind) for name, finder in finders.items()}
    with _in_page_cache(path), threadpool_limits(threads):
        timings = time_in_turns(contestants, np.split(queries, len(queries) // size), setup.seconds, queries[-1:])
    return {name: timing.ms for name, timing in timings.items()}


@contextmanager
def _in_page_cache(path: Path) -> Iterator[None]:
    """The peers' rows are in memory. Sooner's are in a file, which some systems evict during the peers' turns."""
    rows = np.load(path, mmap_mode="r")
    if ctypes.CDLL(None).mlock(ctypes.c_void_p(rows.ctypes.data), ctypes.c_size_t(rows.nbytes)):  # not allowed
        rows.max()
    yield  # the lock ends with the mapping


def _true_rows(path: Path, queries: Floats) -> NDArray[Any]:
    """By brute force in float64."""
    matrix, wide = np.load(path, mmap_mode="r"), queries.astype(np.float64)
    rows, scores = [], []
    for first in range(0, len(matrix), _FLOAT64_ROWS):
        part = wide @ matrix[first : first + _FLOAT64_ROWS].astype(np.float64).T
        best = np.argpartition(part, -min(_K, part.shape[1]), axis=1)[:, -_K:]
        rows.append(first + best)
        scores.append(np.take_along_axis(part, best, axis=1))
    return np.take_along_axis(np.hstack(rows), np.argsort(np.hstack(scores), axis=1)[:, -_K:], axis=1)
