"""What `inspect` shows of a plan."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

from sooner.kernels.layers import Dense, Elementwise
from sooner.kernels.region import Attention, LayerNorm, Multiply, Rotary, Sum
from sooner.runtime.plan import LookupPlan, OperationPlan, Plan, RegionPlan, Rotated, StagePlan, SubgraphPlan

_PLAIN_LAYERS: dict[type, str] = {Sum: "sum", Multiply: "gate", Rotary: "rotary", type(None): "copy"}


def describe_plan(plan: Plan) -> dict[str, Any]:
    notes = [*([plan.warning] if plan.warning else []), *plan.notes]
    return {
        "stages": [_describe_stage(stage) for stage in plan.stages],
        "planes": "rotated" if plan.regions else "plain" if plan.chains else None,
        "layered_share": plan.layered_share,
        "exact_in": "kernel" if plan.chains and not plan.exact else "onnxruntime",
        "notes": notes,
    }


def bytes_read(plan: Plan) -> tuple[int, ...]:
    """Of the dense layers. From the second resolution on, the update reads the earlier planes again, but for the
    first layer of a chain whose input has not changed."""
    if plan.regions and plan.exact:
        early = (sum(each.planes[index].digits.nbytes for each in plan.rotated) for index in range(len(plan.bits)))
        return (*early, _subgraph_bytes(plan.exact))
    if not (chains := plan.chains):
        return (sum(_subgraph_bytes(stage) for stage in plan.stages if isinstance(stage, SubgraphPlan)),)
    invariant = {spec.name for spec in plan.signature.inputs}
    if isinstance(plan.stages[0], SubgraphPlan):
        invariant.update(plan.stages[0].outputs)
    counts = []
    for before, now in pairwise([0, *plan.bits]):
        total = 0
        for chain in chains:
            for index, layer in enumerate(layers := chain.dense):
                new_only = index == 0 and before and layer.planes and chain.input in invariant
                total += _dense_bytes(layer, layers, now) - (_dense_bytes(layer, layers, before) if new_only else 0)
        counts.append(total)
    exact = sum(layer.weights.nbytes for chain in chains for layer in chain.dense)
    return (*counts, _subgraph_bytes(plan.exact) if plan.exact else exact)


def _dense_bytes(layer: Dense, chain: Sequence[Dense], bits: int) -> int:
    if layer.planes is None:
        return layer.weights.nbytes
    return layer.planes.packed[: bits // 4 + layer.lead(chain)].nbytes


def _subgraph_bytes(stage: SubgraphPlan) -> int:
    return stage.model.nbytes + sum(array.nbytes for name, array in stage.weights.items() if name not in stage.tables)


def _describe_operation(operation: OperationPlan[Rotated], region: RegionPlan[Rotated]) -> str:
    match layer := operation.layer:
        case Rotated():
            return f"dense {region.widths[operation.inputs[0]]}×{region.widths[operation.output]}"
        case Elementwise():
            return layer.function
        case LayerNorm():
            return "layer_norm" if layer.centred else "rms_norm"
        case Attention():
            return "relative attention" if layer.relative else "attention"
    return _PLAIN_LAYERS[type(layer)]


def _counted(counts: Mapping[str, int]) -> list[str]:
    return [name if count == 1 else f"{name} ×{count}" for name, count in counts.items()]


def _describe_stage(stage: StagePlan) -> dict[str, Any]:
    if isinstance(stage, LookupPlan):
        return {"kind": "lookup", "layered": False, "operators": ["table {}×{}".format(*stage.table.shape)]}
    if isinstance(stage, SubgraphPlan):
        return {"kind": "onnxruntime", "layered": False, "operators": _counted(stage.operators)}
    if isinstance(stage, RegionPlan):
        counts = Counter(_describe_operation(operation, stage) for operation in stage.operations)
        return {"kind": "region", "layered": True, "operators": _counted(counts)}
    parts = [
        "dense {}×{}".format(*layer.weights.shape) + ("" if layer.planes else " (float)")
        if isinstance(layer, Dense)
        else layer.function
        for layer in stage.layers
    ]
    return {"kind": "chain", "layered": True, "operators": parts + [stage.link] * (stage.link != "identity")}
