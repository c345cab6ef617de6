"""Working out, from its first lines, how a CSV or TSV file is laid out."""

import logging
import re
from collections import Counter
from typing import NamedTuple

from sooner.errors import SoonerError
from sooner.formats.cells import is_data, plain_form, split, trim
from sooner.formats.selection import Selection, shown

logger = logging.getLogger(__name__)

_DELIMITERS = "\t;,| "  # of two that fit equally well, the earlier wins
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)  # Excel's first line
_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")
_PANDAS_INDEX = re.compile(r"Unnamed: 0(\.\d+)*")


class Line(NamedTuple):
    number: int  # from 1, as an editor or a spreadsheet counts
    text: str


class Layout(NamedTuple):
    delimiter: str
    first_row: int  # the line number at which the data starts
    header: list[str]  # as long as `columns`, or empty
    columns: range  # the cells of a line that are in use; those on either side are empty
    kept: list[int]  # positions among `columns`
    by_name: bool  # whether the kept columns are the model's inputs


def find_layout(head: list[Line], selection: Selection) -> Layout:
    comments = [line for line in head if line.text.startswith("#")]
    declared = _DECLARED.fullmatch(head[0].text.strip("\n "))
    head = [line for line in head[bool(declared) :] if not is_comment(line.text)]
    delimiter = declared[1] if declared else _delimiter([line.text for line in head], selection.width)
    rows = [(line.number, cells) for line in head if any(cells := split(line.text, delimiter))]
    if not rows:
        raise SoonerError("there are no rows; give one row of numbers a line", "bad_file")

    start = _data_start([cells for _, cells in rows], selection)
    data = [cells for _, cells in rows[start:]]
    titles = [cells for _, cells in rows[:start]]
    if not titles:  # numpy.savetxt writes its header as a comment
        before = [split(line.text[1:], delimiter) for line in comments if line.number < rows[0][0]]
        titles = [cells for cells in before if len(cells) == len(data[0])]
    header = _header(titles, data, rows[start][0])
    columns = _columns_in_use([header, *data] if header else data)
    header = header[columns.start : columns.stop]
    header += [""] * (len(columns) - len(header)) if header else []

    firsts = [cells[columns.start] if columns.start < len(cells) else "" for cells in data]
    index = _index_columns(header, firsts)
    kept = [position for position in selection.kept(header, len(columns)) if position not in index]
    by_name = bool(header) and selection.all_named_in([header[position] for position in kept])
    if by_name:
        kept = [header.index(name) for name in selection.names]
    elif selection.width and len(kept) == selection.width + 1 and selection.width > 1:
        ends = " or ".join(shown(header[at]) if header else str(at + 1) for at in (kept[0], kept[-1]))
        raise SoonerError(
            f"row {rows[start][0]} has {len(kept)} columns and the model takes {selection.width}, so column "
            f"{kept[-1] + 1} is one too many; drop the one that is not an input, such as {ends}",
            "bad_shape",
        )
    if not kept:
        raise SoonerError("only an index column is left; keep at least one column of numbers", "bad_shape")
    return Layout(delimiter, rows[start][0], header, columns, kept, by_name)


def is_comment(line: str) -> bool:
    """Not a spreadsheet's #N/A or #DIV/0!, which are faults to report."""
    return line.startswith("#") and not re.match(r"#(N/A|[A-Z/0]+[!?])", line)


def _delimiter(lines: list[str], width: int | None) -> str:
    samples = [trim(line[:400]) for line in lines[:3] + lines[3:][-8:]]
    if width == 1 and all(
        _DECIMAL_COMMA.fullmatch(line) or ("," not in line and not is_data(line)) for line in samples
    ):
        return ";"  # one column of decimal commas
    present = [delimiter for delimiter in _DELIMITERS if any(delimiter in line for line in samples)]

    def share_of_numbers(delimiter: str) -> tuple[float, bool]:
        rows = [split(line, delimiter) for line in samples]
        numbers = sum(plain_form(cell) is not None for cells in rows if len(cells) > 1 for cell in cells)
        return numbers / max(sum(map(len, rows)), 1), delimiter in samples[-1]

    best = max(present, key=share_of_numbers, default=",")
    if best == " " and not share_of_numbers(best)[0]:
        return ","
    return best


def _data_start(rows: list[list[str]], selection: Selection) -> int:
    """The position of the first row that is neither a title nor a header."""
    usual = Counter(len(cells) for cells in reversed(rows)).most_common(1)[0][0]
    named = {str(name) for name in selection.drop if not str(name).isdecimal()}
    for position, cells in enumerate(rows[:-1]):
        if selection.all_named_in(cells) or (named and named <= set(cells)):
            return position + 1
    for position, cells in enumerate(rows):
        if not any(map(is_data, cells)):
            continue
        filled = [cell for cell in cells if cell]
        if not is_data(filled[0]) and len(filled) < usual - 1 and position + 1 < len(rows):
            continue  # a title such as "Exported, 2024"
        return position + _is_numbered_header(cells, rows[position + 1 :])
    raise SoonerError(
        f"there are no rows of numbers: the file starts with {shown(', '.join(rows[0][:9]))}; "
        "give .npy, .npz, JSON, JSON Lines, CSV or TSV",
        "bad_file",
    )


def _is_numbered_header(cells: list[str], below: list[list[str]]) -> bool:
    """pandas names columns 0, 1, 2, ... unless told otherwise, and such a header looks like data."""
    numbers = [cell for cell in cells if is_data(cell)]
    if not below or not _counts_from(0, numbers):
        return False
    if cells[0] == "":
        return below[0][0] != ""  # above an index; else the whole table is indented
    if others := [at for at, cell in enumerate(cells) if cell and not is_data(cell)]:
        # "label,0,1" is a header above numbers, and data above more labels.
        return len(numbers) >= 4 or all(at < len(below[0]) and is_data(below[0][at]) for at in others)
    if _counts_from(len(numbers), below[0]):
        return False
    fractions = all(re.search("[.,eE]", cell) for row in below for cell in row if cell)
    if len(numbers) >= (4 if fractions else 16):
        return True
    if fractions and len(numbers) > 1:
        raise SoonerError(
            f"the first row, {','.join(numbers)}, may be pandas' column numbers or data; "
            "delete it if it is a header, or write its first cell as 0.0",
            "bad_file",
        )
    if fractions or len(numbers) >= 4:
        logger.warning("the first row, %s, is read as data; delete it if it is a header", ",".join(numbers))
    return False


def _counts_from(first: int, cells: list[str]) -> bool:
    return all(cell == str(number) for number, cell in enumerate(cells, first))


def _header(titles: list[list[str]], data: list[list[str]], first_row: int) -> list[str]:
    """The last line above the data that names its columns."""
    count = len(_columns_in_use(data))
    full = [cells for cells in titles if sum(map(bool, cells)) >= min(2, count)]
    fitting = [cells for cells in full if _end(cells) == max(map(_end, data)) or len(cells) == len(data[0])]
    if len(fitting) > 1:
        logger.warning("the %d lines of text above row %d are read as titles and a header", len(titles), first_row)
    if fitting:
        return fitting[-1]
    if full and full[-1] is titles[-1] and abs(_end(titles[-1]) - _end(data[0])) == 1 and count > 1:
        names, cells = _end(titles[-1]), _end(data[0])
        raise SoonerError(
            f"row {first_row} has {cells} columns but the header names {names}, so column {max(names, cells)} is "
            f"{'one too many' if cells > names else 'missing'}; give every column a name and a value",
            "bad_shape",
        )
    return []


def _end(cells: list[str]) -> int:
    return next((end for end in range(len(cells), 0, -1) if cells[end - 1]), 0)


def _columns_in_use(rows: list[list[str]]) -> range:
    """As many as the first row has, less those at its sides that are empty in every row."""
    start = min(next(at for at, cell in enumerate(cells) if cell) for cells in rows)
    return range(start, min(len(rows[0]), max(map(_end, rows))))


def _index_columns(header: list[str], firsts: list[str]) -> set[int]:
    """The row labels that pandas and R put in front."""
    index = {at for at, name in enumerate(header) if _PANDAS_INDEX.fullmatch(name)}
    if len(header) > 1 and (header[0] == "" or (header[0] == "index" and _counts_from(0, firsts))):
        index.add(0)
    return index
