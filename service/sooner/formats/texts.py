"""Texts from the reader's tables: one a line, or a column, or two columns as pairs."""

from collections.abc import Sequence
from typing import Any

from sooner.errors import SoonerError, shown
from sooner.formats.csv_tables import is_above_numbers
from sooner.formats.guessing import PLAIN_TEXT_REMEDY, guess_format
from sooner.formats.json_tables import table_of
from sooner.formats.reading import read_tables
from sooner.formats.selection import KeptColumns, Selection, position_of
from sooner.formats.table import Input, Table, is_list

TEXT_COLUMNS = ("text", "text_pair")


def read_texts(
    data: bytes,
    label: str,
    *,
    columns: Sequence[str] = (),
    tensors: Sequence[str] = (),
    keep: KeptColumns | None = None,
    **reading: Any,
) -> list[Any] | None:
    """Texts, or pairs if there are two `columns`. None if this holds numbers for the inputs named in `tensors`.

    A column is given by its name, or by its number from 1 in a table without a header.
    `label` is a suffix or a media type, and `reading` is as for `read_tables`.
    """
    return texts_of(text_tables(data, label, columns, tensors, **reading), columns, tensors, keep)


def texts_in(value: Any, columns: Sequence[str], tensors: Sequence[str]) -> list[Any] | None:
    """As `read_texts`, from JSON that has been parsed."""
    return texts_of([table_of(value, _selection(columns))], columns, tensors, None)


def text_tables(
    data: bytes,
    label: str,
    columns: Sequence[str],
    tensors: Sequence[str],
    *,
    other_names: Sequence[str] = (),
    header: bool | None = None,
    **reading: Any,
) -> list[Table]:
    """There are none if the format is one of numbers. A header may also be known by `other_names`."""
    format = guess_format(data, label, texts=True, columns=columns, tensors=tensors)
    if format not in ("parquet", "json", "json_lines", "text_table", "lines"):
        return []
    is_by_number = bool(columns) and all(name.isdecimal() for name in columns)
    selection, has_header = _selection(columns, other_names), not is_by_number if header is None else header
    try:
        tables = list(read_tables(data, selection, media_type=label, format=format, header=has_header, **reading))
    except SoonerError as error:
        if error.code != "bad_json":
            raise
        raise SoonerError(f"this is neither JSON nor JSON Lines ({error}); {PLAIN_TEXT_REMEDY}", error.code) from None
    if format == "text_table" and is_by_number and header is None:
        rows = list(zip(*map(tables[0].cells, range(len(tables[0].names))), strict=True))
        if is_above_numbers(rows):
            fault = f"the first row, {shown(', '.join(rows[0]))}, looks like a header"
            raise SoonerError(f"{fault}; give the text column's name, or say which it is", "bad_shape", option="header")
    return tables


def texts_of(
    tables: Sequence[Table], columns: Sequence[str], tensors: Sequence[str], keep: KeptColumns | None
) -> list[Any] | None:
    texts: list[Any] = []
    for table in tables:
        if table.is_array and not columns:
            rows = table.cells(0)
            leaf = next(iter(rows[0]), "") if rows and is_list(rows[0]) else next(iter(rows), "")
            if tensors and isinstance(leaf, int | float):
                return None
            texts += rows if isinstance(leaf, str) else table.texts(0)
            table, positions = Table([TEXT_COLUMNS[0]], table.column, table.before), [0]
        elif not columns and not set(table.names).isdisjoint(tensors):
            return None
        else:
            table = table.split()
            positions = _positions(table.names, columns)
            texts += zip(*map(table.texts, positions), strict=True)
        if keep:
            keep.add(table, positions)
    if tables and not texts:
        raise SoonerError("there is nothing to read; give at least one text", "bad_file")
    return texts or None


def _selection(columns: Sequence[str], other_names: Sequence[str] = ()) -> Selection:
    first, *others = [*(columns or TEXT_COLUMNS), *other_names]
    inputs = [Input(first, "object"), *(Input(name, "object", optional=True) for name in others)]
    return Selection(inputs=inputs, width=1)


def _positions(header: list[str], columns: Sequence[str]) -> list[int]:
    if len(columns) > 2:
        raise SoonerError(f"{len(columns)} text columns are too many; give one, or two for pairs", "bad_option")
    names = [name.strip().casefold() for name in header]
    if not columns and TEXT_COLUMNS[0] not in names:
        found = ", ".join(map(shown, header[:12]))
        remedy = f"name the text column (the first row has {found}), or without a header give its number from 1"
        raise SoonerError(f"no column is named 'text'; {remedy}", "bad_option", option="text")
    return [position_of(name, header, "text") for name in columns or TEXT_COLUMNS if columns or name in names]
