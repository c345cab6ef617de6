"""A model with inputs that have a default: its own program treats those as constants, and a second one as inputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.runtime.program import Carry, Program, Step
from sooner.runtime.signature import Tensors


class OptionalInputsProgram:
    def __init__(self, program: Program, overriding: Program, defaults: Tensors) -> None:
        self.signature = program.signature
        self.identity = program.identity
        self.resolutions = program.resolutions
        self.bytes_read = program.bytes_read
        self.traits = program.traits
        self._program, self._overriding, self.defaults = program, overriding, defaults

    def run(self, inputs: Tensors, resolution: int, carry: Carry | None) -> Step:
        if not self.signature.overridden(inputs):
            return self._program.run(inputs, resolution, carry)
        # It has only the exact resolution if the weights themselves are optional inputs.
        last = self._overriding.resolutions
        resolution = last if resolution == self.resolutions else min(resolution, last)
        return self._overriding.run(self.defaults | inputs, resolution, carry)

    def select(self, carry: Carry, rows: NDArray[np.intp] | slice) -> Carry | None:
        return self._program.select(carry, rows)

    def merge(self, carries: Sequence[Carry]) -> Carry | None:
        return self._program.merge(carries)

    def describe(self) -> dict[str, Any]:
        return self._program.describe()
