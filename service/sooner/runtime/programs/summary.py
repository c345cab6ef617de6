"""What `inspect` shows of a plan."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

from sooner.kernels.layers import Dense
from sooner.runtime.plan import (
    AttentionPlan,
    DensePlan,
    ElementwisePlan,
    LayerNormPlan,
    LookupPlan,
    OperationPlan,
    Plan,
    RegionPlan,
    RotatedPlan,
    StagePlan,
    SubgraphPlan,
)
from sooner.runtime.programs.chain_stage import mapped_layers
from sooner.weights.archive import Archive


def describe_plan(plan: Plan) -> dict[str, Any]:
    notes = [*([plan.warning] if plan.warning else []), *plan.notes]
    return {
        "stages": [_describe_stage(stage) for stage in plan.stages],
        "planes": "rotated" if plan.regions else "plain" if plan.chains else None,
        "layered_share": plan.layered_share,
        "exact_in": "kernel" if plan.chains and not plan.exact else "onnxruntime",
        "notes": notes,
    }


def bytes_read(plan: Plan, archive: Archive, bits: Sequence[int]) -> tuple[int, ...]:
    """Of the dense layers. From the second resolution on, the update reads the earlier planes again, but for the
    first layer of a chain whose input has not changed."""
    if plan.regions and plan.exact:
        products = [product for region in plan.regions for _, product in region.products]
        early = (sum(product.planes[index]["digits"].nbytes for product in products) for index in range(len(bits)))
        return (*early, _subgraph_bytes(plan.exact))
    if not (chains := plan.chains):
        return (sum(_subgraph_bytes(stage) for stage in plan.stages if isinstance(stage, SubgraphPlan)),)
    invariant = {spec.name for spec in plan.signature.inputs}
    if isinstance(plan.stages[0], SubgraphPlan):
        invariant.update(plan.stages[0].outputs)
    counts = []
    mapped = [[layer for layer in mapped_layers(chain, archive) if isinstance(layer, Dense)] for chain in chains]
    for before, now in pairwise([0, *bits]):
        total = 0
        for chain, layers in zip(chains, mapped, strict=True):
            for index, layer in enumerate(layers):
                new_only = index == 0 and before and layer.planes and chain.ends.input in invariant
                total += _dense_bytes(layer, layers, now) - (_dense_bytes(layer, layers, before) if new_only else 0)
        counts.append(total)
    exact = sum(layer.weights.nbytes for layers in mapped for layer in layers)
    return (*counts, _subgraph_bytes(plan.exact) if plan.exact else exact)


def _dense_bytes(layer: Dense, chain: Sequence[Dense], bits: int) -> int:
    if layer.planes is None:
        return layer.weights.nbytes
    return layer.planes.packed[: bits // 4 + layer.lead(chain)].nbytes


def _subgraph_bytes(stage: SubgraphPlan) -> int:
    return stage.model.nbytes + sum(stored.nbytes for name, stored in stage.weights.items() if name not in stage.tables)


def _describe_operation(operation: OperationPlan, region: RegionPlan) -> str:
    match layer := operation.layer:
        case RotatedPlan():
            return f"dense {region.widths[operation.inputs[0]]}×{region.widths[operation.output]}"
        case ElementwisePlan():
            return layer.function
        case LayerNormPlan():
            return "layer_norm" if layer.centred else "rms_norm"
        case AttentionPlan():
            return "relative attention" if layer.relative else "attention"
    return layer


def _counted(counts: Mapping[str, int]) -> list[str]:
    return [name if count == 1 else f"{name} ×{count}" for name, count in counts.items()]


def _describe_stage(stage: StagePlan) -> dict[str, Any]:
    if isinstance(stage, LookupPlan):
        return {"kind": stage.kind, "layered": False, "operators": ["table {}×{}".format(*stage.table.shape)]}
    if isinstance(stage, SubgraphPlan):
        return {"kind": stage.kind, "layered": False, "operators": _counted(stage.operators)}
    if isinstance(stage, RegionPlan):
        counts = Counter(_describe_operation(operation, stage) for operation in stage.operations)
        return {"kind": stage.kind, "layered": True, "operators": _counted(counts)}
    parts = [
        "dense {}×{}".format(*layer.weights.shape) + ("" if layer.planes else " (float)")
        if isinstance(layer, DensePlan)
        else layer.function
        for layer in stage.layers
    ]
    return {"kind": stage.kind, "layered": True, "operators": parts + [stage.link] * (stage.link != "identity")}
