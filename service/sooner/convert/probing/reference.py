"""onnxruntime's answers to probe inputs on the unmodified model. Every conversion is checked against them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.runtime.inputs import random_tensors
from sooner.runtime.programs import blocks_of
from sooner.runtime.signature import Tensors, TensorSpec

Run = Callable[[Tensors], dict[str, Any]]
Case = tuple[Tensors, dict[str, Any]]  # inputs, and the model's outputs

TOLERANCE = 1e-4  # of a tensor's largest magnitude
# Rows of different ranges reveal coupling, such as a mean over the batch. The positive ranges suit a logarithm.
_ROW_RANGES = np.array([(0, 1), (-1, 1), (0, 0.1), (-3, 3), (0, 2)])
_SPARSE_ROW = 4
_UNLIKE_ROWS = (0, 1, 1, 0, 1)  # for integers, where chance could make all rows equal
ROWS = len(_ROW_RANGES)
_FREE_SIZES = (8, 32, 28, 64, 128, 224, 3, 1)
_MAX_FREE_VALUES = 1 << 20
_MAX_UNEVEN_INPUTS = 4


@dataclass(frozen=True)
class Reference:
    cases: list[Case]  # in the declared shapes
    free_size: int
    fixed_rows: int | None = None
    rows: Case | None = None  # ROWS rows, if each gave the same alone as among the others
    free_rows: int | None = None  # the size of a free axis 0, if the model runs only where that equals `free_size`
    uneven: list[Case] = field(default_factory=list)  # more cases, whose inputs differ in axis 0


def run_probes(run: Run, specs: Sequence[TensorSpec], likely_sizes: Sequence[int] = ()) -> Reference:
    """Raises onnxruntime's error if it runs none of the probes."""
    free = max(((spec.probe_shape or spec.shape)[1:].count(None) + spec.any_rank for spec in specs), default=0)
    sizes = [size for size in (*_FREE_SIZES, *likely_sizes) if size**free <= _MAX_FREE_VALUES] if free else []
    errors: list[Exception] = []
    for free_size in dict.fromkeys(sizes or _FREE_SIZES[:1]):
        other_size = free_size + min(free_size, 32)
        try:
            reference = _run_probes(run, specs, free_size)
        except Exception as error:
            errors.append(error)
            # An axis 0 may be tied to another axis, as the batch of x [batch, time, 3] is to a state [1, batch, 16].
            may_be_tied = free and free_size ** (free + 1) <= _MAX_FREE_VALUES
            if not may_be_tied or not (case := _attempt(run, probes(specs, free_size, 0, free_size))):
                continue
            reference = Reference([case], free_size, free_rows=free_size)
        if free and (other := _attempt(run, probes(specs, other_size if reference.free_rows else 1, 3, other_size))):
            reference.cases.append(other)
        return _with_uneven_cases(run, specs, reference)
    raise errors[0]


def runs_a_probe(run: Run, specs: Sequence[TensorSpec]) -> bool:
    return _attempt(run, probes(specs, rows=1, seed=0, free_size=_FREE_SIZES[0])) is not None


def fixed_rows(specs: Sequence[TensorSpec]) -> int | None:
    """The size of axis 0 in the inputs that fix it: None if none does, 0 if they differ or one has no such axis."""
    sizes = {spec.shape[0] if spec.shape else 0 for spec in specs} - {None}
    return 0 if len(sizes) > 1 or not specs else next(iter(sizes), None)


def partly_fixed(specs: Sequence[TensorSpec]) -> bool:
    """Whether axis 0 is free in some inputs and not in others, as with one user and any number of items."""
    return len({spec.shape[:1] == (None,) for spec in specs}) > 1


def probes(specs: Sequence[TensorSpec], rows: int, seed: int, free_size: int) -> Tensors:
    tensors = random_tensors(specs, rows, seed, free_size)
    for spec, tensor in zip(specs, tensors.values(), strict=True):
        if tensor.dtype.kind == "f" and tensor.ndim and not spec.categories:
            low, high = _ROW_RANGES[(np.arange(len(tensor)) + seed) % ROWS].T
            np.add(tensor.T * (high - low), low, out=tensor.T)
            # Dense noise can switch off a whole layer of a network that was trained on sparse rows.
            sparse = tensor[(_SPARSE_ROW - seed) % ROWS :: ROWS]
            sparse *= np.random.default_rng(seed).random(sparse.shape) < 0.2 + 2 / max(tensor[0].size, 1)
        elif tensor.ndim and tensor.size and not spec.categories and tensor.dtype.kind != "O":
            tensor.reshape(len(tensor), -1)[:, 0] = np.resize(_UNLIKE_ROWS, len(tensor))
    return tensors


def take(tensors: Tensors, rows: Sequence[int] | NDArray[np.intp]) -> Tensors:
    return {name: tensor[np.asarray(rows)] for name, tensor in tensors.items()}


def agree(actual: Any, expected: Any) -> bool:
    if not isinstance(actual, np.ndarray) or not isinstance(expected, np.ndarray):
        return False
    if actual.shape != expected.shape or actual.dtype != expected.dtype:
        return False
    if expected.dtype.kind != "f":
        return bool(np.array_equal(actual, expected))
    largest = float(np.abs(expected[np.isfinite(expected)]).max(initial=0))
    tolerance = max(TOLERANCE, 4 * float(np.finfo(expected.dtype).eps))
    return bool(np.allclose(actual.astype(float), expected.astype(float), 0, tolerance * largest, equal_nan=True))


def all_agree(actual: Mapping[str, Any], expected: Mapping[str, Any]) -> bool:
    return all(agree(actual[name], value) for name, value in expected.items())


def _run_probes(run: Run, specs: Sequence[TensorSpec], free_size: int) -> Reference:
    fixed = fixed_rows(specs)
    if fixed == 0:
        return Reference([_case(run, probes(specs, 1, seed, free_size)) for seed in range(ROWS)], free_size)

    free_specs = [replace(spec, shape=(None, *spec.shape[1:])) for spec in specs]
    rows = probes(free_specs, ROWS, 0, free_size)
    whole = None if fixed else _attempt(run, rows)
    if whole:
        together = [whole]
    else:
        fixed = fixed or 1  # exporters do call a batch free while a Reshape still holds it at 1
        together = [_case(run, block) for block in blocks_of(rows, fixed)]
    size = fixed or 1
    alone = together if fixed == 1 else [_attempt(run, take(rows, [row] * size)) for row in range(ROWS)]
    cases = together + [case for case in alone if case and fixed != 1]
    if not all(alone) or not all(_has_rows(*case) for case in cases):
        return Reference(cases, free_size)

    outputs, repeated = _joined(together), _joined([case for case in alone if case])
    if any(value is None for value in outputs.values()):
        return Reference(cases, free_size)
    outputs = take(outputs, range(ROWS))
    independent = all_agree(repeated, take(outputs, np.arange(ROWS).repeat(size)))
    return Reference(cases, free_size, fixed, (rows, outputs) if independent else None)


def _with_uneven_cases(run: Run, specs: Sequence[TensorSpec], reference: Reference) -> Reference:
    """Tries inputs that differ in axis 0. Rows stay independent only if that cannot show them to interact."""
    free = [spec.name for spec in specs if spec.shape[:1] == (None,)]
    if not partly_fixed(specs):
        tensors = probes(specs, 2, 1, reference.free_size) if len(free) > 1 else {}
        tries = [tensors | {name: tensors[name][:1]} for name in free[:_MAX_UNEVEN_INPUTS] if tensors]
        return replace(reference, uneven=[case for inputs in tries if (case := _attempt(run, inputs))])

    count = ROWS + (reference.fixed_rows == ROWS)
    case = _attempt(run, probes(specs, count, 1, reference.free_size))
    if reference.fixed_rows == 1:
        # To repeat the fixed inputs is harmless if each of the many rows gives what it gives alone beside them.
        independent = case is not None and _gives_the_same_row_by_row(run, case, free)
    else:
        independent = case is None  # the free sizes have to equal the fixed one
    return replace(reference, rows=reference.rows if independent else None, uneven=[case] if case else [])


def _gives_the_same_row_by_row(run: Run, case: Case, free: Sequence[str]) -> bool:
    inputs, outputs = case
    rows = len(inputs[free[0]])
    if not _has_rows({free[0]: inputs[free[0]]}, outputs):
        return False
    alone = [_attempt(run, inputs | {name: inputs[name][row : row + 1] for name in free}) for row in range(rows)]
    if not all(each and _has_rows(*each) for each in alone):
        return False
    return all_agree(_joined([each for each in alone if each]), outputs)


def _joined(cases: Sequence[Case]) -> dict[str, Any]:
    """The cases' outputs, one after another; None for one whose shapes differ beyond axis 0."""
    parts = {name: [outputs[name] for _, outputs in cases] for name in cases[0][1]}
    return {
        name: np.concatenate(each) if len({part.shape[1:] for part in each}) == 1 else None
        for name, each in parts.items()
    }


def _has_rows(inputs: Tensors, outputs: Mapping[str, Any]) -> bool:
    rows = len(next(iter(inputs.values())))
    return all(isinstance(output, np.ndarray) and output.shape[:1] == (rows,) for output in outputs.values())


def _case(run: Run, inputs: Tensors) -> Case:
    return inputs, run(inputs)


def _attempt(run: Run, inputs: Tensors) -> Case | None:
    try:
        return _case(run, inputs)
    except Exception:
        return None
