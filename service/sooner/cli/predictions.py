"""How `sooner predict` shows events: as lines of JSON, as rows of a file, or as a table."""

import dataclasses
from collections import Counter

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from sooner.formats import dump_json
from sooner.formats.writing import Results
from sooner.predict.events import Event
from sooner.predict.model import Model

_SHOWN_ROWS = 20
_SHOWN_VALUES = 4


def event_line(event: Event, first_row: int) -> bytes:
    fields = {field.name: getattr(event, field.name) for field in dataclasses.fields(event)}
    return dump_json({**fields, "first_row": first_row}) + b"\n"


def results_of(event: Event) -> Results:
    """An event by rows. Outputs that do not have a row each make one row together."""
    rows, decisions = len(event.row_resolutions), event.decisions
    arrays = [*event.outputs.values(), *([] if decisions is None else [decisions])]
    if all(array.shape[:1] == (rows,) for array in arrays):
        return Results(event.outputs, decisions, event.row_resolutions)
    outputs = {name: array[np.newaxis] for name, array in event.outputs.items()}
    return Results(outputs, None if decisions is None else decisions[np.newaxis], event.row_resolutions[:1])


class Tally:
    """Where the rows stopped, and each step of the first few."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._stops: Counter[int] = Counter()
        self._steps: dict[int, dict[int, str]] = {}  # by row, then by resolution
        self._decisions: dict[int, str] = {}
        self._elapsed_ms = 0.0
        self.rows = 0

    def add(self, event: Event) -> None:
        results = results_of(event)
        for at, resolution in enumerate(results.resolutions[: max(_SHOWN_ROWS - self.rows, 0)].tolist()):
            self._steps.setdefault(self.rows + at, {})[resolution] = self._cell(results, at)
            if results.decisions is not None:
                self._decisions[self.rows + at] = _brief(results.decisions[at : at + 1])
        if event.final:
            self._stops.update(results.resolutions.tolist())
            self._elapsed_ms += event.elapsed_ms
            self.rows += len(results.resolutions)

    def summary(self) -> str:
        stops = ", ".join(f"{count:,} at {self._title(stop)}" for stop, count in sorted(self._stops.items()))
        return f"{self.rows:,} {'row' if self.rows == 1 else 'rows'} in {self._elapsed_ms:,.1f} ms; stopped: {stops}."

    def show(self) -> None:
        resolutions = sorted({resolution for steps in self._steps.values() for resolution in steps})
        table = Table(box=box.SIMPLE_HEAD, show_edge=False)
        table.add_column("row", justify="right")
        for title in ["decision"] * bool(self._decisions) + [self._title(resolution) for resolution in resolutions]:
            table.add_column(title, overflow="fold")
        for row, steps in self._steps.items():
            decided = [self._decisions[row]] if self._decisions else []
            table.add_row(str(row + 1), *decided, *(steps.get(resolution, "") for resolution in resolutions))
        console = Console(markup=False, highlight=False, emoji=False)
        console.print(table)
        if self.rows > _SHOWN_ROWS:
            console.print(f"These are the first {_SHOWN_ROWS} rows; --output or --json gives them all.")
        console.print(self.summary(), soft_wrap=True)

    def _title(self, resolution: int) -> str:
        return "exact" if resolution == self._model.resolutions else f"resolution {resolution}"

    def _cell(self, results: Results, at: int) -> str:
        names = [name for name in self._model.signature.head.outputs if name in results.outputs]
        rows = {name: results.outputs[name][at : at + 1] for name in names or results.outputs}
        first = next(iter(rows.values()))
        if self._model.decision == "argmax" and results.decisions is not None and first.ndim == 2:
            return f"{_brief(results.decisions[at : at + 1])} ({_brief(first.max(axis=1))})"
        return _brief(first) if len(rows) == 1 else "\n".join(f"{name}: {_brief(row)}" for name, row in rows.items())


def _brief(array: np.ndarray) -> str:
    values = array.ravel()[:_SHOWN_VALUES].tolist()
    text = " ".join(f"{value:#.5g}" if isinstance(value, float) else str(value) for value in values)
    return text + " ..." * (array.size > _SHOWN_VALUES)
