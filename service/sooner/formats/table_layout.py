"""Working out, from its first lines, how a CSV or TSV file is laid out."""

import logging
import math
import re
from collections import Counter
from typing import NamedTuple

from sooner.errors import SoonerError
from sooner.formats.cells import is_data, plain_form, split, trim, written_cells
from sooner.formats.selection import Selection, shown

logger = logging.getLogger(__name__)

_DELIMITERS = "\t;,| "  # of two that fit equally well, the earlier wins
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)  # Excel's first line
_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")
_NO_DELIMITER = "\x1f"  # for one column of text, in which any usual delimiter is part of a cell
_TITLE_LINES = 16  # the header is looked for among these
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
    names: list[str]  # the model's for the kept columns, if they are taken by name


def find_layout(head: list[Line], selection: Selection) -> Layout:
    comments = [line for line in head if line.text.startswith("#")]
    declared = _DECLARED.fullmatch(head[0].text.strip("\n "))
    lines = head[bool(declared) :]
    head = [line for line in lines if not is_comment(line.text)]
    delimiter = declared[1] if declared else _delimiter([line.text for line in head], selection)
    rows = [(line.number, cells) for line in head if any(cells := split(line.text, delimiter))]
    if not rows:
        raise SoonerError("there are no rows; give one row of numbers a line", "bad_file")

    if (named := _named_header([cells for _, cells in rows], selection)) is not None:
        header, start = rows[named][1], named + 1
        if rows[named][0] == lines[-1].number:
            raise SoonerError("there are no rows below the header; give one row a line", "bad_file")
    else:
        start = _data_start([cells for _, cells in rows], selection)
        titles = [cells for _, cells in rows[:start]]
        if not titles:  # numpy.savetxt writes its header as a comment
            before = [split(line.text[1:], delimiter) for line in comments if line.number < rows[0][0]]
            titles = [cells for cells in before if len(cells) == len(rows[0][1])]
        header = _header(titles, [cells for _, cells in rows[start:]], rows[start][0])
    data = [cells for _, cells in rows[start:]]
    first_row = rows[start - 1][0] + 1 if start else lines[0].number
    columns = _columns_in_use(header, data, selection)
    header = header[columns.start : columns.stop]
    header += [""] * (len(columns) - len(header)) if header else []

    firsts = [cells[columns.start] if columns.start < len(cells) else "" for cells in data]
    index = _index_columns(header, firsts) - {at for at, name in enumerate(header) if name in selection.names}
    kept = [position for position in selection.kept(header, len(columns)) if position not in index]
    if not kept:
        raise SoonerError("only an index column is left; keep at least one column of numbers", "bad_shape")
    if header and (titled := selection.named([header[position] for position in kept], flat=True)):
        positions = {header[position]: position for position in kept}
        return Layout(delimiter, first_row, header, columns, [positions[title] for title in titled.values()], [*titled])
    _check_order(header, kept, rows[min(start, len(rows) - 1)][0], selection)
    if header:
        selection.report([header[position] for position in kept])
    return Layout(delimiter, first_row, header, columns, kept, [])


def _check_order(header: list[str], kept: list[int], row: int, selection: Selection) -> None:
    """That the columns can be taken in the file's order."""
    if len(selection.required) > 1:
        names = ", ".join(shown(each.name) for each in selection.required)
        raise SoonerError(f"there is no header; give one that names the model's inputs: {names}", "bad_shape")
    if selection.width and len(kept) == selection.width + 1 and selection.width > 1:
        ends = " or ".join(shown(header[at]) if header else str(at + 1) for at in (kept[0], kept[-1]))
        raise SoonerError(
            f"row {row} has {len(kept)} columns and the model takes {selection.width}, so column "
            f"{kept[-1] + 1} is one too many; drop the one that is not an input, such as {ends}",
            "bad_shape",
        )


def is_comment(line: str) -> bool:
    """Not a spreadsheet's #N/A or #DIV/0!, which are faults to report."""
    return line.startswith("#") and not re.match(r"#(N/A|[A-Z/0]+[!?])", line)


def _delimiter(lines: list[str], selection: Selection) -> str:
    wanted, required = selection.names, selection.required
    if len(required) == 1 and required[0].is_text and (selection.width or 1) == 1:
        alone = (written_cells(line, _NO_DELIMITER, padded=True) for line in lines[:_TITLE_LINES])
        if any(selection.match(cells, wanted) for cells in alone):
            return _NO_DELIMITER
    samples = [trim(line[:400]) for line in lines[:3] + lines[3:][-8:]]
    if selection.width == 1 and all(
        _DECIMAL_COMMA.fullmatch(line) or ("," not in line and not is_data(line)) for line in samples
    ):
        return ";"  # one column of decimal commas
    present = [delimiter for delimiter in _DELIMITERS if any(delimiter in line for line in samples)]

    if len({line.count("\t") for line in samples[1:]} - {0}) == 1 < len({len(line.split()) for line in samples[1:]}):
        present = [delimiter for delimiter in present if delimiter != " "]  # a space inside a cell

    def names_found(delimiter: str) -> int:
        headers = (split(line, delimiter) for line in lines[:_TITLE_LINES] if delimiter in line)
        return max((len(selection.match(cells, wanted)) for cells in headers), default=0)

    # Cells of text say nothing of the delimiter, but a header with the model's names does.
    if len(required) > 1 or any(each.is_text for each in required):
        counts = {delimiter: names_found(delimiter) for delimiter in _DELIMITERS}
        if most := max(counts.values()):
            present = [delimiter for delimiter in _DELIMITERS if counts[delimiter] == most]
            if len(present) == 1:
                return present[0]

    def share_of_numbers(delimiter: str) -> tuple[float, bool]:
        rows = [split(line, delimiter) for line in samples]
        numbers = sum(plain_form(cell) is not None for cells in rows if len(cells) > 1 for cell in cells)
        return numbers / max(sum(map(len, rows)), 1), delimiter in samples[-1]

    best = max(present, key=share_of_numbers, default=",")
    if best == " " and not share_of_numbers(best)[0]:
        return ","
    return best


def _named_header(rows: list[list[str]], selection: Selection) -> int | None:
    """The position of the row that names the most of the model's inputs or columns, or all those to drop or keep."""
    kept = selection.keep.names if selection.keep else None
    asked = {str(name) for name in (*selection.drop, *(kept or ())) if not str(name).isdecimal()}
    usual = Counter(len(cells) for cells in reversed(rows)).most_common(1)[0][0]
    scores = [
        len(selection.match(cells, selection.names)) + bool(asked and asked <= set(cells))
        if len(cells) >= usual - 1 and not all(map(is_data, filter(None, cells)))
        else 0
        for cells in rows[:_TITLE_LINES]
    ]
    if not max(scores):
        return None
    return scores.index(max(scores))


def _data_start(rows: list[list[str]], selection: Selection) -> int:
    """The position of the first row that is neither a title nor a header."""
    usual = Counter(len(cells) for cells in reversed(rows)).most_common(1)[0][0]
    if any(each.is_text for each in selection.required):
        return _text_start(rows, selection)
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


def _text_start(rows: list[list[str]], selection: Selection) -> int:
    """With no name to know a header by, only numbers tell it from a row of text."""
    if len(selection.required) > 1:
        selection.named(rows[0], flat=True)
    if all(map(is_data, filter(None, rows[0]))):
        return 0
    columns = zip(*rows, strict=False)
    if len(rows) > 1 and not any(map(is_data, rows[0])) and any(all(map(is_data, cells[1:])) for cells in columns):
        return 1
    name = shown(selection.required[0].name)
    raise SoonerError(
        f"the first row, {shown(', '.join(rows[0][:9]))}, matches no input and may be a header or text; "
        f"start with a header that names the input {name}, or the `columns` of the model's settings",
        "bad_shape",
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
    count = len(_filled_columns(data))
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


def _columns_in_use(header: list[str], data: list[list[str]], selection: Selection) -> range:
    takes_gaps = selection.input_for(None).takes(math.nan) or selection.input_for(None).is_text
    if not header and takes_gaps and len(data[0]) == selection.width:
        return range(len(data[0]))
    rows = [header, *data] if header else data
    # What most rows have, so that it is the odd row that gets refused.
    lengths = Counter(map(len, rows[:1] if header else rows))
    return _filled_columns(rows, max(lengths, key=lambda length: (lengths[length], length == selection.width)))


def _filled_columns(rows: list[list[str]], count: int | None = None) -> range:
    """The first `count` columns, less those at their sides that are empty in every row."""
    start = min(next(at for at, cell in enumerate(cells) if cell) for cells in rows)
    return range(start, min(count or len(rows[0]), max(map(_end, rows))))


def _index_columns(header: list[str], firsts: list[str]) -> set[int]:
    """The row labels that pandas and R put in front."""
    index = {at for at, name in enumerate(header) if _PANDAS_INDEX.fullmatch(name)}
    if len(header) > 1 and (header[0] == "" or (header[0] == "index" and _counts_from(0, firsts))):
        index.add(0)
    return index
