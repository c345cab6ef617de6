"""What all tasks on text share, which is all that a classifier or a scorer needs."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.layers import Floats
from sooner.runtime.program import Program, Step
from sooner.runtime.signature import Signature, Tensors
from sooner.stopping.decisions.values import Decision
from sooner.stopping.options import StopOptions
from sooner.tasks.events import Event
from sooner.tasks.task import Finish, OnTokens, Question, RowResults, Task
from sooner.text.loading import TextModel
from sooner.text.made_up import made_up_texts
from sooner.text.pooling import EMBEDDING
from sooner.text.program import TextProgram, resized
from sooner.text.rows import TEXT, count_texts, is_text, kind_of, mark_prefix

TokenRows = NDArray[Any]  # (rows,) of `Tokens`


class TextTask(Task):
    """By itself, it serves a text model whose outputs are bare."""

    name = "tensors"
    takes_text = True
    text: TextModel
    options = frozenset({"truncate", "truncation_direction", "prompt_name"})
    # Among made-up samples. Nothing in most models' files says whether they take pairs.
    share_of_pairs = 0.15
    reads_outputs: tuple[str, ...] = ()  # as in `Question`

    def __init__(self, decision: Decision, text: TextModel) -> None:
        super().__init__(decision)
        self.text, self.token_outputs = text, text.padding.token_outputs
        if pooling := text.pooling:
            self.has_graph_scores = False
            self.measures = pooling.measures
            if pooling.gives != EMBEDDING:
                self.token_outputs = frozenset()

    def accepts(self, x: Any) -> bool:
        return is_text(x)

    def prepare(self, x: Any) -> Tensors:
        return {TEXT: self.text.tokenizer.encode(x)}

    def count_rows(self, x: Any) -> int:
        return count_texts(x)

    def ask(self, x: Any, options: StopOptions, on_tokens: OnTokens | None = None) -> Question:
        rows = self.encode(x, options, on_tokens)
        return self.question(rows, self.decision, partial(self.finish, rows, options))

    def finish(self, texts: TokenRows, options: StopOptions, event: Event, rows: RowResults) -> None:
        self.add_text_fields(texts, event)
        if self.gives_labels and self.add_scores:
            self.add_scores(event, rows)

    def encode(
        self, x: Any, options: StopOptions, on_tokens: OnTokens | None, *, only_first: bool = False
    ) -> TokenRows:
        return self.text.tokenizer.encode(
            x,
            prompt_name=options.prompt_name,
            truncate=options.truncate is not False,
            truncation_direction=options.truncation_direction,
            only_first=only_first,
            on_tokens=on_tokens,
        )

    def question(self, rows: TokenRows, decision: Decision, finish: Finish) -> Question:
        if len(rows) > 1:
            mark_prefix(rows)
        inputs = {TEXT: rows}
        return Question(inputs, decision, finish, self.gives_labels, self.tokens_of(inputs), self.reads_outputs)

    def add_text_fields(self, texts: TokenRows, event: Event) -> None:
        event.truncated = np.array([text.truncated for text in texts])
        event.tokens = sum(map(len, texts))
        for name in self.token_outputs.intersection(event.outputs):
            by_row = event.outputs[name]
            if len(set(map(len, by_row))) == 1:
                event.outputs[name] = np.stack(list(by_row))

    def made_up_samples(self) -> Tensors:
        tokenizer = self.text.tokenizer
        share = 0.0 if 2 in tokenizer.refusals else 1.0 if 1 in tokenizer.refusals else self.share_of_pairs
        rows = tokenizer.encode(made_up_texts(tokenizer, share), any_length=True)
        return {TEXT: rows[[tokenizer.length_refusal(len(row)) is None for row in rows]]}

    def fingerprint_parts(self) -> list[Any]:
        return self.text.fingerprint_parts()

    def program_on(self, graph: Program) -> TextProgram:
        return TextProgram(graph, self.text.padding, self.decides_each_token, self.text.pooling)

    def tokens_of(self, inputs: Tensors) -> NDArray[np.int64]:
        fixed_length = self.text.padding.fixed_length
        return np.array([fixed_length or len(row) for row in inputs[TEXT]], np.int64)

    def kinds_of(self, inputs: Tensors) -> list[tuple[int, int]]:
        tokens = [row.ids.tolist() for row in inputs[TEXT].tolist()]
        return [(kind_of(len(ids), len(set(ids))), len(ids)) for ids in tokens]

    def input_bytes(self, inputs: Tensors) -> int:
        return sum([row.nbytes for row in inputs[TEXT]])

    def output_bytes(self, signature: Signature, inputs: Tensors, names: Sequence[str] | None) -> int:
        rows, size = inputs[TEXT], 0
        for spec in signature.outputs:
            if names is None or spec.name in names:
                by_token = spec.name in self.token_outputs
                count, shape = (sum(map(len, rows)), spec.shape[2:]) if by_token else (len(rows), spec.shape[1:])
                size += count * math.prod(length or 1 for length in shape) * np.dtype(spec.dtype).itemsize
        return size

    def comparable_scores(self, steps: Sequence[Step]) -> list[Floats]:
        # Scores by token are as wide as the longest text of the pass that computed them.
        width = min(step.scores.shape[1] for step in steps)
        return [resized(step.scores, width) for step in steps]

    def graph_inputs(self, graph: Program, inputs: Tensors, resolution: int) -> list[Tensors]:
        return self.program_on(graph).graph_inputs(inputs[TEXT], resolution)

    def describe(self) -> dict[str, Any]:
        return {"text": self.text.describe() | {"tags": self.decides_each_token}}


class Classification(TextTask):
    name = "classification"
    gives_labels = True


class Scoring(TextTask):
    name = "scoring"
    gives_labels = True
