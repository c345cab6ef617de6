"""The names, types and shapes of a model's inputs and outputs."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from onnx import ValueInfoProto, helper

from sooner.graph.graph import RESHAPES, Graph, listed, operator
from sooner.graph.non_finite import handled_non_finite
from sooner.graph.signature import Labels, TensorSpec

_PASSING_ON = RESHAPES | {"Identity", "Cast", "Gather", "ArrayFeatureExtractor", "Concat"}
_CATEGORY_LISTS = ("cats_strings", "cats_int64s", "keys_strings", "keys_int64s")
_MOST_CATEGORIES = 16


class UnservableError(Exception):
    """The message ends the sentence "cannot serve FILE: …"."""


def input_specs(graph: Graph) -> tuple[TensorSpec, ...]:
    specs = tuple(map(_declared, graph.inputs.values()))
    for name, spec in zip(graph.inputs, specs, strict=True):
        if spec is None:
            raise UnservableError(f"its input {name!r} is not a tensor of a type that NumPy has; export it with one")
    return tuple(
        replace(spec, categories=_categories(graph, spec.name), non_finite=handled_non_finite(graph, spec))
        for spec in specs
        if spec
    )


def optional_specs(graph: Graph) -> tuple[TensorSpec, ...]:
    specs = map(_declared, graph.optional_inputs.values())
    return tuple(replace(spec, non_finite=handled_non_finite(graph, spec)) for spec in specs if spec)


def servable_outputs(graph: Graph) -> list[str]:
    """Tensors, and ZipMap's list of maps, which is served as the matrix that it was made from."""
    kinds = {name: value.type.WhichOneof("value") for name, value in graph.outputs.items()}
    names = [name for name, kind in kinds.items() if kind in (None, "tensor_type") or name in graph.columns]
    if not names:
        raise UnservableError("none of its outputs is a tensor; export it without sequences or maps")
    return names


def output_specs(graph: Graph, seen: Sequence[Mapping[str, Any]], rigid: Collection[str]) -> tuple[TensorSpec, ...]:
    """From what the model gave, as exporters often declare no shape or a wrong one. Unless an output is `rigid`,
    only the sizes that are also declared are taken to be fixed."""
    specs = []
    for name, first in seen[0].items():
        declared = _declared(graph.outputs[name])
        trusted = name in rigid or graph.outputs[name].type.HasField("sequence_type")  # ZipMap has its classes
        said = declared.shape if declared and len(declared.shape) == first.ndim else (None,) * first.ndim
        shape = tuple(
            size if all(each[name].shape[axis:][:1] == (size,) for each in seen) and (trusted or said[axis]) else None
            for axis, size in enumerate(first.shape)
        )
        specs.append(TensorSpec(name, first.dtype.name, shape))
    return tuple(specs)


def declared_outputs(graph: Graph) -> tuple[TensorSpec, ...]:
    return tuple(_declared(value) or TensorSpec(name, "float32", (), True) for name, value in graph.outputs.items())


def with_any_rows(specs: Sequence[TensorSpec]) -> tuple[TensorSpec, ...]:
    return tuple(
        replace(spec, shape=(None, *spec.shape[1:]), declared_rows=next(iter(spec.declared_shape), None))
        for spec in specs
    )


def _categories(graph: Graph, name: str) -> Labels:
    """Those of the first encoder that the input's values reach unchanged. A strict encoder fails on any other."""
    reached = {name}
    for node in graph.nodes:
        if reached.isdisjoint(node.input):
            continue
        if operator(node) in _PASSING_ON:
            reached.update(node.output)
        elif known := listed(node, *_CATEGORY_LISTS):
            return known[:_MOST_CATEGORIES]
    return ()


def _declared(value: ValueInfoProto) -> TensorSpec | None:
    tensor = value.type.tensor_type
    if not tensor.elem_type:
        return None
    dtype = np.dtype(helper.tensor_dtype_to_np_dtype(tensor.elem_type))
    shape = tuple(axis.dim_value if axis.dim_value > 0 else None for axis in tensor.shape.dim)
    return TensorSpec(value.name, dtype.name, shape, not tensor.HasField("shape")) if dtype.isbuiltin == 1 else None
