"""Working out, from its first lines, how a CSV or TSV file is laid out."""

import csv
import itertools
import logging
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import IO, NamedTuple

from sooner.errors import SoonerError, shown
from sooner.formats.cells import is_data, plain_form, trim
from sooner.formats.selection import Selection, are_numbered

_DELIMITERS = "\t;,| "  # of two that fit equally well, the earlier wins. A space stands for any run of them
_NO_DELIMITER = "\x1f"  # for one column, in which any usual delimiter is part of a cell
_DECLARED = re.compile(r'"?sep=([^\w"\n])"?[,;\t]*\s*', re.IGNORECASE)  # Excel's first line
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # not a spreadsheet's #N/A or #DIV/0!, which are faults to report
_LETTER = re.compile(r"[^\W\d]")
_PANDAS_INDEX = re.compile(r"Unnamed: 0(\.\d+)*")
_TITLE_ROWS = 16  # the header is looked for among these
_SAMPLED_CELLS = 16

_log = logging.getLogger("sooner")


@dataclass(slots=True)
class Record:
    number: int  # from 1, as a spreadsheet counts
    cells: list[str]
    line: str

    @property
    def is_comment(self) -> bool:
        return self.line[0] == "#" and _COMMENT.match(self.line) is not None

    @property
    def is_empty(self) -> bool:
        return not trim(self.cells[0]) and not trim("".join(self.cells))


class Layout(NamedTuple):
    first_row: int  # the number of the record at which the data starts
    columns: range  # the cells of a record that are in use; those on either side are empty
    names: list[str]  # as long as `columns`
    row_labels: list[int]  # the positions of the index that pandas and R add
    sample: list[list[str]]  # the first rows of data

    def place(self, record: Record, at: int) -> str:
        name = self.names[at - self.columns.start] if at in self.columns else ""
        return f"row {record.number}, column {at + 1}" + (f" ({shown(name)})" if name else "")


def find_delimiter(text: IO[str], selection: Selection) -> tuple[str, bool]:
    """Also whether the spaces around cells are the file's layout, as its header or its numbers show, and not text."""
    lines = list(itertools.islice((line for line in text if trim(line) and not _COMMENT.match(line)), 2 * _TITLE_ROWS))
    if lines and (declared := _DECLARED.fullmatch(lines[0])):
        lines, candidates = lines[1:], [declared[1]]
    else:
        candidates = [each for each in _DELIMITERS if any(each in line for line in lines)] or [","]
        candidates += [_NO_DELIMITER] * (selection.width == 1)

    def split(delimiter: str, padded: bool = True) -> list[list[str]]:
        source = (" ".join(line.split()) for line in lines) if delimiter == " " else lines
        return list(csv.reader(source, delimiter=delimiter, skipinitialspace=padded)) or [[""]]

    def fit(delimiter: str) -> tuple[float, ...]:
        """The wanted names in a header count most, then the share of numbers, then rows of the same length."""
        rows, is_whole = split(delimiter), delimiter == _NO_DELIMITER
        at, names = _named_header(rows, selection)
        if names and (is_whole or len(rows[at]) > 1):
            return names, -at, 0
        if selection.wants_text and (delimiter == " " or len(rows[0]) < 2):
            return 0, 0, is_whole * 1e-9
        if is_whole:  # one column of decimal commas, unless a comma also parts two names
            return 0, 2 * all(is_data(row[0]) or "," not in row[0] for row in rows) * (not selection.asked), 0
        usual = _usual_length(rows)
        cells = [(trim(cell), len(row)) for row in rows[len(rows) // 2 :] for cell in row[:_SAMPLED_CELLS] if cell]
        numbers = sum(plain_form(cell) is not None and length == usual > 1 for cell, length in cells)
        return 0, numbers / max(len(cells), 1), sum(len(row) == usual > 1 for row in rows) * (delimiter != " ")

    delimiter = candidates[0] if len(candidates) == 1 else max(candidates, key=fit)
    if delimiter == " " and len(candidates) == 1 and not any(fit(" ")):
        delimiter = ","
    rows = split(delimiter, padded=False)
    at, names = _named_header(rows, selection)
    telling = [cell for cell in rows[at if names else -1] if names or is_data(trim(cell).strip('"'))]
    return delimiter, delimiter != " " and any(cell != trim(cell) for cell in telling if trim(cell))


def find_layout(head: list[Record], delimiter: str, selection: Selection, header: bool | None) -> Layout:
    """`header` says whether there is one, if the caller knows."""
    first_row = head[0].number + 1 if head and _DECLARED.fullmatch(head[0].line) else 1
    records = [each for each in head if each.number >= first_row and not each.is_empty]
    is_text = header is False and selection.wants_text  # and so may start with #
    records = [each for each in records if is_text or not each.is_comment]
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
    data = rows[start:]
    columns = _columns_in_use(names, data, selection)
    names = (names + [""] * columns.stop)[columns.start : columns.stop]

    index = [at for at, name in enumerate(names) if _PANDAS_INDEX.fullmatch(name)]
    is_reset_index = names[0] == "index" and are_numbered([row[0] for row in data])
    if any(names[1:]) and (not names[0] or is_reset_index):
        index.append(0)
    return Layout(records[start - 1].number + 1 if start else first_row, columns, names, index, data)


def _usual_length(rows: list[list[str]]) -> int:
    return Counter(map(len, reversed(rows))).most_common(1)[0][0]


def _named_header(rows: list[list[str]], selection: Selection) -> tuple[int, int]:
    """The position of the row that names the most of the wanted columns, and how many it names."""
    asked, usual = {name for name in selection.asked if not name.isdecimal()}, _usual_length(rows)

    def names_in(row: list[str]) -> int:
        if (len(row) < usual - 1 and not selection.wants_text) or not _LETTER.search("".join(row)):
            return 0
        cells = list(map(trim, row))
        return len(selection.match(cells, selection.names)) + bool(asked and asked <= set(cells))

    counts = list(map(names_in, rows[:_TITLE_ROWS])) if asked or selection.names else [0]
    return counts.index(max(counts)), max(counts)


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
