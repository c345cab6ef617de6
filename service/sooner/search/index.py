"""Searching a matrix on the caller's thread."""

import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from sooner.errors import SoonerError
from sooner.kernels import available_threads, kernel_name
from sooner.kernels.search import MAX_SCAN_QUERIES, TOTAL_BITS, Metric
from sooner.progress import progress_bar
from sooner.search.planes import SearchPlanes
from sooner.search.request import Search, SearchEvent

_MAX_CARRY_BYTES = 256 << 20


class Index:
    """Finds the best rows of a matrix for a query: the same rows that a float64 brute-force search finds.

    `matrix` is an array, which is copied, or the path of a file, whose planes are cached. Safe to share among threads.
    """

    def __init__(
        self, matrix: ArrayLike | os.PathLike[str], *, threads: int | None = None, progress: bool = False
    ) -> None:
        if threads is not None and (type(threads) is not int or threads < 1):
            raise SoonerError(f"threads must be a whole number from 1, not {threads!r}", "bad_option")
        threads = threads or available_threads()
        self._kernel = kernel_name()
        with progress_bar("Making planes", progress, transient=True) as advance:
            if isinstance(matrix, str | os.PathLike):
                self._planes = SearchPlanes.of_file(Path(matrix), threads, advance)
            else:
                self._planes = SearchPlanes.of_array(matrix, threads, advance)

    @property
    def shape(self) -> tuple[int, int]:
        return self._planes.shape

    def describe(self) -> dict[str, Any]:
        planes = self._planes
        return {
            "shape": planes.shape,
            "plane_bits": (planes.first_bits, TOTAL_BITS - planes.first_bits),
            "plane_bytes": planes.nbytes,
            "threads": planes.threads,
            "kernel": self._kernel,
        }

    def search(
        self, query: ArrayLike, k: int = 10, metric: Metric = "dot", *, id: str | int | None = None, **options: Any
    ) -> SearchEvent:
        """The last event. `query` is one vector or several. Options: among, exclude, deadline_ms, max_resolution."""
        search = Search(self.shape, query, {"k": k, "metric": metric, **options}, id, time.monotonic(), last_only=True)
        *_, last = self._events(search)
        return last

    def refine(
        self, query: ArrayLike, k: int = 10, metric: Metric = "dot", *, id: str | int | None = None, **options: Any
    ) -> Iterator[SearchEvent]:
        """Every event. Each resolution is computed when the iterator is asked for it."""
        search = Search(self.shape, query, {"k": k, "metric": metric, **options}, id, time.monotonic(), last_only=False)
        return self._events(search)

    def _events(self, search: Search) -> Iterator[SearchEvent]:
        """The first resolution is always completed. After it, the deadline is checked between groups of queries."""
        while search.last is None or not search.last.final:
            if search.last is not None and search.deadline is not None and time.monotonic() >= search.deadline:
                yield search.cut_short("deadline")
                return
            numbers = search.take(MAX_SCAN_QUERIES)
            rankings = self._planes.advance([search.queries[number] for number in numbers], search.resolution)
            if event := search.absorb(numbers, rankings, _MAX_CARRY_BYTES):
                yield event

    def __repr__(self) -> str:
        return f"<sooner.Index of {self.shape[0]:,} × {self.shape[1]:,}>"
