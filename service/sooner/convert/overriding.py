"""The plan for requests that give an optional input, whose default the model's own plan has taken for a constant."""

import contextlib
from dataclasses import replace

from sooner.convert.matching.chains import find_chains
from sooner.convert.matching.products import find_products
from sooner.convert.probing.reference import Reference
from sooner.convert.probing.trace import trace_of
from sooner.convert.reading.graph import Graph
from sooner.convert.staging import StageWriter
from sooner.runtime.plan import Plan, StagePlan


def with_overriding_plan(plan: Plan, graph: Graph, reference: Reference | None, writer: StageWriter) -> Plan:
    """Without a `reference`, nothing is layered."""
    names = [spec.name for spec in plan.signature.optional_inputs]
    if not names:
        return plan
    writer, opened = writer.for_graph(graph), graph.without_defaults(names)
    defaults = {
        spec.name: graph.constant(spec.name).tolist() if spec.dtype == "object" else writer.constant(spec.name)
        for spec in plan.signature.optional_inputs
    }
    writer = writer.for_graph(opened)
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
    return replace(plan, overriding=Plan(signature, stages, plan.scores, plan.scores_are_labels), defaults=defaults)
