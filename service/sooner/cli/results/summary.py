"""What `sooner predict` shows on the screen: the first rows or queries, and where all rows stopped."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np

from sooner.cli.inputs.files import Batch, InputFile
from sooner.cli.running import counted, listed, print_table, rounded_down
from sooner.errors import printable
from sooner.formats.writing import Results
from sooner.predict.model import Model
from sooner.tasks.events import Event
from sooner.tasks.reranking import DOCUMENTS
from sooner.text.rows import text_rows

_SHOWN_ROWS = 20
_SHOWN_QUERIES = 5
_SHOWN_DOCUMENTS = 10
_SHOWN_VALUES = 4
_SHOWN_CHARACTERS = 40
_SHOWN_CHARACTERS_OF_A_DOCUMENT = 160
_SHOWN_ENTITIES = 12


class Totals:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._stops: Counter[int] = Counter()
        self._queries = self._truncated = self._unsettled = 0
        self._least_cosine, self._elapsed_ms = 1.0, 0.0

    def add(self, event: Event, results: Results) -> None:
        """`event` is a final one."""
        self._stops.update(results.resolutions.tolist())
        self._queries += event.ranking is not None
        self._truncated += 0 if event.truncated is None else int(event.truncated.sum())
        self._unsettled += 0 if event.unsettled is None else len(event.unsettled)
        self._least_cosine = min(self._least_cosine, event.cosine or 1.0)
        self._elapsed_ms += event.elapsed_ms

    def summary(self) -> str:
        done = counted(self._stops.total(), "row", "rows")
        if self._queries:
            done += f" for {counted(self._queries, 'query', 'queries')}"
        stops = [f"{count:,} at {_title(self._model, stop)}" for stop, count in sorted(self._stops.items())]
        sentences = [f"{done} in {self._elapsed_ms:,.1f} ms; stopped: {', '.join(stops)}."]
        if self._truncated:
            sentences.append(f"Cut to the model's length: {self._truncated:,}.")
        if self._truncated and self._model.task.decides_each_token:
            sentences.append("Entities come from the whole text.")
        if self._unsettled:
            sentences.append(f"Still in doubt: {self._unsettled:,}.")
        if self._least_cosine < 1:
            sentences.append(f"Least cosine to float32, by the calibration: {rounded_down(self._least_cosine)}.")
        stopped_early = any(stop < self._model.resolutions for stop in self._stops)
        if stopped_early and self._model.learner.describe()["provisional"]:
            sentences.append("The calibration is provisional, with no guarantee.")
        return " ".join(sentences)


class Preview:
    """Each step of the first rows, or the best documents of the first queries."""

    def __init__(self, model: Model, file: InputFile) -> None:
        self._model, self._file = model, file
        self._cells: dict[str, dict[int, str]] = defaultdict(dict)  # by column, then by row
        self._steps: dict[int, dict[int, str]] = defaultdict(dict)  # by resolution, then by row
        self._rankings: list[tuple[str, list[str], list[list[str]]]] = []  # the query, the kept titles and the rows
        self._has_more = False

    def add(self, event: Event, results: Results, batch: Batch) -> None:
        if batch.query is None:
            self._add_rows(event, results, batch)
        elif event.final:
            self._add_ranking(event, batch, batch.query)

    def show(self) -> None:
        for query, kept, rows in self._rankings:
            print(f"query: {printable(query)}")
            print_table(["rank", "row", "score", *kept, "document"], rows, words=[*kept, "document"], ruled=True)
            print()
        if self._steps:
            steps = [(_title(self._model, resolution), cells) for resolution, cells in sorted(self._steps.items())]
            titles, columns = zip(*self._cells.items(), *steps, strict=True)
            rows = [[cells.get(row, "") for cells in columns] for row in self._cells["row"]]
            print_table(titles, rows, words=titles[1:], ruled=True)
        if self._has_more:
            shown = "the best documents of the first queries" if self._rankings else f"the first {_SHOWN_ROWS} rows"
            print(f"These are {shown}; --output or --json gives them all.")
        if self._model.task.vector_output:
            print("--output vectors.npy writes the vectors, ready for `sooner search`.")

    def _add_rows(self, event: Event, results: Results, batch: Batch) -> None:
        first_row = batch.rows[0]
        room = max(_SHOWN_ROWS - first_row, 0)
        self._has_more |= len(results.resolutions) > room
        texts = text_rows(batch.x) if event.truncated is not None and room else None
        for at, resolution in enumerate(results.resolutions[:room].tolist()):
            row = first_row + at
            self._cells["row"][row] = str(self._file.row_number(row))
            for title, cells in results.kept.items():
                self._cells[title][row] = _shortened(cells[at])
            if texts is not None:
                self._cells["text"][row] = _shortened(" | ".join(texts[at]))
            if event.entities is not None:
                found = [f"{entity['text']}/{entity['label']}" for entity in event.entities[at]]
                self._cells["entities"][row] = listed(found, _SHOWN_ENTITIES)
            elif results.decisions is not None:
                self._cells["decision"][row] = _brief(results.decisions[at : at + 1])
            self._steps[resolution][row] = self._step(event, results, at)

    def _step(self, event: Event, results: Results, at: int) -> str:
        """What one resolution made of one row."""
        if event.entities is not None:
            return counted(len(event.entities[at]), "entity", "entities")
        decision = None if results.decisions is None else _brief(results.decisions[at : at + 1])
        if "score" in results.answers:
            return f"{decision} ({_brief(results.answers['score'][at : at + 1])})"
        if event.indices is not None:
            return counted(len(event.indices[at]), "token", "tokens")
        if event.values is not None:
            return _brief(event.values[at])
        vectors = self._model.task.vector_output
        main_outputs = [vectors] if vectors else self._model.signature.head.outputs
        names = [name for name in main_outputs if name in results.outputs] or list(results.outputs)
        rows = {name: results.outputs[name][at : at + 1] for name in names}
        if not rows:
            return decision or ""
        first = rows[names[0]]
        is_by_token = first.dtype.hasobject and first.ndim == 1
        if decision is not None and is_by_token:
            return decision
        if decision is not None and self._model.task.decision.kind == "argmax" and first.ndim == 2:
            return f"{decision} ({_brief(first.max(axis=1))})"
        return _brief(first) if len(rows) == 1 else "\n".join(f"{name}: {_brief(row)}" for name, row in rows.items())

    def _add_ranking(self, event: Event, batch: Batch, query: str) -> None:
        assert event.ranking is not None
        assert event.scores is not None
        is_shown = len(self._rankings) < _SHOWN_QUERIES
        self._has_more |= not is_shown or len(event.ranking) > _SHOWN_DOCUMENTS
        if not is_shown:
            return
        rows = []
        for rank, at in enumerate(event.ranking[:_SHOWN_DOCUMENTS].tolist(), 1):
            bar = 0 if event.score_errors is None else event.score_errors[at]
            score = f"{event.scores[at]:.3f}" + (f" ± {bar:.2g}" if bar else "")
            kept = [_shortened(cells[at]) for cells in batch.kept.values()]
            document = _shortened(batch.x[DOCUMENTS][at], _SHOWN_CHARACTERS_OF_A_DOCUMENT)
            rows.append([str(rank), str(batch.rows[at] + 1), score, *kept, document])
        self._rankings.append((query, list(batch.kept), rows))


def _title(model: Model, resolution: int) -> str:
    return "exact" if resolution == model.resolutions else f"resolution {resolution}"


def _shortened(cell: Any, most: int = _SHOWN_CHARACTERS) -> str:
    text = "" if cell is None else " ".join(str(cell).split())
    return text if len(text) <= most else f"{text[: most - 3]}..."


def _brief(array: np.ndarray) -> str:
    if array.dtype.hasobject and array.size == 1:  # one text's list of labels, or its tokens' values
        array = np.asarray(array.item())
    values = array.ravel()[: _SHOWN_VALUES + 1].tolist()
    words = [f"{value:#.5g}" if isinstance(value, float) else str(value) for value in values]
    return listed(words, _SHOWN_VALUES, " ")
