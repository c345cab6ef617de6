"""Planes that are made on a thread of their own, while searches wait for them."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future

from sooner.errors import SoonerError
from sooner.search.encoding import Progress
from sooner.search.passes import Query, Ranking
from sooner.search.planes import Searchable

_LOG_EVERY_SECONDS = 2

logger = logging.getLogger(__name__)


class PendingPlanes:
    """Implements `Searchable`."""

    def __init__(self, name: str, shape: tuple[int, int], make: Callable[[Progress], Searchable]) -> None:
        self.name, self.shape = name, shape
        self._future: Future[Searchable] = Future()
        self._share = 0.0
        self._logged_at = time.monotonic()
        threading.Thread(target=self._make, args=(make,), name="sooner-search-planes", daemon=True).start()

    @property
    def ready(self) -> bool:
        return self._future.done()

    @property
    def error(self) -> BaseException | None:
        return self._future.exception() if self.ready else None

    @property
    def progress(self) -> float | None:
        """From 0 to 1, which means ready; None after a failure."""
        if self.error:
            return None
        return 1.0 if self.ready else round(min(self._share, 0.99), 2)

    def wait(self) -> Searchable:
        error = self._future.exception()
        if isinstance(error, SoonerError):  # a copy, since each raise makes an exception's traceback longer
            raise SoonerError(error.message, error.code)
        return self._future.result()

    def advance(self, queries: Sequence[Query], resolution: int) -> list[Ranking]:
        return self.wait().advance(queries, resolution)

    def _make(self, make: Callable[[Progress], Searchable]) -> None:
        started = time.monotonic()
        try:
            self._future.set_result(make(self._advance_progress))
        except Exception as error:
            expected = isinstance(error, SoonerError)
            logger.warning("matrix %s cannot be searched: %s", self.name, error, exc_info=not expected)
            self._future.set_exception(error.with_traceback(None))  # its frames hold half-made planes
        else:
            logger.info("matrix %s can be searched, after %.1f s", self.name, time.monotonic() - started)

    def _advance_progress(self, share: float) -> None:
        self._share += share
        if time.monotonic() > self._logged_at + _LOG_EVERY_SECONDS:
            self._logged_at = time.monotonic()
            logger.info("making the search planes of matrix %s: %.0f%%", self.name, 100 * self._share)
