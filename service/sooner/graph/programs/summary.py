"""What `inspect` shows of a plan."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from sooner.graph.plan import ChainPlan, DensePlan, Plan, SubgraphPlan
from sooner.graph.programs.stages import mapped_layers
from sooner.kernels.layers import Dense
from sooner.weights.archive import Archive


def describe_plan(plan: Plan) -> dict[str, Any]:
    notes = [*([plan.warning] if plan.warning else []), *plan.notes]
    return {"stages": [_describe_stage(stage) for stage in plan.stages], "notes": notes}


def bytes_read(plan: Plan, archive: Archive, bits: Sequence[int]) -> tuple[int, ...]:
    """Of the dense layers. From the second resolution on, the update reads the earlier planes again, but for the
    first layer of a chain whose input has not changed."""
    chains = [stage for stage in plan.stages if isinstance(stage, ChainPlan)]
    if not chains:
        return (sum(_subgraph_bytes(stage) for stage in plan.stages if isinstance(stage, SubgraphPlan)),)
    steady = {spec.name for spec in plan.signature.inputs}
    if isinstance(plan.stages[0], SubgraphPlan):
        steady.update(plan.stages[0].outputs)
    counts = []
    mapped = [[layer for layer in mapped_layers(chain, archive) if isinstance(layer, Dense)] for chain in chains]
    for before, now in pairwise([0, *bits]):
        total = 0
        for chain, layers in zip(chains, mapped, strict=True):
            for index, layer in enumerate(layers):
                new_only = index == 0 and before and layer.planes and chain.ends.input in steady
                total += _dense_bytes(layer, layers, now) - (_dense_bytes(layer, layers, before) if new_only else 0)
        counts.append(total)
    exact = sum(layer.weights.nbytes for layers in mapped for layer in layers)
    return (*counts, _subgraph_bytes(plan.exact) if plan.exact else exact)


def _dense_bytes(layer: Dense, chain: Sequence[Dense], bits: int) -> int:
    if layer.planes is None:
        return layer.weights.nbytes
    return layer.planes.packed[: bits // 4 + layer.lead(chain)].nbytes


def _subgraph_bytes(stage: SubgraphPlan) -> int:
    return sum(stored.nbytes for stored in (stage.model, *stage.weights.values()))


def _describe_stage(stage: ChainPlan | SubgraphPlan) -> dict[str, Any]:
    if isinstance(stage, SubgraphPlan):
        parts = [name if count == 1 else f"{name} ×{count}" for name, count in stage.operators.items()]
        return {"kind": stage.kind, "layered": False, "operators": parts}
    parts = [
        "dense {}×{}".format(*layer.weights.shape) + ("" if layer.planes else " (float)")
        if isinstance(layer, DensePlan)
        else layer.function
        for layer in stage.layers
    ]
    return {"kind": stage.kind, "layered": True, "operators": parts + [stage.link] * (stage.link != "identity")}
