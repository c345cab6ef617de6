"""A label for each token, and the entities that those make. A long text is read in overlapping windows."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.stopping.decisions.values import Decision
from sooner.stopping.options import StopOptions
from sooner.stopping.scores import linked
from sooner.tasks.events import Event
from sooner.tasks.task import OnTokens, Question, RowResults, largest
from sooner.tasks.texts import TextTask, TokenRows
from sooner.text.entities import EntityFinder
from sooner.text.loading import TextModel
from sooner.text.rows import TEXT


class TokenDecisions(TextTask):
    """A model that decides each token, but has no labels to make entities of."""

    name = "tagging"
    decides_each_token = True
    share_of_pairs = 0.0

    def add_text_fields(self, texts: TokenRows, event: Event) -> None:
        super().add_text_fields(texts, event)
        event.offsets = np.fromiter((text.offsets for text in texts), object, len(texts))


class Tagging(TokenDecisions):
    options = TextTask.options | {"aggregation", "ignore_labels"}

    def __init__(self, decision: Decision, text: TextModel, output: str) -> None:
        """`output` is the one that the labels are read from."""
        super().__init__(decision, text)
        self.reads_outputs = (output,)
        self._finder = EntityFinder(list(map(str, decision.labels or ())), text.tokenizer)

    def ask(self, x: Any, options: StopOptions, on_tokens: OnTokens | None = None) -> Question:
        texts = self.encode(x, options, on_tokens)
        windows, text_of_each = self.text.tokenizer.windows(
            {TEXT: texts}, truncation_direction=options.truncation_direction, on_tokens=on_tokens
        )
        finish = partial(self._finish_windows, windows, text_of_each, options)
        return self.question(windows, self.decision, finish)

    def _finish_windows(
        self, windows: TokenRows, text_of_each: NDArray[np.intp], options: StopOptions, event: Event, rows: RowResults
    ) -> None:
        assert event.decisions is not None
        firsts = np.flatnonzero(np.diff(text_of_each, prepend=-1))  # each text's first window
        link = self.decision.link
        probabilities = [
            values if link in ("softmax", "sigmoid") else linked(values, "softmax")
            for values in event.outputs[self.reads_outputs[0]]
        ]
        event.entities = [
            self._finder.find(windows[start:end], probabilities[start:end], options.aggregation, options.ignore_labels)
            for start, end in pairwise([*firsts.tolist(), len(windows)])
        ]
        event.probability_error = largest(rows.probability_errors, exact=event.exact)

        # The fields by token hold the first window: the text, cut to fit.
        texts = windows[firsts]
        event.outputs = {name: output[firsts] for name, output in event.outputs.items()}
        # A pass decides as many tokens for each row as its longest row has.
        lists = (labels[: len(text.offsets)] for labels, text in zip(event.decisions[firsts], texts, strict=True))
        event.decisions = np.fromiter(lists, object, len(texts))
        event.row_resolutions = np.minimum.reduceat(event.row_resolutions, firsts)
        if event.unsettled is not None:
            event.unsettled = np.unique(text_of_each[event.unsettled])
        self.add_text_fields(texts, event)
        event.tokens = sum(map(len, windows))
