"""Any number of rows for a graph that is built around a fixed number, by running that many at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.runtime.program import Step
from sooner.runtime.programs.staged import StagedCarry, StagedProgram
from sooner.runtime.signature import Tensors, shared_rows


@dataclass(frozen=True, slots=True)
class BlockCarry:
    blocks: list[StagedCarry]

    @property
    def nbytes(self) -> int:
        return sum(block.nbytes for block in self.blocks)


def blocks_of(inputs: Tensors, size: int) -> list[Tensors]:
    """The last block is filled up with the last row."""
    rows = len(next(iter(inputs.values())))
    chosen = [np.minimum(np.arange(start, start + size), rows - 1) for start in range(0, rows, size)]
    return [{name: tensor[block] for name, tensor in inputs.items()} for block in chosen]


class BlockProgram:
    def __init__(self, program: StagedProgram, size: int) -> None:
        self.signature = program.signature
        self.identity = program.identity
        self.resolutions = program.resolutions
        self.bytes_read = program.bytes_read
        self.traits = program.traits
        self._program = program
        self._size = size

    def run(self, inputs: Tensors, resolution: int, carry: BlockCarry | None) -> Step:
        if not (rows := shared_rows(inputs)):  # the request is in its declared shapes, and runs whole
            step = self._program.run(inputs, resolution, carry.blocks[0] if carry else None)
            return step._replace(carry=step.carry and BlockCarry([step.carry]))
        steps = [
            self._program.run(block, resolution, carry.blocks[index] if carry else None)
            for index, block in enumerate(blocks_of(inputs, self._size))
        ]
        return Step(
            {name: np.concatenate([step.outputs[name] for step in steps])[:rows] for name in steps[0].outputs},
            np.concatenate([step.scores for step in steps])[:rows],
            # The noise of a larger block is not any one row's.
            np.concatenate([step.noise for step in steps]) if self._size == 1 else np.ones(rows, np.float32),
            BlockCarry([step.carry for step in steps if step.carry]) if steps[0].carry else None,
        )

    def select(self, carry: BlockCarry, rows: NDArray[np.intp] | slice) -> BlockCarry | None:
        if self._size > 1:
            return None
        return BlockCarry([carry.blocks[row] for row in np.arange(len(carry.blocks))[rows]])

    def merge(self, carries: Sequence[BlockCarry]) -> BlockCarry | None:
        return BlockCarry([block for carry in carries for block in carry.blocks]) if self._size == 1 else None

    def describe(self) -> dict[str, Any]:
        return self._program.describe()
