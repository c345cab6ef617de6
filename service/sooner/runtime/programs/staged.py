"""Any graph, as stages that run in turn. Each reads and adds to the tensors of a request, by name."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.kernels.layers import Floats
from sooner.kernels.region import Attention
from sooner.runtime.plan import ChainPlan, LookupPlan, Plan, RegionPlan, StagePlan
from sooner.runtime.program import Fitted, Step, Traits
from sooner.runtime.programs.stages import ChainStage, LookupStage, RegionStage, SubgraphStage
from sooner.runtime.programs.summary import bytes_read, describe_plan
from sooner.runtime.signature import Tensors, shared_rows

_ONE = np.ones(1, np.float32)  # repeating it is several times as fast as np.ones

Stage = ChainStage | RegionStage | SubgraphStage | LookupStage


@dataclass(frozen=True, slots=True)
class StagedCarry:
    rows: int  # 0 for a request that runs whole
    invariant: Tensors | None  # the outputs of the stage that depends only on the request's input
    chains: dict[str, Floats]  # (chain rows, carry width), by the chain's output; empty after the last plane

    @property
    def nbytes(self) -> int:
        return sum(getattr(part, "nbytes", 0) for part in (*(self.invariant or {}).values(), *self.chains.values()))


class StagedProgram:
    def __init__(self, plan: Plan, identity: str, threads: int, fitted: Fitted | None = None) -> None:
        self._stages: list[Stage] = []
        for stage in plan.stages:
            if isinstance(stage, ChainPlan):
                self._stages.append(ChainStage(stage, threads))
            elif isinstance(stage, RegionPlan):
                self._stages.append(RegionStage(stage, plan.bits, fitted, threads))
            elif isinstance(stage, LookupPlan):
                self._stages.append(LookupStage(stage))
            else:
                main = not (plan.exact or self._stages)
                self._stages.append(SubgraphStage(stage, threads, main=main, part=len(plan.stages) > 1))
        self._exact = plan.exact and SubgraphStage(plan.exact, threads, main=True)
        self._planes = (*(count // 4 for count in plan.bits if plan.chains or plan.regions), 0)
        self._plan, self._arguments = plan, (identity, threads, fitted)
        self._by_rows = plan.signature.independent_rows and plan.block is None
        self._chains_by_rows = all(chain.input in plan.row_major for chain in plan.chains)
        self._unused_after = _last_uses(self._stages, {*plan.scores, *(spec.name for spec in plan.signature.outputs)})
        self.signature = plan.signature
        self.identity = identity
        self.resolutions = len(self._planes)
        self.bytes_read = bytes_read(plan)
        if plan.regions:
            cost = partial(plan.workload.on_rotated_planes, plan.bits)
        else:
            cost = partial(plan.workload.on_plain_planes, self.bytes_read)
        self.traits = Traits(cost, incremental=not plan.regions, skips_padding=self._by_rows and _skips_padding(plan))

    def without_cache_outputs(self) -> "StagedProgram":
        """The same program for a caller who keeps no cache of earlier tokens."""
        if not any(spec.is_cache for spec in self.signature.outputs):
            return self
        program = StagedProgram(_without_cache_outputs(self._plan), *self._arguments)
        program.traits = self.traits
        return program

    def run(self, inputs: Tensors, resolution: int, carry: StagedCarry | None) -> Step:
        if self.signature.has_earlier_tokens(inputs):
            resolution = self.resolutions
        try:
            return self._run(inputs, resolution, carry)
        except ValueError as error:
            if self._exact and resolution < self.resolutions:
                # Stages are cut on what the probes showed. The whole graph takes any input, or says why it does not.
                step = self.run(inputs, self.resolutions, None)
                self.traits.fallbacks.add(error)
                return step
            uneven_rows = self.signature.independent_rows and len(set(map(len, inputs.values()))) > 1
            if not (uneven_rows and isinstance(error, SoonerError)):
                raise
            counts = ", ".join(f"{name!r} has {len(tensor)}" for name, tensor in inputs.items())
            fault = f"the inputs differ in their number of rows ({counts}), and {error}"
            raise SoonerError(fault, "bad_shape") from None

    def _run(self, inputs: Tensors, resolution: int, carry: StagedCarry | None) -> Step:
        planes = self._planes[resolution - 1]
        builds_on_earlier = planes and resolution > 1 and self.traits.incremental
        if builds_on_earlier and carry is None:
            carry = self._run(inputs, resolution - 1, None).carry
        rows = shared_rows(inputs) if self.signature.independent_rows else 0  # 0: the request runs whole
        tensors = dict(inputs)
        if self._exact and not planes:
            try:
                self._exact.run(tensors)
            except SoonerError:
                if self._plan.chains:  # which say in plainer words than onnxruntime that a width is wrong
                    self._run(inputs, 1, None)
                raise
            return self._step(tensors, rows, [], None)

        invariant = carry.invariant if carry else None
        earlier = carry.chains if carry and planes else {}
        carries, noises = {}, list[tuple[Stage, Floats]]()
        for index, stage in enumerate(self._stages):
            if isinstance(stage, ChainStage):
                noise, kept = stage.run(tensors, planes, earlier.get(stage.output))
                if kept is not None:
                    carries[stage.output] = kept
                noises.append((stage, noise))
            elif isinstance(stage, RegionStage):
                noises.append((stage, stage.run(tensors, resolution)))
            elif index:
                stage.run(tensors)
            elif invariant is None:
                stage.run(tensors)
                invariant = {name: tensors[name] for name in stage.outputs}
            else:
                tensors.update(invariant)
            for name in self._unused_after[index]:
                del tensors[name]
        kept_for_next = planes and self.traits.incremental
        return self._step(tensors, rows, noises, StagedCarry(rows, invariant, carries) if kept_for_next else None)

    def _noise(self, noises: Sequence[tuple[Stage, Floats]], rows: int) -> Floats:
        """For each of the request's rows, the root of the sum of each stage's mean square."""
        by_rows, count = self._by_rows and rows > 0, rows or 1
        usable = [at for stage, at in noises if at.size and (not by_rows or stage.inputs[0] in self._plan.row_major)]
        if not usable:
            return _ONE.repeat(count)
        if by_rows and len(usable) == 1 and len(usable[0]) == rows:  # as for a transformer, so it is worth sparing
            return usable[0]
        squares = [np.square(each, dtype=np.float64).reshape(rows if by_rows else 1, -1) for each in usable]
        # Bars that were measured row by row must hold for the noisiest row of a whole request.
        worst = self.signature.independent_rows and not rows
        total = sum(each.max(axis=1) if worst else each.sum(axis=1) / each.shape[1] for each in squares)
        with np.errstate(over="ignore"):
            noise: Floats = np.sqrt(total).astype(np.float32)
        return noise if by_rows else noise.repeat(count)

    def select(self, carry: StagedCarry, rows: NDArray[np.intp] | slice) -> StagedCarry | None:
        if not self._divisible(carry):
            return None
        chosen = np.arange(carry.rows)[rows]

        def take(array: NDArray[Any]) -> NDArray[Any]:
            each = len(array) // carry.rows
            return array.reshape(carry.rows, each, *array.shape[1:])[chosen].reshape(-1, *array.shape[1:])

        invariant = self._invariant_by_rows(carry)
        return StagedCarry(
            len(chosen),
            None if invariant is None else {name: take(tensor) for name, tensor in invariant.items()},
            {name: take(array) for name, array in carry.chains.items()},
        )

    def merge(self, carries: Sequence[StagedCarry]) -> StagedCarry | None:
        if not all(map(self._divisible, carries)):
            return None
        layouts = {tuple((name, len(part) / each.rows) for name, part in each.chains.items()) for each in carries}
        if len(layouts) != 1:
            return None
        invariants = [invariant for carry in carries if (invariant := self._invariant_by_rows(carry)) is not None]
        try:
            invariant = _joined(invariants) if len(invariants) == len(carries) else None
        except ValueError:
            return None
        return StagedCarry(sum(carry.rows for carry in carries), invariant, _joined([each.chains for each in carries]))

    def describe(self) -> dict[str, Any]:
        return describe_plan(self._plan)

    def _divisible(self, carry: StagedCarry) -> bool:
        return self._by_rows and carry.rows > 0 and (self._chains_by_rows or not carry.chains)

    def _invariant_by_rows(self, carry: StagedCarry) -> Tensors | None:
        """None makes that stage run again, as it must if a tensor such as a shape depends on the number of rows."""
        by_rows = self._plan.row_major.issuperset(carry.invariant or ())
        return carry.invariant if by_rows else None

    def _step(
        self, tensors: Tensors, rows: int, noises: Sequence[tuple[Stage, Floats]], carry: StagedCarry | None
    ) -> Step:
        outputs = {spec.name: tensors[spec.name] for spec in self.signature.outputs}
        if rows and any(output.shape[:1] != (rows,) for output in outputs.values()):
            fault = f"the model did not give one result for each of {rows} rows"
            raise SoonerError(f"{fault}; give one row in each request", "bad_shape")
        scores = self._scores(tensors, rows or 1)
        if scores.dtype != np.float32:
            with np.errstate(over="ignore"):
                scores = scores.astype(np.float32)
        return Step(outputs, np.ascontiguousarray(scores), self._noise(noises, rows), carry)

    def _scores(self, tensors: Tensors, rows: int) -> NDArray[Any]:
        head, parts = self.signature.head, [tensors[name] for name in self._plan.scores]
        if self._plan.scores_are_labels:
            return np.asarray(parts[0].reshape(-1, 1) == np.array(head.labels, parts[0].dtype))
        if len(parts) != 1:
            flat = [part.reshape(rows, -1) for part in parts]
            return np.concatenate(flat, axis=1) if flat else np.zeros((rows, 1))
        scores, output = parts[0], tensors[head.outputs[0]]
        if head.link == "sigmoid" and scores.size == output.size:
            scores = scores.reshape(output.shape)
        return scores if scores.ndim > 1 else scores.reshape(rows, -1)


def _joined(groups: Sequence[Tensors]) -> Tensors:
    return {name: np.concatenate([group[name] for group in groups]) for name in groups[0]}


def _without_cache_outputs(plan: Plan) -> Plan:
    signature, dropped = plan.signature, {spec.name for spec in plan.signature.outputs if spec.is_cache}

    def kept(names: Sequence[str]) -> tuple[str, ...]:
        return tuple(name for name in names if name not in dropped)

    outputs = tuple(spec for spec in signature.outputs if not spec.is_cache)
    needed, stages = {*kept(plan.scores), *(spec.name for spec in outputs)}, list[StagePlan]()
    for stage in reversed(plan.stages):
        assert not isinstance(stage, ChainPlan)
        if wanted := tuple(name for name in stage.outputs if name in needed):
            stages.insert(0, stage if isinstance(stage, LookupPlan) else replace(stage, outputs=wanted))
            needed.update(stage.inputs)
    head = replace(signature.head, outputs=kept(signature.head.outputs))
    return replace(
        plan,
        signature=replace(signature, outputs=outputs, head=head),
        stages=tuple(stages),
        scores=kept(plan.scores),
        exact=plan.exact and replace(plan.exact, outputs=kept(plan.exact.outputs)),
    )


def _skips_padding(plan: Plan) -> bool:
    """If attention is inside the one region with tokens, nothing else reads the padding but to pool it."""
    with_tokens = [region for region in plan.regions if region.has_tokens]
    if len(with_tokens) != 1:
        return False
    (region,) = with_tokens
    return plan.row_major >= region.tensors_in and any(isinstance(each.layer, Attention) for each in region.operations)


def _last_uses(stages: Sequence[Stage], needed: set[str]) -> list[list[str]]:
    """For each stage, the tensors that nothing after it reads."""
    last = {name: index for index, stage in enumerate(stages) for name in stage.inputs}
    return [[name for name, at in last.items() if at == index and name not in needed] for index in range(len(stages))]
