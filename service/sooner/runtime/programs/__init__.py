"""The ways to run a plan. Each is a `Program`, and `build_program` chooses among them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.runtime.plan import Plan
from sooner.runtime.program import Carry, Fitted, Program, Step, Wrapper
from sooner.runtime.programs.single_chain import SingleChainProgram
from sooner.runtime.programs.staged import StagedCarry, StagedProgram
from sooner.runtime.signature import Tensors, shared_rows


def build_program(plan: Plan, identity: str, threads: int, fitted: Fitted | None = None) -> Program:
    """`fitted` planes take the place of the plan's own."""
    program: Program
    if chain := plan.only_chain:
        program = SingleChainProgram(plan, chain, identity, threads, fitted)
    else:
        program = StagedProgram(plan, identity, threads, fitted)
        program = program if plan.block is None else BlockProgram(program, plan.block)
    if plan.overriding is None:
        return program
    return OptionalInputsProgram(program, StagedProgram(plan.overriding, identity, threads), plan.defaults)


class OptionalInputsProgram(Wrapper):
    """For a model with inputs that have a default: `program` treats those as constants, and `overriding` as inputs."""

    def __init__(self, program: Program, overriding: Program, defaults: dict[str, Any]) -> None:
        super().__init__(program)
        self._overriding = overriding
        self.defaults = {name: np.asarray(value, getattr(value, "dtype", object)) for name, value in defaults.items()}

    def run(self, inputs: Tensors, resolution: int, carry: Carry | None) -> Step:
        if not self.signature.overridden(inputs):
            return self.inner.run(inputs, resolution, carry)
        # It has only the exact resolution if the weights themselves are optional inputs.
        last = self._overriding.resolutions
        resolution = last if resolution == self.resolutions else min(resolution, last)
        return self._overriding.run(self.defaults | inputs, resolution, carry)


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


class BlockProgram(Wrapper):
    """Any number of rows for a graph that is built around a fixed number, by running that many at a time."""

    def __init__(self, program: StagedProgram, size: int) -> None:
        super().__init__(program)
        self._size = size

    def run(self, inputs: Tensors, resolution: int, carry: BlockCarry | None) -> Step:
        if not (rows := shared_rows(inputs)):  # the request is in its declared shapes, and runs whole
            step = self.inner.run(inputs, resolution, carry.blocks[0] if carry else None)
            return step._replace(carry=step.carry and BlockCarry([step.carry]))
        steps = [
            self.inner.run(block, resolution, carry.blocks[index] if carry else None)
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
