"""From what a caller sent to the arrays that a program takes. No value is silently rounded, wrapped or parsed."""

import math
import reprlib
import struct
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from itertools import chain, starmap
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.formats.cells import NON_FINITE_WORDS
from sooner.formats.selection import match_names
from sooner.formats.table import ALLOW_NON_FINITE, EXACT_FLOATS
from sooner.runtime.signature import Signature, Tensors, TensorSpec

_FLOAT32 = np.dtype(np.float32)
_LARGEST_EMPTY = 1 << 24
_sum_of_products = np.vdot  # unlike np.dot, it does not warn of an overflow
_MAX_AXES = 32
_FLOAT_CODES = {"float16": "d", "float32": "f", "float64": "d"}  # of `struct`


def prepare_inputs(signature: Signature, x: Any) -> Tensors:
    """Check an array, a nested list or a dict of them, and give C-order arrays of the model's types and shapes."""
    specs = signature.inputs
    if len(specs) == 1:
        spec = specs[0]
        array = x.get(spec.name) if type(x) is dict and len(x) == 1 else x
        if type(array) is list and (floats := _floats_of_plain_lists(spec, array)) is not None:
            x = array = floats
        if type(array) is np.ndarray and array.dtype is _FLOAT32 and array.flags.c_contiguous:
            shape = spec.usual_shapes.get(array.shape)
            # A sum of squares is the cheapest way to see NaN and infinity; should it overflow, the full check decides.
            if shape and math.isfinite(_sum_of_products(array, array)):
                return {spec.name: array.reshape(shape)}

    given = _by_name(signature, x)
    values = {
        spec: _checked_values(spec, given[spec.name])
        for spec in (*specs, *signature.optional_inputs)
        if spec.name in given
    }
    alone = not any(array.size for array in values.values())
    tensors = {spec.name: _shaped(spec, array, alone) for spec, array in values.items()}
    if signature.independent_rows and not signature.divisible(tensors):
        for spec in specs:
            if spec.declared_rows is not None and spec.declared_rows != len(tensors[spec.name]):
                shape = tensors[spec.name].shape
                expected = replace(spec, shape=spec.declared_shape).shape_text
                raise SoonerError(f"input {spec.name!r} has shape {shape}; expected {expected}", "bad_shape")
    return tensors


def probe_inputs(signature: Signature, rows: int, seed: int) -> Tensors:
    """Random inputs that the model accepts. A model with a fixed number of rows gets that number."""
    tensors = random_tensors(signature.inputs, signature.free_rows or rows, seed, signature.free_size)
    return {spec.name: spec.into_range(tensors[spec.name]) for spec in signature.inputs}


def random_tensors(specs: Sequence[TensorSpec], rows: int, seed: int, free_size: int) -> Tensors:
    """Floats in [0, 1); other types take 0 and 1, which suit indices and masks alike; or known categories."""
    generator = np.random.default_rng(seed)
    tensors: Tensors = {}
    for spec in specs:
        declared = (None, None) if spec.any_rank else (*spec.shape[:1], *(spec.probe_shape or spec.shape)[1:])
        shape = [size if size is not None else free_size if axis else rows for axis, size in enumerate(declared)]
        values: NDArray[Any] = np.asarray(generator.random(shape, np.float32))
        if spec.categories:
            values = generator.choice(np.array(spec.categories), shape)
        elif np.dtype(spec.dtype).kind != "f":
            values = np.asarray(values.round(), np.int8)
        tensors[spec.name] = (values.astype(str) if spec.dtype == "object" else values).astype(spec.dtype)
        if spec.end_token is not None:
            tensors[spec.name][:, -1] = spec.end_token
    return tensors


def _by_name(signature: Signature, x: Any) -> Mapping[str, Any]:
    specs = signature.inputs
    if not isinstance(x, Mapping):
        if len(specs) == 1:
            return {specs[0].name: x}
        fault = f"this model has {len(specs)} inputs, so give them by name"
    else:
        names = [spec.name for spec in (*specs, *signature.optional_inputs)]
        keys = match_names(list(x), names)
        if unknown := [key for key in x if key not in keys.values()]:
            fault = f"unknown input {str(unknown[0])[:80]!r}"
        elif missing := [spec.name for spec in specs if spec.name not in keys]:
            fault = f"input {missing[0]!r} is missing"
        else:
            return {name: x[key] for name, key in keys.items()}
    expected = ", ".join(f"{spec.name!r} {spec.shape_text}" for spec in specs)
    raise SoonerError(f"{fault}; expected {expected or '{}'}", "bad_shape")


def _shaped(spec: TensorSpec, array: NDArray[Any], alone: bool) -> NDArray[Any]:
    """`alone` is true if all of the request's inputs are empty."""
    # An empty array costs its sender nothing, but a sum over its empty axis is as large as the other axes.
    if array.size == 0 and math.prod(filter(None, array.shape)) > _LARGEST_EMPTY:
        fault = f"input {spec.name!r} is empty, and its shape {array.shape} is too large"
        raise SoonerError(f"{fault}; its other axes may span {_LARGEST_EMPTY:,} values", "bad_shape")
    if array.size == 0 and not (spec.any_rank or _fits(array.shape, spec.shape)):
        # A nested list ends at its first empty axis, so it cannot say how long the later ones are.
        shape = (*array.shape, *spec.shape[array.ndim :])
        if alone or None in shape or not _fits(shape, spec.shape):
            raise SoonerError(f"input {spec.name!r} is empty; expected shape {spec.shape_text}", "bad_shape")
        return array.reshape([size or 0 for size in shape])
    if spec.any_rank or _fits(array.shape, spec.shape):
        return array
    if spec.shape and _fits((1, *array.shape), spec.shape):
        return array[np.newaxis]

    row = [size for size in spec.shape[1:] if size is not None]
    hint = ""
    if len(row) == len(spec.shape) - 1:
        width, rows = math.prod(row), spec.shape[0]
        flat_rows = array.ndim <= 2 and (array.shape[-1:] == (width,) or (width == 1 and array.ndim < 2))
        if flat_rows and rows in (None, array.size // width):
            return array.reshape(-1, *row)
        if rows is not None and _without_ones(array.shape) in ([rows * width], _without_ones([rows, *row])):
            return array.reshape(rows, *row)
        # Axes of size 1 leave no doubt about the order: (28, 28) images suit (any, 1, 28, 28).
        core, expected = _without_ones(array.shape), _without_ones(row)
        if rows is None and (core == expected or _without_ones(array.shape[1:]) == expected):
            return array.reshape(-1, *row)
        hint = f", or rows of {width} values" if rows is None else "; this input's number of rows is fixed"
    elif not spec.shape and array.size == 1:
        return array.reshape(())
    raise SoonerError(f"input {spec.name!r} has shape {array.shape}; expected {spec.shape_text}{hint}", "bad_shape")


def _fits(shape: Sequence[int | None], declared: Sequence[int | None]) -> bool:
    return len(shape) == len(declared) and all(want in (None, size) for size, want in zip(shape, declared, strict=True))


def _without_ones(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]


def _checked_values(spec: TensorSpec, given: Any) -> NDArray[Any]:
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


def _floats_of_plain_lists(spec: TensorSpec, given: list[Any]) -> NDArray[Any] | None:
    """The quick way for well-formed JSON: unlike NumPy, `struct` takes neither strings nor None for numbers."""
    code, shape, rows = _FLOAT_CODES.get(spec.dtype), list[int](), [given]
    while code and len(shape) < _MAX_AXES and set(map(type, rows)) == {list} and len(set(map(len, rows))) == 1:
        shape.append(len(rows[0]))
        if rows[0] and type(rows[0][0]) is list:
            rows = list(chain.from_iterable(rows))
            continue
        try:
            packed = bytearray().join(starmap(struct.Struct(f"={shape[-1]}{code}").pack, rows))
        except (struct.error, OverflowError):
            break
        return np.frombuffer(packed, code).reshape(shape)
    return None


def _numbers(spec: TensorSpec, given: Any) -> NDArray[Any]:
    if type(given) is list and (quick := _floats_of_plain_lists(spec, given)) is not None:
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
