"""Any graph, as stages that run in turn. Each reads and adds to the tensors of a request, by name."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.kernels.layers import Floats
from sooner.kernels.region import Attention, LayerNorm, Operation, Region, RegionLayer, RelativePositions
from sooner.kernels.rotated import RotatedPlane, padded
from sooner.runtime.plan import (
    PLAIN_LAYERS,
    AttentionPlan,
    ChainPlan,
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
from sooner.runtime.program import LENGTHS, Fitted, Step, Traits
from sooner.runtime.programs.chain_stage import ChainStage, mapped_elementwise
from sooner.runtime.programs.summary import bytes_read, describe_plan
from sooner.runtime.sessions import INPUT_ERRORS, Session, cause_of
from sooner.runtime.signature import Tensors, shared_rows
from sooner.weights.archive import Archive, Stored

# A stage remembers this many results, for inputs this small. For larger ones, its call is little of the time.
_MAX_REMEMBERED, _MAX_REMEMBERED_VALUES = 64, 1 << 15

# Programs of one model, such as those before and after a fit, share their sessions and so hold the weights once.
_sessions: "WeakValueDictionary[tuple[Archive, Stored, int], Session]" = WeakValueDictionary()
_ONE = np.ones(1, np.float32)  # repeating it is several times as fast as np.ones


class SubgraphStage:
    def __init__(
        self, plan: SubgraphPlan, archive: Archive, threads: int, *, main: bool = False, part: bool = False
    ) -> None:
        """The `main` stage does most of a model's work."""
        self.inputs, self.outputs = plan.inputs, plan.outputs
        if (session := _sessions.get(key := (archive, plan.model, threads))) is None:
            copied = {name: stored for name, stored in plan.weights.items() if name not in plan.tables}
            model, weights = archive.array(plan.model), archive.arrays(copied)
            session = Session(model, threads, weights=weights, columns=plan.columns, part=part, main=main)
            for stored in copied.values():
                archive.release(stored)
        self._session = _sessions[key] = session
        self._tables = {name: archive.array(plan.weights[name]) for name in plan.tables}
        self._remembered_by, self._remembered = plan.remembered_by, dict[Hashable, Tensors]()

    def run(self, tensors: Tensors) -> None:
        inputs = {name: tensors[name] for name in self.inputs}
        if self._remembered_by is None or any(each.size > _MAX_REMEMBERED_VALUES for each in inputs.values()):
            tensors.update(self._computed(inputs))
            return
        key = (*[each.shape for each in inputs.values()], *[inputs[name].tobytes() for name in self._remembered_by])
        if (outputs := self._remembered.get(key)) is None:
            if len(self._remembered) >= _MAX_REMEMBERED:
                self._remembered.clear()
            outputs = self._remembered[key] = self._computed(inputs)
        tensors.update(outputs)

    def _computed(self, inputs: Tensors) -> Tensors:
        try:
            return self._session.run(self.outputs, inputs | self._tables)
        except INPUT_ERRORS as error:
            raise SoonerError(f"the model cannot run on these inputs: {cause_of(error)}", "bad_value") from None


class LookupStage:
    def __init__(self, plan: LookupPlan, archive: Archive) -> None:
        self.inputs, self.outputs, self._table = plan.inputs, plan.outputs, archive.array(plan.table)

    def run(self, tensors: Tensors) -> None:
        try:
            tensors[self.outputs[0]] = self._table.take(tensors[self.inputs[0]], axis=0)
        except IndexError as error:  # the exact graph then says which input is at fault
            raise ValueError(error) from None


class RegionStage:
    """One native call at each early resolution, each on a plane of its own."""

    def __init__(self, plan: RegionPlan, archive: Archive, bits: Sequence[int], fitted: Fitted, threads: int) -> None:
        self.inputs = plan.inputs
        self._pooled, self._has_tokens = plan.pooled, plan.has_tokens
        self._rows = {name: plan.widths[name] for name in plan.inputs if name in plan.widths}  # all but the masks
        self._reading = plan.reading if plan.reading and plan.outputs == (plan.reading.states,) else None
        operations = [
            [Operation(_layer(at, archive, fitted, index, count), at.inputs, at.output) for at in plan.operations]
            for index, count in enumerate(bits)
        ]

        def regions(pooled: frozenset[str], token: Literal["first", "last"]) -> list[Region]:
            return [Region(each, plan.widths, pooled, plan.outputs, threads, pooled_token=token) for each in operations]

        self._whole = regions(plan.pooled, "first")
        if self._reading:
            self._first, self._last = regions(self._reading.pooled, "first"), regions(self._reading.pooled, "last")

    def run(self, tensors: Tensors, resolution: int) -> Floats:
        """Returns each sequence's noise. Raises ValueError if the inputs' shapes do not fit together."""
        shape = max((tensors[name].shape[:-1] for name in self._rows), key=len)
        count, tokens = (math.prod(shape[:-1]), shape[-1]) if len(shape) > 1 else (shape[0], 1)
        for name, width in self._rows.items():
            if tensors[name].shape != ((count, width) if name in self._pooled else (*shape, width)):
                raise ValueError(f"{name!r} has the shape {tensors[name].shape}")
        lengths = tensors[LENGTHS] if self._has_tokens and LENGTHS in tensors else np.full(count, tokens, np.int64)
        regions = self._regions_for(tensors, lengths)
        outputs, noise = regions[resolution - 1].run(tensors, lengths, tokens)
        for name, output in outputs.items():
            if regions is not self._whole:  # the one token stands for all
                tensors[name] = np.broadcast_to(output[:, np.newaxis], (*shape, output.shape[-1]))
            else:
                tensors[name] = output if output.ndim == 2 else output.reshape(*shape, output.shape[-1])
        return noise

    def _regions_for(self, tensors: Tensors, lengths: NDArray[np.int64]) -> list[Region]:
        """Where one token is read, the last layer is computed for that one alone. Its bits are the same."""
        if not self._reading or (places := tensors.get(self._reading.places)) is None or not places.size:
            return self._whole
        if not places.any():
            return self._first
        is_last = (lengths - 1 == places.reshape(len(lengths), -1).T).all()
        return self._last if is_last else self._whole


def _layer(operation: OperationPlan, archive: Archive, fitted: Fitted, index: int, bits: int) -> RegionLayer:
    match layer := operation.layer:
        case RotatedPlan():
            arrays = fitted[layer.name][index] if fitted else archive.arrays(layer.planes[index])
            plane = RotatedPlane(bits, **arrays)
            return replace(plane, bias=plane.bias + padded(archive.array(layer.bias)))
        case ElementwisePlan():
            return mapped_elementwise(layer, archive)
        case LayerNormPlan():
            return LayerNorm(archive.array(layer.gain), archive.array(layer.bias), layer.epsilon, layer.centred)
        case AttentionPlan():
            relative = RelativePositions(**archive.arrays(layer.relative)) if layer.relative else None
            return Attention(layer.heads, layer.scale, layer.mask, relative)
    return PLAIN_LAYERS[layer]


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
    def __init__(
        self,
        plan: Plan,
        archive: Archive,
        bits: Sequence[int],
        identity: str,
        threads: int,
        fitted: Fitted | None = None,
    ) -> None:
        self._stages: list[Stage] = []
        for stage in plan.stages:
            if isinstance(stage, ChainPlan):
                self._stages.append(ChainStage(stage, archive, threads))
            elif isinstance(stage, RegionPlan):
                self._stages.append(RegionStage(stage, archive, bits, fitted or {}, threads))
            elif isinstance(stage, LookupPlan):
                self._stages.append(LookupStage(stage, archive))
            else:
                main = not (plan.exact or self._stages)
                self._stages.append(SubgraphStage(stage, archive, threads, main=main, part=len(plan.stages) > 1))
        self._exact = plan.exact and SubgraphStage(plan.exact, archive, threads, main=True)
        chains = [stage.ends for stage in self._stages if isinstance(stage, ChainStage)]
        self._planes = (*(count // 4 for count in bits if chains or plan.regions), 0)
        self._plan, self._arguments = plan, (archive, bits, identity, threads, fitted)
        self._by_rows = plan.signature.independent_rows and plan.block is None
        self._chains_by_rows = all(ends.input in plan.row_major for ends in chains)
        self._unused_after = _last_uses(self._stages, {*plan.scores, *(spec.name for spec in plan.signature.outputs)})
        self.signature = plan.signature
        self.identity = identity
        self.resolutions = len(self._planes)
        self.bytes_read = bytes_read(plan, archive, bits)
        if plan.regions:
            cost = partial(plan.workload.on_rotated_planes, bits)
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
                noise, kept = stage.run(tensors, planes, earlier.get(stage.ends.output))
                if kept is not None:
                    carries[stage.ends.output] = kept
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
    by_rows = plan.row_major >= {name for name in region.inputs if name in region.widths}
    return by_rows and any(isinstance(each.layer, AttentionPlan) for each in region.operations)


def _last_uses(stages: Sequence[Stage], needed: set[str]) -> list[list[str]]:
    """For each stage, the tensors that nothing after it reads."""
    last = {name: index for index, stage in enumerate(stages) for name in stage.inputs}
    return [[name for name, at in last.items() if at == index and name not in needed] for index in range(len(stages))]
