"""`sooner.Index` against flat and approximate indexes: top 10 by dot product."""

import ctypes
import importlib
import json
import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from numpy.typing import NDArray
from threadpoolctl import threadpool_info, threadpool_limits

import sooner
from sooner.cli.timing import time_in_turns
from sooner_loadtest.benchmarks import search_data
from sooner_loadtest.benchmarks.results import Claim, Result
from sooner_loadtest.benchmarks.setup import Floats, Setup
from sooner_loadtest.peers.runtimes import is_installed

Finder = Callable[[Floats], NDArray[Any]]  # from (queries, columns) to rows (queries, k)

_K, _BATCH = 10, 64
_LARGE_KS = (1_000, 10_000)
_SECONDS_EACH = 1
_HNSW_BREADTHS = (16, 64, 256)  # efSearch
_SCALING_ROWS = (100_000, 1_000_000)
_EVICTING_BYTES = 1 << 28
_FLOAT64_ROWS = 1 << 14


def tokens(setup: Setup, threads: int) -> Result:
    path, queries = search_data.token_states(setup)
    finders = _exact_finders(path, threads)
    single, batched = (_timed(setup, finders, (path, queries), size, threads) for size in (1, _BATCH))
    truth = _true_rows(path, queries)
    figures = {
        name: {"ms": single[name], f"ms for {_BATCH}": batched[name], "recall %": _recall(finder, queries, truth)}
        for name, finder in finders.items()
    }
    claims = [
        Claim("search, one query / the fastest exact peer", _speedup(single), "×", 8, 16),
        Claim(f"search, {_BATCH} queries at once", _speedup(batched), "×", 2, 4),
        Claim("search, recall", figures["Sooner"]["recall %"], "%", 100),
    ]
    notes = _notes(path, queries)
    if hasattr(os, "posix_fadvise"):
        cold = _from_disk_ms(path, finders["Sooner"], queries[:_BATCH])
        notes.append(f"With none of the stored rows in the page cache, one query takes Sooner {cold:.2f} ms.")
    return Result(claims, figures, bars="ms", notes=notes)


def random(setup: Setup, threads: int) -> Result:
    return _one_query(setup, threads, search_data.random_normal(setup), "search, random normal vectors", 3, 6)


def alike(setup: Setup, threads: int) -> Result:
    return _one_query(setup, threads, search_data.alike(setup), "search, when nothing is ruled out", 0.6, 0.9)


def large_k(setup: Setup, threads: int) -> Result:
    """The cases in which the planes help least, against NumPy's flat scan with its best k in order."""
    normal, last_bits = search_data.random_normal(setup), search_data.alike(setup)
    cases = {f"k = {k:,}": (normal, k) for k in _LARGE_KS} | {"nothing ruled out": (last_bits, _K)}
    claims, figures = [], {}
    for case, ((path, queries), k) in cases.items():
        finders = _ranking_finders(path, threads, k)
        for size in 1, _BATCH:
            name = f"{case}, {'one query' if size == 1 else f'{size} queries'}"
            times = _timed(setup, finders, (path, queries[:_BATCH]), size, threads)
            figures[name] = {f"{finder} ms": ms for finder, ms in times.items()}
            claims.append(Claim(f"search, {name}", _speedup(times), "×", 1 / 3, 1))
    return Result(claims, figures)


def _ranking_finders(path: Path, threads: int, k: int) -> dict[str, Finder]:
    matrix, index = np.load(path), sooner.Index(path, threads=threads, progress=True)
    k = min(k, len(matrix))

    def with_numpy(queries: Floats) -> NDArray[Any]:
        found = []
        for scores in (matrix @ queries[0])[None] if len(queries) == 1 else queries @ matrix.T:
            best = np.argpartition(scores, -k)[-k:]
            found.append(best[np.argsort(-scores[best])])
        return np.array(found)

    return {"Sooner": lambda queries: index.search(queries, k).rows, "NumPy": with_numpy}


def _one_query(setup: Setup, threads: int, data: search_data.Data, what: str, must: float, goal: float) -> Result:
    path, queries = data
    times = _timed(setup, _exact_finders(path, threads), data, 1, threads)
    figures = {name: {"ms": ms} for name, ms in times.items()}
    return Result([Claim(what, _speedup(times), "×", must, goal)], figures, bars="ms", notes=_notes(path, queries))


def prepare_approximate(setup: Setup) -> dict[str, tuple[Path, float]]:
    """FAISS's indexes, each with the seconds that it took to build on all cores."""
    path, _ = search_data.token_states(setup)
    built = {}
    for kind in [f"PQ{search_data.COLUMNS // 2}x4fs", "HNSW32"] if is_installed("faiss") else []:
        faiss, file, record = (
            importlib.import_module("faiss"),
            setup.work / f"{kind}.faiss",
            setup.work / f"{kind}.json",
        )
        if not record.exists():
            matrix, start = np.load(path), time.perf_counter()
            with threadpool_limits(os.cpu_count()):
                index = faiss.index_factory(matrix.shape[1], kind, faiss.METRIC_INNER_PRODUCT)
                index.train(matrix)
                index.add(matrix)
            seconds = time.perf_counter() - start
            faiss.write_index(index, str(file))
            record.write_text(json.dumps({"seconds": seconds}))
        built[kind] = file, json.loads(record.read_text())["seconds"]
    return built


def approximate(setup: Setup, threads: int) -> Result:
    path, queries = search_data.token_states(setup)
    matrix, start = np.load(path), time.perf_counter()
    sooner.Index(matrix)
    finders, builds = {"Sooner": _sooner(path, threads)}, {"Sooner": time.perf_counter() - start}
    for kind, (file, seconds) in prepare_approximate(setup).items():
        faiss = importlib.import_module("faiss")
        index = faiss.read_index(str(file))
        variants = {f"FAISS {kind}": None}
        if "HNSW" in kind:
            variants = {f"FAISS {kind}, ef {ef}": faiss.SearchParametersHNSW(efSearch=ef) for ef in _HNSW_BREADTHS}
        for name, parameters in variants.items():
            finders[name], builds[name] = _faiss(index, parameters), seconds
    times, truth = _timed(setup, finders, (path, queries), 1, threads), _true_rows(path, queries)
    figures = {
        name: {"ms": times[name], "recall %": _recall(finder, queries, truth), "build s": builds[name]}
        for name, finder in finders.items()
    }
    return Result([], figures, bars="ms", notes=["Every index is built on all cores."])


def prepare_scaling(setup: Setup) -> list[search_data.Data]:
    return [search_data.random_normal(setup, rows) for rows in _SCALING_ROWS]


def scaling(setup: Setup, threads: int) -> Result:
    """Building and searching each run in a fresh process, so that the memory is that of searching alone."""
    figures = {}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for rows, (path, queries) in zip(_SCALING_ROWS, prepare_scaling(setup), strict=True):
            with tempfile.TemporaryDirectory(dir=setup.work) as cache:
                figures[f"{rows:,} rows"] = {
                    "build s": pool.submit(_build_seconds, path, threads, cache).result(),
                    **pool.submit(_search_costs, path, threads, cache, queries).result(),
                }
    small, large = figures.values()
    claims = [
        Claim("search, resident memory / the float32 matrix", large["resident %"], "%", 25, 12.5, at_most=True),
        Claim("search, planes for a million rows", large["build s"], " s", 60, 10, at_most=True),
        Claim("search, ten times the rows, time", large["ms"] / small["ms"], "×", 10, at_most=True),
        Claim("search, ten times the rows, memory", large["resident MB"] / small["resident MB"], "×", 10, at_most=True),
    ]
    return Result(claims, figures)


def _build_seconds(path: Path, threads: int, cache: str) -> float:
    os.environ["SOONER_CACHE_DIR"] = cache
    np.load(path, mmap_mode="r").max()  # into the page cache: the disk is not being measured
    make, start = sooner.Index, time.perf_counter()
    make(path, threads=threads)
    return time.perf_counter() - start


def _search_costs(path: Path, threads: int, cache: str, queries: Floats) -> dict[str, float]:
    os.environ["SOONER_CACHE_DIR"] = cache
    np.load(path, mmap_mode="r").max()
    make, process = sooner.Index, psutil.Process()
    before = process.memory_info().rss
    index = make(path, threads=threads)
    for query in queries:
        index.search(query, _K)
    resident = process.memory_info().rss - before
    evicting, times = np.ones(_EVICTING_BYTES, np.uint8), []
    for query in queries[:32]:
        evicting.max()  # the smaller matrix would otherwise be served from the CPU's cache
        times.append(index.search(query, _K).elapsed_ms)
    share = 100 * resident / path.stat().st_size
    return {"ms": float(np.median(times)), "resident MB": resident / 1e6, "resident %": share}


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
    setup: Setup, finders: dict[str, Finder], data: search_data.Data, size: int, threads: int
) -> dict[str, float]:
    """Mean ms for a call with `size` queries."""
    path, queries = data
    with _in_page_cache(path), threadpool_limits(threads):
        times = time_in_turns(finders, np.split(queries, len(queries) // size), _SECONDS_EACH * setup.effort)
    return {name: figures["mean"] for name, figures in times.items()}


@contextmanager
def _in_page_cache(path: Path) -> Iterator[None]:
    """The peers' rows are in memory. Sooner's are in a file, which some systems evict during the peers' turns."""
    rows = np.load(path, mmap_mode="r")
    if ctypes.CDLL(None).mlock(ctypes.c_void_p(rows.ctypes.data), ctypes.c_size_t(rows.nbytes)):  # not allowed
        rows.max()
    yield  # the lock ends with the mapping


def _from_disk_ms(path: Path, finder: Finder, queries: Floats) -> float:
    """Mean ms for one query when none of the stored rows is in the page cache."""
    seconds = 0.0
    with path.open("rb") as file:
        for query in queries:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            start = time.perf_counter()
            finder(query[None])
            seconds += time.perf_counter() - start
    return 1000 * seconds / len(queries)


def _speedup(times: dict[str, float]) -> float:
    return min(ms for name, ms in times.items() if name != "Sooner") / times["Sooner"]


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


def _recall(finder: Finder, queries: Floats, truth: NDArray[Any]) -> float:
    found = finder(queries)
    return 100 * float(np.mean([np.isin(right, given).mean() for right, given in zip(truth, found, strict=True)]))


def _notes(path: Path, queries: Floats) -> list[str]:
    index = sooner.Index(path)
    shares = [index.search(queries[:16], _K, max_resolution=n).candidates.mean() / index.shape[0] for n in (1, 2)]
    first, second = index.describe()["plane_bits"]
    blas = {
        f"{pool['internal_api']} for {pool['architecture']}" for pool in threadpool_info() if "architecture" in pool
    }
    return [
        f"Not ruled out: {shares[0]:.2%} after {first} bits, and {shares[1]:.3%} after {second} more.",
        f"The peers' BLAS: {', '.join(sorted(blas))}." + ("" if is_installed("faiss") else " FAISS is not installed."),
    ]
