"""Any labels on an NLI model: each text is paired with a hypothesis for each label, as transformers' pipeline does."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from sooner.errors import SoonerError
from sooner.kernels.layers import Floats
from sooner.stopping.decisions.classes import Threshold
from sooner.stopping.decisions.ranking import SoftmaxRanking
from sooner.stopping.decisions.values import Decision, ErrorName
from sooner.stopping.options import StopOptions
from sooner.stopping.scores import linked
from sooner.tasks.events import Event
from sooner.tasks.task import OnTokens, Question, RowResults, has_own_bars, largest
from sooner.tasks.texts import Classification, TokenRows
from sooner.text.loading import TextModel
from sooner.text.rows import text_rows

_DEFAULT_TEMPLATE = "This example is {}."
_MAX_PAIRS = 1 << 17


@dataclass(frozen=True, eq=False)
class Entailment(Threshold):
    """Whether a text entails a hypothesis rather than contradicts it."""

    entails: int = 0  # the class

    @property
    def deciding_error(self) -> ErrorName:
        return "spread"

    @property
    def probability_error(self) -> ErrorName:
        return "spread"

    def judged(self, scores: Floats) -> Floats:
        contradicts = -1 if self.entails == 0 else 0
        return (scores[:, self.entails] - scores[:, contradicts])[:, np.newaxis]


def entailment_class(labels: Sequence[int | str] | None) -> int | None:
    """None unless these are the labels of an NLI model."""
    return next((index for index, label in enumerate(labels or ()) if str(label).lower().startswith("entail")), None)


class ZeroShot(Classification):
    """Without the option `labels`, it is a plain classifier of pairs."""

    options = Classification.options | {"labels", "multi_label", "hypothesis_template", "exact_top"}
    share_of_pairs = 1.0

    def __init__(self, decision: Decision, text: TextModel, entails: int) -> None:
        super().__init__(decision, text)
        self._entails = entails
        self._each_alone = Entailment("sigmoid", logits=True, entails=entails)

    def ask(self, x: Any, options: StopOptions, on_tokens: OnTokens | None = None) -> Question:
        if (labels := options.labels) is None:
            if options.multi_label or options.hypothesis_template is not None:
                raise SoonerError("multi_label and hypothesis_template need `labels`; give those too", "bad_option")
            return super().ask(x, options, on_tokens)
        pairs = self.encode(_pairs(x, labels, options.hypothesis_template), options, on_tokens, only_first=True)
        if options.multi_label or len(labels) == 1:
            finish = partial(self._finish_each_alone, pairs, labels, bool(options.multi_label))
            return self.question(pairs, self._each_alone, finish)
        ranking = _ranking(len(labels), min(options.exact_top or 1, len(labels)), self._entails)
        return self.question(pairs, ranking, partial(self._finish_ranked, pairs, labels, ranking))

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"zero_shot": True}

    def _finish_ranked(
        self, pairs: TokenRows, labels: tuple[str, ...], ranking: SoftmaxRanking, event: Event, rows: RowResults
    ) -> None:
        assert rows.scores is not None
        scores, errors = ranking.grouped(rows.scores), None
        if rows.error_bars is not None:
            errors = ranking.probability_errors(scores, rows.error_bars.reshape(scores.shape)).ravel()
        event.probabilities = linked(scores, "softmax")
        event.decisions = np.array(labels, object)[scores.argmax(axis=1)]
        self._by_text(pairs, labels, event, errors)

    def _finish_each_alone(
        self, pairs: TokenRows, labels: tuple[str, ...], multi_label: bool, event: Event, rows: RowResults
    ) -> None:
        assert rows.scores is not None
        assert event.decisions is not None
        names, passes = np.array(labels, object), event.decisions.reshape(-1, len(labels)) == 1
        event.probabilities = linked(self._each_alone.judged(rows.scores), "sigmoid").reshape(passes.shape)
        if multi_label:
            event.decisions = np.fromiter((names[row].tolist() for row in passes), object, len(passes))
        else:
            event.decisions = names.repeat(len(passes))
        self._by_text(pairs, labels, event, rows.probability_errors)

    def _by_text(self, pairs: TokenRows, labels: tuple[str, ...], event: Event, errors: Any) -> None:
        """From a row for each pair to a row for each text. `errors` are the bars of the pairs' probabilities."""
        self.add_text_fields(pairs, event)
        assert event.truncated is not None
        shape = (-1, len(labels))
        event.labels = list(labels)
        event.outputs = {name: output.reshape(*shape, *output.shape[1:]) for name, output in event.outputs.items()}
        event.row_resolutions = event.row_resolutions.reshape(shape).min(axis=1)
        event.truncated = np.asarray(event.truncated.reshape(shape).any(axis=1))
        event.probability_error = largest(errors, exact=event.exact)
        if errors is not None and has_own_bars(event):
            event.probability_errors = errors.reshape(shape).max(axis=1)
        if event.unsettled is not None:
            event.unsettled = np.unique(event.unsettled // len(labels))


@lru_cache(maxsize=256)
def _ranking(labels: int, places: int, entails: int) -> SoftmaxRanking:
    """Like requests get the same object, by which their plan is cached."""
    return SoftmaxRanking(group_size=labels, places=places, shown=labels, column=entails)


def _pairs(x: Any, labels: tuple[str, ...], template: str | None) -> list[tuple[str, str]]:
    # Not str.format, whose fields can reach attributes and ask for any amount of padding.
    before, field, after = (_DEFAULT_TEMPLATE if template is None else template).replace("{0}", "{}").partition("{}")
    if not field or field in after:
        fault = "hypothesis_template needs one {} where the label goes"
        raise SoonerError(f"{fault}, as in {_DEFAULT_TEMPLATE!r}", "bad_option")
    if not all(label.strip() for label in labels):
        raise SoonerError("labels: one of them is empty; leave it out", "bad_option")
    texts = text_rows(x)
    if any(len(row) != 1 for row in texts):
        raise SoonerError("with `labels`, each row is one text, since its hypothesis is the second", "bad_shape")
    if len(texts) * len(labels) > _MAX_PAIRS:
        fault = f"{len(texts):,} texts and {len(labels):,} labels make more than {_MAX_PAIRS:,} pairs"
        raise SoonerError(f"{fault}; send fewer texts at a time", "too_large")
    hypotheses = [before + label + after for label in labels]
    return [(text, hypothesis) for (text,) in texts for hypothesis in hypotheses]
