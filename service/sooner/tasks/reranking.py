"""One query's documents, best first. Given plain texts or pairs, a model with one output scores each by itself."""

import reprlib
from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.runtime.signature import Tensors
from sooner.stopping.decisions.ranking import Ranking, best_first
from sooner.stopping.decisions.values import Decision
from sooner.stopping.options import NO_OPTIONS, StopOptions
from sooner.tasks.events import Event
from sooner.tasks.task import OnTokens, Question, RowResults
from sooner.tasks.texts import Scoring, TextTask, TokenRows
from sooner.text.loading import TextModel

QUERY, DOCUMENTS = "query", "documents"
USUAL_TOP_N = 3  # of the request by which `calibrate` reports and `bench` measures

_FORM = f'{{"{QUERY}": TEXT, "{DOCUMENTS}": [TEXT, ...]}}'
_USUAL_DOCUMENTS = 20


class Reranking(Scoring):
    name = "reranking"
    ranks = True
    options = TextTask.options | {"top_n", "exact_top", "probability_tolerance"}

    def __init__(self, text: TextModel, label: str) -> None:
        super().__init__(Ranking(), text)
        self.labels, folder = (label,), text.folder
        self.score_function = "none" if folder.is_regression else "sigmoid"
        # transformers calls any model with one output a regression once it has trained it, so both kinds rank.
        if folder.is_regression and not folder.sentence.is_cross_encoder:
            self.name = Scoring.name
        else:
            self.share_of_pairs = 1.0

    def serves(self, name: str) -> bool:
        return name in (Reranking.name, Scoring.name)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"labels": list(self.labels or ()), "ranks": True}

    def accepts(self, x: Any) -> bool:
        return _is_query(x) or super().accepts(x)

    def prepare(self, x: Any) -> Tensors:
        return super().prepare(_pairs(x) if _is_query(x) else x)

    def count_rows(self, x: Any) -> int:
        return super().count_rows(x.get(DOCUMENTS) if _is_query(x) else x)

    def ask(self, x: Any, options: StopOptions, on_tokens: OnTokens | None = None) -> Question:
        if not _is_query(x):
            if options.top_n is not None:
                raise SoonerError(f"top_n ranks one query's documents; give the inputs as {_FORM}", "bad_option")
            return super().ask(x, options, on_tokens)
        pairs = self.encode(_pairs(x), options, on_tokens)
        # Documents that the model cannot tell apart share a row, and so get the very same score.
        rows: dict[bytes, int] = {}
        row_of_each = np.array([rows.setdefault(pair.ids.tobytes(), len(rows)) for pair in pairs])
        different = pairs[np.unique(row_of_each, return_index=True)[1]]

        shown = min(options.top_n or len(pairs), len(pairs))
        places = shown if shown < len(pairs) else options.exact_top or shown
        decision = _ranking(len(different), min(places, len(different)), shown)
        return self.question(different, decision, partial(self._finish_ranked, pairs, row_of_each, decision))

    def usual_request(self, defaults: StopOptions) -> tuple[Decision, StopOptions]:
        return _ranking(_USUAL_DOCUMENTS, USUAL_TOP_N, USUAL_TOP_N), NO_OPTIONS

    def _finish_ranked(
        self, pairs: TokenRows, row_of_each: NDArray[np.intp], decision: Ranking, event: Event, rows: RowResults
    ) -> None:
        assert rows.scores is not None
        event.scores = rows.scores[row_of_each, 0]
        event.ranking = best_first(event.scores)[: decision.shown]
        if event.exact:
            event.score_errors, event.probability_error = np.zeros_like(event.scores), 0.0
        elif rows.error_bars is not None:
            event.score_errors = rows.error_bars[row_of_each]
            errors = decision.probability_errors(decision.grouped(rows.scores), rows.error_bars[np.newaxis])
            event.probability_error = float(errors.max())
        event.outputs = {name: output[row_of_each] for name, output in event.outputs.items()}
        event.row_resolutions = event.row_resolutions[row_of_each]
        if event.unsettled is not None:
            event.unsettled = np.flatnonzero(np.isin(row_of_each, event.unsettled))
        self.add_text_fields(pairs, event)


@lru_cache(maxsize=256)
def _ranking(documents: int, places: int, shown: int) -> Ranking:
    """Like requests get the same object, by which their plan is cached."""
    return Ranking(group_size=documents, places=places, shown=shown)


def _is_query(x: Any) -> bool:
    return isinstance(x, Mapping) and (QUERY in x or DOCUMENTS in x)


def _pairs(x: Mapping[str, Any]) -> list[tuple[str, str]]:
    if unknown := [name for name in x if name not in (QUERY, DOCUMENTS)]:
        raise SoonerError(f"unknown input {str(unknown[0])[:80]!r}; expected {_FORM}", "bad_shape")
    query, documents = x.get(QUERY), x.get(DOCUMENTS)
    if not isinstance(query, str):
        raise SoonerError(f"the query is {_shown(query)}; give one text, as in {_FORM}", "bad_value")
    is_list = isinstance(documents, list | tuple) or getattr(documents, "ndim", 0) == 1
    if documents is None or not is_list:
        raise SoonerError(f"the documents are {_shown(documents)}; give a list of texts, as in {_FORM}", "bad_shape")
    if not len(documents):
        raise SoonerError("there are no documents; give at least one", "bad_shape")
    for index, document in enumerate(documents):
        if not isinstance(document, str):
            raise SoonerError(f"the document at [{index}] is {_shown(document)}; expected a string", "bad_value")
    return [(query, document) for document in documents]


def _shown(value: Any) -> str:
    return "missing" if value is None else reprlib.repr(value)
