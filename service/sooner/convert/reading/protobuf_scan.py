"""Parsing an ONNX file without its large tensors.

Protobuf can only parse a message whole, which takes twice the file's size in memory. So the few fields that lead to
tensors are walked here, and each large tensor's bytes are replaced by a reference to their place in the file, in the
form of ONNX's external data. Protobuf parses what is left.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from google.protobuf.message import DecodeError
from onnx import ModelProto, TensorProto

LARGE_BYTES = 1 << 16
OWN_FILE = "\0"  # a location that no real data file can have

_LENGTH_DELIMITED = 2
_FIXED_BYTES = {1: 8, 5: 4}  # by wire type
_WAY_TO_TENSORS = {
    "model": {7: "graph"},
    "graph": {1: "node", 5: "tensor"},
    "node": {5: "attribute"},
    "attribute": {5: "tensor"},
}
_RAW_DATA, _FLOAT_DATA, _DOUBLE_DATA = 9, 4, 10
_MAX_TENSOR_FIELDS = 64  # more means values written one by one


def parse_without_large_tensors(path: Path) -> ModelProto:
    with path.open("rb") as file:
        return ModelProto.FromString(_lean(file, 0, os.fstat(file.fileno()).st_size, "model"))


def _lean(file: BinaryIO, start: int, end: int, kind: str) -> bytes:
    if kind == "tensor":
        return _lean_tensor(file, start, end)
    parts, copied = [], start
    for number, field, payload, stop in _fields(file, start, end):
        if stop - payload >= LARGE_BYTES and (inner := _WAY_TO_TENSORS[kind].get(number)):
            lean = _lean(file, payload, stop, inner)
            parts += [_read(file, copied, field), _varint(number << 3 | _LENGTH_DELIMITED), _varint(len(lean)), lean]
            copied = stop
    return b"".join([*parts, _read(file, copied, end)])


def _lean_tensor(file: BinaryIO, start: int, end: int) -> bytes:
    for _, (number, field, payload, stop) in zip(range(_MAX_TENSOR_FIELDS), _fields(file, start, end), strict=False):
        if number in (_RAW_DATA, _FLOAT_DATA, _DOUBLE_DATA) and stop - payload >= LARGE_BYTES:
            tensor = TensorProto.FromString(_read(file, start, field) + _read(file, stop, end))
            if tensor.float_data or tensor.double_data or tensor.external_data:
                break
            tensor.data_location = TensorProto.EXTERNAL
            for key, value in (("location", OWN_FILE), ("offset", payload), ("length", stop - payload)):
                tensor.external_data.add(key=key, value=str(value))
            return bytes(tensor.SerializeToString())
    return _read(file, start, end)


def _fields(file: BinaryIO, position: int, end: int) -> Iterator[tuple[int, int, int, int]]:
    """Each field's number, and where it, its payload and the next field start."""
    while position < end:
        file.seek(position)
        number, wire_type = divmod(_read_varint(file), 8)
        if wire_type == 0:
            _read_varint(file)
        elif wire_type != _LENGTH_DELIMITED and wire_type not in _FIXED_BYTES:
            raise DecodeError
        length = _read_varint(file) if wire_type == _LENGTH_DELIMITED else _FIXED_BYTES.get(wire_type, 0)
        payload = file.tell()
        if number == 0 or payload + length > end:
            raise DecodeError
        yield number, position, payload, payload + length
        position = payload + length


def _read(file: BinaryIO, start: int, end: int) -> bytes:
    file.seek(start)
    return file.read(end - start)


def _read_varint(file: BinaryIO) -> int:
    value = 0
    for shift in range(0, 70, 7):
        if not (byte := file.read(1)):
            break
        value |= (byte[0] & 0x7F) << shift
        if byte[0] < 0x80:
            return value
    raise DecodeError


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + _varint(value >> 7)
