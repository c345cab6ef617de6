"""Rows from JSON and JSON Lines: nested lists, objects by input name, request bodies, and what pandas writes."""

import itertools
import json
import math
import re
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np

from sooner.errors import SoonerError
from sooner.formats.json_text import parse_json
from sooner.formats.selection import Array, Rows, Selection, shown

_PIECE = 1 << 23  # characters; a longer list of rows is read a piece at a time
_NUMBERS_PER_BATCH = 1 << 18
_LIST_OF_ROWS = re.compile(r"\s*\[(?=\s*[\[{])")
_SEPARATOR = re.compile(r"\s*([,\]])\s*")


def json_batches(text: IO[str], rows: int, selection: Selection, *, lines: bool) -> Iterator[Rows]:
    """`lines` says that even a single line is a row, not the whole array."""
    start = text.read(_PIECE)
    whole = len(start) < _PIECE
    if not whole and not _LIST_OF_ROWS.match(start):
        start += text.readline() + text.read(_PIECE)  # the first row may be longer than a piece
    first, _, rest = start.lstrip().partition("\n")
    if ((lines and not _LIST_OF_ROWS.match(first)) or rest.strip()) and _is_json(first):
        source = itertools.chain((start + text.readline()).split("\n"), text)
        return _batches(_values_of_lines(source), rows, selection)
    if not whole and (opening := _LIST_OF_ROWS.match(start)):
        return _batches(_items_of_list(start[opening.end() :].lstrip(), text), rows, selection)
    return iter([rows_of(parse_json((start + text.read()).encode()), selection)])


def rows_of(value: Any, selection: Selection) -> Rows:
    """The array, or the arrays by name, of one whole JSON value."""
    if isinstance(value, dict) and "inputs" in value and "inputs" not in selection.names:
        value = value["inputs"]
    if isinstance(value, dict) and {"columns", "data"} <= value.keys() and _is_split_frame(value):
        value = [dict(zip(map(str, value["columns"]), row, strict=True)) for row in value["data"]]
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return _records(value, 0, selection)
    if isinstance(value, dict) and value:
        kept = {key: value[key] for key in selection.keys_of(list(value))}
        if all(isinstance(column, dict) for column in kept.values()):  # pandas' default: {column: {index: number}}
            index = dict.fromkeys(label for column in kept.values() for label in column)
            return selection.join({key: _array([*map(column.get, index)], 0, key) for key, column in kept.items()})
        if not any(isinstance(item, list | dict) for item in kept.values()):
            return _records([value], 0, selection)
        arrays = {key: _array(item, 0, key) for key, item in kept.items()}
        return next(iter(arrays.values())) if len(arrays) == 1 else arrays
    if not isinstance(value, list):
        raise SoonerError(f"expected a list of rows or an object of them by name, not {shown(value)}", "bad_shape")
    return selection.columns_of(_array(value, 0))


def _is_split_frame(value: dict[str, Any]) -> bool:
    columns, data = value["columns"], value["data"]
    lists = isinstance(columns, list) and isinstance(data, list)
    return lists and all(isinstance(row, list) and len(row) == len(columns) for row in data)


def _is_json(line: str) -> bool:
    try:
        json.loads(line)
    except (ValueError, RecursionError):
        return False
    return True


def _values_of_lines(lines: Iterable[str]) -> Iterator[tuple[Any, int]]:
    """Each value with the length of its text."""
    for row, line in enumerate(filter(str.strip, lines), 1):
        try:
            yield parse_json(line.encode()), len(line)
        except SoonerError as error:
            raise SoonerError(f"row {row}: {error.message.replace('line 1, ', '')}", error.code) from None


def _items_of_list(piece: str, text: IO[str]) -> Iterator[tuple[Any, int]]:
    """The items of a list too long to hold, whose opening bracket has been read."""
    decoder, at = json.JSONDecoder(), 0
    for row in itertools.count(1):
        if len(piece) - at < _PIECE // 2:
            piece, at = piece[at:] + text.read(_PIECE), 0
        while True:
            try:
                value, end = decoder.raw_decode(piece, at)
                break
            except (ValueError, RecursionError) as error:
                # A row may be longer than the piece, but then its text fails at the very end.
                if len(piece) - getattr(error, "pos", 0) > 64 or not (more := text.read(_PIECE)):
                    raise SoonerError(f"the JSON is broken or cut short in row {row}", "bad_json") from None
                piece += more
        if len(piece) - end < _PIECE // 2:
            piece, end, at = piece[at:] + text.read(_PIECE), end - at, 0
        separator = _SEPARATOR.match(piece, end)
        if not separator or (separator[1] == "]" and separator.end() < len(piece)):
            raise SoonerError(f"the JSON is broken or cut short after row {row}", "bad_json")
        yield value, end - at
        if separator[1] == "]":
            return
        at = separator.end()


def _batches(values: Iterator[tuple[Any, int]], rows: int, selection: Selection) -> Iterator[Rows]:
    done, first = 0, None
    while True:
        batch, characters = [], 0
        for value, length in itertools.islice(values, rows):
            batch.append(value)
            if (characters := characters + length) > 8 * _NUMBERS_PER_BATCH:
                break
        if not batch:
            return
        # Row 1 goes with every batch, so that all are held to its shape and to the order of its keys.
        repeated = 1 if done else 0
        first = first if done else batch[0]
        found = _rows_of_values([first] * repeated + batch, done - repeated, selection)
        yield {name: array[repeated:] for name, array in found.items()} if isinstance(found, dict) else found[repeated:]
        done += len(batch)


def _rows_of_values(values: list[Any], before: int, selection: Selection) -> Rows:
    if isinstance(values[0], dict):
        return _records(values, before, selection)
    array = _array(values, before)
    return selection.columns_of(array[:, None] if array.ndim == 1 else array)


def _records(records: list[Any], before: int, selection: Selection) -> Rows:
    if "inputs" in records[0] and "inputs" not in selection.names:
        inputs = [record.get("inputs") if isinstance(record, dict) else record for record in records]
        return _rows_of_values(inputs, before, selection)
    keys = selection.keys_of(list(records[0]))
    if not keys:
        raise SoonerError("row 1 is an empty object; give it a number for each column", "bad_shape")
    for row, record in enumerate(records, before + 1):
        if not isinstance(record, dict):
            raise SoonerError(f"row {row} is {shown(record)}, but row 1 is an object", "bad_shape")
        odd = (record.keys() ^ records[0].keys()) - set(selection.drop)
        if odd and not selection.all_named_in(keys):
            raise SoonerError(
                f"only one of rows 1 and {row} has {shown(min(odd))}; give all the same keys", "bad_shape"
            )
    return selection.join({key: _array([record.get(key) for record in records], before, key) for key in keys})


def _array(value: Any, before: int, name: str | None = None) -> Array:
    """Numbers as float64, or as int64 where that would round them; text as objects."""
    try:
        array = np.array(value, np.float64)
        largest = np.abs(array).max(initial=0)
    except (ValueError, TypeError, OverflowError):
        largest = math.nan
    if math.isfinite(largest):
        if 2**53 <= largest < 2**63 and all(type(item) is int for item in np.array(value, object).flat):
            return np.array(value, np.int64)
        return array
    shape, leaf = [], value
    while isinstance(leaf, list):
        shape.append(len(leaf))
        leaf = leaf[0] if leaf else 0
    text = isinstance(leaf, str) and not _is_finite_number(leaf)
    for path, problem, code in _faults(value, shape, text, ()):
        place = [f"row {before + path[0] + 1}"] if path else []
        place += [f"column {', '.join(str(index + 1) for index in path[1:])}"] if path[1:] else []
        place += [] if name is None else [f"key {shown(name)}"]
        raise SoonerError(f"{', '.join(place)} {problem}", code)
    if len(shape) > 32:
        raise SoonerError("the JSON is nested more than 32 levels deep; give rows of numbers", "bad_json")
    return np.array(value, object)


def _faults(
    value: Any, shape: list[int], text: bool, path: tuple[int, ...]
) -> Iterator[tuple[tuple[int, ...], str, str]]:
    if len(path) < len(shape):
        expected = shape[len(path)]
        if not isinstance(value, list) or len(value) != expected:
            found = f"has {len(value)} values" if isinstance(value, list) else f"is {shown(value)}"
            yield path, f"{found}, but the first has {expected}; all rows must have the same shape", "bad_shape"
        else:
            for index, item in enumerate(value):
                yield from _faults(item, shape, text, (*path, index))
    elif not (isinstance(value, str) if text else _is_finite_number(value)):
        wanted = "text, like the first value" if text else "a finite number"
        yield path, f"is {'null' if value is None else shown(value)}; it must be {wanted}", "bad_value"


def _is_finite_number(value: Any) -> bool:
    try:
        return math.isfinite(float(value))
    except (ValueError, TypeError, OverflowError):
        return False
