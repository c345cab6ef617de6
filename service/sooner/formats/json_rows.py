"""Rows from JSON and JSON Lines: nested lists, objects by input name, request bodies, and what pandas writes."""

import itertools
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import IO, Any, TypeGuard

import numpy as np

from sooner.errors import SoonerError
from sooner.formats.json_text import parse_json
from sooner.formats.json_values import typed_array
from sooner.formats.selection import Array, Rows, Selection, shown

_PIECE = 1 << 23  # characters; a longer list of rows is read a piece at a time
_BATCH_CHARACTERS = 1 << 17
_LIST_OF_ROWS = re.compile(r"\s*\[(?=\s*[\[{])")
_SEPARATOR = re.compile(r"\s*([,\]])\s*")


def json_batches(text: IO[str], rows: int, selection: Selection, *, lines: bool) -> Iterator[Rows]:
    """With `lines`, each line is a row."""
    if lines:
        return _batches(_values_of_lines(text, selection), rows, selection)
    start = text.read(_PIECE)
    opening = _LIST_OF_ROWS.match(start)
    if opening and len(start) == _PIECE:
        return _batches(_items_of_list(start[opening.end() :].lstrip(), text), rows, selection)
    return iter([rows_of(parse_json((start + text.read()).encode(), inputs=selection.inputs), selection)])


def holds_value(line: str) -> bool:
    """Whether a line of JSON Lines is neither blank nor a comment."""
    return bool(line.strip()) and not line.lstrip().startswith(("#", "//"))


def rows_of(value: Any, selection: Selection) -> Rows:
    """The array, or the arrays by name, of one whole JSON value."""
    if _is_request(value, selection):
        value = value["inputs"]
    if isinstance(value, dict) and is_split_frame(value):
        value = [dict(zip(map(str, value["columns"]), row, strict=True)) for row in value["data"]]
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return _records(value, 0, selection)
    if isinstance(value, dict) and value:
        return _by_key(value, selection)
    if isinstance(value, dict) and selection.inputs and not selection.required:
        return {}
    if not _is_list(value):
        raise SoonerError(f"expected a list of rows or an object of them by name, not {shown(value)}", "bad_shape")
    return selection.columns_of(typed_array(value, selection.input_for(None)))


def _by_key(value: dict[str, Any], selection: Selection) -> Rows:
    def array(name: str, values: Any) -> Array:
        return typed_array(values, selection.input_for(name), key=keys[name])

    if all(isinstance(column, dict) for column in value.values()):  # pandas' default: {column: {index: number}}
        keys = selection.keys_of(list(value), flat=_is_flat(next(iter(each.values()), 0) for each in value.values()))
        index = dict.fromkeys(label for key in keys.values() for label in value[key])
        selection.note(list(value), keys, lambda key: map(value[key].get, index))
        return selection.join({name: array(name, [*map(value[key].get, index)]) for name, key in keys.items()})
    if _is_flat(value.values()):
        return _records([value], 0, selection)
    # Lists of single values are a table's columns, unless one is named after the model's only input.
    table = len(selection.required) == 1 and selection.required[0].name not in value
    table = table and (len(value) > 1 or bool(selection.columns)) and all(map(_is_column, value.values()))
    keys = selection.keys_of(list(value), flat=table)
    if all(map(_is_list, value.values())):
        selection.note(list(value), keys, value.__getitem__)
    arrays = {name: array(name, value[key]) for name, key in keys.items()}
    if table and not selection.are_inputs(arrays) and len({each.shape for each in arrays.values()}) == 1:
        return selection.join(arrays)
    return next(iter(arrays.values())) if len(arrays) == 1 and len(selection.inputs) < 2 else arrays


def _is_request(value: Any, selection: Selection) -> bool:
    return isinstance(value, dict) and "inputs" in value and "inputs" not in selection.names


def _is_list(value: Any) -> TypeGuard[list[Any]]:
    """The parser of a large body gives a long list of numbers as an array."""
    return isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _is_flat(values: Iterable[Any]) -> bool:
    return not any(isinstance(value, dict) or _is_list(value) for value in values)


def _is_column(value: Any) -> bool:
    return _is_list(value) and _is_flat(value[:1])


def is_split_frame(value: dict[str, Any]) -> bool:
    columns, data = value.get("columns"), value.get("data")
    if not _is_list(columns) or not _is_list(data):
        return False
    return all(_is_list(row) and len(row) == len(columns) for row in data)


def _values_of_lines(lines: Iterable[str], selection: Selection) -> Iterator[tuple[Any, int]]:
    """Each value with the length of its text."""
    for row, line in enumerate(filter(holds_value, lines), 1):
        try:
            yield parse_json(line.encode(), inputs=selection.inputs), len(line)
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
            if (characters := characters + length) > _BATCH_CHARACTERS:
                break
        if not batch:
            if not done:
                raise SoonerError("there is nothing to read; give one row a line", "bad_json")
            return
        # Row 1 goes with every batch, so that all are held to its shape and to the order of its keys.
        repeated = 1 if done else 0
        first = first if done else batch[0]
        found = _rows_of_values([first] * repeated + batch, done - repeated, selection)
        if repeated and selection.keep:
            for cells in selection.keep.cells.values():
                del cells[-len(batch) - 1]
        yield {name: array[repeated:] for name, array in found.items()} if isinstance(found, dict) else found[repeated:]
        done += len(batch)


def _rows_of_values(values: list[Any], before: int, selection: Selection) -> Rows:
    if isinstance(values[0], dict):
        return _records(values, before, selection)
    array = typed_array(values, selection.input_for(None), before)
    return selection.columns_of(array[:, None] if array.ndim == 1 else array)


def _records(records: list[Any], before: int, selection: Selection) -> Rows:
    if _is_request(records[0], selection):
        inputs = [record.get("inputs") if isinstance(record, dict) else record for record in records]
        return _rows_of_values(inputs, before, selection)
    for row, record in enumerate(records, before + 1):
        if not isinstance(record, dict):
            raise SoonerError(f"row {row} is {shown(record)}, but row 1 is an object", "bad_shape")
    present = list(dict.fromkeys(key for record in records for key in record))
    if not present:
        raise SoonerError("row 1 is an empty object; give it a number for each column", "bad_shape")
    keys = selection.keys_of(present, flat=_is_flat(records[0].values()))
    if not selection.are_inputs(keys) and list(keys) != list(selection.columns):
        _check_same_keys(records, before, set(keys))
    selection.note(present, keys, lambda key: [record.get(key) for record in records])
    return selection.join(
        {
            name: typed_array([record.get(key) for record in records], selection.input_for(name), before, key)
            for name, key in keys.items()
        }
    )


def _check_same_keys(records: list[dict[str, Any]], before: int, wanted: set[str]) -> None:
    if all(record.keys() >= wanted for record in records):
        return
    sets = [frozenset(record.keys() & wanted) for record in records]
    usual = Counter(sets).most_common(1)[0][0]
    odd = next(at for at, keys in enumerate(sets) if keys != usual)
    first, second = (before + at + 1 if at else 1 for at in sorted((odd, sets.index(usual))))
    fault = f"only one of rows {first} and {second} has {shown(min(sets[odd] ^ usual))}"
    raise SoonerError(f"{fault}; give all the same keys", "bad_shape")
