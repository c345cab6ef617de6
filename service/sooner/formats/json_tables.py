"""JSON and JSON Lines as tables: nested lists, objects by input name, request bodies, and what pandas writes."""

import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from operator import itemgetter
from typing import IO, Any

from sooner.errors import SoonerError, shown
from sooner.formats.json_text import parse_as_python, parse_json
from sooner.formats.selection import Selection, are_numbered
from sooner.formats.table import Table, in_blocks, is_list

_PIECE = 1 << 23  # characters; a longer list of rows is read a piece at a time
_LIST_OF_ROWS = re.compile(r"\s*\[\s*(?=[\[{])")
_COMMENTS = re.compile(r"(?>\s*(?:#|//).*)*+")
_SEPARATOR = re.compile(r"\s*(?:(,)\s*(?=\S)|\])")


def json_tables(text: IO[str], rows: int, selection: Selection, *, lines: bool) -> Iterator[Table]:
    holds_anything = selection.wants_text or (selection.keep and selection.keep.names)  # in its other columns

    def parse(source: str) -> Any:
        return parse_as_python(source) if holds_anything else parse_json(source.encode(), inputs=selection.inputs)

    if lines:
        values = _values_of_lines(text, parse)
    elif len(start := text.read(_PIECE)) == _PIECE and (opening := _LIST_OF_ROWS.match(start)):
        values = _items_of_list(start[opening.end() :], text)
    else:
        # Blank lines take the comments' place, so that an error's line number holds.
        start = _COMMENTS.sub(lambda found: "\n" * found[0].count("\n"), start, count=1)
        yield table_of(parse(start + text.read()), selection)
        return
    before, keys = 0, list[str]()
    for block in in_blocks(values, rows, itemgetter(1)):
        items = [_without_request(value, selection) for value, _ in block]
        if keys or (isinstance(items[0], dict) and not before):
            table = _of_records(items, before, keys)
            keys = table.names
        else:
            is_column = not selection.wants_text and not is_list(items[0])
            table = Table([""], [items].__getitem__, before) if is_column else Table.of_array(items, before)
        yield table
        before += len(items)
    if not before:
        raise SoonerError("there is nothing to read; give one row a line", "bad_json")


def table_of(value: Any, selection: Selection) -> Table:
    value = _without_request(value, selection)
    if isinstance(value, list) and value and isinstance(value[0], dict):
        items = [_without_request(item, selection) for item in value]
        return _of_records(items) if isinstance(items[0], dict) else Table.of_array(items)
    if is_list(value):
        return Table.of_array(value)
    if isinstance(value, str) and selection.wants_text:
        return Table.of_array([value])
    if not isinstance(value, dict) or (not value and (selection.required or not selection.inputs)):
        raise SoonerError(f"expected a list of rows or an object of them by name, not {shown(value)}", "bad_shape")

    names, columns = list(map(str, value)), list(value.values())
    if is_split_frame(value):
        names = list(map(str, value["columns"]))
        return _of_records([dict(zip(names, row, strict=True)) for row in value["data"]], keys=names)
    if value and all(isinstance(column, dict) for column in columns):  # pandas' default: {column: {index: cell}}
        index = dict.fromkeys(label for column in columns for label in column)
        if len(index) == len(names) > 1 and are_numbered(names) and not any(str(label).isdecimal() for label in index):
            fault = "the keys 0, 1, ... may number the rows or the columns of this square table"
            raise SoonerError(f'{fault}; save it with orient="records" or "split"', "bad_shape")
        is_flat = _are_values(next(iter(column.values()), 0) for column in columns)
        return Table(names, lambda at: list(map(columns[at].get, index)), is_flat=is_flat)
    if value and _are_values(columns):
        return _of_records([value])
    # Lists of single values are a table's columns, unless one is named after the model's only input.
    is_table = len(selection.required) == 1 and selection.required[0].name not in value
    is_table = is_table and (len(value) > 1 or bool(selection.columns))
    is_table = is_table and all(is_list(each) and _are_values(each[:1]) for each in columns)
    is_table = is_table and len(set(map(len, columns))) == 1
    return Table(names, columns.__getitem__, is_flat=is_table, is_loose=not is_table)


def is_split_frame(value: dict[str, Any]) -> bool:
    columns, data = value.get("columns", 0), value.get("data", 0)
    return is_list(columns) and is_list(data) and all(is_list(row) and len(row) == len(columns) for row in data)


def _without_request(value: Any, selection: Selection) -> Any:
    is_request = isinstance(value, dict) and "inputs" in value and "inputs" not in selection.names
    return value["inputs"] if is_request else value


def _are_values(values: Iterable[Any]) -> bool:
    return not any(isinstance(value, dict) or is_list(value) for value in values)


def _of_records(records: list[Any], before: int = 0, keys: Iterable[str] = ()) -> Table:
    """`keys` are those of earlier records, whose order holds for these too."""
    for row, record in enumerate(records, before + 1):
        if not isinstance(record, dict):
            raise SoonerError(f"row {row} is {shown(record)}, but row 1 is an object", "bad_shape")
    present = list(dict.fromkeys(keys) | dict.fromkeys(itertools.chain.from_iterable(records)))
    if not present or not records:
        raise SoonerError("the rows are empty; give each a value for every column", "bad_shape")

    def column(at: int) -> list[Any]:
        return [record.get(present[at]) for record in records]

    return Table(list(map(str, present)), column, before, is_flat=_are_values(records[0].values()))


def _values_of_lines(lines: Iterable[str], parse: Callable[[str], Any]) -> Iterator[tuple[Any, str]]:
    """Each value, with its text."""
    filled = (line for line in lines if not line.isspace() and not line.lstrip().startswith(("#", "//")))
    for row, line in enumerate(filled, 1):
        try:
            yield parse(line), line
        except SoonerError as error:
            raise error.within(f"row {row}") from None


def _items_of_list(piece: str, text: IO[str]) -> Iterator[tuple[Any, str]]:
    """The same, from a list that is too long to hold, whose opening bracket has been read."""
    decoder, at, row = json.JSONDecoder(), 0, 1
    while True:
        try:
            value, end = decoder.raw_decode(piece, at)
            separator = _SEPARATOR.match(piece, end)
        except (ValueError, RecursionError):
            separator = None
        if separator is None and (more := text.read(max(_PIECE, len(piece) - at))):
            piece, at = piece[at:] + more, 0
            continue
        if separator is None or (not separator[1] and (piece[separator.end() :] + text.read()).strip()):
            raise SoonerError(f"the JSON is broken or cut short in row {row}", "bad_json")
        yield value, piece[at:end]
        if not separator[1]:
            return
        at, row = separator.end(), row + 1
