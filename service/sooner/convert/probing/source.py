"""The unmodified model, loaded in onnxruntime, and its answers to the probes."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from sooner.convert.probing.reference import Reference, Run, fixed_rows, partly_fixed, run_probes, runs_a_probe
from sooner.convert.probing.rows import analyse_rows
from sooner.convert.reading.graph import LINKS, RESHAPES, Evaluator, Graph, operator
from sooner.convert.reading.model_file import ModelFile
from sooner.convert.reading.normalising import inlined, tidied, upgraded, with_free_rows
from sooner.convert.reading.specs import UnservableError, input_specs, optional_specs, servable_outputs, with_any_rows
from sooner.runtime.sessions import Session, cause_of
from sooner.runtime.signature import TensorSpec

_MAX_PROBE_VALUES = 1 << 21
_TAKE_ANY_VALUES = {*RESHAPES, *LINKS, "Gemm", "MatMul", "Conv", "BatchNormalization", "Relu", "Tanh", "Add", "Mul"}
_TAKE_ANY_VALUES |= {"Identity", "Transpose"}
Specs = tuple[TensorSpec, ...]

_CACHE_INPUTS = "past"  # how exporters begin the names of a decoder's cached keys and values
_USUAL_IMAGE_SIDES = (224, 256, 384, 192, 512)


@dataclass(frozen=True)
class Source:
    graph: Graph
    inputs: Specs
    reference: Reference | None  # None if the model runs none of the probes
    optional: Specs
    notes: tuple[str, ...]


def open_source(file: ModelFile) -> Source:
    try:
        graph, notes = Graph.of(inlined(file.model), file.large), []
        # onnxruntime maps data files into memory, and would crash the process if one were overwritten meanwhile.
        session = None if file.data_files else Session(file.path, columns=graph.columns, short_lived=True)
        session = session or _in_memory(graph)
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
        return Source(*freed, optional_specs(graph), tuple(notes))

    run: Run = partial(session.run, outputs) if session else Evaluator(graph, outputs, graph.inputs).run
    try:
        inputs, reference = _probed(run, graph, inputs)
        if _declares_equal_rows(graph):  # then onnxruntime runs unequal ones only by chance
            reference = replace(reference, uneven=[])
    except Exception as failure:
        if not _may_run_other_inputs(graph, inputs):
            raise UnservableError(f"onnxruntime cannot run it: {cause_of(failure)}") from None
        notes.append(f"onnxruntime failed on the probe inputs: {cause_of(failure)}")
        reference = None
    return Source(graph, inputs, reference, optional_specs(graph), tuple(notes))


def _probed(run: Run, graph: Graph, inputs: Specs) -> tuple[Specs, Reference]:
    """The inputs, with any hints that their probes needed. Raises onnxruntime's error if it runs none."""
    hinted = _with_token_hints(graph, inputs)
    searches = any(spec.end_token is not None for spec in hinted)
    if hinted != inputs and (searches or not runs_a_probe(run, inputs)) and runs_a_probe(run, hinted):
        inputs = hinted
    try:
        return inputs, run_probes(run, inputs, _likely_sizes(graph))
    except Exception:
        for hinted in _with_image_hints(graph, inputs):
            if runs_a_probe(run, hinted):
                return hinted, run_probes(run, hinted)
        raise


def _in_memory(graph: Graph) -> Session:
    model = graph.extract(list(graph.outputs), graph.inputs, all_inputs=True)
    weights = {
        tensor.name: graph.constant(tensor.name) for tensor in model.graph.initializer if tensor.name in graph.large
    }
    return Session(model.SerializeToString(), weights=weights, columns=graph.columns, short_lived=True)


def _may_run_other_inputs(graph: Graph, inputs: Specs) -> bool:
    """False for a malformed graph: one that fails although no choice of shapes or values could have mattered."""
    specs = (*inputs, *optional_specs(graph))
    if len(specs) != 1 or not specs[0].dtype.startswith("float") or not specs[0].shape or None in specs[0].shape:
        return True
    return any(node.op_type not in _TAKE_ANY_VALUES for node in graph.nodes if node.output[0] in graph.value_dependent)


def _declares_equal_rows(graph: Graph) -> bool:
    shapes = [value.type.tensor_type.shape.dim for value in graph.inputs.values()]
    names = {axes[0].dim_param if axes else "" for axes in shapes}
    return len(names) == 1 and "" not in names


def _likely_sizes(graph: Graph) -> list[int]:
    """An axis may be declared free and still have to fit the weights."""
    matrices = (graph.initializers.get(name) for node in graph.nodes for name in node.input)
    return [size for tensor in matrices if tensor and len(tensor.dims) == 2 for size in tensor.dims][:4]


def _freed_if_huge(graph: Graph, inputs: Specs) -> tuple[Graph, Specs, Reference] | None:
    """A model exported with its whole test set as the batch would take gigabytes to probe at that size. If it has
    independent rows with that size freed, then that is the same model."""
    fixed = 0 if partly_fixed(inputs) else fixed_rows(inputs) or 0
    if fixed < 1024 or fixed * sum(math.prod(size or 1 for size in at.shape[1:]) for at in inputs) < _MAX_PROBE_VALUES:
        return None
    with contextlib.suppress(Exception):
        freed, specs = with_free_rows(tidied(graph), fixed), with_any_rows(inputs)
        reference = run_probes(Evaluator(freed, list(freed.outputs), freed.inputs).run, specs)
        if reference.fixed_rows is None and analyse_rows(freed, reference).independent:
            return freed, specs, reference
    return None


# A graph that refuses random inputs often says itself which ones it takes.
def _with_token_hints(graph: Graph, specs: Specs) -> Specs:
    """Rows end in the token that the graph searches for, and a cache of earlier tokens is empty."""
    hinted = []
    for spec in specs:
        if spec.name.startswith(_CACHE_INPUTS) and None in spec.shape[1:]:
            spec = replace(spec, probe_shape=(spec.shape[0], *(size or 0 for size in spec.shape[1:])))
        hinted.append(replace(spec, end_token=_searched_token(graph, spec)))
    return tuple(hinted)


def _with_image_hints(graph: Graph, specs: Specs) -> Iterator[Specs]:
    """Likely shapes of an image whose channels and size are declared free, though the weights fix them."""
    if len(specs) != 1 or len(specs[0].shape) != 4 or None not in specs[0].shape[1:]:
        return
    convolution = next((node for node in graph.nodes if operator(node) == "Conv"), None)
    if convolution is None or (weights := graph.initializers.get(convolution.input[1])) is None:
        return
    width, channels, *_, patch = weights.dims
    # A vision transformer has a position for each patch of a square, and for a few other tokens.
    shapes = (tuple(tensor.dims) for tensor in graph.initializers.values())
    sides = [math.isqrt(shape[1]) * patch for shape in shapes if len(shape) == 3 and shape[2] == width and shape[1] > 1]
    for side in dict.fromkeys([*sides, *_USUAL_IMAGE_SIDES]):
        sizes = zip(specs[0].shape, (None, channels, side, side), strict=True)
        yield (replace(specs[0], probe_shape=tuple(declared or likely for declared, likely in sizes)),)


def _searched_token(graph: Graph, spec: TensorSpec) -> int | None:
    """The constant of `NonZero(Equal(input, constant))`, unless it is 0 or 1, which probes have anyway."""
    if "int" not in spec.dtype or len(spec.shape) != 2:
        return None
    for node in graph.nodes:
        test = graph.maker(node.input[0], through={"Cast"}) if operator(node) == "NonZero" else None
        if test and operator(test) == "Equal" and test.input[0] == spec.name and test.input[1] not in graph.variable:
            token = int(graph.constant(test.input[1]).max())
            return token if token > 1 else None
    return None
