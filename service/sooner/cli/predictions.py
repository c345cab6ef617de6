"""How `sooner predict` shows events: as lines of JSON, as rows of a file, or as a table."""

from collections import Counter

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from sooner.formats import dump_json
from sooner.formats.writing import Results
from sooner.predict.predictor import Predictor
from sooner.runtime.signature import Tensors
from sooner.tasks.events import Event
from sooner.text.tokenizer import TEXT, Tokens

_SHOWN_ROWS = 20
_SHOWN_VALUES = 4
_SHOWN_CHARACTERS = 40
_SHOWN_TOKENS = 12


def event_line(event: Event, first_row: int) -> bytes:
    return dump_json(event.as_dict() | {"first_row": first_row}) + b"\n"


def results_of(event: Event, model: Predictor) -> Results:
    """An event by rows. Outputs that do not have a row each make one row together."""
    rows, decisions = len(event.row_resolutions), event.decisions
    if model.task.takes_text and event.truncated is not None:
        # A value for each token is one cell, whether or not this batch's texts have the same length.
        cells = {name: np.fromiter(event.outputs[name], object, rows) for name in model.task.token_outputs}
        columns = {name: value for name, value in event.task_fields().items() if name in ("truncated", "offsets")}
        return Results(event.outputs | cells, decisions, event.row_resolutions, columns)
    arrays = [*event.outputs.values(), *([] if decisions is None else [decisions])]
    if all(array.shape[:1] == (rows,) for array in arrays):
        return Results(event.outputs, decisions, event.row_resolutions)
    outputs = {name: array[np.newaxis] for name, array in event.outputs.items()}
    return Results(outputs, None if decisions is None else decisions[np.newaxis], event.row_resolutions[:1])


class PredictionSummary:
    """Where the rows stopped, and each step of the first few."""

    def __init__(self, model: Predictor) -> None:
        self._model = model
        self._stops: Counter[int] = Counter()
        self._steps: dict[int, dict[int, str]] = {}  # by row, then by resolution
        self._decisions: dict[int, str] = {}
        self._texts: dict[int, str] = {}
        self._truncated = 0
        self._elapsed_ms = 0.0
        self.rows = 0

    def add(self, event: Event, inputs: Tensors) -> None:
        results = results_of(event, self._model)
        for at, resolution in enumerate(results.resolutions[: max(_SHOWN_ROWS - self.rows, 0)].tolist()):
            self._steps.setdefault(self.rows + at, {})[resolution] = self._cell(results, at)
            if results.decisions is not None:
                self._decisions[self.rows + at] = _brief(results.decisions[at : at + 1])
            if event.truncated is not None:
                self._add_text(self.rows + at, inputs[TEXT][at], event, at)
        if event.final:
            self._truncated += 0 if event.truncated is None else int(event.truncated.sum())
            self._stops.update(results.resolutions.tolist())
            self._elapsed_ms += event.elapsed_ms
            self.rows += len(results.resolutions)

    def summary(self) -> str:
        stops = ", ".join(f"{count:,} at {self._title(stop)}" for stop, count in sorted(self._stops.items()))
        cut = f" Cut to the model's length: {self._truncated:,}." if self._truncated else ""
        rows = f"{self.rows:,} {'row' if self.rows == 1 else 'rows'}"
        return f"{rows} in {self._elapsed_ms:,.1f} ms; stopped: {stops}.{cut}"

    def show(self) -> None:
        resolutions = sorted({resolution for steps in self._steps.values() for resolution in steps})
        table = Table(box=box.SIMPLE_HEAD, show_edge=False)
        table.add_column("row", justify="right")
        leading = {title: cells for title, cells in (("text", self._texts), ("decision", self._decisions)) if cells}
        for title in [*leading] + [self._title(resolution) for resolution in resolutions]:
            table.add_column(title, overflow="fold")
        for row, steps in self._steps.items():
            decided = [cells[row] for cells in leading.values()]
            table.add_row(str(row + 1), *decided, *(steps.get(resolution, "") for resolution in resolutions))
        console = Console(markup=False, highlight=False, emoji=False)
        console.print(table)
        if self.rows > _SHOWN_ROWS:
            console.print(f"These are the first {_SHOWN_ROWS} rows; --output or --json gives them all.")
        console.print(self.summary(), soft_wrap=True)

    def _add_text(self, row: int, tokens: Tokens, event: Event, at: int) -> None:
        text = " ".join(" | ".join(tokens.texts).split())
        self._texts[row] = text if len(text) <= _SHOWN_CHARACTERS else f"{text[: _SHOWN_CHARACTERS - 3]}..."
        if event.offsets is not None and event.decisions is not None and len(tokens.texts) == 1:
            pairs = zip(event.offsets[at], event.decisions[at], strict=True)
            tagged = [f"{tokens.texts[0][start:end]}/{label}" for (start, end), label in pairs]
            self._decisions[row] = " ".join(tagged[:_SHOWN_TOKENS]) + " ..." * (len(tagged) > _SHOWN_TOKENS)

    def _title(self, resolution: int) -> str:
        return "exact" if resolution == self._model.resolutions else f"resolution {resolution}"

    def _cell(self, results: Results, at: int) -> str:
        names = [name for name in self._model.signature.head.outputs if name in results.outputs]
        rows = {name: results.outputs[name][at : at + 1] for name in names or results.outputs}
        first = next(iter(rows.values()))
        if first.dtype.hasobject and first.ndim == 1 and results.decisions is not None:
            return _brief(results.decisions[at : at + 1])
        if self._model.task.decision.kind == "argmax" and results.decisions is not None and first.ndim == 2:
            return f"{_brief(results.decisions[at : at + 1])} ({_brief(first.max(axis=1))})"
        return _brief(first) if len(rows) == 1 else "\n".join(f"{name}: {_brief(row)}" for name, row in rows.items())


def _brief(array: np.ndarray) -> str:
    if array.dtype.hasobject and array.size == 1:  # one text's list of labels, or its tokens' values
        array = np.asarray(array.item())
    values = array.ravel()[:_SHOWN_VALUES].tolist()
    text = " ".join(f"{value:#.5g}" if isinstance(value, float) else str(value) for value in values)
    return text + " ..." * (array.size > _SHOWN_VALUES)
