"""Rows from CSV and TSV. Clean lines go through NumPy's parser; the rest are read cell by cell, to mend or to name."""

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from sooner.errors import SoonerError
from sooner.formats.cells import CellError, NumberReader, is_data, split, trim
from sooner.formats.selection import Array, Rows, Selection, shown
from sooner.formats.table_layout import Layout, Line, find_layout, is_comment

_HEAD_LINES = 64
_HEAD_CHARACTERS = 1 << 16
_BATCH_CHARACTERS = 1 << 21
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|])"(?:[^"]|"")*+$')
_MOST_LINES_IN_A_CELL = 100


def table_batches(text: Iterable[str], rows: int, selection: Selection) -> Iterator[Rows]:
    lines = _lines(iter(text))
    head = list(itertools.islice(lines, 8)) + _take(lines, _HEAD_LINES - 8, _HEAD_CHARACTERS)
    if not head:
        raise SoonerError("there is nothing to read; give one row of numbers a line", "bad_file")
    layout = find_layout(head, selection)
    head = [line for line in head if line.number >= layout.first_row]
    table = _Table(layout, head)
    data = (line for line in itertools.chain(head, lines) if not is_comment(line.text))
    while batch := _take(data, rows, _BATCH_CHARACTERS):
        if (found := table.read(batch)) is not None:
            yield found


def _lines(text: Iterator[str]) -> Iterator[Line]:
    """The lines that hold anything. One with a line break inside quotes counts once, as in a spreadsheet."""
    for number, line in enumerate(text, 1):
        if '"' in line:
            for _ in range(_MOST_LINES_IN_A_CELL):
                if line.count('"') % 2 == 0 or not _OPEN_QUOTE.search(line):
                    break
                line = f"{line.rstrip()} {next(text, '')}"
        if trim(line).strip(",;\t| "):
            yield Line(number, line)


def _take(lines: Iterator[Line], count: int, characters: int) -> list[Line]:
    taken = []
    for line in itertools.islice(lines, count):
        taken.append(line)
        if (characters := characters - len(line.text)) <= 0:
            break
    return taken


class _Table:
    def __init__(self, layout: Layout, head: list[Line]) -> None:
        self._layout = layout
        self._kept = [layout.columns[position] for position in layout.kept]
        rows = [split(line.text, layout.delimiter) for line in head if not is_comment(line.text)]
        self._numbers = NumberReader(layout.delimiter, [row[at] for row in rows for at in self._kept if at < len(row)])
        # Only an input of its own can be text: a scikit-learn pipeline takes its categories so.
        named = self._kept if layout.by_name else []
        self._text = {at for at in named if not any(is_data(row[at]) for row in rows if at < len(row))}

    def read(self, lines: list[Line]) -> Rows | None:
        table = None if self._text else self._read_clean(lines)
        if table is None:
            rows = [row for line in lines if (row := self._read_cells(line))]
            if not rows:
                return None
            table = np.array(rows, object if self._text else np.float64)
        if not self._layout.by_name:
            return table
        return {
            self._layout.header[position]: table[:, [column]].astype(object if at in self._text else np.float64)
            for column, (position, at) in enumerate(zip(self._layout.kept, self._kept, strict=True))
        }

    def _read_clean(self, lines: list[Line]) -> Array | None:
        delimiter, columns = self._layout.delimiter, self._layout.columns
        texts = [line.text.rstrip(f"\n{delimiter}") for line in lines]
        points = any("." in text for text in texts)
        if self._numbers.mark == ",":
            if points or delimiter == ",":
                return None
            texts = [text.replace(",", ".") for text in texts]
        elif points and self._numbers.mark is None:
            return None
        if columns.start:
            margin = delimiter * columns.start
            if not all(text.startswith(margin) for text in texts):
                return None
        unread: dict[Any, Any] = dict.fromkeys(set(range(columns.stop)) - set(self._kept), lambda _: 0.0)
        try:
            table = np.loadtxt(
                texts,
                delimiter=None if delimiter == " " else delimiter,
                comments=None,
                quotechar='"',
                converters=unread or None,
                ndmin=2,
            )
        except (ValueError, TypeError):
            return None
        if table.shape != (len(lines), columns.stop) or not np.isfinite(table).all():
            return None
        return table.take(self._kept, axis=1) if unread or self._layout.by_name else table

    def _read_cells(self, line: Line) -> list[float | str]:
        layout, columns = self._layout, self._layout.columns
        cells = split(line.text, layout.delimiter)
        if not any(cells) and len(columns) > 1:
            return []
        if len(cells) < columns.stop:
            problem = f"is missing: the row has {len(cells)} columns, and the others {columns.stop}"
            raise SoonerError(f"{self._place(line, len(cells))} {problem}", "bad_shape")
        for at in itertools.chain(range(columns.start), range(columns.stop, len(cells))):
            if cells[at]:
                problem = f"({shown(cells[at])}) is one too many: the other rows have {len(columns)} columns"
                raise SoonerError(f"{self._place(line, at)} {problem}", "bad_shape")
        row: list[float | str] = []
        for at in self._kept:
            try:
                row.append(cells[at] if at in self._text and cells[at] else self._numbers.read(cells[at]))
            except CellError as error:
                value = f": {shown(cells[at])}" if cells[at] else ""
                raise SoonerError(f"{self._place(line, at)}{value} {error}", "bad_value") from None
        return row

    def _place(self, line: Line, at: int) -> str:
        header, columns = self._layout.header, self._layout.columns
        name = f" ({shown(header[at - columns.start])})" if header and at in columns else ""
        return f"row {line.number}, column {at + 1}{name}"
