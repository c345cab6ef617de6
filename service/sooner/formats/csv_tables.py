"""CSV and TSV as tables.

The first lines show the delimiter, the header and the columns in use, and every later row is held to those. The names
that the caller or the model knows count most; without them, a header is what stands above the numbers.
"""

import csv
import itertools
import logging
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import IO

import numpy as np

from sooner.errors import SoonerError, shown
from sooner.formats.cells import SPREADSHEET_FAULT, NumberReader, is_data, plain_form, trim
from sooner.formats.decoding import check_decoded
from sooner.formats.selection import Selection, are_numbered
from sooner.formats.table import NUMBERS, Array, Input, Table, in_blocks

DECLARED_DELIMITER = re.compile(r'"?sep=([^\w"\n])"?[,;\t]*\s*', re.IGNORECASE)  # Excel's first line

_DELIMITERS = "\t;,| "  # of two that fit equally well, the earlier wins. A space stands for any run of them
_NO_DELIMITER = "\x1f"  # for one column, in which any usual delimiter is part of a cell
_COMMENT = re.compile(f"(?!{SPREADSHEET_FAULT})#")
_COMMENT_AMONG_LABELS = re.compile(rf'{_COMMENT.pattern}(?!\S.*[,;\t|][ "]*[-+−.]?\d)')  # not #1001 before its numbers
_NUMBER_FIRST = re.compile(r'[\s",;]*[-+−.]?\d')
_QUOTED = re.compile(r'"((?>[^"]|"")*+)"')
_LETTER = re.compile(r"[^\W\d]")
_PANDAS_INDEX = re.compile(r"Unnamed: 0(\.\d+)*")
_TITLE_ROWS = 16  # the header is looked for among these
_HEAD_ROWS, _LEAST_HEAD_ROWS = 64, 8
_CELLS_THAT_SHOW_THE_DELIMITER = 16  # of each row

_log = logging.getLogger("sooner")

csv.field_size_limit(max(csv.field_size_limit(), 1 << 28))


@dataclass(slots=True)
class _Record:
    number: int  # from 1, as a spreadsheet counts
    cells: list[str]
    line: str
    is_comment: bool

    @property
    def is_empty(self) -> bool:
        return not trim(self.cells[0]) and not trim("".join(self.cells))


def csv_tables(text: IO[str], rows: int, selection: Selection, header: bool | None) -> Iterator[Table]:
    """`header` says whether there is one, if the caller knows."""
    # Where rows start with a number, a # makes a comment of one. Where they start with a label, it may be part of that.
    starts_with_number = any(map(_NUMBER_FIRST.match, _first_lines(text, _COMMENT)[-1:]))
    comment = _COMMENT if starts_with_number else _COMMENT_AMONG_LABELS
    delimiter, padded = _find_delimiter(_first_lines(text, comment), selection)
    records, head, filled = _records(text, delimiter, padded, comment), list[_Record](), 0
    for block in in_blocks(records, _HEAD_ROWS, attrgetter("line")):
        head += block
        if (filled := filled + sum(not each.is_empty and not each.is_comment for each in block)) >= _LEAST_HEAD_ROWS:
            break
    layout, before = _Layout(head, delimiter, padded, selection, header), 0
    if selection.found_columns or not "".join([*selection.names, *selection.asked]).isascii():
        check_decoded(layout.names)
    for block in in_blocks(layout.rows(itertools.chain(head, records)), rows, attrgetter("line")):
        yield _CsvTable(block, before, layout)
        before += len(block)
    if not before:
        raise SoonerError("there is a header and no row; give one row a line", "bad_file")


def _first_lines(text: IO[str], comment: re.Pattern[str]) -> list[str]:
    text.seek(0)
    return list(itertools.islice((line for line in text if trim(line) and not comment.match(line)), 2 * _TITLE_ROWS))


def _find_delimiter(lines: list[str], selection: Selection) -> tuple[str, bool]:
    """Also whether the spaces around cells are the file's layout, as its header or its numbers show, and not text."""
    if lines and (declared := DECLARED_DELIMITER.fullmatch(lines[0])):
        lines, candidates = lines[1:], [declared[1]]
    else:
        candidates = [each for each in _DELIMITERS if each == "," or any(each in line for line in lines)]
        candidates += [_NO_DELIMITER] * (selection.width == 1)

    def split(delimiter: str, padded: bool = True) -> list[list[str]]:
        source = (" ".join(line.split()) for line in lines) if delimiter == " " else lines
        return list(csv.reader(source, delimiter=delimiter, skipinitialspace=padded)) or [[""]]

    def fit(delimiter: str) -> tuple[float, ...]:
        """The wanted names in a header count most, then the share of numbers, then rows of the same length."""
        rows, is_whole = split(delimiter), delimiter == _NO_DELIMITER
        at, names = _named_header(rows, selection)
        is_prose = selection.wants_text and delimiter == " " and len(set(map(len, rows[at:]))) > 1
        if names and not is_prose and (is_whole or len(rows[at]) > 1):
            return names, -at, 0
        if selection.wants_text and (delimiter == " " or len(rows[0]) < 2):
            return 0, 0, is_whole * 1e-9
        if is_whole:  # one column of decimal commas, unless a delimiter also parts two names, or pandas' index
            has_parts = any("," in row[0] and (row[0][0] == "," or not is_data(row[0])) for row in rows)
            has_parts = has_parts or not set("\t;|").isdisjoint(trim(rows[-1][0]))
            return 0, 0 if has_parts or selection.asked else 2, 0
        usual, below = _usual_length(rows), rows[len(rows) // 2 :]
        cells = [(trim(cell), len(row)) for row in below for cell in row[:_CELLS_THAT_SHOW_THE_DELIMITER] if cell]
        numbers = sum(plain_form(cell) is not None and length == usual > 1 for cell, length in cells)
        alike = sum(len(row) == usual > 1 for row in (rows if numbers == 0 else below))  # a title has no say
        return 0, numbers / max(len(cells), 1), alike * (delimiter != " ")

    delimiter = candidates[0] if len(candidates) == 1 else max(candidates, key=fit)
    rows = split(delimiter, padded=False)
    at, names = _named_header(rows, selection)
    telling = [cell for cell in rows[at if names else -1] if names or is_data(trim(cell).strip('"'))]
    return delimiter, delimiter != " " and any(cell != trim(cell) for cell in telling if trim(cell))


def _records(text: IO[str], delimiter: str, padded: bool, comment: re.Pattern[str]) -> Iterator[_Record]:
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
        if (len(cells) > 1 or trim(line)) and not (number == 1 and DECLARED_DELIMITER.fullmatch(line)):
            yield _Record(number, cells, line, line[0] == "#" and comment.match(line) is not None)


def _unquoted(line: str, delimiter: str) -> list[str]:
    cells = line.removesuffix("\n").split(delimiter)
    return [quoted[1].replace('""', '"') if (quoted := _QUOTED.fullmatch(trim(cell))) else cell for cell in cells]


class _Layout:
    """Where a file's data lies, as its first records show."""

    numbers: NumberReader  # the first table sets it, since only the columns that are read may show the decimal mark

    def __init__(
        self, head: list[_Record], delimiter: str, padded: bool, selection: Selection, header: bool | None
    ) -> None:
        self.delimiter, self.padded, self._selection = delimiter, padded, selection
        is_text = header is False and selection.wants_text  # and so may start with #
        records = [each for each in head if not each.is_empty and (is_text or not each.is_comment)]
        if not records:
            raise SoonerError("there is nothing to read; give one row a line", "bad_file")
        rows = [list(map(trim, each.cells)) for each in records]

        at, found = _named_header(rows, selection)
        if header is False:
            start, names = 0, []
        elif found or header:
            if not found and not selection.wants_text:
                at = next(at for at, row in enumerate(rows) if len(row) >= _usual_length(rows))
            start, names = at + 1, rows[at]
        else:
            start = _first_text_row(rows, selection) if selection.wants_text else _first_row_of_numbers(rows)
            # numpy.savetxt writes its header as a comment.
            comments = [each.line[1:] for each in head if each.is_comment and each.number < records[0].number]
            commented = [list(map(trim, line.split(None if delimiter == " " else delimiter))) for line in comments]
            titles = rows[:start] or [cells for cells in commented if any(cells) and len(cells) == len(rows[0])]
            names = _header_among(titles, rows[start:], records[start].number)
        # An empty row below a header is one of the table's. One below a title is not.
        self._first_row = 1 if not start else records[start - 1].number + 1 if names else records[start].number
        self.sample = rows[start:]
        self.columns = _columns_in_use(names, self.sample, selection)  # those on either side are empty
        self.names = names = (names + [""] * self.columns.stop)[self.columns.start : self.columns.stop]

        self.index = [at for at, name in enumerate(names) if _PANDAS_INDEX.fullmatch(name)]  # as pandas and R add
        is_reset_index = names[0] == "index" and are_numbered([row[0] for row in self.sample])
        if any(names[1:]) and (not names[0] or is_reset_index):
            self.index.append(0)

    def rows(self, records: Iterable[_Record]) -> Iterator[_Record]:
        """The records below the header that hold data. All have a cell in each column."""
        selection, start, stop = self._selection, self.columns.start, self.columns.stop
        # pandas writes a row of missing values as it does an empty row of a spreadsheet.
        takes_empty_rows = all(each.is_text or each.takes(math.nan) for each in selection.required or [NUMBERS])
        wants_text, count = selection.wants_text, 0
        for record in records:
            cells = record.cells
            if record.number < self._first_row or (record.is_comment and not (wants_text and len(cells) >= stop)):
                continue
            if len(cells) > 1 and record.is_empty:
                if not takes_empty_rows:
                    if selection.keep:  # pandas counts such a row, so the results must too
                        selection.keep.empty_rows.append(count)
                    continue
                cells += [""] * (stop - len(cells))
            if len(cells) < stop:
                fault = f"is missing: the row has {len(cells)} columns, and the others {stop}"
                raise SoonerError(f"{self.place(record, len(cells))} {fault}", "bad_shape")
            for at in itertools.chain(range(start), range(stop, len(cells))) if start or len(cells) > stop else ():
                if trim(cells[at]):
                    fault = f"({shown(cells[at])}) is one too many: the other rows have {stop - start} columns"
                    remedy = "; put a text that holds the delimiter in double quotes" * wants_text
                    raise SoonerError(f"{self.place(record, at)} {fault}{remedy}", "bad_shape")
            count += 1
            yield record

    def place(self, record: _Record, at: int) -> str:
        name = self.names[at - self.columns.start] if at in self.columns else ""
        return f"row {record.number}, column {at + 1}" + (f" ({shown(name)})" if name else "")


class _CsvTable(Table):
    def __init__(self, records: list[_Record], before: int, layout: _Layout) -> None:
        super().__init__(layout.names, self._written, before, index=layout.index)
        self._records, self._layout = records, layout

    def row_number(self, row: int) -> int:
        return self._records[row].number

    def arrays(self, wanted: Mapping[int, Input]) -> list[Array]:
        numeric = {at: each for at, each in wanted.items() if not each.is_text}
        columns = dict(zip(numeric, self._numbers(numeric).T, strict=True)) if numeric else {}
        columns |= {at: column.astype(np.float64) for at, column in columns.items() if not wanted[at].is_whole}
        return [columns[at] if at in numeric else np.array(self._written(at), object) for at in wanted]

    def matrix(self, wanted: Mapping[int, Input]) -> Array:
        return super().matrix(wanted) if any(each.is_text for each in wanted.values()) else self._numbers(wanted)

    def _written(self, at: int) -> list[str]:
        """A column's text. Spaces around a cell are part of it, unless they pad the whole file."""
        cells = [record.cells[self._layout.columns[at]] for record in self._records]
        check_decoded(cells)
        return list(map(trim, cells)) if self._layout.padded else cells

    def _numbers(self, wanted: Mapping[int, Input]) -> Array:
        layout, records = self._layout, self._records
        if not self.before:
            inputs = {layout.columns[at]: each for at, each in wanted.items()}
            layout.numbers = NumberReader(inputs, layout.sample, layout.delimiter)
        reader = layout.numbers
        numbers = reader.read_plain([record.line for record in records], [record.cells for record in records])
        if numbers is None:
            rows = [[self._number(record, at, each) for at, each in reader.inputs.items()] for record in records]
            numbers = np.array(rows, object if reader.whole else np.float64)
        return numbers

    def _number(self, record: _Record, at: int, wanted: Input) -> float:
        cell = trim(record.cells[at])
        try:
            return self._layout.numbers.read(cell, wanted)
        except SoonerError as error:
            check_decoded([cell])
            place = self._layout.place(record, at) + (f": {shown(cell)}" if cell else "")
            raise SoonerError(f"{place} {error}", error.code, option=error.option) from None


def _usual_length(rows: list[list[str]]) -> int:
    return Counter(map(len, reversed(rows))).most_common(1)[0][0]


def _named_header(rows: list[list[str]], selection: Selection) -> tuple[int, int]:
    """The position of the row that names the most of the wanted columns, and how many it names."""
    asked, usual = {name for name in selection.asked if not name.isdecimal()}, _usual_length(rows)
    # A column of texts may be given by its number, which is no name to look for.
    wanted = [name for name in selection.names if not (selection.wants_text and name.isdecimal())]

    def names_in(row: list[str]) -> int:
        if (len(row) < usual - 1 and not selection.wants_text) or not _LETTER.search("".join(row)):
            return 0
        cells = list(map(trim, row))
        return len(selection.match(cells, wanted)) + bool(asked and asked <= set(cells))

    counts = list(map(names_in, rows[:_TITLE_ROWS])) if asked or wanted else [0]
    at, most = counts.index(max(counts)), max(counts)
    # Below a full row, a name that comes again is a value, as "text" is in a column of the kinds of messages.
    is_value = counts.count(most) > 1 and any(len(row) == len(rows[at]) > 1 and all(row[1:]) for row in rows[:at])
    return (0, 0) if is_value else (at, most)


def _first_row_of_numbers(rows: list[list[str]]) -> int:
    usual = _usual_length(rows)
    for at, cells in enumerate(rows):
        filled = list(filter(None, cells))
        # A title may hold a number, as "Exported, 2024" does. It is short, or stands above a header.
        is_above_data = at + 1 < len(rows) and any(map(is_data, rows[at + 1]))
        is_title = not is_data(filled[0]) and len(filled) < usual - is_above_data and at + 1 < len(rows)
        if any(map(is_data, filled)) and not is_title:
            return at + _is_numbered_header(cells, rows[at + 1 :])
    fault = f"there are no rows of numbers: the file starts with {shown(', '.join(rows[0][:9]))}"
    raise SoonerError(f"{fault}; give .npy, .npz, JSON, JSON Lines, CSV or TSV", "bad_file")


def _first_text_row(rows: list[list[str]], selection: Selection) -> int:
    """With no name to know a header by, only numbers tell it from a row of text."""
    if all(map(is_data, filter(None, rows[0]))):
        return 0
    if is_above_numbers(rows) or (len(rows) > 1 and len(selection.required) > 1 and not any(map(is_data, rows[0]))):
        return 1
    fault = f"the first row, {shown(', '.join(rows[0][:9]))}, matches no input and may be a header or text"
    remedy = f"start with a header that names the input {shown(selection.required[0].name)}, or say which it is"
    raise SoonerError(f"{fault}; {remedy}", "bad_shape", option="header")


def is_above_numbers(rows: Sequence[Sequence[str]]) -> bool:
    """Whether the first row is all text, and a column holds only numbers below it."""
    if len(rows) < 2 or any(map(is_data, rows[0])):
        return False
    return any(all(map(is_data, cells[1:])) for cells in zip(*rows, strict=False))


def _is_numbered_header(cells: list[str], below: list[list[str]]) -> bool:
    """pandas names columns 0, 1, 2, ... unless told otherwise, and such a header looks like data."""
    numbers = [cell for cell in cells if is_data(cell)]
    if not below or not are_numbered(numbers) or are_numbered(below[0], first=len(numbers)):
        return False
    if cells[0] == "":
        return below[0][0] != ""  # above an index; else the whole table is indented
    if labels := [at for at, cell in enumerate(cells) if cell and not is_data(cell)]:
        # "label,0,1" is a header above numbers, and data above more labels.
        return len(numbers) >= 4 or all(at < len(below[0]) and is_data(below[0][at]) for at in labels)
    is_long = len(numbers) >= 4
    is_above_fractions = all(re.search("[.,eE]", cell) for row in below for cell in row if cell)
    if is_long == is_above_fractions or len(numbers) >= 16:
        return is_long
    fault = f"the first row, {','.join(numbers)}, may be pandas' column numbers or data"
    remedy = "delete it if it is a header, write its first cell as 0.0 if it is not, or say which it is"
    raise SoonerError(f"{fault}; {remedy}", "bad_file", option="header")


def _header_among(titles: list[list[str]], data: list[list[str]], first_row: int) -> list[str]:
    """The last line above the data that names its columns."""
    count = len(_filled_columns(data, len(data[0])))
    full = [cells for cells in titles if sum(map(bool, cells)) >= min(2, count - (cells[0] == ""))]
    fitting = [cells for cells in full if _end(cells) == max(map(_end, data)) or len(cells) == len(data[0])]
    if len(fitting) > 1:
        _log.warning("the %d lines of text above row %d are read as titles and a header", len(titles), first_row)
    if fitting:
        return fitting[-1]
    names, cells = _end(titles[-1] if titles else []), _end(data[0])
    if full and full[-1] is titles[-1] and abs(names - cells) == 1 and count > 1:
        fault = f"row {first_row} has {cells} columns but the header names {names}, so column {max(names, cells)} is"
        remedy = "give every column a name and a value"
        raise SoonerError(f"{fault} {'one too many' if cells > names else 'missing'}; {remedy}", "bad_shape")
    return []


def _columns_in_use(header: list[str], data: list[list[str]], selection: Selection) -> range:
    if header:
        return _filled_columns([header, *data], len(header))
    # What most rows have, so that it is the odd row that gets refused.
    lengths = Counter(map(len, data))
    count = max(lengths, key=lambda length: (lengths[length], length == selection.width))
    takes_gaps = count == selection.width and any(each.takes(math.nan) for each in selection.required)
    return range(count) if takes_gaps or selection.wants_text else _filled_columns(data, count)


def _filled_columns(rows: list[list[str]], count: int) -> range:
    """The first `count` columns, less those at their sides that are empty in every row."""
    start = min(next(at for at, cell in enumerate(cells) if cell) for cells in rows)
    return range(min(start, count - 1), min(count, max(map(_end, rows))))


def _end(cells: list[str]) -> int:
    return next((end for end in range(len(cells), 0, -1) if cells[end - 1]), 0)
