"""The ways to run a plan. Each is a `Program`."""

from collections.abc import Sequence

import numpy as np

from sooner.runtime.plan import ChainPlan, Plan
from sooner.runtime.program import Fitted, Program
from sooner.runtime.programs.blocks import BlockProgram
from sooner.runtime.programs.optional_inputs import OptionalInputsProgram
from sooner.runtime.programs.single_chain import SingleChainProgram
from sooner.runtime.programs.staged import StagedProgram
from sooner.weights.archive import Archive, Stored


def build_program(
    plan: Plan,
    archive: Archive,
    bits: Sequence[int],
    identity: str,
    threads: int,
    fitted: Fitted | None = None,
) -> Program:
    """`fitted` planes take the place of the plan's own."""
    program: Program
    if (chain := only_chain(plan)) is not None:
        program = SingleChainProgram(plan, chain, archive, bits, identity, threads, fitted)
    else:
        program = StagedProgram(plan, archive, bits, identity, threads, fitted)
        program = program if plan.block is None else BlockProgram(program, plan.block)
    if plan.overriding is None:
        return program
    defaults = {
        name: archive.array(value) if isinstance(value, Stored) else np.array(value, object)
        for name, value in plan.defaults.items()
    }
    return OptionalInputsProgram(program, StagedProgram(plan.overriding, archive, bits, identity, threads), defaults)


def only_chain(plan: Plan) -> ChainPlan | None:
    """The chain that is the whole model, each of the model's rows being one row of its matrices."""
    signature, chain = plan.signature, plan.stages[0]
    is_alone = len(plan.stages) == 1 and plan.exact is None
    takes_any_rows = signature.independent_rows and plan.block is None
    if not (isinstance(chain, ChainPlan) and is_alone and takes_any_rows):
        return None
    ends = chain.ends
    whole = [spec.name for spec in (*signature.inputs, *signature.outputs)] == [ends.input, ends.output]
    plain = ends.shape is not None and not ends.swap_input and not ends.swap_output and plan.scores == (ends.scores,)
    return chain if whole and plain and signature.inputs[0].plain_row_size == chain.dense[0].weights.shape[0] else None
