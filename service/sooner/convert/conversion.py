"""From a model file to a plan that has been checked against onnxruntime.

1. onnxruntime answers probe inputs from the file as it came (`source`, `reference`).
2. The graph is tidied and traced, and its rows are tested for independence (`rewriting`, `trace`, `rows`).
3. Its decision is read (`heads`), and its dense products are found (`products`). They grow into chains on plain
   planes (`chains`) or into regions on rotated ones (`regions`), whichever suits the model (`workload`).
4. The rest becomes onnxruntime stages, and all weights are stored (`staging`). Inputs with a default get a second plan.
5. The plan must give the answers of step 1. After any fault from step 2 on, onnxruntime serves the model alone.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace

from sooner.convert.matching.chains import FoundChain, find_chains
from sooner.convert.matching.heads import FoundHead, read_head
from sooner.convert.matching.outlines import Forms
from sooner.convert.matching.products import Product, find_products
from sooner.convert.matching.regions import FoundRegion, find_regions, fits_a_region
from sooner.convert.matching.workload import WorkCounter, count_multiplications, has_attention
from sooner.convert.probing.reference import Reference, agree, take
from sooner.convert.probing.rows import RowAnalysis, analyse_rows
from sooner.convert.probing.source import Source, open_source
from sooner.convert.probing.trace import Trace, trace_of
from sooner.convert.reading.graph import Graph
from sooner.convert.reading.model_file import ModelFile
from sooner.convert.reading.normalising import tidied, unfused
from sooner.convert.reading.specs import UnservableError, declared_outputs, output_specs, with_any_rows
from sooner.convert.rewriting.decoders import cache_outputs, empty_caches
from sooner.convert.rewriting.one_token import with_each_rows_own_end, with_first_token_early
from sooner.convert.rewriting.shapes import with_constant_reshapes
from sooner.convert.staging import StageWriter
from sooner.errors import SoonerError
from sooner.kernels.rotated import bits_with_tokens
from sooner.runtime.cache import read_plan, write_plan
from sooner.runtime.plan import ChainPlan, Plan, RegionPlan, StagePlan
from sooner.runtime.programs import OptionalInputsProgram, build_program
from sooner.runtime.sessions import cause_of
from sooner.runtime.signature import Head, Signature, Tensors, TensorSpec
from sooner.weights import rotation
from sooner.weights.archive import ArchiveWriter, Stored
from sooner.weights.planes import USUAL_BITS

Progress = Callable[[float], None]  # takes the share of the weights that have just been converted


class _MismatchError(Exception):
    pass


def convert(
    file: ModelFile,
    archive: ArchiveWriter,
    bits: tuple[int, ...] | None,
    output: str | None,
    progress: Progress,
    plain: bool = False,
) -> Stored:
    """Writes the plan to the archive. Without `bits`, they are chosen to suit the model.

    `plain` gives the early resolutions of release 0.1: plain planes only, and fused products left to onnxruntime.
    """
    try:
        source = open_source(file)
    except UnservableError as error:
        raise SoonerError(f"cannot serve {file.path}: {error}", "bad_model") from None
    if source.reference is None:
        return _unconverted(source, archive, output, "it ran none of the probe inputs, so no conversion can be checked")
    try:
        graph = source.graph if plain else unfused(source.graph)
        needs_end_token = any(spec.end_token is not None for spec in source.inputs)
        tidy = tidied(with_each_rows_own_end(graph) if needs_end_token else graph)
        # A search for end tokens that is spelt in another way may mix rows, which probes with one each cannot show.
        may_mix_rows = needs_end_token and any(node.op_type == "NonZero" for node in tidy.nodes)
        rows = analyse_rows(
            tidy,
            replace(source.reference, rows=None) if may_mix_rows else source.reference,
            offsets=not plain and (bits is None or 16 in bits),
        )
        plan, writer = _staged(
            source, source.reference, rows, archive, bits=bits, output=output, progress=progress, plain=plain
        )
        plan = _with_overriding_plan(replace(plan, unfused=graph is not source.graph), tidy, source.reference, writer)
        place = write_plan(plan, archive)
        plan = read_plan(place, archive.preview())
        _check(plan, source.reference, rows.trace.sample)
        has_float32_chains = not plan.regions and all(stage.dtype == "float32" for stage in plan.chains)
        if plan.exact and has_float32_chains:
            # On float weights, the chains too must give those answers.
            _check(replace(plan, exact=None), source.reference, rows.trace.sample)
    except Exception as fault:
        # A fault of this machine says nothing of the model, and must not be cached as its plan.
        is_ours = isinstance(fault, SoonerError) and fault.code in ("internal", "bad_setting")
        if is_ours or isinstance(fault, OSError | MemoryError):
            raise
        archive.clear()
        return _unconverted(source, archive, output, cause_of(fault))
    return place


def _staged(
    source: Source,
    reference: Reference,
    rows: RowAnalysis,
    archive: ArchiveWriter,
    *,
    bits: tuple[int, ...] | None,
    output: str | None,
    progress: Progress,
    plain: bool,
) -> tuple[Plan, StageWriter]:
    trace, graph = rows.trace, with_constant_reshapes(rows.graph, rows.trace)
    answers = [outputs for _, outputs in (*reference.cases, *reference.uneven)]
    reading = read_head(graph, trace.shapes, (reference.rows or reference.cases[0])[1], output)
    reading = reading.with_labels(source.graph.columns)
    products, notes = find_products(graph, trace)
    workload = count_multiplications(graph, trace, products)
    parts: Sequence[FoundChain | FoundRegion] = []
    written, varied, caches, lookup = graph, trace, list[str](), None
    has_tokens = any(_has_tokens(product, trace) for product in products.values())
    rotated_bits = set(rotation.BITS) if has_tokens else set(rotation.BITS) - {16}
    rotated = workload.suits_rotation and not plain and rotated_bits.issuperset(bits or ())
    if rotated:
        runs = [{name: trace.sample[name] for name in graph.inputs}, _one_row(reference, rows)]
        varied = trace_of(graph, runs, rows_vary=False)
        if bits is None and has_tokens:
            bits = bits_with_tokens()
        forms = Forms.of(bits) if bits else Forms.ROTARY
        caches = empty_caches(graph, varied) if forms >= Forms.DECODERS else []
        wanted = [*graph.outputs, *reading.scores]
        graph, trace, parts, lookup = find_regions(graph, trace, varied, products, wanted, runs, forms)
    else:
        parts = find_chains(graph, trace, products, set(reading.scores) - graph.outputs.keys())
    if not parts:  # to take a tensor out would keep onnxruntime from fusing as it does for the file
        reading = reading.from_outputs(answers[0])

    regions = [part for part in parts if isinstance(part, RegionPlan)]
    bits, handed_on = bits or USUAL_BITS, cache_outputs(written, caches)
    inputs = tuple(replace(spec, is_cache=spec.name in caches) for spec in source.inputs)
    outputs = output_specs(graph, answers, trace.static_shaped)
    outputs = tuple(replace(spec, is_cache=spec.name in handed_on) for spec in outputs)
    dense = [each.layer for region in regions for each in region.operations if isinstance(each.layer, Product)]
    dense += [product for part in parts if isinstance(part, ChainPlan) for product in part.dense]
    total = sum(product.size for product in dense)
    writer = StageWriter(graph, archive, bits, lambda weights: progress(weights / total))
    results = list(dict.fromkeys([*graph.outputs, *reading.scores]))
    stages = writer.stages(parts, results, trace.types, handed_on, lookup)
    if others := {part.dtype for part in parts if isinstance(part, ChainPlan)} - {"float32"}:
        notes.append(f"the exact resolution runs in onnxruntime, in {' and '.join(sorted(others))}")

    native = [name for part in parts for name in part.outputs]
    outside = graph.upstream([*results, *(name for part in parts for name in part.inputs)], native)
    counter = WorkCounter(written, varied.sizes, [spec.name for spec in inputs], outside)
    if parts and has_attention(graph, outside):
        notes.append("attention is not layered: onnxruntime computes it in float32 at every resolution")
    if not rows.independent:
        notes.append("the rows of a request are not known to be independent, so requests are never batched or split")
    if rows.block:
        notes.append(f"the graph is built for a batch of {rows.block}, so rows are run that many at a time")
    plan = Plan(
        signature=_signature(replace(source, inputs=inputs), outputs, reading.head, rows.independent),
        stages=stages,
        scores=reading.scores,
        scores_are_labels=reading.scores_are_labels,
        block=rows.block,
        row_major=rows.row_major | ({name for each in regions for name in each.tensors_in} - written.variable),
        notes=tuple(filter(None, [*source.notes, *notes, reading.note])),
        layered_share=counter.layered_share(),
        workload=counter.workload([each for each in dense if each.layered]),
        bits=bits,
    )
    whole_graph_is_faster = bool(parts) and not plan.only_chain and not workload.suits_exact_in_stages
    if rotated or others or whole_graph_is_faster:
        whole = with_first_token_early(rows.graph, regions, results)
        plan = replace(plan, exact=replace(writer, graph=whole).subgraph(results, graph.inputs))
    return plan, writer


def _has_tokens(product: Product, trace: Trace) -> bool:
    return fits_a_region(product, trace) and len(trace.shapes[product.input]) > 2


def _one_row(reference: Reference, rows: RowAnalysis) -> Tensors:
    """A probe whose free axes differ from the first one's; of one row, if the model allows that."""
    inputs = reference.cases[-1][0]
    return take(inputs, [0]) if rows.independent and not rows.block else inputs


def _signature(source: Source, outputs: tuple[TensorSpec, ...], head: Head, independent: bool) -> Signature:
    inputs, reference = source.inputs, source.reference
    if independent:
        inputs, outputs = with_any_rows(inputs), with_any_rows(outputs)
        if any(spec.declared_rows is None for spec in inputs):
            outputs = tuple(replace(spec, declared_rows=None) for spec in outputs)
    signature = Signature(inputs, outputs, head, independent, optional_inputs=source.optional)
    return replace(signature, free_size=reference.free_size, free_rows=reference.free_rows) if reference else signature


def _check(plan: Plan, reference: Reference, sample: Tensors) -> None:
    program, cases = build_program(plan, "", 1), list(reference.cases)
    if plan.signature.independent_rows and reference.rows:
        # As one batch, so that a row whose output is near zero is judged on the scale of the others.
        shapes = [tensor.shape[1:] for tensor in reference.rows[0].values()]
        cases = [reference.rows, *(at for at in cases if [tensor.shape[1:] for tensor in at[0].values()] != shapes)]
    if isinstance(program, OptionalInputsProgram):
        cases.append((reference.cases[0][0] | program.defaults, reference.cases[0][1]))
    for inputs, expected in (*cases, *reference.uneven):
        outputs = program.run(inputs, program.resolutions, None).outputs
        for name, value in expected.items():
            if not agree(outputs[name], value):
                raise _MismatchError(f"its converted form differs from onnxruntime in output {name!r}")
    inputs = {spec.name: sample[spec.name] for spec in plan.signature.inputs}
    if plan.signature.head.link != "identity" and plan.scores[0] in sample:
        # A saturated link would hide a fault before it.
        scores, logits = program.run(inputs, program.resolutions, None).scores, sample[plan.scores[0]]
        if plan.exact is None and not agree(scores.ravel(), logits.astype(scores.dtype).ravel()):
            raise _MismatchError(f"its converted form differs from onnxruntime in tensor {plan.scores[0]!r}")
    program.run(inputs, max(program.resolutions - 1, 1), None)
    if program.traits.fallbacks.count:
        raise _MismatchError("its early resolutions fail on a probe")


def _unconverted(source: Source, archive: ArchiveWriter, output: str | None, cause: str) -> Stored:
    graph, reference = source.graph, source.reference
    if reference is None:
        outputs = declared_outputs(graph)
        floats = tuple(spec.name for spec in outputs if spec.dtype.startswith("float"))
        reading = FoundHead(Head(floats, "value"), floats)
    else:
        answers = [answer for _, answer in (*reference.cases, *reference.uneven)]
        outputs = output_specs(graph, answers, static_shaped=())
        shapes = {spec.name: spec.shape for spec in outputs}
        reading = (
            read_head(graph, shapes, answers[0], output).from_outputs(answers[0]).with_labels(source.graph.columns)
        )
    writer = StageWriter(graph, archive)
    # Rows that are run one by one cannot meet.
    one_by_one = bool(reference and reference.rows and reference.fixed_rows == 1 and not reference.uneven)
    plan = Plan(
        signature=_signature(source, outputs, reading.head, one_by_one),
        stages=(writer.subgraph(list(dict.fromkeys([*graph.outputs, *reading.scores])), graph.inputs),),
        scores=reading.scores,
        scores_are_labels=reading.scores_are_labels,
        block=1 if one_by_one else None,
        notes=source.notes,
        warning=f"served by onnxruntime alone, as one exact resolution: {cause}",
    )
    return write_plan(_with_overriding_plan(plan, graph, None, writer), archive)


def _with_overriding_plan(plan: Plan, graph: Graph, reference: Reference | None, writer: StageWriter) -> Plan:
    """For requests that give an optional input, whose default `plan` has taken for a constant.

    Without a `reference`, nothing is layered.
    """
    names = [spec.name for spec in plan.signature.optional_inputs]
    if not names:
        return plan
    writer, opened = replace(writer, graph=graph, progress=lambda _: None), graph.without_defaults(names)
    defaults = {
        spec.name: graph.constant(spec.name).tolist() if spec.dtype == "object" else writer.constant(spec.name)
        for spec in plan.signature.optional_inputs
    }
    writer = replace(writer, graph=opened)
    results = list(dict.fromkeys([*graph.outputs, *plan.scores]))
    stages: tuple[StagePlan, ...] = ()
    # If large tensors are optional, the exporter has listed every weight as an input.
    if reference and plan.chains and graph.large.keys().isdisjoint(names):
        given = {name: graph.constant(name) for name in names}
        with contextlib.suppress(Exception):
            runs = [reference.cases[at][0] | given for at in (0, -1)]
            trace = trace_of(opened, runs, rows_vary=False)
            kept = set(plan.scores) - graph.outputs.keys()
            chains = find_chains(opened, trace, find_products(opened, trace)[0], kept)
            stages = writer.stages(chains, results, trace.types) if chains else ()
    signature = replace(plan.signature, independent_rows=False)
    stages = stages or (writer.subgraph(results, opened.inputs),)
    overriding = Plan(signature, stages, plan.scores, plan.scores_are_labels, bits=plan.bits)
    return replace(plan, overriding=overriding, defaults=defaults)
