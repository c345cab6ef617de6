"""The type and shape of every tensor, as seen by running the graph. Unlike inference, that covers every operator."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from onnx import NodeProto, ValueInfoProto, helper

from sooner.convert.reading.graph import LINKS, Evaluator, Graph, reads
from sooner.runtime.signature import Tensors

Shape = tuple[int | None, ...]
Sizes = dict[str, list[tuple[int, ...]]]
Watcher = Callable[[str, list[Any]], None]  # takes a tensor's name, and its value in each run

_SHAPED_BY_FLOATS = {"Unique", "Range", "Loop", "If"}
_NODES_AT_ONCE = 8  # all tensors of a large model would not fit in memory together


@dataclass(frozen=True)
class Trace:
    types: dict[str, ValueInfoProto]
    dtypes: dict[str, np.dtype[Any]]
    shapes: dict[str, Shape]  # None where the runs differ; a tensor whose rank differs is left out
    sizes: Sizes  # the same tensors' shapes in each run
    # Tensors whose shapes follow from the number of rows alone. Of the others, only the rank can be trusted.
    static_shaped: set[str]
    sample: Tensors  # from the first run: the inputs, and the tensors that go into a link

    def reshape_target(self, name: str) -> tuple[int, ...] | None:
        shape = self.shapes.get(name)
        if shape is None or name not in self.static_shaped or shape.count(None) > 1 or 0 in shape:
            return None
        return tuple(-1 if size is None else size for size in shape)


def trace_of(graph: Graph, runs: Sequence[Tensors], *, rows_vary: bool, watch: Watcher | None = None) -> Trace:
    """`rows_vary` says that the runs differ in their number of rows, and so show all that this number changes."""
    types, dtypes, shapes, sizes, sample = {}, {}, {}, {}, dict(runs[0])
    for name, values in _variable_tensors(graph, runs):
        if watch:
            watch(name, values)
        types[name] = type_of(name, values[0])
        if isinstance(values[0], np.ndarray):
            dtypes[name] = values[0].dtype
            if len({value.ndim for value in values}) == 1:
                sizes[name] = [value.shape for value in values]
                shapes[name] = tuple(at[0] if len(set(at)) == 1 else None for at in zip(*sizes[name], strict=True))
            if values[0].size < 1 << 16 and any(node.op_type in LINKS for node in graph.consumers[name]):
                sample[name] = values[0]

    # Tensors whose values may set a shape, or whose shapes are free.
    dynamic = {
        name for name in graph.value_dependent if name not in dtypes or dtypes[name].kind != "f"
    } - graph.inputs.keys()
    dynamic.update(name for node in graph.nodes if node.op_type in _SHAPED_BY_FLOATS for name in node.output)
    for name, value in graph.inputs.items():
        tensor = value.type.tensor_type
        if not tensor.HasField("shape") or not all(axis.dim_value > 0 for axis in tensor.shape.dim[int(rows_vary) :]):
            dynamic.add(name)
        elif dtypes[name].kind != "f":
            users = [node for node in graph.consumers[name] if not _keeps_shapes_fixed(node, dtypes)]
            dynamic.update(output for node in users for output in node.output)
    return Trace(types | graph.inputs, dtypes, shapes, sizes, shapes.keys() - graph.downstream(dynamic), sample)


def type_of(name: str, value: Any) -> ValueInfoProto:
    """With no shape, so that it also holds for other inputs."""
    if isinstance(value, np.ndarray):
        return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(value.dtype), None)
    element = helper.np_dtype_to_tensor_dtype(value[0].dtype if value else np.dtype(np.float32))
    return helper.make_tensor_sequence_value_info(name, element, None)


def _keeps_shapes_fixed(node: NodeProto, dtypes: dict[str, np.dtype[Any]]) -> bool:
    """Pixels cast to float, or indices into an embedding."""
    return node.op_type in ("Cast", "Gather") and dtypes[node.output[0]].kind == "f"


def _variable_tensors(graph: Graph, runs: Sequence[Tensors]) -> Iterator[tuple[str, list[Any]]]:
    live: dict[str, list[Any]] = {name: [run[name] for run in runs] for name in graph.inputs}
    yield from live.items()
    nodes = [node for node in graph.nodes if not graph.variable.isdisjoint(node.output)]
    last_use = {name: index for index, node in enumerate(nodes) for name in reads(node)}
    for start in range(0, len(nodes), _NODES_AT_ONCE):
        live = {name: values for name, values in live.items() if last_use.get(name, -1) >= start}
        names = [name for node in nodes[start : start + _NODES_AT_ONCE] for name in node.output if name]
        given = {name: graph.inputs.get(name) or type_of(name, values[0]) for name, values in live.items()}
        evaluator = Evaluator(graph, names, given)
        results = [evaluator.run({name: values[run] for name, values in live.items()}) for run in range(len(runs))]
        del evaluator
        for name in names:
            live[name] = [result.pop(name) for result in results]
            yield name, live[name]
