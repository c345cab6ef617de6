"""Opening a model file without reading its weights, and saying what is wrong with one that is not whole."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO

import numpy as np
from google.protobuf.message import DecodeError
from numpy.typing import NDArray
from onnx import GraphProto, ModelProto, NodeProto, TensorProto, helper

from sooner.errors import SoonerError

_LFS_POINTER = b"version https://git-lfs"
_OTHER_FORMATS: dict[bytes | tuple[bytes, ...], str] = {
    _LFS_POINTER: "a Git LFS pointer, not the model itself; fetch the model with `git lfs pull`",
    b"PK\x03\x04": "a zip archive, such as a PyTorch or Keras checkpoint; export the model, as with torch.onnx.export",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "a pickle, such as a PyTorch checkpoint or a scikit-learn model; export it with torch.onnx.export or skl2onnx"
    ),
    b"\x89HDF": "an HDF5 file, such as a Keras model; export it to ONNX, as with tf2onnx",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"\x93NUMPY": "a NumPy array, not a model; give an ONNX file",
    (b"<!DOCTYPE", b"<!doctype", b"<html"): "a web page, not a model; download the raw ONNX file",
}

LARGE_BYTES = 1 << 16
_OWN_FILE = "\0"  # a location that no real data file can have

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


@dataclass(frozen=True)
class TensorOnDisk:
    path: Path
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]

    def read(self) -> NDArray[Any]:
        return np.fromfile(self.path, self.dtype, math.prod(self.shape), offset=self.offset).reshape(self.shape)


@dataclass(frozen=True)
class ModelFile:
    path: Path
    model: ModelProto
    large: dict[str, TensorOnDisk]  # the initializers that `model` marks as external
    data_files: list[str]


def read_model(path: Path) -> ModelFile:
    try:
        model = _parse_without_large_tensors(path)
    except DecodeError:
        model = ModelProto()
    if not model.graph.output or not (model.opset_import or 0 < model.ir_version < 3):
        raise SoonerError(f"{path} is {_what_it_is(path)}", "bad_model")

    _lift_constants(model.graph)
    large, data_files = {}, set()
    for tensor, is_initializer in _tensors(model):
        if tensor.data_location != TensorProto.EXTERNAL:
            continue
        entries = {entry.key: entry.value for entry in tensor.external_data}
        location = entries.get("location", "")
        file = path if location == _OWN_FILE else _data_file(path, location)
        data_files.add(location)
        try:
            dtype = np.dtype(helper.tensor_dtype_to_np_dtype(tensor.data_type))
            offset, size = int(entries.get("offset", 0)), math.prod(tensor.dims) * dtype.itemsize
            length = int(entries.get("length", size))
        except (KeyError, ValueError):
            raise SoonerError(f"{path} is damaged at tensor {tensor.name!r}; export it again", "bad_model") from None
        plain = dtype.isbuiltin == 1
        if min(offset, length) < 0 or offset + length > file.stat().st_size or (plain and length != size):
            fault = f"{file} is truncated or damaged: it lacks the values of {tensor.name!r}"
            raise SoonerError(f"{fault}; copy or export it again", "bad_model")
        del tensor.external_data[:]
        if is_initializer and plain and size >= LARGE_BYTES:
            large[tensor.name] = TensorOnDisk(file, offset, dtype, tuple(tensor.dims))
            tensor.external_data.add(key="location", value="given-in-memory")
        else:
            tensor.data_location = TensorProto.DEFAULT
            tensor.raw_data = np.fromfile(file, np.uint8, length, offset=offset).tobytes()
    return ModelFile(path, model, large, sorted(data_files - {_OWN_FILE}))


def subgraphs(node: NodeProto) -> list[GraphProto]:
    return [body for field in node.attribute for body in ([field.g] if field.HasField("g") else field.graphs)]


def _what_it_is(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(64)
    if not start:
        return "empty; give an ONNX file"
    for mark, description in _OTHER_FORMATS.items():
        if start.startswith(mark):
            return description
    if start[0] == 0x08:  # the tag of ir_version, which exporters write first
        return "a truncated or damaged ONNX file; copy or export it again"
    return "not an ONNX model; export the model to ONNX first"


def _data_file(path: Path, location: str) -> Path:
    name, file = PurePosixPath(location), path.parent / location
    if name.is_absolute() or ".." in name.parts or "\0" in location:
        fault = f"{path} keeps its weights in {location!r}, outside its folder"
        raise SoonerError(f"{fault}; save it with its data file beside it", "bad_model")
    if not file.is_file():
        raise SoonerError(f"{path} keeps its weights in {file}, which is missing; copy that file too", "bad_model")
    with file.open("rb") as opened:
        if opened.read(len(_LFS_POINTER)) == _LFS_POINTER:
            raise SoonerError(f"{file} is {_OTHER_FORMATS[_LFS_POINTER]}", "bad_model")
    return file


def _lift_constants(graph: GraphProto) -> None:
    """Make initializers of Constant nodes, so that a weight has one form."""
    for index in reversed(range(len(graph.node))):
        node = graph.node[index]
        if node.op_type == "Constant" and node.output and [field.name for field in node.attribute] == ["value"]:
            graph.initializer.append(node.attribute[0].t)
            graph.initializer[-1].name = node.output[0]
            del graph.node[index]


def _tensors(model: ModelProto) -> Iterator[tuple[TensorProto, bool]]:
    """Every tensor, and whether it is an initializer of the main graph."""
    yield from ((tensor, True) for tensor in model.graph.initializer)
    nodes = [*model.graph.node, *(node for function in model.functions for node in function.node)]
    while nodes:
        node = nodes.pop()
        yield from ((tensor, False) for field in node.attribute for tensor in (field.t, *field.tensors))
        for body in subgraphs(node):
            yield from ((tensor, False) for tensor in body.initializer)
            nodes.extend(body.node)


def _parse_without_large_tensors(path: Path) -> ModelProto:
    """Protobuf can only parse a message whole, which takes twice the file's size in memory.

    So the few fields that lead to tensors are walked here, and each large tensor's bytes are replaced by a reference to
    their place in the file, in the form of ONNX's external data. Protobuf parses what is left.
    """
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
            for key, value in (("location", _OWN_FILE), ("offset", payload), ("length", stop - payload)):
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
