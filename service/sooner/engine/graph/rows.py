"""Whether a model's rows are independent, and how to run any number of them.

Equal outputs are not enough, since a saturated output can hide what couples rows. So every tensor inside the graph
is held to the same test: a batch must give just the values that its rows give alone.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sooner.engine.graph.graph import Graph, attributes, operator
from sooner.engine.graph.reference import ROWS, Reference, agree, all_agree, take
from sooner.engine.graph.rewriting import with_free_rows
from sooner.engine.graph.trace import Trace, run_all, trace_of
from sooner.engine.signature import Tensors

_BATCH = [1, 2, 3]  # of the reference's rows
_NO_END = 2**31 - 1


@dataclass(frozen=True)
class Rows:
    graph: Graph
    trace: Trace
    sample: Tensors  # every tensor of one run
    independent: bool
    block: int | None = None
    row_major: frozenset[str] = frozenset()


def study_rows(graph: Graph, reference: Reference) -> Rows:
    fixed = reference.fixed_rows
    if reference.rows is not None:
        try:
            if rows := _any_number(with_free_rows(graph, fixed) if fixed else graph, *reference.rows):
                return rows
        except Exception:  # the graph does not run with another number of rows
            pass
        if fixed:
            first, other, both = (take(reference.rows[0], rows) for rows in _changes(fixed))
            runs = run_all(graph, [both] if fixed == 1 else [both, first, other])
            if fixed == 1 or all(_changes_are_apart(*(run[name] for run in runs)) for name in graph.valued):
                return Rows(graph, trace_of(graph, runs, rows_vary=False), runs[0], independent=True, block=fixed)
    runs = run_all(graph, [inputs for inputs, _ in (reference.cases[0], reference.cases[-1])])
    return Rows(graph, trace_of(graph, runs, rows_vary=False), runs[0], independent=False)


def _any_number(graph: Graph, inputs: Tensors, outputs: Tensors) -> Rows | None:
    batch, *singles = run_all(graph, [take(inputs, _BATCH), *(take(inputs, [row]) for row in _BATCH)])
    row_major = set()
    for name in graph.valued:
        whole, parts = batch[name], [single[name] for single in singles]
        together, apart = _flat(whole), np.concatenate([_flat(part) for part in parts])
        if agree(together, apart):
            if all(isinstance(part, np.ndarray) and _is_share(part.shape, whole.shape) for part in parts):
                row_major.add(name)
        elif not agree(np.sort(together), np.sort(apart)):  # rows may lie along any axis
            return None
    # Only the layout is at stake here: quantized graphs give other values when onnxruntime does not fuse them.
    if any(name not in row_major or singles[0][name].shape != output[:1].shape for name, output in outputs.items()):
        return None
    trace = trace_of(graph, [batch, *singles], rows_vary=True)
    if _slices_rows(graph, trace) or not (_is_quantized(graph) or all_agree(batch, take(outputs, _BATCH))):
        return None
    return Rows(graph, trace, batch, independent=True, row_major=frozenset(row_major))


def _is_quantized(graph: Graph) -> bool:
    return any(operator(node) == "DequantizeLinear" for node in graph.nodes)


def _is_share(part: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    return bool(part) and (part[0] * len(_BATCH), *part[1:]) == whole


def _flat(value: Any) -> Any:
    return np.concatenate([np.ravel(part) for part in value] or [[]]) if isinstance(value, list) else np.ravel(value)


def _slices_rows(graph: Graph, trace: Trace) -> bool:
    """A slice such as x[:100] looks harmless until there are more rows than any probe has."""
    for node in graph.nodes:
        if operator(node) != "Slice" or node.input[0] not in graph.valued:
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


def _changes(size: int) -> tuple[list[int], list[int], list[int]]:
    """A block with its first row changed, with all its other rows changed, and as it is."""
    rest = [1 + row % (ROWS - 2) for row in range(size - 1)]
    return [3, *rest], [0, *(row + 1 for row in rest)], [0, *rest]


def _changes_are_apart(before: Any, first: Any, others: Any) -> bool:
    before, first, others = _flat(before), _flat(first), _flat(others)
    if not before.shape == first.shape == others.shape:
        return False
    return not np.any((before != first) & (before != others) & (before == before))
