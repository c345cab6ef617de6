"""The type and shape of every tensor, as seen by running the graph. Unlike inference, that covers every operator."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from onnx import TensorProto, ValueInfoProto, helper

from sooner.engine.graph.graph import Evaluator, Graph
from sooner.engine.signature import Tensors

Shape = tuple[int | None, ...]

_SHAPED_BY_FLOATS = {"Unique", "Range", "Loop", "If"}


@dataclass(frozen=True)
class Trace:
    types: dict[str, ValueInfoProto]
    dtypes: dict[str, np.dtype[Any]]
    shapes: dict[str, Shape]  # None where the runs differ; a tensor whose rank differs is left out
    # Tensors whose shapes follow from the number of rows alone. Of the others, only the rank can be trusted.
    rigid: set[str]

    def reshape_target(self, name: str) -> tuple[int, ...] | None:
        shape = self.shapes.get(name)
        if shape is None or name not in self.rigid or shape.count(None) > 1 or 0 in shape:
            return None
        return tuple(-1 if size is None else size for size in shape)


def run_all(graph: Graph, inputs: Sequence[Tensors]) -> list[dict[str, Any]]:
    """Every tensor that is not a constant, for each of the inputs."""
    names = [name for name in graph.producers if name in graph.variable]
    evaluator = Evaluator(graph, list(dict.fromkeys([*names, *graph.outputs])), graph.inputs)
    return [evaluator.run(each) | each for each in inputs]


def trace_of(graph: Graph, runs: Sequence[dict[str, Any]], *, rows_vary: bool) -> Trace:
    """`rows_vary` says that the runs differ in their rows, so that they show all that the rows change."""
    types, dtypes, shapes = {}, {}, {}
    for name, value in runs[0].items():
        if isinstance(value, np.ndarray):
            dtypes[name] = value.dtype
            types[name] = shapeless(name, value.dtype)
            if all(run[name].ndim == value.ndim for run in runs):
                axes = zip(*(run[name].shape for run in runs), strict=True)
                shapes[name] = tuple(sizes[0] if len(set(sizes)) == 1 else None for sizes in axes)
        elif isinstance(value, list):
            element = helper.np_dtype_to_tensor_dtype(value[0].dtype) if value else TensorProto.FLOAT
            types[name] = helper.make_tensor_sequence_value_info(name, element, None)

    # A value can only set a shape by way of an integer or a condition.
    loose = {name for name in graph.valued if name not in dtypes or dtypes[name].kind != "f"}
    loose.update(name for node in graph.nodes if node.op_type in _SHAPED_BY_FLOATS for name in node.output)
    for name, value in graph.inputs.items():
        tensor = value.type.tensor_type
        if not tensor.HasField("shape") or not all(axis.dim_value > 0 for axis in tensor.shape.dim[int(rows_vary) :]):
            loose.add(name)
    return Trace(types | graph.inputs, dtypes, shapes, shapes.keys() - graph.downstream(loose))


def shapeless(name: str, dtype: np.dtype[Any]) -> ValueInfoProto:
    return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(dtype), None)
