"""Whether a model's rows are independent, and how to run any number of them.

Equal outputs are not enough, since a saturated output can hide what couples rows. So every tensor inside the graph
must pass the same test: a batch must give exactly the values that its rows give alone.
"""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from sooner.convert.probing.reference import ROWS, Reference, agree, take
from sooner.convert.probing.trace import Trace, trace_of
from sooner.convert.reading.graph import SHAPE_READERS, Graph, attributes, operator
from sooner.convert.reading.normalising import with_free_rows
from sooner.runtime.signature import Tensors

_BATCH = [1, 2, 3]  # of the reference's rows
_NO_END = 2**31 - 1


class _CoupledError(Exception):
    pass


@dataclass(frozen=True)
class RowAnalysis:
    graph: Graph
    trace: Trace
    independent: bool
    block: int | None = None
    row_major: frozenset[str] = frozenset()


def analyse_rows(graph: Graph, reference: Reference, *, offsets: bool = False) -> RowAnalysis:
    """With `offsets`, an index into all rows at once may hold each row's place in the batch."""
    fixed = reference.fixed_rows
    if reference.rows is not None and not _filters_rows(graph):
        try:
            return _any_number(with_free_rows(graph, fixed) if fixed else graph, *reference.rows, offsets=offsets)
        except Exception as fault:  # besides coupling rows, it may not run with another number of them
            # Blocks would hide a coupling that the file allows a request to have.
            coupled = isinstance(fault, _CoupledError) and bool(reference.uneven)
        with contextlib.suppress(_CoupledError):
            if fixed and not coupled:
                return _in_blocks(graph, reference.rows[0], fixed)
    runs = [inputs for inputs, _ in (reference.cases[0], reference.cases[-1])]
    return RowAnalysis(graph, trace_of(graph, runs, rows_vary=False), independent=False)


def _any_number(graph: Graph, inputs: Tensors, outputs: Tensors, *, offsets: bool) -> RowAnalysis:
    row_major = set()
    # Node by node, a quantized graph gives other values than when onnxruntime fuses it.
    expected = {} if _is_quantized(graph) else take(outputs, _BATCH)

    def compare(name: str, values: list[Any]) -> None:
        whole, *parts = values
        if name in expected and not agree(whole, expected[name]):
            raise _CoupledError
        if name not in graph.value_dependent or (offsets and _is_index_with_offsets(graph, name)):
            return
        together, apart = _flat(whole), np.concatenate([_flat(part) for part in parts])
        if agree(together, apart):
            if all(isinstance(part, np.ndarray) and _is_share(part.shape, whole.shape) for part in parts):
                row_major.add(name)
        elif not agree(np.sort(together), np.sort(apart)):  # rows may lie along any axis
            raise _CoupledError

    runs = [take(inputs, _BATCH), *(take(inputs, [row]) for row in _BATCH)]
    trace = trace_of(graph, runs, rows_vary=True, watch=compare)
    if not row_major >= outputs.keys() or _slices_rows(graph, trace):
        raise _CoupledError
    return RowAnalysis(graph, trace, independent=True, row_major=frozenset(row_major))


def _in_blocks(graph: Graph, inputs: Tensors, size: int) -> RowAnalysis:
    """The graph as it is. Each tensor must have room for every row's own values, and no value may change both with
    a block's first row and with its other rows."""

    def compare(name: str, values: list[Any]) -> None:
        before, first, others = map(_flat, values)
        if not before.shape == first.shape == others.shape or (name in graph.value_dependent and before.size % size):
            raise _CoupledError
        if np.any((before != first) & (before != others) & (before == before)):
            raise _CoupledError

    rest = [1 + row % (ROWS - 2) for row in range(size - 1)]
    runs = [take(inputs, rows) for rows in ([0, *rest], [3, *rest], [0, *(row + 1 for row in rest)])]
    trace = trace_of(graph, runs, rows_vary=False, watch=compare if size > 1 else None)
    return RowAnalysis(graph, trace, independent=True, block=size)


def _is_index_with_offsets(graph: Graph, name: str) -> bool:
    """PyTorch writes `states[arange(rows), last]` as a lookup in all rows' tokens. What that finds is still tested."""
    adding, user = graph.producers.get(name), graph.only_user(name, ignored=SHAPE_READERS)
    if not adding or not user or (operator(adding), operator(user)) != ("Add", "Gather"):
        return False
    is_flat = operator(graph.producers.get(user.input[0])) in ("Flatten", "Reshape")
    return is_flat and user.input[1] == name and not graph.value_dependent.issuperset(adding.input)


def _filters_rows(graph: Graph) -> bool:
    """These drop rows by their values, which the probes may never have."""
    return any(
        (operator(node) == "StringNormalizer" and attributes(node).get("stopwords"))
        or (operator(node) == "Compress" and node.input[1] in graph.value_dependent)
        for node in graph.nodes
    )


def _is_quantized(graph: Graph) -> bool:
    return any(operator(node) == "DequantizeLinear" for node in graph.nodes)


def _is_share(part: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    return bool(part) and (part[0] * len(_BATCH), *part[1:]) == whole


def _flat(value: Any) -> Any:
    return (
        np.concatenate([np.ravel(part) for part in value] or [np.empty(0)])
        if isinstance(value, list)
        else np.ravel(value)
    )


def _slices_rows(graph: Graph, trace: Trace) -> bool:
    """A slice such as x[:100] looks harmless until there are more rows than any probe has."""
    for node in graph.nodes:
        if operator(node) != "Slice" or node.input[0] not in graph.value_dependent:
            continue
        settings = attributes(node)
        for key, name in zip(("starts", "ends", "axes"), node.input[1:], strict=False):
            if name:
                settings[key] = None if name in graph.variable else graph.constant(name).tolist()
        if None not in settings.values() and (shape := trace.shapes.get(node.input[0])):
            axes = settings.get("axes", range(len(settings["ends"])))
            for axis, start, end in zip(axes, settings["starts"], settings["ends"], strict=True):
                if shape[axis] is None and (-_NO_END < start < 0 or 0 < end < _NO_END):
                    return True
    return False
