"""For each text or pair: a classifier's label or list of labels, or a regression head's values."""

from sooner.stopping.options import StopOptions
from sooner.tasks.events import Event
from sooner.tasks.task import RowResults
from sooner.tasks.texts import TextTask, TokenRows


class Classification(TextTask):
    name = "classification"
    gives_labels = True

    def finish(self, texts: TokenRows, options: StopOptions, event: Event, rows: RowResults) -> None:
        self.add_text_fields(texts, event)
        if self.decision.probability_link is not None:
            self.add_probabilities(event, rows)


class Scoring(TextTask):
    name = "scoring"
    gives_labels = True

    def finish(self, texts: TokenRows, options: StopOptions, event: Event, rows: RowResults) -> None:
        self.add_text_fields(texts, event)
        self.add_values(event, rows)
