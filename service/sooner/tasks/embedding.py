"""One vector for each text."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from sooner.runtime.program import Program
from sooner.runtime.signature import Head
from sooner.stopping.decisions.cosine import Cosine, least_cosine
from sooner.stopping.decisions.values import Decision
from sooner.stopping.options import StopOptions
from sooner.tasks.events import Event
from sooner.tasks.task import OnTokens, Question, RowResults
from sooner.tasks.texts import TextTask, TokenRows
from sooner.text.loading import TextModel
from sooner.text.pooling import EMBEDDING
from sooner.text.program import TextProgram

DEFAULT_MIN_COSINE = 0.99


class Embedding(TextTask):
    name = "embedding"
    vector_output = EMBEDDING
    options = TextTask.options | {"dimensions", "normalize"}
    share_of_pairs = 0.0

    def __init__(self, text: TextModel, graph_head: Head) -> None:
        super().__init__(Cosine(), text)
        assert text.pooling is not None
        graph_finishes_it = not text.pooling.modes and not text.pooling.layers
        self.has_graph_scores = graph_finishes_it and graph_head.outputs == (EMBEDDING,)

    def ask(self, x: Any, options: StopOptions, on_tokens: OnTokens | None = None) -> Question:
        texts = self.encode(x, options, on_tokens)
        return self.question(texts, self.decision, partial(self._finish, texts, options))

    def program_giving(self, program: Program, outputs: Sequence[str] | None) -> Program:
        assert isinstance(program, TextProgram)
        wants_tokens = outputs is None or not self.token_outputs.isdisjoint(outputs)
        return program.pooled_only if self.token_outputs and not wants_tokens else program

    def usual_request(self, defaults: StopOptions) -> tuple[Decision, StopOptions]:
        return self.decision, StopOptions(min_cosine=defaults.min_cosine or DEFAULT_MIN_COSINE)

    def _finish(self, texts: TokenRows, options: StopOptions, event: Event, rows: RowResults) -> None:
        self.add_text_fields(texts, event, rows)
        event.cosine = least_cosine(rows.angles, exact=event.exact)
        if options.dimensions and EMBEDDING in event.outputs:
            event.outputs[EMBEDDING] = event.outputs[EMBEDDING][:, : options.dimensions].copy()
