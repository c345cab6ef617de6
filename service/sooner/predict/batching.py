"""Parts of requests: batching several into one pass over the weights, and putting their results together."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.runtime.program import Carry, Program, Step
from sooner.runtime.signature import Tensors

Rows = NDArray[np.intp] | slice


@dataclass(slots=True)
class Piece:
    """Some of one request's rows. Axis 0 of `inputs` has `count` entries."""

    rows: NDArray[np.intp] | None  # which of the request's rows; None is all
    count: int
    inputs: Tensors
    carry: Carry | None = None
    trace: tuple[Step, ...] = ()  # the earlier resolutions, where the learner wants them

    def take(self, program: Program, chosen: Rows) -> "Piece":
        rows = (np.arange(self.count) if self.rows is None else self.rows)[chosen]
        carry = None if self.carry is None else program.select(self.carry, chosen)
        trace = tuple(_rows_of(program, step, chosen) for step in self.trace)
        return Piece(rows, len(rows), {name: array[chosen] for name, array in self.inputs.items()}, carry, trace)


class Columns:
    """Each row's latest results, as arrays of shape (rows, ...). An array that was shared is never written again."""

    __slots__ = ("_arrays", "_rows", "_shared")

    def __init__(self, rows: int) -> None:
        self._rows, self._shared = rows, False
        self._arrays: list[Any] = []

    def record(self, rows: NDArray[np.intp] | None, arrays: list[NDArray[Any] | None]) -> None:
        """`rows` is as in a `Piece`. A column that is None stays so."""
        if rows is None:
            self._arrays, self._shared = arrays, True
            return
        if not self._arrays:
            self._arrays = [
                None if new is None else np.empty((self._rows, *new.shape[1:]), new.dtype) for new in arrays
            ]
        elif self._shared:
            self._arrays = [None if old is None else old.copy() for old in self._arrays]
        self._shared = False
        for column, new in zip(self._arrays, arrays, strict=True):
            if column is not None:
                column[rows] = new

    def share(self) -> list[Any]:
        self._shared = True
        return self._arrays


def run_together(program: Program, pieces: Sequence[Piece], resolution: int) -> list[Step]:
    """One step for each piece. Their rows must have the same shape. Their carries are consumed."""
    if len(pieces) == 1:
        (piece,) = pieces
        carry, piece.carry = piece.carry, None
        return [program.run(piece.inputs, resolution, carry)]
    carries = [piece.carry for piece in pieces]
    for piece in pieces:
        piece.carry = None
    inputs = {name: _joined([piece.inputs[name] for piece in pieces]) for name in pieces[0].inputs}
    whole = all(carry is not None for carry in carries)
    step = program.run(inputs, resolution, program.merge(carries) if whole else None)
    steps, start = [], 0
    for piece in pieces:
        steps.append(_rows_of(program, step, slice(start, start := start + piece.count)))
    return steps


def _joined(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    """np.concatenate gives up the GIL for each array, and a busy event loop is slow to give it back."""
    first = arrays[0]
    if first.dtype.hasobject or not first.size:
        return np.concatenate(arrays)
    return np.frombuffer(bytearray().join([array.data for array in arrays]), first.dtype).reshape(-1, *first.shape[1:])


def _rows_of(program: Program, step: Step, rows: Rows) -> Step:
    outputs = {name: array[rows] for name, array in step.outputs.items()}
    carry = None if step.carry is None else program.select(step.carry, rows)
    return Step(outputs, step.scores[rows], step.noise[rows], carry)
