"""The binary form: MessagePack with the fields of the JSON, where a tensor is {"dtype", "shape", "data"}."""

import re
from collections.abc import Callable
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import UNSET, UnsetType
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.http.exchange import Exchange
from sooner.http.fields import LIST_OPTIONS, from_bytes, shaped
from sooner.stopping.options import StopOptions, validated

_NUMBERS = "bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float16 float32 float64".split()  # noqa: SIM905
_DTYPES = {name: np.dtype(name) for name in _NUMBERS}  # little-endian, as is every CPU that the kernel runs on
_NAMES = {dtype: name for name, dtype in _DTYPES.items()}
_UNKNOWN_FIELD = re.compile(r"unknown field `(.*)`$", re.DOTALL)


class _Tensor(msgspec.Struct, forbid_unknown_fields=True):
    dtype: str
    shape: Annotated[list[int], msgspec.Meta(max_length=32)]
    data: msgspec.Raw  # bytes, or a list of strings


class _Identified(msgspec.Struct):
    id: str | int | None = None


# Every field has a flat type, so that no message unpacks to more than a few times its size.
_Flat = bool | int | float | str | tuple[float, float] | UnsetType | None
_Names = Annotated[list[str], msgspec.Meta(max_length=1 << 16)] | UnsetType | None
_FIELDS = [
    (name, _Names if name in LIST_OPTIONS else _Flat, UNSET)
    for name in ("id", "cancel", "task", *StopOptions.model_fields)
]
_Request = msgspec.defstruct("_Request", [("inputs", msgspec.Raw, UNSET), *_FIELDS], forbid_unknown_fields=True)
_decode_request = msgspec.msgpack.Decoder(_Request).decode
_decode_tensor = msgspec.msgpack.Decoder(_Tensor).decode
_decode_tensors = msgspec.msgpack.Decoder(dict[str, _Tensor]).decode
_decode_data = msgspec.msgpack.Decoder(bytes | list[str]).decode
_LONG_LIST = 0xDD  # the first byte of a list whose length follows in four bytes
_UNREADABLE = (msgspec.DecodeError, RecursionError, UnicodeDecodeError)

pack = msgspec.msgpack.Encoder(enc_hook=lambda array: array.tolist()).encode


def unpack_request(exchange: Exchange, body: bytes) -> dict[str, Any]:
    """The fields that were given. `inputs` is still packed."""
    try:
        request = _decode_request(body)
    except _UNREADABLE as error:
        raise _explained(exchange, body, str(error)) from None
    return {name: value for name, value in msgspec.structs.asdict(request).items() if value is not UNSET}


def _explained(exchange: Exchange, body: bytes, problem: str) -> SoonerError:
    try:
        exchange.id = msgspec.msgpack.decode(body, type=_Identified).id
    except _UNREADABLE:
        return SoonerError(f"expected a MessagePack map with `inputs` and options: {problem[:200]}", "bad_msgpack")
    if unknown := _UNKNOWN_FIELD.search(problem):
        validated(StopOptions, {unknown[1]: None})  # raises, and names the nearest option
    return SoonerError(problem[:200], "bad_option")


def unpack_inputs(packed: msgspec.Raw, check_strings: Callable[[int], None]) -> NDArray[Any] | dict[str, NDArray[Any]]:
    """`check_strings` gets the length of a long list of strings before that is unpacked, and may raise."""
    try:
        try:
            return _array(_decode_tensor(packed), check_strings)
        except msgspec.ValidationError:
            return {name: _array(tensor, check_strings) for name, tensor in _decode_tensors(packed).items()}
    except _UNREADABLE:
        raise SoonerError(
            'in MessagePack, `inputs` is {"dtype": "float32", "shape": [1, 784], "data": BYTES}, '
            "or a map of those by input name",
            "bad_msgpack",
        ) from None


def _array(tensor: _Tensor, check_strings: Callable[[int], None]) -> NDArray[Any]:
    if (packed := memoryview(tensor.data))[0] == _LONG_LIST:
        check_strings(int.from_bytes(packed[1:5]))
    data = _decode_data(packed)
    if tensor.dtype == "str" and isinstance(data, list):
        return shaped(np.array(data, object), tensor.shape)
    if tensor.dtype not in _DTYPES or not isinstance(data, bytes):
        raise SoonerError(
            f"dtype {tensor.dtype[:40]!r} does not suit the data; give bytes for {', '.join(_DTYPES)}, "
            "or a list of strings for str",
            "bad_value",
        )
    return from_bytes(data, _DTYPES[tensor.dtype], tensor.shape)


def packed_tensor(array: NDArray[Any]) -> dict[str, Any]:
    if array.dtype in _NAMES:
        return {"dtype": _NAMES[array.dtype], "shape": array.shape, "data": array.tobytes()}
    return {"dtype": "str", "shape": array.shape, "data": array.astype(str).ravel().tolist()}
