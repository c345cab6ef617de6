"""What every task offers, and what it makes of one request."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, cast

import numpy as np
import xxhash
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.kernels.layers import Floats
from sooner.runtime.program import Program, Step
from sooner.runtime.signature import Signature, Tensors
from sooner.stopping.decisions.values import Decision
from sooner.stopping.options import NO_OPTIONS, StopOptions
from sooner.tasks.events import Event
from sooner.text.loading import TextModel

# Called after each bounded step of tokenizing, with the number of tokens that it made. It may raise.
OnTokens = Callable[[int], None]
ScoreFunction = Literal["sigmoid", "softmax", "none"]


class RowResults(NamedTuple):
    """What an event does not hold of each computed row."""

    scores: Floats | None  # if the question `keeps_scores`
    error_bars: Floats | None
    probability_errors: Floats | None
    angles: NDArray[Any] | None  # for an embedder: the bar of the angle to the exact vector


Finish = Callable[[Event, RowResults], None]


class Question(NamedTuple):
    """One request, as the rows to compute. They need not be the caller's rows: `finish` turns them back."""

    inputs: Tensors
    decision: Decision
    finish: Finish | None = None  # completes each event before it is released
    keeps_scores: bool = False
    tokens: NDArray[np.int64] | None = None  # for text: each row's length
    reads_outputs: tuple[str, ...] = ()  # those that `finish` needs, even if the caller does not


class Task(ABC):
    """It holds nothing of the planes, so it outlasts a calibration that changes them."""

    name: str  # as `describe` gives it. Callers ask what follows instead.
    takes_text: ClassVar[bool] = False
    takes_images: ClassVar[bool] = False
    ranks: ClassVar[bool] = False  # it takes a query and its documents
    vector_output: ClassVar[str | None] = None  # the output that holds an embedder's vectors
    gives_sparse: ClassVar[bool] = False  # its events have `indices` and `values`
    gives_labels: ClassVar[bool] = False  # each row gets a score for each of `labels`
    text: TextModel | None = None
    note: str | None = None  # if the model is of a kind that is not fully served: which, and what works
    measures: str = ""  # how its scores are made of the graph's outputs. A calibration holds for one way only.

    bytes_per_token: ClassVar[int] = 32  # about what `ask` keeps for each token that it reports
    decides_each_token: ClassVar[bool] = False
    token_outputs: frozenset[str] = frozenset()  # those with a value for each token
    has_graph_scores: bool = True  # so that it and the graph's own tensors have the same errors
    needs_finite_scores: ClassVar[bool] = True  # a finished row with NaN or infinity is an error
    teaches: bool = True  # its rows may join the model's calibration
    options: frozenset[str] = frozenset()  # the request options that it reads, beyond those of its decision

    def __init__(self, decision: Decision) -> None:
        self.decision = decision
        self.labels: tuple[int | str, ...] | None = decision.labels
        # What transformers' pipelines apply to the logits.
        self.score_function = cast(ScoreFunction, decision.probability_link or "none")

    @property
    def fingerprint(self) -> str:
        """A hash of all but the graph that the exact answers depend on."""
        if not (parts := self.fingerprint_parts()):
            return ""
        described = json.dumps([self.name, self.labels, self.score_function, parts], sort_keys=True)
        return xxhash.xxh3_128_hexdigest(described.encode())

    def fingerprint_parts(self) -> list[Any]:
        return []

    @abstractmethod
    def accepts(self, x: Any) -> bool:
        """Whether `x` is meant for this task, and not as the graph's own tensors. `prepare` checks the rest."""

    @abstractmethod
    def prepare(self, x: Any) -> Tensors:
        """`x`, checked and shaped as the task's program takes it. What this gives may be given again."""

    def count_rows(self, x: Any) -> int:
        """The rows of `x`, so that too many can be refused before they are prepared; 0 if that costs little."""
        return 0

    def ask(self, x: Any, options: StopOptions, on_tokens: OnTokens | None = None) -> Question:
        finish = self.add_scores
        return Question(self.prepare(x), self.decision, finish, keeps_scores=finish is not None)

    @property
    def add_scores(self) -> Finish | None:
        """What adds a classifier's probabilities, or a scorer's values."""
        if self.decision.probability_link is not None:
            return self._add_probabilities
        return self._add_values if self.gives_labels and self.labels and self.decision.kind == "value" else None

    def _add_probabilities(self, event: Event, rows: RowResults) -> None:
        decision, scores = self.decision, rows.scores
        assert scores is not None
        if len(event.outputs) == 1 and decision.output_link == decision.probability_link:
            (output,) = event.outputs.values()
            event.probabilities = output if output.shape == scores.shape else decision.probabilities(scores)
        else:
            event.probabilities = decision.probabilities(scores)
        event.probability_error = largest(rows.probability_errors, exact=event.exact)
        if has_own_bars(event):
            event.error_bars, event.probability_errors = rows.error_bars, rows.probability_errors

    def _add_values(self, event: Event, rows: RowResults) -> None:
        assert rows.scores is not None
        event.values, event.labels = self.decision.outputs(rows.scores), list(map(str, self.labels or ()))
        if has_own_bars(event):
            event.error_bars = rows.error_bars

    def usual_request(self, defaults: StopOptions) -> tuple[Decision, StopOptions]:
        """The request that gains from a calibration. `defaults` are the model's."""
        return self.decision, NO_OPTIONS

    def made_up_samples(self) -> Tensors:
        """Rows for a provisional calibration."""
        fault = "only a model with a tokenizer can be calibrated on made-up samples"
        remedy = "give rows like those that it will see (about 5,000, and no labels), or serve it and let it learn"
        raise SoonerError(f"{fault}; {remedy}", "too_few_samples")

    def program_on(self, graph: Program) -> Program:
        """The program that takes what `prepare` gives."""
        return graph

    def program_giving(self, program: Program, outputs: Sequence[str] | None) -> Program:
        """`program`, or one with the same scores that does not hold on to what is not among `outputs`."""
        return program

    def signature_of(self, program: Program) -> Signature:
        """What `prepare` lets through to the task's program."""
        return program.signature

    def tokens_of(self, inputs: Tensors) -> NDArray[np.int64] | None:
        """For text: each row's length."""
        return None

    def kinds_of(self, inputs: Tensors) -> list[tuple[int, int]] | None:
        """For text: each row's kind, which predicts its error, and its length without padding."""
        return None

    def input_bytes(self, inputs: Tensors) -> int:
        return sum([array.nbytes for array in inputs.values()])

    def output_bytes(self, signature: Signature, inputs: Tensors, names: Sequence[str] | None) -> int:
        """About how large the outputs will be. A free axis is taken to be as long as the inputs' longest such axis."""
        lengths: dict[int, int] = {}
        for array in inputs.values():
            for axis, length in enumerate(array.shape):
                lengths[axis] = max(length, lengths.get(axis, 1))
        return sum(
            math.prod(size or lengths.get(axis, 1) for axis, size in enumerate(spec.shape))
            * np.dtype(spec.dtype).itemsize
            for spec in signature.outputs
            if names is None or spec.name in names
        )

    def comparable_scores(self, steps: Sequence[Step]) -> list[Floats]:
        """The scores that several resolutions gave the same rows, in one shape."""
        return [step.scores for step in steps]

    def graph_inputs(self, graph: Program, inputs: Tensors, resolution: int) -> list[Tensors]:
        """What the graph itself is given for these rows, in one call or in several."""
        return [inputs]

    def describe(self) -> dict[str, Any]:
        """What this task adds to a model's description."""
        return {}

    def serves(self, name: str) -> bool:
        """Whether it answers the calls that are meant for the task of this name."""
        return name == self.name

    def require(self, name: str) -> None:
        if not self.serves(name):
            fault = f"this call needs a model for {name}, and this model's task is {self.name}"
            remedy = self.note or "use `predict`, or name another model"
            raise SoonerError(f"{fault}; {remedy}", "wrong_task")


def largest(bars: Floats | None, *, exact: bool = False) -> float | None:
    """The error bar of a whole event, from those of its rows."""
    if bars is None:
        return 0.0 if exact else None
    return float(bars[0] if len(bars) == 1 else bars.max())


def has_own_bars(event: Event) -> bool:
    """Whether the largest of the rows' error bars may say too little of each."""
    return not event.exact and len(event.row_resolutions) > 1
