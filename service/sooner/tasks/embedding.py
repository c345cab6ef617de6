"""One vector for each text: a dense one, or SPLADE's weight for each word."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from sooner.errors import SoonerError
from sooner.runtime.program import Program
from sooner.runtime.signature import Head, Signature, Tensors
from sooner.stopping.decisions.cosine import Cosine, least_cosine
from sooner.stopping.decisions.values import Decision
from sooner.stopping.options import StopOptions
from sooner.tasks.events import Event
from sooner.tasks.task import OnTokens, Question, RowResults
from sooner.tasks.texts import TextTask, TokenRows
from sooner.text.loading import TextModel
from sooner.text.pooling import EMBEDDING, EXPORT_AGAIN
from sooner.text.program import INDICES, VALUES, TextProgram
from sooner.text.rows import TEXT

DEFAULT_MIN_COSINE = 0.99
_SPARSE_BYTES_PER_TOKEN = 48  # SPLADE gives a text about four words for each of its own


class _Vectors(TextTask):
    share_of_pairs = 0.0

    def __init__(self, text: TextModel) -> None:
        super().__init__(Cosine(), text)

    def usual_request(self, defaults: StopOptions) -> tuple[Decision, StopOptions]:
        return self.decision, StopOptions(min_cosine=defaults.min_cosine or DEFAULT_MIN_COSINE)


class Embedding(_Vectors):
    name = "embedding"
    vector_output = EMBEDDING
    options = TextTask.options | {"dimensions", "normalize"}

    def __init__(self, text: TextModel, graph_head: Head) -> None:
        super().__init__(text)
        assert text.pooling is not None
        self._pooling = text.pooling
        self.has_graph_scores = text.pooling.changes_nothing and graph_head.outputs == (EMBEDDING,)

    def ask(self, x: Any, options: StopOptions, on_tokens: OnTokens | None = None) -> Question:
        if options.normalize is False and self._pooling.graph_normalizes:
            fault = "normalize: this model's graph always normalizes"
            raise SoonerError(f"{fault}; leave the option out, or {EXPORT_AGAIN}", "bad_option")
        unscaled = options.normalize is False and bool(self._pooling.unit_width)
        if unscaled and options.tolerance is not None:
            raise SoonerError("tolerance is about the normalized vector; give min_cosine instead", "bad_option")
        texts = self.encode(x, options, on_tokens)
        for text in texts:
            text.scaled = not unscaled
        return self.question(texts, self.decision, partial(self.finish, texts, options))

    def program_giving(self, program: Program, outputs: Sequence[str] | None) -> Program:
        assert isinstance(program, TextProgram)
        wants_tokens = outputs is None or not self.token_outputs.isdisjoint(outputs)
        return program.pooled_only if self.token_outputs and not wants_tokens else program

    def finish(self, texts: TokenRows, options: StopOptions, event: Event, rows: RowResults) -> None:
        self.add_text_fields(texts, event)
        event.cosine = least_cosine(rows.angles, exact=event.exact)
        if (vectors := event.outputs.get(EMBEDDING)) is None:
            return
        is_rescaled = not texts[0].scaled
        if is_cut := bool(options.dimensions and options.dimensions < vectors.shape[1]):
            vectors = vectors[:, : options.dimensions].copy()
        if options.normalize and (is_cut or not self._pooling.normalized):
            vectors, is_rescaled = vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-12), True
        event.outputs[EMBEDDING] = vectors
        if is_rescaled and not event.exact:
            event.error_bar = None  # it was measured at the vectors' usual length


class SparseEmbedding(_Vectors):
    name = "sparse-embedding"
    gives_sparse = True
    reads_outputs = (INDICES, VALUES)

    def output_bytes(self, signature: Signature, inputs: Tensors, names: Sequence[str] | None) -> int:
        return _SPARSE_BYTES_PER_TOKEN * sum(map(len, inputs[TEXT]))

    def finish(self, texts: TokenRows, options: StopOptions, event: Event, rows: RowResults) -> None:
        self.add_text_fields(texts, event)
        event.cosine = least_cosine(rows.angles, exact=event.exact)
        event.indices, event.values = event.outputs[INDICES], event.outputs[VALUES]
        if options.outputs is None:
            event.outputs = {}
