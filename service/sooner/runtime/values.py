"""Checking an input's values against its type, so that nothing is silently rounded, wrapped or parsed."""

import array as arrays
import math
import reprlib
from collections.abc import Callable
from decimal import Decimal
from itertools import chain
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.formats.cells import ALLOW_NON_FINITE, EXACT_FLOATS, NON_FINITE_WORDS
from sooner.runtime.signature import TensorSpec

_MAX_AXES = 32


def checked_values(spec: TensorSpec, given: Any) -> NDArray[Any]:
    """`given` as a C-order array of the input's type, in whatever shape it came."""
    if spec.dtype == "object":
        return _strings(spec, given)
    array = _numbers(spec, given)
    dtype = np.dtype(spec.dtype)
    if array.dtype.kind == "f" and not (finite := np.isfinite(array)).all():
        for value in spec.non_finite:
            finite |= np.isnan(array) if value == "nan" else array == float(value)
        _require(spec, array, finite, "expected a finite number" + ALLOW_NON_FINITE * (dtype.kind == "f"))
    if dtype.kind == "f":
        if array.dtype != dtype:
            with np.errstate(over="ignore"):
                converted = array.astype(dtype, order="C")
            if not np.can_cast(array.dtype, dtype):
                kept = np.isfinite(converted) == np.isfinite(array)
                _require(spec, array, kept, f"that is beyond {dtype}, up to ±{np.finfo(dtype).max:.4g}")
            array = converted
    elif array.dtype != dtype:
        if array.dtype.kind == "f":
            array = array.astype(np.float64)
            _require(spec, array, array == np.floor(array), f"expected a whole number ({dtype})")
        lowest, highest = _range_of(dtype)
        if array.dtype.kind != "b":
            _require(spec, array, (array >= lowest) & (array < highest + 1), f"{dtype} holds {lowest} to {highest}")
    array = np.asarray(array, dtype, order="C")
    if refusal := spec.out_of_range(array):
        refused, reason = refusal
        _require(spec, array, ~refused, reason)
    return array


def _floats_of_plain_lists(given: list[Any]) -> NDArray[Any] | None:
    """The quick way for well-formed JSON: unlike NumPy, `array` takes neither strings nor None for numbers."""
    shape: list[int] = []
    rows = [given]
    while len(shape) < _MAX_AXES and set(map(type, rows)) == {list} and len(set(map(len, rows))) == 1 and rows[0]:
        shape.append(len(rows[0]))
        if type(rows[0][0]) is list:
            rows = list(chain.from_iterable(rows))
            continue
        numbers = arrays.array("d")
        try:
            for row in rows:
                numbers.fromlist(row)
        except (TypeError, OverflowError):
            break
        return np.frombuffer(numbers).reshape(shape)
    return None


def _numbers(spec: TensorSpec, given: Any) -> NDArray[Any]:
    if type(given) is list and spec.dtype.startswith("float") and (quick := _floats_of_plain_lists(given)) is not None:
        return quick
    try:
        # Left to itself, NumPy would give every cell the room of the longest string among them.
        array = np.asarray(given, object if isinstance(given, list | tuple) else None)
    except (ValueError, TypeError, RuntimeError):
        raise _ragged(spec) from None
    if array.dtype.kind in "fiub":
        return array
    if array.dtype.kind != "O":
        _require(spec, array, np.zeros(array.shape, bool), "expected a number")
        return np.empty(array.shape)
    cells = array.ravel().tolist()
    kinds = set(map(type, cells))
    if any(issubclass(kind, list | tuple | np.ndarray) for kind in kinds):
        raise _ragged(spec)
    is_float = spec.dtype.startswith("float")
    if str in kinds and is_float:  # strict JSON has no other way to write them
        cells = [NON_FINITE_WORDS.get(cell.lower(), cell) if type(cell) is str else cell for cell in cells]
        array, kinds = np.array(cells, object).reshape(array.shape), set(map(type, cells))
    if "nan" in spec.non_finite:
        kinds.discard(type(None))  # NumPy makes it NaN
    if strange := {kind for kind in kinds if not issubclass(kind, Real | Decimal | np.bool_)}:
        good = np.array([type(cell) not in strange for cell in cells])
        missing = is_float and cells[int(np.argmin(good))] is None
        _require(spec, array, good, "expected a number" + ALLOW_NON_FINITE * missing)
    if not is_float:
        return _whole_numbers(spec, array, cells)
    try:
        return array.astype(np.float64)
    except OverflowError:
        raise SoonerError(f"input {spec.name!r} holds a number beyond {spec.dtype}", "bad_value") from None


def _whole_numbers(spec: TensorSpec, array: NDArray[Any], cells: list[Any]) -> NDArray[Any]:
    """Cell by cell if need be, since NumPy takes a mixed list for float64, which rounds large integers."""
    if (plain := np.array(cells)).dtype.kind in "iub":
        return plain.reshape(array.shape)

    def require(test: Callable[[Any], Any], reason: str) -> None:
        _require(spec, array, np.array([bool(test(cell)) for cell in cells]), reason)

    lowest, highest = _range_of(np.dtype(spec.dtype))
    require(lambda cell: isinstance(cell, Integral) or math.isfinite(cell), "expected a finite number")
    require(lambda cell: cell == int(cell), f"expected a whole number ({spec.dtype})")
    require(lambda cell: lowest <= int(cell) <= highest, f"{spec.dtype} holds {lowest} to {highest}")
    require(
        lambda cell: not isinstance(cell, float) or abs(cell) < EXACT_FLOATS,
        "a float so large has lost its last digits; write it as an integer, with no point or exponent",
    )
    return np.array([int(cell) for cell in cells], spec.dtype).reshape(array.shape)


def _range_of(dtype: np.dtype[Any]) -> tuple[int, int]:
    return (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)


def _strings(spec: TensorSpec, given: Any) -> NDArray[Any]:
    try:
        array = np.asarray(given, object, order="C")
    except (ValueError, TypeError, RuntimeError):
        raise _ragged(spec) from None
    cells = array.ravel().tolist()
    if any(isinstance(cell, list | tuple | np.ndarray) for cell in cells):
        raise _ragged(spec)
    _require(spec, array, np.array([isinstance(cell, str) for cell in cells]), "expected a string")
    return array


def _ragged(spec: TensorSpec) -> SoonerError:
    fault = f"input {spec.name!r} is ragged: its rows differ in length or depth"
    return SoonerError(f"{fault}; expected shape {spec.shape_text}", "bad_shape")


def _require(spec: TensorSpec, array: NDArray[Any], good: NDArray[np.bool_], reason: str) -> None:
    if good.all():
        return
    first = int(np.argmin(good))
    value = array.item(first)
    shown = "null" if value is None else "NaN" if isinstance(value, float) and value != value else reprlib.repr(value)
    place = f" at {[int(index) for index in np.unravel_index(first, array.shape)]}" if array.ndim else ""
    raise SoonerError(f"input {spec.name!r} holds {shown}{place}; {reason}", "bad_value")
