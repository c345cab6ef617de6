"""Nested lists of Python values as an array of an input's type, or an error that names the odd value's place."""

import contextlib
import math
from collections import Counter
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import numpy as np

from sooner.errors import SoonerError
from sooner.formats.cells import EXACT_FLOATS
from sooner.formats.selection import NUMBERS, Array, Input, shown

_MAX_AXES = 32
_SAMPLED_ROWS = 64

_Fault = tuple[tuple[int, ...], str, str]  # the indexes, what is wrong there, and the error's code


def typed_array(value: Any, wanted: Input, before: int = 0, key: str | None = None) -> Array:
    """Numbers as float64, unless that would round an integer; text as objects. `before` rows precede these."""
    if not wanted.is_text and (numbers := _numbers(value, wanted)) is not None:
        return numbers
    value = _as_lists(value)
    shape, leaves = _usual_shape(value)
    if wanted is NUMBERS and 2 * sum(isinstance(leaf, str) and _number(leaf) is None for leaf in leaves) > len(leaves):
        wanted = Input("", "object")
    for path, problem, code in _faults(value, shape, wanted, ()):
        place = [f"row {before + path[0] + 1}"] if path else []
        place += [f"column {', '.join(str(index + 1) for index in path[1:])}"] if path[1:] else []
        place += [] if key is None else [f"key {shown(key)}"]
        raise SoonerError(f"{', '.join(place)} {problem}", code)
    if len(shape) > _MAX_AXES:
        raise SoonerError(f"the JSON is nested more than {_MAX_AXES} levels deep; give rows of numbers", "bad_json")
    return np.array(value, object)


def _numbers(value: Any, wanted: Input) -> Array | None:
    try:
        array = np.array(value, np.float64)
    except (ValueError, TypeError, OverflowError):
        return None
    if not all(map(wanted.takes, np.unique(array[~np.isfinite(array)]).tolist())):
        return None
    if (wanted.is_whole or wanted is NUMBERS) and np.abs(array).max(initial=0) >= EXACT_FLOATS:
        cells = np.array(value, object)
        if wanted.is_whole:  # the model's own check takes it from here, cell by cell
            return np.array([Decimal(cell) if type(cell) is str else cell for cell in cells.flat], object).reshape(
                cells.shape
            )
        with contextlib.suppress(OverflowError):
            if all(type(cell) is int for cell in cells.flat):
                return cells.astype(np.int64)
    return array


def _as_lists(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist()
    return (
        [_as_lists(item) for item in value] if isinstance(value, list) and not set(map(type, value)) <= {str} else value
    )


def _usual_shape(value: Any) -> tuple[list[int], list[Any]]:
    """The shape that most of the first rows have, so that the odd one is blamed; and some of their values."""
    shape, level = [], [value]
    while level and Counter(isinstance(item, list) for item in level).most_common(1)[0][0]:
        lists = [item for item in level if isinstance(item, list)]
        shape.append(Counter(map(len, lists)).most_common(1)[0][0])
        level = [item for each in lists for item in each[:_SAMPLED_ROWS]][:_SAMPLED_ROWS]
    return shape, level


def _faults(value: Any, shape: list[int], wanted: Input, path: tuple[int, ...]) -> Iterator[_Fault]:
    if len(path) < len(shape):
        expected = shape[len(path)]
        if not isinstance(value, list) or len(value) != expected:
            found = f"has {len(value)} values" if isinstance(value, list) else f"is {shown(value)}"
            yield path, f"{found}, but the others have {expected}; all rows must have the same shape", "bad_shape"
        else:
            for index, item in enumerate(value):
                yield from _faults(item, shape, wanted, (*path, index))
    elif wanted.is_text:
        if not isinstance(value, str):
            yield path, f"is {'null' if value is None else shown(value)}; it must be text, in quotes", "bad_value"
    elif (number := _number(value)) is None or not wanted.takes(number):
        remedy = "" if number is None else wanted.remedy
        yield path, f"is {'null' if value is None else shown(value)}; it must be a finite number{remedy}", "bad_value"


def _number(value: Any) -> float | None:
    try:
        return math.nan if value is None else float(value)
    except (ValueError, TypeError, OverflowError):
        return None
