"""Writing results so that they line up with the input: in its order, and with a blank row for each empty one."""

import bisect
from collections.abc import Sequence

import numpy as np

from sooner.formats.writing import Results, Write


class RowsInOrder:
    """A query's documents may lie apart in the file, so results wait here until all rows before them are done."""

    def __init__(self, write: Write, empty_rows: Sequence[int]) -> None:
        """`empty_rows` is the reader's own list, which grows as it reads."""
        self._write, self._empty_rows = write, empty_rows
        self._written = self._empty_written = 0
        self._waiting: list[Results] = []
        self._waiting_rows: list[int] = []
        self._end = 0  # past the last row that has a result
        self._last: Results | None = None

    def add(self, rows: Sequence[int], results: Results) -> None:
        self._waiting.append(results)
        self._waiting_rows += rows
        self._end = max(self._end, rows[-1] + 1)
        if self._written + len(self._waiting_rows) == self._end:
            if len(self._waiting) > 1:
                results = Results.joined(self._waiting).take(np.argsort(self._waiting_rows))
            self._waiting, self._waiting_rows = [], []
            self._write_with_blanks(results)

    def finish(self) -> None:
        """Empty rows at the end of the file count too."""
        if self._last is not None and self._empty_written < len(self._empty_rows):
            self._write_with_blanks(self._last.take(slice(0)))

    def _write_with_blanks(self, results: Results) -> None:
        reached = bisect.bisect_right(self._empty_rows, self._end)
        blanks = [before - self._written for before in self._empty_rows[self._empty_written : reached]]
        self._write(results._replace(blank_rows=blanks))
        self._written, self._empty_written, self._last = self._end, reached, results
