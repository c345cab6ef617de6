"""The Open Inference Protocol's tensors, as JSON data and as raw bytes."""

import itertools
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.formats.cells import NON_FINITE_WORDS
from sooner.formats.table import EXACT_FLOATS
from sooner.http.fields import from_bytes, shaped

_DTYPES: dict[str, np.dtype[Any]] = {
    "BOOL": np.dtype(bool),
    **{f"UINT{bits}": np.dtype(f"uint{bits}") for bits in (8, 16, 32, 64)},
    **{f"INT{bits}": np.dtype(f"int{bits}") for bits in (8, 16, 32, 64)},
    **{f"FP{bits}": np.dtype(f"float{bits}") for bits in (16, 32, 64)},
    "BYTES": np.dtype(object),
}
_DATATYPES = {dtype: datatype for datatype, dtype in _DTYPES.items()}
_JSON_TYPES = {"b": list[bool], "u": list[int], "i": list[int], "f": list[float], "O": list[str]}


def datatype_of(dtype: np.dtype[Any]) -> str:
    return _DATATYPES.get(dtype, "BYTES")


def _dtype_of(datatype: str) -> np.dtype[Any]:
    if datatype not in _DTYPES:
        raise SoonerError(f"the datatype {datatype!r} is not one of {', '.join(_DTYPES)}", "bad_value")
    return _DTYPES[datatype]


def array_from_json(data: object, datatype: str, shape: Sequence[int]) -> NDArray[Any]:
    dtype = _dtype_of(datatype)
    if isinstance(data, np.ndarray):
        return _from_long_list(data, datatype, shape)
    try:
        return shaped(_converted(_flattened(data, shape), dtype), shape)
    except (msgspec.ValidationError, OverflowError) as error:
        raise SoonerError(f"the data is not {datatype}: {str(error)[:200]}", "bad_value") from None


def _converted(values: list[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Floats stay wide and null stays null, so that the model's own check can name what it refuses."""
    kind = dtype.kind
    try:
        return np.array(msgspec.convert(values, _JSON_TYPES[kind]), np.float64 if kind == "f" else dtype)
    except msgspec.ValidationError:
        values = [_respelt(value, kind) for value in values]
    if kind == "f":
        return np.array(msgspec.convert(values, list[float | None]), object)
    return np.array(msgspec.convert(values, _JSON_TYPES[kind]), dtype)


def _respelt(value: Any, kind: str) -> Any:
    """The words "NaN" and "-Infinity" as floats, for the model to take or refuse; and 3.0 as an integer."""
    if kind == "f" and isinstance(value, str):
        return NON_FINITE_WORDS.get(value.lower(), value)
    whole = kind in "iu" and isinstance(value, float) and value.is_integer() and abs(value) < EXACT_FLOATS
    return int(value) if whole else value


def _from_long_list(data: NDArray[Any], datatype: str, shape: Sequence[int]) -> NDArray[Any]:
    """The parser has made it an array already."""
    _check_nesting(list(data.shape), shape)
    dtype = _DTYPES[datatype]
    if dtype.kind in "iu" and data.dtype.kind == "f" and (data % 1 == 0).all() and abs(data).max() < EXACT_FLOATS:
        data = data.astype(np.int64)
    if data.dtype.kind not in {"b": "b", "u": "iu", "i": "iu", "f": "iuf", "O": ""}[dtype.kind]:
        raise SoonerError(f"the data is not {datatype}: it holds {data.dtype} values", "bad_value")
    if dtype.kind in "iu" and not np.iinfo(dtype).min <= int(data.min()) <= int(data.max()) <= np.iinfo(dtype).max:
        raise SoonerError(f"the data is not {datatype}: it runs from {data.min()} to {data.max()}", "bad_value")
    return shaped(data.ravel(), shape)


def _flattened(data: object, shape: Sequence[int]) -> list[Any]:
    if not isinstance(data, list):
        raise SoonerError("give `data` as a list, or binary_data_size among the parameters", "bad_shape")
    nesting = [len(data)]
    while data and isinstance(data[0], list):
        nesting.append(len(data[0]))
        if not all(isinstance(row, list) and len(row) == nesting[-1] for row in data):
            raise SoonerError(f"the data is ragged; give it flat, or nested as {list(shape)}", "bad_shape")
        data = list(itertools.chain.from_iterable(data))
    _check_nesting(nesting, shape)
    return data


def _check_nesting(nesting: list[int], shape: Sequence[int]) -> None:
    if nesting[:-1] != list(shape[: len(nesting) - 1]):
        raise SoonerError(f"the data is nested as {nesting}, but the shape is {list(shape)}", "bad_shape")


def array_from_bytes(data: bytes, datatype: str, shape: Sequence[int], *, are_files: bool = False) -> NDArray[Any]:
    """BYTES are UTF-8, unless they `are_files`; but a file in base64 is text too."""
    dtype = _dtype_of(datatype)
    if dtype.kind != "O":
        return from_bytes(data, dtype, shape)
    strings, at = list[str | bytes](), 0
    while at < len(data):
        start = at + 4
        at = start + int.from_bytes(data[at:start], "little")
        if at > len(data):
            raise SoonerError("the data is cut short; each string follows its length, of 4 bytes", "bad_shape")
        try:
            item = data[start:at]
            strings.append(item if are_files and not item.isascii() else item.decode())
        except UnicodeDecodeError:
            raise SoonerError(f"string {len(strings) + 1} is not UTF-8", "bad_value") from None
    return shaped(np.array(strings, object), shape)


def array_as_bytes(array: NDArray[Any]) -> bytes:
    if datatype_of(array.dtype) != "BYTES":
        return array.tobytes()
    strings = (str(item).encode() for item in array.flat)
    return b"".join(len(string).to_bytes(4, "little") + string for string in strings)
