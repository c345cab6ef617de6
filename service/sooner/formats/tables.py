"""Rows from CSV and TSV. Clean lines go through NumPy's parser; others are read cell by cell, or refused by place."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from sooner.errors import SoonerError
from sooner.formats.cells import EXACT_FLOATS, NON_FINITE_WORDS, CellError, NumberReader, split, trim, written_cells
from sooner.formats.kept import KeptColumns
from sooner.formats.selection import Array, Input, Rows, Selection, shown
from sooner.formats.table_layout import Layout, Line, find_layout, is_comment

_HEAD_LINES = 64
_HEAD_CHARACTERS = 1 << 16
_BATCH_CHARACTERS = 1 << 17  # NumPy holds the GIL while it parses a batch
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|])"(?>[^"]|"")*+$')
_NO_VALUES = re.compile(r"\W*")
_MAX_LINES_IN_A_CELL = 1000


def table_batches(text: Iterable[str], rows: int, selection: Selection) -> Iterator[Rows]:
    lines = _lines(iter(text))
    head = list(itertools.islice(lines, 8)) + _take(lines, _HEAD_LINES - 8, _HEAD_CHARACTERS)
    while head and all(map(_is_empty, head[-8:])) and (more := _take(lines, _HEAD_LINES, _HEAD_CHARACTERS)):
        head += more
    if all(map(_is_empty, head)):
        raise SoonerError("there is nothing to read; give one row of numbers a line", "bad_file")
    layout = find_layout(head, selection)
    table = _Table(layout, head, selection)
    data = table.rows_among(itertools.chain(head, lines))
    any_rows = False
    while batch := _take(data, rows, _BATCH_CHARACTERS):
        any_rows = True
        yield table.read(batch)
    if not any_rows:
        raise SoonerError("there are no rows below the header; give one row a line", "bad_file")


def _lines(text: Iterator[str]) -> Iterator[Line]:
    """The lines that are not blank. One with a line break inside quotes counts once, as in a spreadsheet."""
    for number, line in enumerate(text, 1):
        if '"' in line:
            for _ in range(_MAX_LINES_IN_A_CELL):
                if line.count('"') % 2 == 0 or not _OPEN_QUOTE.search(line) or not (more := next(text, "")):
                    break
                line += more
        if trim(line) or "\t" in line:
            yield Line(number, line)


def _is_empty(line: Line) -> bool:
    return not trim(line.text).strip(",;\t| ")


def _take(lines: Iterator[Line], count: int, characters: int) -> list[Line]:
    taken = []
    for line in itertools.islice(lines, count):
        taken.append(line)
        if (characters := characters - len(line.text)) <= 0:
            break
    return taken


class _Table:
    def __init__(self, layout: Layout, head: list[Line], selection: Selection) -> None:
        self._layout, self._keep = layout, selection.keep
        self._kept = [layout.columns[position] for position in layout.kept]
        self._separate = selection.are_inputs(layout.names)
        names = layout.names if self._separate else [""] * len(self._kept)
        self._inputs = [selection.input_for(name) for name in names]
        self._has_text = any(each.is_text for each in self._inputs)
        self._starts_with_text = any(each.is_text and not at for at, each in self._columns)
        # pandas writes a row of missing values as it does an empty row of a spreadsheet.
        self._takes_empty_rows = all(each.is_text or each.takes(math.nan) for each in self._inputs)
        rows = [split(line.text, layout.delimiter) for line in head if self.is_row(line)]
        numeric = [at for at, each in self._columns if not each.is_text]
        self._numbers = NumberReader(layout.delimiter, [row[at] for row in rows for at in numeric if at < len(row)])
        self._padded = self._has_text and self._is_padded(head, numeric)

    def is_row(self, line: Line) -> bool:
        layout = self._layout
        if line.number < layout.first_row or (is_comment(line.text) and not self._starts_with_text):
            return False
        if not _is_empty(line):
            return True
        cells = split(line.text, layout.delimiter)
        return len(cells) >= layout.columns.stop and (self._takes_empty_rows or (self._has_text and any(cells)))

    def rows_among(self, lines: Iterable[Line]) -> Iterator[Line]:
        """Notes where a row of empty cells is skipped, since pandas would count it."""
        layout, count = self._layout, 0
        skips_empty_rows = len(layout.columns) > 1 and not self._takes_empty_rows
        for line in lines:
            is_empty = _NO_VALUES.fullmatch(line.text) and not any(split(line.text, layout.delimiter))
            if self.is_row(line) and not (is_empty and skips_empty_rows):
                count += 1
                yield line
            elif is_empty and self._keep and line.number >= layout.first_row:
                self._keep.empty_rows.append(count)

    def read(self, lines: list[Line]) -> Rows:
        if self._keep and self._keep.names != ():
            self._note_cells(self._keep, lines)
        table = None if self._has_text else self._read_clean(lines)
        if table is None:
            rows = [self._read_cells(line) for line in lines]
            floats = not any(each.is_text or each.is_whole for each in self._inputs)
            table = np.array(rows, np.float64 if floats else object)
        if not self._separate:
            return table
        return {
            each.name: table[:, [column]] if each.is_text or each.is_whole else table[:, [column]].astype(np.float64)
            for column, each in enumerate(self._inputs)
        }

    def _note_cells(self, keep: KeptColumns, lines: list[Line]) -> None:
        layout = self._layout
        rows = [written_cells(line.text, layout.delimiter, padded=self._padded) for line in lines]

        def column(position: int, title: str) -> list[str]:
            at = layout.columns[position]
            return [row[at] if at < len(row) else "" for row in rows]

        keep.add(layout.header or [""] * len(layout.columns), layout.kept, column)

    @property
    def _columns(self) -> Iterator[tuple[int, Input]]:
        return zip(self._kept, self._inputs, strict=True)

    def _is_padded(self, head: list[Line], numeric: list[int]) -> bool:
        """Whether spaces around a cell are the file's layout, as the header or the numbers show, and not its text."""
        layout = self._layout
        header = [line for line in head if line.number == layout.first_row - 1 and layout.header]
        for line in header + [line for line in head if self.is_row(line)]:
            cells, padded = (written_cells(line.text, layout.delimiter, padded=flag) for flag in (False, True))
            if any(cells[at] != padded[at] for at in range(len(cells)) if line in header or at in numeric):
                return True
        return False

    def _read_clean(self, lines: list[Line]) -> Array | None:
        delimiter, columns = self._layout.delimiter, self._layout.columns
        texts = [line.text.rstrip(f"\n{delimiter}") for line in lines]
        if not all(texts):
            return None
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
        whole = table[:, [at for at, each in self._columns if each.is_whole]]
        if (np.abs(whole) >= EXACT_FLOATS).any() or (whole % 1).any():
            return None
        return table.take(self._kept, axis=1) if unread or self._layout.names else table

    def _read_cells(self, line: Line) -> list[float | str]:
        layout, columns = self._layout, self._layout.columns
        written = written_cells(line.text, layout.delimiter, padded=self._padded)
        cells = [trim(cell) for cell in written]
        if line.text.count('"') % 2 and "\n" in line.text[:-1] and _OPEN_QUOTE.search(line.text):
            raise SoonerError(
                f"row {line.number} opens a quote that is never closed; close it, or remove it", "bad_file"
            )
        if len(cells) < columns.stop:
            problem = f"is missing: the row has {len(cells)} columns, and the others {columns.stop}"
            raise SoonerError(f"{self._place(line, len(cells))} {problem}", "bad_shape")
        for at in itertools.chain(range(columns.start), range(columns.stop, len(cells))):
            if cells[at]:
                problem = f"({shown(cells[at])}) is one too many: the other rows have {len(columns)} columns"
                raise SoonerError(f"{self._place(line, at)} {problem}", "bad_shape")
        row: list[float | str] = []
        for at, wanted in self._columns:
            try:
                row.append(written[at] if wanted.is_text else self._number(cells[at], wanted))
            except CellError as error:
                value = f": {shown(cells[at])}" if cells[at] else ""
                raise SoonerError(f"{self._place(line, at)}{value} {error}", "bad_value") from None
        return row

    def _number(self, cell: str, wanted: Input) -> float:
        special = NON_FINITE_WORDS.get(cell.lower().replace("−", "-")) if cell else math.nan
        if special is None:
            return self._numbers.read(cell, wanted.is_whole)
        if wanted.takes(special):
            return special
        fault = "is not a finite number; correct it" if cell else "is empty; fill it in"
        raise CellError(f"{fault}, or drop the column{wanted.remedy}")

    def _place(self, line: Line, at: int) -> str:
        header, columns = self._layout.header, self._layout.columns
        name = f" ({shown(header[at - columns.start])})" if header and at in columns else ""
        return f"row {line.number}, column {at + 1}{name}"
