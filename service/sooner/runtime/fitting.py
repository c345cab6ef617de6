"""Fitting a plan's planes to sample rows: each product's inputs are collected, and its weights rounded to suit them."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sooner.kernels.chain import Chain
from sooner.kernels.layers import Dense, Floats
from sooner.runtime.plan import ChainPlan, Plan, RegionPlan, Rotated
from sooner.runtime.program import LENGTHS
from sooner.runtime.programs.staged import StagedProgram
from sooner.runtime.signature import Tensors, TensorSpec
from sooner.weights.archive import release
from sooner.weights.fitting import Moments
from sooner.weights.planes import two_bit_plane
from sooner.weights.rotation import rotated_planes

# A smaller layer stays in the cache, so fewer bytes would save it no time.
_TWO_BIT_MIN_WEIGHTS = 1 << 21
# The samples are run again for each group of products whose covariances fit in this many bytes.
_COVARIANCE_BYTES = 96 << 20
# More vectors than this hardly improve a covariance.
_MAX_VECTORS = 16_000
# Added to each input's mean square, as a share of the overall mean, so that an unused input's weight stays finite.
_RARE_INPUT = 0.3
_SEQUENCES, _SINGLE_ROWS = 400, 3000

Progress = Callable[[float], None]
Layers = Iterator[tuple[str, Sequence[Any]]]


@dataclass(frozen=True)
class _InputWeights:
    """Each input's weight in a row's noise. Fitting moves errors onto the inputs that the samples rarely use, so
    those weigh most, and a row unlike the samples gets a wider error bar."""

    weights: Floats  # (inputs,)

    @classmethod
    def of(cls, x: Floats) -> "_InputWeights":
        squares = np.square(x, dtype=float).mean(axis=0)
        return cls(np.asarray(1 / (squares + _RARE_INPUT * (squares.mean() or 1)), np.float32))


def has_tokens(plan: Plan) -> bool:
    return any(region.has_tokens for region in plan.regions)


def rows_to_fit_on(plan: Plan) -> int:
    """How many samples a fit should have; 0 if this plan has no planes to fit."""
    if plan.regions and plan.signature.independent_rows and plan.block is None:
        return _SEQUENCES if has_tokens(plan) else _SINGLE_ROWS
    chain = plan.only_chain
    return _SINGLE_ROWS if chain and _large_layers(chain) else 0


def fit_planes(plan: Plan, threads: int, batches: Sequence[Tensors], progress: Progress) -> Layers:
    """Each fitted layer's name and planes. `progress` takes the share of them that is done."""
    if chain := plan.only_chain:
        return _fit_chain(chain, threads, batches, progress)
    return _fit_regions(plan, threads, batches, progress)


def _large_layers(chain: ChainPlan[Dense]) -> list[int]:
    sizes = [layer.weights.nbytes // 4 if isinstance(layer, Dense) else 0 for layer in chain.layers]
    return [index for index, size in enumerate(sizes) if size >= max(_TWO_BIT_MIN_WEIGHTS, max(sizes) / 4)]


def _fit_chain(chain: ChainPlan[Dense], threads: int, batches: Sequence[Tensors], progress: Progress) -> Layers:
    layers, large = chain.layers, _large_layers(chain)
    x = np.concatenate([batch[chain.input] for batch in batches]).reshape(-1, chain.dense[0].weights.shape[0])
    yield "inputs", [_InputWeights.of(x)]
    for index in large:
        layer = layers[index]
        assert isinstance(layer, Dense)
        before = list(layers[:index])
        if not any(isinstance(each, Dense) for each in before):  # a chain needs a product
            before.append(Dense(np.eye(x.shape[1], dtype=np.float32), np.zeros(x.shape[1], np.float32)))
        moments = Moments(len(layer.weights))
        moments.add(Chain(before, threads=threads).run(x, 0).outputs)
        yield str(index), [two_bit_plane(layer.weights, moments)]
        progress(1 / len(large))


def _fit_regions(plan: Plan, threads: int, batches: Sequence[Tensors], progress: Progress) -> Layers:
    readers, widths = defaultdict[str, dict[str, Rotated]](dict), dict[str, int]()
    for region in plan.regions:
        for each in region.operations:
            if isinstance(each.layer, Rotated):
                readers[name := each.inputs[0]][each.layer.name] = each.layer
                widths[name] = region.widths[name]
    total, waiting = sum(width**2 for width in widths.values()), list(readers)
    while waiting:
        sizes = np.cumsum([4 * widths[name] ** 2 for name in waiting])
        count = max(1, int(np.searchsorted(sizes, _COVARIANCE_BYTES)))
        moments, waiting = {name: Moments(widths[name]) for name in waiting[:count]}, waiting[count:]
        _collect(StagedProgram(_with_outputs(plan, list(moments)), "", threads), batches, moments)
        for name in list(moments):
            matrices = [_matrix(product, widths[name]) for product in readers[name].values()]
            yield from zip(readers[name], rotated_planes(matrices, plan.bits, moments.pop(name)), strict=True)
            for product in readers[name].values():
                release(product.weights)
            progress(widths[name] ** 2 / total)


def _with_outputs(plan: Plan, names: Sequence[str]) -> Plan:
    """The plan with these tensors as further outputs, for requests that run whole."""

    def opened(region: RegionPlan[Rotated]) -> RegionPlan[Rotated]:
        made = (each.output for each in region.operations if each.output in names)
        return replace(region, outputs=tuple(dict.fromkeys([*region.outputs, *made])))

    outputs = (*plan.signature.outputs, *(TensorSpec(name, "float32", (), any_rank=True) for name in names))
    stages = tuple(opened(stage) if isinstance(stage, RegionPlan) else stage for stage in plan.stages)
    return replace(
        plan, stages=stages, signature=replace(plan.signature, outputs=outputs, independent_rows=False), exact=None
    )


def _collect(program: StagedProgram, batches: Sequence[Tensors], moments: dict[str, Moments]) -> None:
    """At the last early resolution, which is near enough to exact."""
    for batch in batches:
        tensors = program.run(batch, program.resolutions - 1, None).outputs
        for name, each in moments.items():
            rows = tensors[name]
            if LENGTHS in batch and rows.ndim == 3:
                rows = rows[np.arange(rows.shape[1]) < batch[LENGTHS][:, np.newaxis]]
            if each.count < _MAX_VECTORS:
                each.add(rows.reshape(-1, rows.shape[-1]))


def _matrix(product: Rotated, inputs: int) -> Floats:
    matrix = product.weights.reshape(-1, inputs).T if product.transposed else product.weights.reshape(inputs, -1)
    return matrix if product.columns is None else matrix[:, product.columns]
