"""Opening a model file, and saying what is wrong with one that is not a whole ONNX model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from google.protobuf.message import DecodeError
from numpy.typing import NDArray
from onnx import GraphProto, ModelProto, NodeProto, TensorProto, helper

from sooner.convert.reading.protobuf_scan import LARGE_BYTES, OWN_FILE, parse_without_large_tensors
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
        model = parse_without_large_tensors(path)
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
        file = path if location == OWN_FILE else _data_file(path, location)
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
    return ModelFile(path, model, large, sorted(data_files - {OWN_FILE}))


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
