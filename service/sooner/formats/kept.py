"""What a reader notes beside a model's inputs, so that results can be lined up with their file."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

from sooner.errors import SoonerError


class KeptColumns:
    """Give one to a reader, which fills it as it goes. It may be some rows ahead of the batches that it has given."""

    def __init__(self, names: Sequence[str] | None = None) -> None:
        """`names` are columns by name, or by number from 1. Without them, all that the model does not read are kept."""
        self.names = names
        self.cells: dict[str, list[Any]] = {}  # by column; those of a CSV file are its text, unchanged
        self.empty_rows: list[int] = []  # for each row of empty cells that was skipped, how many rows came before it
        self._positions: dict[str, int] | None = None

    def add(self, header: Sequence[str], read: Collection[int], column: Callable[[int, str], Iterable[Any]]) -> None:
        """Note more rows. `read` are the model's columns, and `column` gives the cells at a position and title."""
        if self._positions is None:
            self._positions = self._chosen([title or str(at + 1) for at, title in enumerate(header)], read)
        for title, position in self._positions.items():
            self.cells.setdefault(title, []).extend(column(position, title))

    def take(self, rows: int) -> dict[str, list[Any]]:
        """Remove and give the cells of the next `rows` rows."""
        if self.names and self._positions is None:
            raise SoonerError(f"there is no column {self.names[0]!r} to keep, since this is not a table", "bad_option")
        taken = {title: cells[:rows] for title, cells in self.cells.items()}
        for cells in self.cells.values():
            del cells[:rows]
        return taken

    def _chosen(self, titles: list[str], read: Collection[int]) -> dict[str, int]:
        if self.names is None:
            return {title: at for at, title in enumerate(titles) if at not in read}
        positions = [position_of(name, titles) for name in self.names]
        for name, position in zip(self.names, positions, strict=True):
            if position is None:
                found = ", ".join(repr(title[:40]) for title in titles[:12])
                raise SoonerError(f"there is no column {name!r} to keep; the columns are {found}", "bad_option")
        return {titles[at]: at for at in positions if at is not None}


def position_of(name: str, titles: Sequence[str]) -> int | None:
    """Of the column with this name, or else in another case, or else with this number from 1."""
    numbers = [str(at + 1) for at in range(len(titles))]
    for candidates, wanted in (titles, name), ([each.casefold() for each in titles], name.casefold()), (numbers, name):
        if wanted in candidates:
            return candidates.index(wanted)
    return None
