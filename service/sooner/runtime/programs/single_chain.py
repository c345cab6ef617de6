"""A model that is one chain: each resolution is one native call, with as little Python around it as can be."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.chain import Chain
from sooner.kernels.layers import Dense, Floats, Layer, TwoBitPlane
from sooner.runtime.costs import Workload
from sooner.runtime.plan import ChainPlan, Plan
from sooner.runtime.program import Fitted, Step, Traits
from sooner.runtime.programs.summary import bytes_read, describe_plan
from sooner.runtime.signature import Tensors


class SingleChainProgram:
    def __init__(self, plan: Plan, chain: ChainPlan[Dense], identity: str, threads: int, fitted: Fitted | None) -> None:
        self.signature = plan.signature
        self.identity = identity
        self.resolutions = len(plan.bits) + 1
        self.bytes_read = bytes_read(plan)
        self._plan = plan
        self._run = Chain(chain.layers, chain.link, threads).run
        self._first = None  # with fitted planes, the first resolution is a chain of its own
        if fitted:
            self._first = Chain(_with_fitted(chain.layers, fitted), chain.link, threads).run
            self._input_weights = fitted["inputs"][0]["weights"]
            saved = sum(planes[0]["packed"].nbytes for name, planes in fitted.items() if name != "inputs")
            self.bytes_read = (self.bytes_read[0] - saved, *self.bytes_read[1:])
        cost = partial(Workload().on_plain_planes, self.bytes_read)
        self.traits = Traits(cost, incremental=not fitted, is_one_chain=True)
        self._planes = (*(count // 4 for count in plan.bits), 0)
        self._input, self._output = chain.input, chain.output
        self._width = chain.dense[0].weights.shape[0]
        self._shape = None if chain.shape == (-1, chain.dense[-1].weights.shape[1]) else chain.shape

    def run(self, inputs: Tensors, resolution: int, carry: Floats | None) -> Step:
        x = inputs[self._input]
        if x.ndim != 2:
            x = x.reshape(-1, self._width)
        planes = self._planes[resolution - 1]
        if not planes:
            carry = None
        elif carry is None and resolution > 1:
            for earlier in self._planes[: resolution - 1]:
                carry = self._run(x, earlier, carry).carry
        if self._first and resolution == 1:
            (outputs, scores, *_), carry = self._first(x, 1, None), None
            noise = np.sqrt(np.einsum("ij,ij,j->i", x, x, self._input_weights))
        else:
            outputs, scores, noise, carry = self._run(x, planes, carry)
        if self._shape is not None:
            outputs = outputs.reshape(self._shape)
            if outputs.ndim > 1:
                scores = scores.reshape(self._shape)
        return Step({self._output: outputs}, scores, noise, carry)

    def select(self, carry: Floats, rows: NDArray[np.intp] | slice) -> Floats:
        return np.ascontiguousarray(carry[rows])

    def merge(self, carries: Sequence[Floats]) -> Floats:
        return np.concatenate(carries)

    def describe(self) -> dict[str, Any]:
        return describe_plan(self._plan)


def _with_fitted(layers: Sequence[Layer], fitted: Fitted) -> list[Layer]:
    result = list(layers)
    for index, layer in enumerate(layers):
        if isinstance(layer, Dense) and str(index) in fitted:
            plane = TwoBitPlane(**fitted[str(index)][0])
            result[index] = replace(layer, bias=layer.bias + plane.correction, planes=plane)
    return result
