"""Searching a matrix on the caller's thread."""

import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from sooner.errors import SoonerError
from sooner.kernels import available_threads, kernel_name
from sooner.kernels.search.layout import TOTAL_BITS
from sooner.progress import progress_bar
from sooner.search.passes import Metric
from sooner.search.planes import SearchPlanes
from sooner.search.request import Search, SearchEvent
from sooner.work import complete, events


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
        last: SearchEvent = complete(self._begin(query, {"k": k, "metric": metric, **options}, id, last_only=True))
        return last

    def refine(
        self, query: ArrayLike, k: int = 10, metric: Metric = "dot", *, id: str | int | None = None, **options: Any
    ) -> Iterator[SearchEvent]:
        """Every event. Each resolution is computed when the iterator is asked for it."""
        return events(self._begin(query, {"k": k, "metric": metric, **options}, id, last_only=False))

    def _begin(self, query: ArrayLike, options: dict[str, Any], id: str | int | None, *, last_only: bool) -> Search:
        now = time.monotonic()
        return Search(self._planes, query, options, id=id, arrived=now, last_only=last_only, always_answers=True)

    def __repr__(self) -> str:
        return f"<sooner.Index of {self.shape[0]:,} × {self.shape[1]:,}>"
