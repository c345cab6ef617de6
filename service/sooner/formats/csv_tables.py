"""CSV and TSV as tables. Python's `csv` reads quoted cells, and NumPy reads the numbers that are plainly written."""

import csv
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from operator import attrgetter, itemgetter
from typing import IO

import numpy as np

from sooner.errors import SoonerError, shown
from sooner.formats.cells import NON_FINITE_WORDS, NumberReader, trim
from sooner.formats.csv_layout import Layout, Record, find_delimiter, find_layout
from sooner.formats.decoding import check_decoded
from sooner.formats.selection import Selection
from sooner.formats.table import EXACT_FLOATS, NUMBERS, Array, Input, Table, in_blocks

_QUOTED = re.compile(r'"((?>[^"]|"")*+)"')
_HEAD_ROWS, _LEAST_HEAD_ROWS = 64, 8

csv.field_size_limit(max(csv.field_size_limit(), 1 << 28))


def csv_tables(text: IO[str], rows: int, selection: Selection, header: bool | None) -> Iterator[Table]:
    """`selection` helps to find the delimiter and the header, and says whether a row of empty cells is a row."""
    delimiter, padded = find_delimiter(text, selection)
    records, head, filled = _records(text, delimiter, padded), list[Record](), 0
    for block in in_blocks(records, _HEAD_ROWS, attrgetter("line")):
        head += block
        if (filled := filled + sum(not each.is_empty and not each.is_comment for each in block)) >= _LEAST_HEAD_ROWS:
            break
    layout = find_layout(head, delimiter, selection, header)
    if selection.found_columns or not "".join([*selection.names, *selection.asked]).isascii():
        check_decoded(layout.names)
    numbers, before = NumberReader(delimiter), 0
    for block in in_blocks(_rows(itertools.chain(head, records), layout, selection), rows, attrgetter("line")):
        yield _CsvTable(block, before, layout, padded, numbers)
        before += len(block)
    if not before:
        raise SoonerError("there is a header and no row; give one row a line", "bad_file")


def _records(text: IO[str], delimiter: str, padded: bool) -> Iterator[Record]:
    """Those that are not blank. One with a line break inside quotes counts once, as in a spreadsheet."""
    text.seek(0)
    # Most TSV files quote nothing, so a quotation mark in a text must not swallow the next lines.
    is_unquoted = delimiter == "\t" and len({line.count("\t") for line in text if "\t" in line or '"' in line}) == 1
    text.seek(0)
    # The reader is handed each line that has quotes, and takes the following ones while a quote is open.
    handed, following = list[str](), itertools.chain(text, [""])
    lines = iter(lambda: handed.pop() if handed else next(following), None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=padded, strict=True)
    for number, line in enumerate(text, 1):
        line = " ".join(trim(line).split()) + "\n" if delimiter == " " else line
        if '"' not in line:
            cells = line.removesuffix("\n").split(delimiter)
        elif is_unquoted:
            cells = _unquoted(line, delimiter)
        else:
            handed.append(line)
            lines_before = reader.line_num
            try:
                cells = next(reader)
            except csv.Error:
                if reader.line_num > lines_before + 1:
                    fault = f"row {number} opens a quote that is not closed at the end of a cell"
                    remedy = "put the cell in quotes, and double those inside it"
                    raise SoonerError(f"{fault}; {remedy}", "bad_file") from None
                cells = _unquoted(line, delimiter)  # the quotes are part of the text, as in: "Hello," she said.
        if len(cells) > 1 or trim(line):
            yield Record(number, cells, line)


def _unquoted(line: str, delimiter: str) -> list[str]:
    cells = line.removesuffix("\n").split(delimiter)
    return [quoted[1].replace('""', '"') if (quoted := _QUOTED.fullmatch(trim(cell))) else cell for cell in cells]


def _rows(records: Iterable[Record], layout: Layout, selection: Selection) -> Iterator[Record]:
    """The records below the header that hold data. All have a cell in each of the layout's columns."""
    start, stop = layout.columns.start, layout.columns.stop
    # pandas writes a row of missing values as it does an empty row of a spreadsheet.
    takes_empty_rows = all(each.is_text or each.takes(math.nan) for each in selection.required or [NUMBERS])
    wants_text, count = selection.wants_text, 0
    for record in records:
        cells = record.cells
        if record.number < layout.first_row or (record.is_comment and not (wants_text and len(cells) >= stop)):
            continue
        if len(cells) > 1 and record.is_empty:
            if not takes_empty_rows:
                if selection.keep:  # pandas counts such a row, so the results must too
                    selection.keep.empty_rows.append(count)
                continue
            cells += [""] * (stop - len(cells))
        if len(cells) < stop:
            fault = f"is missing: the row has {len(cells)} columns, and the others {stop}"
            raise SoonerError(f"{layout.place(record, len(cells))} {fault}", "bad_shape")
        for at in itertools.chain(range(start), range(stop, len(cells))) if start or len(cells) > stop else ():
            if trim(cells[at]):
                fault = f"({shown(cells[at])}) is one too many: the other rows have {stop - start} columns"
                remedy = "; put a text that holds the delimiter in double quotes" * wants_text
                raise SoonerError(f"{layout.place(record, at)} {fault}{remedy}", "bad_shape")
        count += 1
        yield record


class _CsvTable(Table):
    def __init__(self, records: list[Record], before: int, layout: Layout, padded: bool, reader: NumberReader) -> None:
        """All of a file's tables share the `reader`."""
        super().__init__(layout.names, self._written, before, index=layout.row_labels)
        self._records, self._layout, self._padded, self._reader = records, layout, padded, reader

    def row_number(self, row: int) -> int:
        return self._records[row].number

    def arrays(self, wanted: Mapping[int, Input]) -> list[Array]:
        columns = zip(self.matrix(wanted).T, wanted.values(), strict=True)
        return [column if each.is_text or each.is_whole else column.astype(np.float64) for column, each in columns]

    def matrix(self, wanted: Mapping[int, Input]) -> Array:
        reader, layout = self._reader, self._layout
        if not self.before:
            inputs = {layout.columns[at]: each for at, each in wanted.items() if not each.is_text}
            reader.begin(inputs, layout.sample)
        if not reader.inputs or (numbers := self._plain_numbers(list(reader.inputs))) is None:
            rows = [[self._number(record, at, each) for at, each in reader.inputs.items()] for record in self._records]
            numbers = np.array(rows, object if reader.whole else np.float64)
        if len(reader.inputs) == len(wanted):
            return numbers
        others = iter(numbers.T)
        return np.array([self._written(at) if each.is_text else next(others) for at, each in wanted.items()], object).T

    def _written(self, at: int) -> list[str]:
        """A column's text. Spaces around a cell are part of it, unless they pad the whole file."""
        cells = [record.cells[self._layout.columns[at]] for record in self._records]
        check_decoded(cells)
        return list(map(trim, cells)) if self._padded else cells

    def _plain_numbers(self, positions: list[int]) -> Array | None:
        """None if any cell needs a closer look."""
        delimiter, mark = self._reader.delimiter, self._reader.mark
        read: list[int] | None = positions
        text = "".join([record.line for record in self._records])
        if '"' in text or mark == delimiter or ("." in text and mark != "."):
            # Quotes or the other columns would mislead NumPy, so it gets the wanted cells alone, as one line.
            picked = map(itemgetter(*positions), [record.cells for record in self._records])
            text, delimiter, read = ";".join(picked if len(positions) == 1 else map(";".join, picked)), ";", None
        if not text.strip() or ("." in text and mark != "."):
            return None
        try:
            lines = (text.replace(",", ".") if mark == "," else text).split("\n", -1 if read else 0)
            numbers = np.loadtxt(lines, delimiter=delimiter, usecols=read, comments=None)
            numbers = numbers.reshape(len(self._records), len(positions))
        except ValueError:
            return None
        integers = numbers[:, self._reader.whole]
        is_plain = np.isfinite(numbers).all() and (np.abs(integers) < EXACT_FLOATS).all() and not (integers % 1).any()
        return numbers if is_plain else None

    def _number(self, record: Record, at: int, wanted: Input) -> float:
        cell = trim(record.cells[at])
        special = NON_FINITE_WORDS.get(cell.lower().replace("−", "-")) if cell else math.nan
        try:
            if special is None:
                return self._reader.read(cell, wanted.is_whole)
            if wanted.takes(special):
                return special
            fault = "is not a finite number; correct it" if cell else "is empty; fill it in"
            raise SoonerError(f"{fault}, or drop the column{wanted.remedy}", "bad_value", option="drop")
        except SoonerError as error:
            check_decoded([cell])
            place = self._layout.place(record, at) + (f": {shown(cell)}" if cell else "")
            raise SoonerError(f"{place} {error}", error.code, option=error.option) from None
