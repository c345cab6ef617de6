"""The names, types and shapes of a model's inputs and outputs."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from onnx import NodeProto, ValueInfoProto, helper

from sooner.convert.reading.graph import RESHAPES, SHAPE_READERS, Graph, attributes, listed, operator, reads
from sooner.runtime.signature import ALL_NON_FINITE, Labels, NonFinite, TensorSpec

_PASSING_ON = RESHAPES | {"Identity", "Cast", "Gather", "ArrayFeatureExtractor", "Concat"}
_CATEGORY_LISTS = ("cats_strings", "cats_int64s", "keys_strings", "keys_int64s")
_MAX_CATEGORIES = 16
# These mix an input's values, so that one NaN spoils all of a row.
_MIXING = ("MatMul", "Gemm", "Einsum", "Conv", "Attention", "LSTM", "GRU", "RNN", "Linear", "SVM")
_TESTS = {"Equal", "Less", "LessOrEqual", "Greater", "GreaterOrEqual", "IsNaN", "IsInf"}
_MASK_POSITIONS = {
    ("", "Attention"): 3,
    ("com.microsoft", "Attention"): 5,
    ("com.microsoft", "MultiHeadAttention"): 5,
    ("com.microsoft", "GroupQueryAttention"): 10,
}


class UnservableError(Exception):
    """The message ends the sentence "cannot serve FILE: …"."""


def input_specs(graph: Graph) -> tuple[TensorSpec, ...]:
    specs = tuple(map(_declared, graph.inputs.values()))
    for name, spec in zip(graph.inputs, specs, strict=True):
        if spec is None:
            raise UnservableError(f"its input {name!r} is not a tensor of a type that NumPy has; export it with one")
    return tuple(
        replace(spec, categories=_categories(graph, spec.name), non_finite=_handled_non_finite(graph, spec))
        for spec in specs
        if spec
    )


def optional_specs(graph: Graph) -> tuple[TensorSpec, ...]:
    specs = map(_declared, graph.optional_inputs.values())
    return tuple(replace(spec, non_finite=_handled_non_finite(graph, spec)) for spec in specs if spec)


def servable_outputs(graph: Graph) -> list[str]:
    """Tensors, and ZipMap's list of maps, which is served as the matrix that it was made from."""
    kinds = {name: value.type.WhichOneof("value") for name, value in graph.outputs.items()}
    names = [name for name, kind in kinds.items() if kind in (None, "tensor_type") or name in graph.columns]
    if not names:
        raise UnservableError("none of its outputs is a tensor; export it without sequences or maps")
    return names


def output_specs(
    graph: Graph, seen: Sequence[Mapping[str, Any]], static_shaped: Collection[str]
) -> tuple[TensorSpec, ...]:
    """From what the model gave, as exporters often declare no shape or a wrong one. Outside `static_shaped`,
    only the sizes that are also declared are taken to be fixed."""
    specs = []
    for name, first in seen[0].items():
        declared = _declared(graph.outputs[name])
        trusted = name in static_shaped or graph.outputs[name].type.HasField("sequence_type")  # ZipMap has its classes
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
            return known[:_MAX_CATEGORIES]
    return ()


def _declared(value: ValueInfoProto) -> TensorSpec | None:
    tensor = value.type.tensor_type
    if not tensor.elem_type:
        return None
    dtype = np.dtype(helper.tensor_dtype_to_np_dtype(tensor.elem_type))
    shape = tuple(axis.dim_value if axis.dim_value > 0 else None for axis in tensor.shape.dim)
    return TensorSpec(value.name, dtype.name, shape, not tensor.HasField("shape")) if dtype.isbuiltin == 1 else None


def _handled_non_finite(graph: Graph, spec: TensorSpec) -> tuple[NonFinite, ...]:
    """Which of NaN, inf and -inf the graph is built to take in this input, before any operator mixes its values."""
    if not spec.dtype.startswith("float"):
        return ()
    reached, handled, met = {spec.name}, set[NonFinite](), set[str]()
    masks = mixed = False
    for node in graph.nodes:
        if reached.isdisjoint(reads(node)) or node.op_type in SHAPE_READERS:
            continue
        handled.update(_handled_by(node))
        met.add(node.op_type)
        positions = [at for at, name in enumerate(node.input) if name in reached]
        if node.op_type in ("Softmax", "LogSoftmax") or positions == [_MASK_POSITIONS.get((node.domain, node.op_type))]:
            masks = True
        elif any(word in node.op_type for word in _MIXING):
            mixed = True
        elif node.op_type not in _TESTS:
            reached.update(filter(None, node.output))
    if met and met <= {"Cast", "CastLike"}:  # they are converted, and nothing is computed from them
        return ALL_NON_FINITE
    if masks and not mixed:
        handled.add("-inf")
    return tuple(value for value in ALL_NON_FINITE if value in handled)


def _handled_by(node: NodeProto) -> tuple[NonFinite, ...]:
    name = node.op_type
    if name.startswith("TreeEnsemble") or name in ("IsNaN", "IsInf"):
        return ALL_NON_FINITE
    if name == "Equal" and node.input[0] == node.input[1]:
        return ("nan",)
    if name not in ("Imputer", "LabelEncoder"):
        return ()
    settings = attributes(node)
    keys = [settings.get("replaced_value_float", 0), *settings.get("keys_floats", ())]
    return tuple(value for value in ALL_NON_FINITE if any(not math.isfinite(key) and str(key) == value for key in keys))
