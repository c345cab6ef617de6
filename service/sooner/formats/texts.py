"""Texts from a file or a body: one a line, or a column of a table or of JSON records."""

import csv
import io
import json
import logging
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from sooner.errors import SoonerError
from sooner.formats.charsets import decode
from sooner.formats.guessing import DELIMITERS, PLAIN_TEXT_REMEDY, find_header, guess_format
from sooner.formats.json_rows import holds_value, is_split_frame
from sooner.formats.kept import KeptColumns
from sooner.formats.parquet import parquet_records
from sooner.formats.selection import shown

NO_TEXT_COLUMN = "no column is named 'text'"

_DEFAULT_COLUMNS = ("text", "text_pair")
_NO_DELIMITER = "\x1f"
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)  # Excel's first line
_QUOTED = re.compile(r'"((?>[^"]|"")*+)"')
_UNDECODED = re.compile("[\udc80-\udcff]+")
_UTF16_MARKS = (b"\xff\xfe", b"\xfe\xff")
_WINDOWS_ENCODINGS = [f"cp{number}" for number in (874, 932, 949, *range(1250, 1257))]
_USUAL_ENCODINGS = [*_WINDOWS_ENCODINGS, "koi8_r", "euc_jp", "gb18030", "big5"]
_SAMPLE_BYTES = 1 << 16

_log = logging.getLogger("sooner")


def read_texts(
    data: bytes,
    label: str,
    *,
    columns: Sequence[str] = (),
    encoding: str | None = None,
    tensors: Sequence[str] = (),
    keep: KeptColumns | None = None,
    unpacked_limit: int | None = None,
) -> list[Any] | None:
    """Texts, or pairs if there are two `columns`. None if this holds numbers for the inputs named in `tensors`.

    `label` is a file's suffix or a media type. A column is given by its name, or by its number from 1 in a table
    without a header.
    """
    format = guess_format(data, label, texts=True, columns=columns, tensors=tensors)
    if format == "parquet":
        return _from_parquet(data, columns, tensors, keep, unpacked_limit)
    if format not in ("json", "json_lines", "text_table", "lines"):
        return None
    text = _decoded(data, encoding).replace("\r\n", "\n").replace("\r", "\n")
    if not text:
        raise SoonerError("there is nothing to read; give a text a line", "bad_file")
    if format == "lines":
        return text.removesuffix("\n").split("\n")
    if format == "text_table":
        return _from_table(text, columns, keep)
    if format == "json":
        value = _parsed(text, first_line=1)
        return texts_in(value.get("inputs", value) if isinstance(value, dict) else value, columns, tensors, keep)
    lines = enumerate(text.split("\n"), 1)
    return texts_in([_parsed(line, number) for number, line in lines if holds_value(line)], columns, tensors, keep)


def texts_in(
    value: Any, columns: Sequence[str], tensors: Sequence[str], keep: KeptColumns | None = None
) -> list[Any] | None:
    """As `read_texts`, from JSON that has been parsed: a list of texts, of pairs or of records, or columns."""
    records = _as_records(value)
    if not records:
        raise SoonerError("there are no texts; give at least one", "bad_file")
    first = records[0]
    if isinstance(first, dict):
        if not columns and not first.keys().isdisjoint(tensors):
            return None
        keys: Sequence[Any] = [list(first)[at] for at in _positions(list(first), columns)]
    elif isinstance(first, list) and columns:
        keys = _positions([""] * len(first), columns)
    else:
        leaf = first[0] if isinstance(first, list) and first else first
        if leaf is None:
            raise SoonerError("row 1 holds null; expected a string", "bad_value")
        return None if tensors and isinstance(leaf, int | float) else records
    rows = [tuple(_text_of(record, key, number) for key in keys) for number, record in enumerate(records, 1)]
    if keep and isinstance(first, dict):
        header = list(dict.fromkeys(key for record in records for key in record))
        keep.add(header, list(map(header.index, keys)), lambda at, key: [record.get(key) for record in records])
    elif keep:
        keep.add([""] * len(first), keys, lambda at, key: [next(iter(row[at:]), None) for row in records])
    return rows


def _decoded(data: bytes, encoding: str | None) -> str:
    if encoding:
        try:
            return data.decode(encoding).removeprefix("\ufeff")
        except (LookupError, ValueError) as error:
            raise SoonerError(f"cannot read this as {shown(encoding)}: {error}", "bad_option") from None
    if b"\0" in data[:_SAMPLE_BYTES] or data.startswith(_UTF16_MARKS):
        return decode(data)
    text = data.decode("utf-8-sig", "surrogateescape")
    if not (undecoded := _UNDECODED.search(text)):
        return text
    runs = [len(run) for run in _UNDECODED.findall(text, undecoded.start(), undecoded.start() + _SAMPLE_BYTES)]
    guess = None
    # In western text the bytes beyond ASCII come one at a time, which leaves a detector too little to go by.
    if sum(run for run in runs if run > 2) > 0.3 * sum(runs):
        import charset_normalizer

        guess = charset_normalizer.from_bytes(data, cp_isolation=_USUAL_ENCODINGS).best()
    name = "cp1252" if guess is None else guess.encoding
    _log.warning(
        "the text is not UTF-8, so it is read as %s; if that is wrong, give --encoding, or charset= over HTTP", name
    )
    return decode(data) if guess is None else str(guess)


def _parsed(text: str, first_line: int) -> Any:
    try:
        return json.loads(text)  # unlike orjson, it takes the NaN that another column may hold
    except (ValueError, RecursionError) as error:
        line = first_line + getattr(error, "lineno", 1) - 1
        fault = f"this is neither JSON nor JSON Lines: line {line}: {getattr(error, 'msg', error)}"
        raise SoonerError(f"{fault}; {PLAIN_TEXT_REMEDY}", "bad_json") from None


def _as_records(value: Any) -> list[Any]:
    if not isinstance(value, dict) or not value:
        return value if isinstance(value, list) else [value]
    if is_split_frame(value):
        return [dict(zip(map(str, value["columns"]), row, strict=True)) for row in value["data"]]
    if all(isinstance(column, dict) for column in value.values()):  # pandas' default: {column: {index: cell}}
        return [{name: column.get(row) for name, column in value.items()} for row in next(iter(value.values()))]
    if not all(isinstance(column, list | np.ndarray) for column in value.values()):
        return [value]
    if len(set(map(len, value.values()))) > 1:
        raise SoonerError("the columns differ in length; give each a value for every row", "bad_shape")
    return [dict(zip(value, row, strict=True)) for row in zip(*value.values(), strict=True)]


def _text_of(record: Any, key: str | int, number: int) -> str:
    try:
        text = record[key]
    except (LookupError, TypeError):
        raise SoonerError(f"record {number} has no {shown(key)}", "bad_shape") from None
    if not isinstance(text, str):
        found = "null" if text is None else shown(text)
        raise SoonerError(f"record {number} holds {found} as {shown(key)}; expected a string", "bad_value")
    return text


def _from_parquet(
    data: bytes, columns: Sequence[str], tensors: Sequence[str], keep: KeptColumns | None, unpacked_limit: int | None
) -> list[Any] | None:
    chosen: list[str] = []

    def choose(header: list[str]) -> list[int]:
        holds_tensors = not columns and not set(header).isdisjoint(tensors)
        positions = [] if holds_tensors else _positions(header, columns)
        chosen.extend(header[at] for at in positions)
        return positions

    records = enumerate(parquet_records(io.BytesIO(data), choose, keep, unpacked_limit), 1)
    return [tuple(_text_of(record, name, number) for name in chosen) for number, record in records] or None


def _from_table(text: str, columns: Sequence[str], keep: KeptColumns | None) -> list[Any]:
    delimiters = DELIMITERS
    if declared := _DECLARED_DELIMITER.match(text):
        text, delimiters = text[declared.end() :], declared[1]
    numbered = bool(columns) and all(name.isdecimal() for name in columns)
    header = None if numbered else find_header(text, (columns or _DEFAULT_COLUMNS)[0])
    if header:  # the titles above it become blank lines, so that errors give the right line
        text = "\n" * text.count("\n", 0, header.start()) + text[header.start() :]
    rows = _table(text, delimiters)
    positions = _positions(rows[0], columns)
    if not numbered and len(rows) == 1:
        raise SoonerError("there is a header and no row; give at least one text", "bad_file")
    titles, rows = ([""] * len(rows[0]), rows) if numbered else ([title.strip() for title in rows[0]], rows[1:])
    if keep:
        keep.add(titles, positions, lambda at, title: [row[at] for row in rows])
    return [tuple(row[at] for at in positions) for row in rows]


def _table(text: str, delimiters: str) -> list[list[str]]:
    """By the first delimiter that gives every row the same number of columns."""
    lines = [line for line in text.lstrip("\n").split("\n") if line.strip() or "\t" in line]
    if not lines:
        raise SoonerError("there are no rows; give at least one text", "bad_file")
    if "\t" in delimiters and "\t" in lines[0] and len({line.count("\t") for line in lines}) == 1:
        # Most TSV files quote nothing, so a quotation mark in a text must not swallow the next lines.
        return [[_unquoted(cell) for cell in line.split("\t")] for line in lines]
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    faults = []
    for delimiter in [each for each in delimiters if each in lines[0]] or _NO_DELIMITER:
        reader, rows = csv.reader(io.StringIO(text), delimiter=delimiter, strict=True), list[list[str]]()
        try:
            for row in reader:
                # As in pandas, a row of empty cells is a row, and a blank line is none.
                is_blank = delimiter != _NO_DELIMITER and not "".join(row).strip()
                if not row or (is_blank and (not rows or len(row) != len(rows[0]))):
                    continue
                if rows and len(row) != len(rows[0]):
                    raise csv.Error(f"it has {len(row)} columns, and the first has {len(rows[0])}")
                rows.append(row)
            return rows
        except csv.Error as error:
            faults.append((reader.line_num, str(error)))
    line, fault = max(faults)
    raise SoonerError(f"line {line}: {fault}; put a text in double quotes, and double those inside it", "bad_shape")


def _unquoted(cell: str) -> str:
    return quoted[1].replace('""', '"') if (quoted := _QUOTED.fullmatch(cell)) else cell


def _positions(header: list[str], columns: Sequence[str]) -> list[int]:
    if len(columns) > 2:
        raise SoonerError(f"{len(columns)} text columns are too many; give one, or two for pairs", "bad_option")
    names, columns = [name.strip().casefold() for name in header], [name.casefold() for name in columns]
    if not columns and _DEFAULT_COLUMNS[0] in names:
        columns = [name for name in _DEFAULT_COLUMNS if name in names]
    numbers = [str(at + 1) for at in range(len(names))]
    missing = [name for name in columns if name not in (numbers if name.isdecimal() else names)]
    if missing or not columns:
        fault = f"there is no column {shown(missing[0])}" if missing else NO_TEXT_COLUMN
        found = ", ".join(map(shown, header[:12]))
        remedy = f"name the text column (the first row has {found}), or without a header give its number from 1"
        raise SoonerError(f"{fault}; {remedy}", "bad_option")
    return [(numbers if name.isdecimal() else names).index(name) for name in columns]
