"""The names, types and shapes of a model's inputs and outputs."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from onnx import ValueInfoProto, helper

from sooner.engine.graph.graph import Graph, operator
from sooner.engine.signature import TensorSpec


class UnservableError(Exception):
    """The message ends the sentence "cannot serve FILE: …"."""


def input_specs(graph: Graph) -> tuple[TensorSpec, ...]:
    specs = tuple(map(_declared, graph.inputs.values()))
    for name, spec in zip(graph.inputs, specs, strict=True):
        if spec is None:
            raise UnservableError(f"its input {name!r} is not a tensor of a type that NumPy has; export it with one")
    if not specs:
        raise UnservableError("it has no inputs")
    return tuple(spec for spec in specs if spec)


def servable_outputs(graph: Graph) -> list[str]:
    """Tensors, and ZipMap's list of maps, which is served as the matrix that it was made from."""
    names = []
    for name, value in graph.outputs.items():
        node = graph.producers.get(name)
        while operator(node) == "Identity" and node:
            node = graph.producers.get(node.input[0])
        if value.type.WhichOneof("value") in (None, "tensor_type") or operator(node) == "ZipMap":
            names.append(name)
    if not names:
        raise UnservableError("none of its outputs is a tensor; export it without sequences or maps")
    return names


def output_specs(graph: Graph, seen: Sequence[Mapping[str, Any]], rigid: Collection[str]) -> tuple[TensorSpec, ...]:
    """From what the model gave, as exporters often declare no shape or a wrong one. Unless an output is `rigid`,
    only the sizes that are also declared are taken to be fixed."""
    specs = []
    for name, first in seen[0].items():
        declared = _declared(graph.outputs[name])
        said = declared.shape if declared and len(declared.shape) == first.ndim else (None,) * first.ndim
        shape = tuple(
            size
            if all(each[name].shape[axis:][:1] == (size,) for each in seen) and (name in rigid or said[axis])
            else None
            for axis, size in enumerate(first.shape)
        )
        specs.append(TensorSpec(name, first.dtype.name, shape))
    return tuple(specs)


def declared_outputs(graph: Graph) -> tuple[TensorSpec, ...]:
    return tuple(_declared(value) or TensorSpec(name, "float32", (), True) for name, value in graph.outputs.items())


def with_rows(specs: Sequence[TensorSpec], rows: int | None) -> tuple[TensorSpec, ...]:
    return tuple(replace(spec, shape=(rows, *spec.shape[1:])) for spec in specs)


def _declared(value: ValueInfoProto) -> TensorSpec | None:
    tensor = value.type.tensor_type
    if not tensor.elem_type:
        return None
    dtype = np.dtype(helper.tensor_dtype_to_np_dtype(tensor.elem_type))
    shape = tuple(axis.dim_value if axis.dim_value > 0 else None for axis in tensor.shape.dim)
    return TensorSpec(value.name, dtype.name, shape, not tensor.HasField("shape")) if dtype.isbuiltin == 1 else None
