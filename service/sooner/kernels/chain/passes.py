"""One resolution of a chain: batches of rows go through all the layers."""

from typing import NamedTuple

import numpy as np

from sooner.kernels.arrays import Floats1, Floats2, Floats4
from sooner.kernels.chain import DENSE, Step
from sooner.kernels.chain.groups import REGISTER_BYTES, SPAN, TOP_FACTOR, column_sums
from sooner.kernels.chain.products import FLOATS, TOTAL, UNIT, Batch, fill, multiply
from sooner.kernels.functions import apply, exp, nearest
from sooner.kernels.layers import CODES
from sooner.kernels.pool import Team
from sooner.kernels.teamwork import parallel, rest, share_of, wake
from sooner.kernels.vectors import operators as v
from sooner.kernels.vectors.operators import Pointer, Variable, Vector, loop
from sooner.kernels.vectors.tracing import kernel, pointer, traced

# From this many weights, a layer's first plane leaves its smallest activations to the next resolution.
PRUNE_MIN_WEIGHTS = 1 << 20
ADD, SOFTMAX, LOG_SOFTMAX = CODES["add"], CODES["softmax"], CODES["log_softmax"]


class Pass(NamedTuple):
    inputs: Floats2
    planes_before: int
    planes: int  # none at the exact resolution
    carry: Floats2  # it has no rows if none is needed
    outputs: Floats2
    scores: Floats2
    noise: Floats1


@kernel
def run(team: Team, steps: tuple[Step, ...], link: int, work: Pass, memory: Floats4) -> None:
    """`memory` is (shares, buffers, batch, stride). Threads take a share of the rows, or else of each product."""
    wake(team)
    alone = Team(1, team.shared, team.alarm)
    for_rows, for_products = (team, alone) if len(memory) > 1 else (alone, team)
    parallel(for_rows, len(memory), _run_share, (for_products, steps, link, work, memory))
    rest(team)


@kernel
def _run_share(share: int, team: Team, steps: tuple[Step, ...], link: int, work: Pass, memory: Floats4) -> None:
    start, stop = share_of(len(work.inputs), share, len(memory))
    own, outputs = memory[share], work.outputs.shape[1]
    for first in range(start, stop, memory.shape[2]):
        batch = Batch(min(memory.shape[2], stop - first), own[0], own[1], own[2], own[3], own[4], own[5])
        for row in range(batch.rows):
            _copy(work.inputs[first + row], batch.values[row], work.inputs.shape[1])
            work.noise[first + row] = 1
        for step in steps:
            if step.function != DENSE:
                for row in range(batch.rows):
                    _apply(step.function, step.operand, batch.values[row], batch.values[row], step.outputs)
            elif work.planes and len(step.packed):
                _run_on_planes(team, batch, step, work, first)
            else:
                for row in range(batch.rows):
                    _copy(batch.values[row], batch.factors[row], step.weights.shape[1])
                multiply(team, batch, step.weights[0], FLOATS)
                for row in range(batch.rows):
                    _apply(ADD, step.operand, batch.sums[row], batch.values[row], step.outputs)
        for row in range(batch.rows):
            values = batch.values[row]
            _copy(values, work.scores[first + row], outputs)
            if link in (SOFTMAX, LOG_SOFTMAX):
                _softmax(values, outputs, link == LOG_SOFTMAX)
            else:
                _apply(link, values, values, values, outputs)
            _copy(values, work.outputs[first + row], outputs)


@kernel
def _run_on_planes(team: Team, batch: Batch, step: Step, work: Pass, first: int) -> None:
    inputs, carries = step.packed.shape[1], len(work.carry) > 0
    in_use = min(work.planes + step.lead, len(step.packed))
    used_before = min(work.planes_before + step.lead, step.kept) if work.planes_before else 0
    pruning = in_use == 1 and inputs * step.outputs >= PRUNE_MIN_WEIGHTS
    for row in range(batch.rows):
        length = _scale(batch.values[row], step.input_scales, batch.scaled[row], inputs)
        if step.totals_at == 1:  # the first layer on planes
            work.noise[first + row] = length
        totals = pointer(work.carry[first + row]) + step.totals_at if work.planes_before else pointer(step.operand)
        _copy(totals, batch.values[row], step.outputs)

    for plane in range(in_use):
        used_at = step.totals_at + len(step.operand) + plane * len(step.input_scales)
        for row in range(batch.rows):
            kept = carries and plane < step.kept
            used = pointer(work.carry[first + row]) + used_at if kept else pointer(batch.sums[row])
            if plane >= used_before:
                fill(used, inputs, 0)
            _round_change(batch.scaled[row], used, batch.factors[row], batch.notes[row], inputs, pruning)
        multiply(team, batch, step.packed[plane], step.bits)
        for row in range(batch.rows):
            _add_sums(batch, row, step.steps[plane], step.offsets[plane], step.outputs)

    for row in range(batch.rows if carries else 0):
        work.carry[first + row, 0] = work.planes
        _copy(batch.values[row], pointer(work.carry[first + row]) + step.totals_at, step.outputs)


@traced
def _apply(function: Vector, operand: Pointer, values: Pointer, outputs: Pointer, count: Vector) -> None:
    apply(function, operand, values, outputs, count, SPAN)


@traced
def _scale(values: Pointer, scales: Pointer, scaled: Pointer, count: Vector) -> Vector:
    """Returns the Euclidean norm of the result."""
    values[count] = v.full(SPAN, 0)
    squares = Variable(v.full(SPAN, 0))
    for at in loop(0, count, SPAN):
        scaled[at] = product = (values + at).load(SPAN) * (scales + at).load(SPAN)
        squares.value += product * product
    return v.sqrt(squares.value.sum())


@traced
def _round_change(
    values: Pointer, used: Pointer, factors: Pointer, notes: Pointer, count: Vector, pruning: Vector
) -> None:
    """Rounds values − used to whole factors, and adds what those are worth to `used`."""
    sizes = Variable(v.full(SPAN, 0, np.int32))  # as whole numbers, which makes NaN the largest
    for at in loop(0, count, SPAN):
        factors[at] = change = (values + at).load(SPAN) - (used + at).load(SPAN)
        sizes.value = v.maximum(sizes.value, abs(change).view(np.int32))
    largest = sizes.value.max().view(np.float32)
    # Beyond two million inputs, full factors could overflow a 32-bit sum.
    levels = v.minimum(v.scalar(2**31 // 15, np.int64) // count, TOP_FACTOR).astype(np.float32)
    usable = (largest >= 1e-30) & (largest < np.inf)
    notes[UNIT] = unit = v.where(usable, largest / levels, largest * 0.0)  # NaN if the row is not finite

    def rounded(at: Vector) -> Vector:
        return nearest(v.where(usable, (factors + at).load(SPAN) * (levels / largest), 0.0)).astype(np.float32)

    # A factor under about a sixth of the usual size costs a whole matrix row, and adds less than a plane's own error.
    squares, live = Variable(v.full(SPAN, 0)), Variable(v.full(SPAN, 0))
    for at in loop(0, v.where(pruning, count, 0), SPAN):
        squares.value += (square := rounded(at) * rounded(at))
        live.value += v.minimum(square, 1.0)
    mean_square = squares.value.astype(np.float64).sum() / v.maximum(live.value.sum(), 1.0).astype(np.float64)
    too_small = (v.sqrt(mean_square / 28.0) - 0.5).astype(np.int32).astype(np.float32)

    total = Variable(v.full(SPAN, 0, np.int32))
    for at in loop(0, count, SPAN):
        whole = rounded(at)
        factors[at] = whole = v.where(abs(whole) > too_small, whole, 0.0)
        used[at] = (used + at).load(SPAN) + whole * unit
        total.value += whole.astype(np.int32)
    notes[TOTAL] = total.value.sum().astype(np.float32)


@traced
def _add_sums(batch: Batch, row: Vector, steps: Pointer, offsets: Pointer, count: Vector) -> None:
    unit, total, width = batch.notes[row, UNIT], batch.notes[row, TOTAL], 2 * REGISTER_BYTES
    for at in loop(0, count, width):
        for index, sums in enumerate(column_sums(batch.sums.at(row, at)).split(SPAN)):
            column = at + index * SPAN
            change = sums.astype(np.float32) * (steps + column).load(SPAN) + total * (offsets + column).load(SPAN)
            batch.values[row, column] = batch.values.at(row, column).load(SPAN) + unit * change


@traced
def _softmax(values: Pointer, count: Vector, logarithm: Vector) -> None:
    values[count] = v.full(SPAN, -np.inf)
    largest, sums = Variable(v.full(SPAN, -np.inf)), Variable(v.full(SPAN, 0, np.float64))
    for at in loop(0, count, SPAN):
        largest.value = v.maximum((values + at).load(SPAN), largest.value)
    for at in loop(0, count, SPAN):
        values[at] = shifted = (values + at).load(SPAN) - largest.value.max()
        sums.value += exp(shifted).astype(np.float64)
    total = sums.value.sum().astype(np.float32)
    for at in loop(0, count, SPAN):
        shifted = (values + at).load(SPAN)
        values[at] = v.where(
            logarithm, shifted - v.call("llvm.log.f32", total, returns=np.float32), exp(shifted) / total
        )


@traced
def _copy(source: Pointer, target: Pointer, count: Vector) -> None:
    v.call("llvm.memcpy.p0.p0.i64", target, source, 4 * count, v.scalar(False, bool))
