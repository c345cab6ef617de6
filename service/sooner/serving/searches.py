"""A search as work for the scheduler."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.search import BLOCK_ROWS, Ranking
from sooner.search.pending import PendingPlanes
from sooner.search.planes import Query
from sooner.search.request import Search, SearchEvent


def queue_name(matrix: str) -> str:
    """No model can have this name."""
    return f"matrices/{matrix}"


class SearchPiece(NamedTuple):
    numbers: list[int]
    queries: list[Query]


class SearchWork:
    """Implements `Work`. Its rows are queries, and those of any searches on one matrix can share a scan."""

    def __init__(self, planes: PendingPlanes, search: Search) -> None:
        self._planes, self._search = planes, search
        self.name = queue_name(planes.name)
        self.arrived, self.deadline, self.input_bytes = search.arrived, search.deadline, search.input_bytes
        self.cut_short = search.cut_short

    @property
    def last(self) -> SearchEvent | None:
        return self._search.last

    @property
    def rows_left(self) -> int:
        return self._search.queries_left

    @property
    def row_size(self) -> int:
        """The matrix rows that a query reads. A scan reads the whole block of each row that a filter allows."""
        if (last := self._search.last) is not None:
            return max(1, int(last.candidates.sum()) // len(last.candidates))
        return max(1, min(self._planes.shape[0], BLOCK_ROWS * self._search.searched_rows))

    @property
    def cost_key(self) -> Hashable:
        # A pass that waits for the planes says nothing about later ones. A large k costs many exact scores.
        step = self._search.last is None, self._search.resolution
        return self._planes.done, self._planes.shape[1], step, self._search.k.bit_length()

    @property
    def batch_key(self) -> Hashable:
        return self._planes, self._search.last is None, self._search.resolution

    @property
    def carry_bytes(self) -> int:
        return self._search.carry_bytes

    def size_of(self, count: int) -> int:
        return count * self.row_size

    def take(self, max_rows: int) -> list[SearchPiece]:
        numbers = self._search.take(max_rows)
        return [SearchPiece(numbers, [self._search.queries[number] for number in numbers])]

    def run(self, pieces: Sequence[SearchPiece]) -> list[list[Ranking]]:
        queries = [query for piece in pieces for query in piece.queries]
        rankings = iter(self._planes.advance(queries, self._search.resolution))
        return [[next(rankings) for _ in piece.queries] for piece in pieces]

    def absorb(self, piece: SearchPiece, rankings: list[Ranking], /, carry_room: int) -> SearchEvent | None:
        return self._search.absorb(piece.numbers, rankings, carry_room)

    def row_resolutions(self) -> NDArray[np.int64]:
        assert self._search.last is not None
        return np.full(len(self._search.queries), self._search.last.resolution)

    def follow_up(self) -> None:
        return None
