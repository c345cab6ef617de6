"""Texts from a file or a body: one a line, or a column of a table or of JSON records."""

import csv
import io
import json
import logging
import re
from collections.abc import Sequence
from typing import Any

from sooner.errors import SoonerError
from sooner.formats.charsets import decode
from sooner.formats.numpy_files import NPY_MAGIC, ZIP_MAGIC
from sooner.formats.selection import shown

_DEFAULT_COLUMNS = ("text", "text_pair")
_DELIMITERS = "\t,;|"
_NO_DELIMITER = "\x1f"
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)  # Excel's first line
_QUOTED = re.compile(r'"((?>[^"]|"")*+)"')
_NUMBERS = re.compile(r"[\d\s,;|.+eE-]*")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_UNDECODED = re.compile("[\udc80-\udcff]+")
_UTF16_MARKS = (b"\xff\xfe", b"\xfe\xff")
_WINDOWS_ENCODINGS = [f"cp{number}" for number in (874, 932, 949, *range(1250, 1257))]
_USUAL_ENCODINGS = [*_WINDOWS_ENCODINGS, "koi8_r", "euc_jp", "gb18030", "big5"]
_TITLE_CHARACTERS = 1 << 10
_SAMPLE_BYTES = 1 << 16

_log = logging.getLogger("sooner")


def read_texts(
    data: bytes, label: str, *, columns: Sequence[str] = (), encoding: str | None = None, tensors: Sequence[str] = ()
) -> list[Any] | None:
    """Texts, or pairs if there are two `columns`. None if this holds numbers for the inputs named in `tensors`.

    `label` is a file's suffix or a media type. A column is given by its name, or by its number from 1 in a table
    without a header.
    """
    if data.startswith((NPY_MAGIC, *ZIP_MAGIC)):
        return None
    if len(columns) > 2:
        raise SoonerError(f"{len(columns)} text columns are too many; give one, or two for pairs", "bad_option")
    text, label = _decoded(data, encoding).replace("\r\n", "\n").replace("\r", "\n"), label.lower()
    if len(_CONTROL.findall(text[:1024])) > len(text[:1024]) // 50 + 1:
        raise SoonerError("this is binary data, not text; give a text a line, JSON, CSV or TSV", "bad_file")
    if not text:
        raise SoonerError("there is nothing to read; give a text a line", "bad_file")
    plain = not columns and (label == ".txt" or "text/plain" in label)
    if not plain and (records := _json_records(text, label)) is not None:
        return _from_records(records, columns, tensors)
    if not columns and _is_table_of_tensors(text, tensors):
        return None
    if columns or re.search("csv|tsv|tab-separated", label):
        return _from_table(text, columns)
    return text.removesuffix("\n").split("\n")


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


def _is_table_of_tensors(text: str, tensors: Sequence[str]) -> bool:
    first, _, rest = text[:_SAMPLE_BYTES].strip().partition("\n")
    if tensors and all(name in first for name in tensors):
        return bool(_NUMBERS.fullmatch(rest))
    return len(tensors) == 1 and bool(first and _NUMBERS.fullmatch(rest or first))


def _json_records(text: str, label: str) -> list[Any] | None:
    """None if this is not JSON, and its label does not say so."""
    said = "json" in label
    if not said and not text.lstrip().startswith(("[", "{")):
        return None
    try:
        value = json.loads(text)  # unlike orjson, it takes the NaN that another column may hold
    except (ValueError, RecursionError):
        records = []
        for number, line in enumerate(text.split("\n"), 1):
            try:
                records += [json.loads(line)] if line.strip() else []
            except (ValueError, RecursionError) as error:
                if not said:
                    return None
                raise SoonerError(
                    f"this is neither JSON nor JSON Lines: line {number}: {getattr(error, 'msg', error)}", "bad_json"
                ) from None
        return records
    if re.search("jsonl|ndjson", label) and "\n" not in text.strip():
        return [value]
    value = value.get("inputs", value) if isinstance(value, dict) else value
    if isinstance(value, dict) and value and all(isinstance(column, list) for column in value.values()):
        if len(set(map(len, value.values()))) > 1:
            raise SoonerError("the columns differ in length; give each a value for every row", "bad_shape")
        return [dict(zip(value, row, strict=True)) for row in zip(*value.values(), strict=True)]
    return value if isinstance(value, list) else [value]


def _from_records(records: list[Any], columns: Sequence[str], tensors: Sequence[str]) -> list[Any] | None:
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
        return None if tensors and isinstance(leaf, int | float) else records
    rows = []
    for number, record in enumerate(records, 1):
        try:
            rows.append(tuple(record[key] for key in keys))
        except (LookupError, TypeError):
            raise SoonerError(f"record {number} has no {' and '.join(map(shown, keys))}", "bad_shape") from None
    return rows


def _from_table(text: str, columns: Sequence[str]) -> list[Any]:
    delimiters = _DELIMITERS
    if declared := _DECLARED_DELIMITER.match(text):
        text, delimiters = text[declared.end() :], declared[1]
    numbered = bool(columns) and all(name.isdecimal() for name in columns)
    if not numbered:  # there may be titles above the header
        name = re.escape(columns[0] if columns else _DEFAULT_COLUMNS[0])
        header = re.search(rf'(?im)^(.*[{_DELIMITERS}])?[ "]*{name}[ "]*([{_DELIMITERS}]|$)', text[:_TITLE_CHARACTERS])
        text = "\n" * text.count("\n", 0, header.start()) + text[header.start() :] if header else text
    rows = _table(text, delimiters)
    positions = _positions(rows[0], columns)
    if not numbered and len(rows) == 1:
        raise SoonerError("there is a header and no row; give at least one text", "bad_file")
    return [tuple(row[at] for at in positions) for row in rows[not numbered :]]


def _table(text: str, delimiters: str) -> list[list[str]]:
    """By the first delimiter that gives every row the same number of columns."""
    lines = [line for line in text.split("\n") if line.strip()]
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
                if not row or (delimiter != _NO_DELIMITER and not "".join(row).strip()):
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
    names, columns = [name.strip().casefold() for name in header], [name.casefold() for name in columns]
    if not columns and _DEFAULT_COLUMNS[0] in names:
        columns = [name for name in _DEFAULT_COLUMNS if name in names]
    numbers = [str(at + 1) for at in range(len(names))]
    missing = [name for name in columns if name not in (numbers if name.isdecimal() else names)]
    if missing or not columns:
        fault = f"there is no column {shown(missing[0])}" if missing else "no column is named 'text'"
        found = ", ".join(map(shown, header[:12]))
        remedy = f"name the text column (the first row has {found}), or without a header give its number from 1"
        raise SoonerError(f"{fault}; {remedy}", "bad_option")
    return [(numbers if name.isdecimal() else names).index(name) for name in columns]
