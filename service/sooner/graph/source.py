"""A model that onnxruntime has agreed to run, and what it answered."""

import contextlib
import math
from dataclasses import dataclass, replace
from functools import partial

from sooner.graph.graph import Evaluator, Graph
from sooner.graph.reading import ModelFile
from sooner.graph.reference import Reference, Run, consult, fixed_rows
from sooner.graph.rewriting import inlined, tidied, upgraded, with_free_rows
from sooner.graph.rows import study_rows
from sooner.graph.sessions import Session, cause_of
from sooner.graph.signature import TensorSpec
from sooner.graph.specs import UnservableError, input_specs, servable_outputs, with_rows

_MOST_PROBE_VALUES = 1 << 21


@dataclass(frozen=True)
class Source:
    graph: Graph
    inputs: tuple[TensorSpec, ...]
    reference: Reference | None  # None if the model runs none of the probes
    is_the_file: bool  # onnxruntime runs the file as it is
    notes: tuple[str, ...]


def open_source(file: ModelFile) -> Source:
    try:
        graph, notes = Graph.of(inlined(file.model), file.large), []
        session = Session(file.path, columns=graph.columns, brief=True)
    except Exception as refusal:
        try:
            session, graph = None, Graph.of(inlined(upgraded(file.model)), file.large)
            Evaluator(graph, list(graph.outputs), graph.inputs)
        except Exception:
            raise UnservableError(f"onnxruntime cannot load it: {cause_of(refusal)}") from None
        notes = ["onnxruntime does not take this file's ONNX version, so it was converted to one that it does"]

    inputs, outputs = input_specs(graph), servable_outputs(graph)
    notes += [f"output {name!r} is left out: it is not a tensor" for name in graph.outputs if name not in outputs]
    graph = replace(graph, outputs={name: graph.outputs[name] for name in outputs})
    if freed := _freed_if_huge(graph, inputs):
        return Source(*freed, is_the_file=False, notes=tuple(notes))

    run: Run = partial(session.run, outputs) if session else Evaluator(graph, outputs, graph.inputs).run
    try:
        reference = consult(run, inputs, _likely_sizes(graph))
    except Exception as failure:
        # With free sizes or with indices, the fault may lie in the probes.
        if all(spec.dtype.startswith("float") and spec.shape and None not in spec.shape for spec in inputs):
            raise UnservableError(f"onnxruntime cannot run it: {cause_of(failure)}") from None
        notes.append(f"onnxruntime failed on the probe inputs: {cause_of(failure)}")
        reference = None
    return Source(graph, inputs, reference, session is not None, tuple(notes))


def _likely_sizes(graph: Graph) -> list[int]:
    """An axis may be declared free and still have to fit the weights."""
    matrices = (graph.initializers.get(name) for node in graph.nodes for name in node.input)
    return [size for tensor in matrices if tensor and len(tensor.dims) == 2 for size in tensor.dims][:4]


def _freed_if_huge(
    graph: Graph, inputs: tuple[TensorSpec, ...]
) -> tuple[Graph, tuple[TensorSpec, ...], Reference] | None:
    """A model exported with its whole test set as the batch would take gigabytes to probe at that size. If it has
    independent rows with that size freed, then that is the same model."""
    fixed = fixed_rows(inputs) or 0
    if fixed < 1024 or fixed * sum(math.prod(size or 1 for size in at.shape[1:]) for at in inputs) < _MOST_PROBE_VALUES:
        return None
    with contextlib.suppress(Exception):
        freed, specs = with_free_rows(tidied(graph), fixed), with_rows(inputs, None)
        reference = consult(Evaluator(freed, list(freed.outputs), freed.inputs).run, specs)
        if reference.fixed_rows is None and study_rows(freed, reference).independent:
            return freed, specs, reference
    return None
