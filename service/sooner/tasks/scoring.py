"""A regression head's values for each text, under their labels."""

from functools import partial
from typing import Any

from sooner.stopping.options import StopOptions
from sooner.tasks.events import Event
from sooner.tasks.task import OnTokens, Question, RowResults
from sooner.tasks.texts import TextTask, TokenRows


class Scoring(TextTask):
    name = "scoring"
    gives_labels = True

    def ask(self, x: Any, options: StopOptions, on_tokens: OnTokens | None = None) -> Question:
        texts = self.encode(x, options, on_tokens)
        return self.question(texts, self.decision, partial(self._finish_values, texts), keeps_scores=True)

    def _finish_values(self, texts: TokenRows, event: Event, rows: RowResults) -> None:
        self.add_text_fields(texts, event, rows)
        self.add_values(event, rows)
