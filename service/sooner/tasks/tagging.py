"""A label for each token."""

from functools import partial
from typing import Any

import numpy as np

from sooner.stopping.options import StopOptions
from sooner.tasks.events import Event
from sooner.tasks.task import OnTokens, Question, RowResults
from sooner.tasks.texts import TextTask, TokenRows


class Tagging(TextTask):
    name = "tagging"
    decides_each_token = True

    def ask(self, x: Any, options: StopOptions, on_tokens: OnTokens | None = None) -> Question:
        texts = self.encode(x, options, on_tokens)
        return self.question(texts, self.decision, partial(self._finish, texts))

    def _finish(self, texts: TokenRows, event: Event, rows: RowResults) -> None:
        self.add_text_fields(texts, event, rows)
        event.offsets = np.fromiter((text.offsets for text in texts), object, len(texts))
        if event.decisions is not None and self.decision.decides_lists:
            # A pass decides as many tokens for each row as its longest row has.
            lists = (labels[: len(text.offsets)] for labels, text in zip(event.decisions, texts, strict=True))
            event.decisions = np.fromiter(lists, object, len(texts))
