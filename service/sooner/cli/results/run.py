"""A file's way through a model, a batch at a time, and each event as rows of results."""

import logging
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sooner.cli.inputs.files import Batch, InputFile, errors_in
from sooner.cli.results.summary import Preview, Totals
from sooner.cli.running import counted
from sooner.errors import SoonerError
from sooner.formats import dump_json
from sooner.formats.table import Array
from sooner.formats.writing import Results, ResultWriter, cells_of, is_npy, write_to_stdout
from sooner.predict.model import Model
from sooner.progress import progress_bar
from sooner.stopping.options import StopOptions
from sooner.tasks.events import Event
from sooner.tasks.task import Task

# The codes of errors that are about a batch's rows, and not about the options or the model.
_FAULTS_OF_ROWS = ("bad_value", "bad_shape", "too_large")

_log = logging.getLogger("sooner")


@dataclass
class PredictionRun:
    model: Model
    file: InputFile
    options: StopOptions
    request_id: str | None
    writer: ResultWriter | None
    as_json: bool

    def __post_init__(self) -> None:
        self._totals = Totals(self.model)
        self._preview = None if self.writer or self.as_json else Preview(self.model, self.file)
        self._blanks = 0  # how many of the input's rows of empty cells the writer knows of

    def run(self, batch_rows: int | None) -> None:
        prints_results = self.as_json or (self.writer and self.writer.is_standard_output)
        shows_progress, lines_up = not (prints_results and sys.stdout.isatty()), False
        with progress_bar(self.file.path.name, shows_progress, transient=True) as progress:
            for batch in self.file.batches(batch_rows, progress):
                results = self._answer(batch)
                lines_up = len(results.resolutions) == len(batch.rows)
                if self.writer and lines_up:
                    self._leave_blanks(self.writer)
                    self.writer.write(results, [self.file.row_number(row) - 1 for row in batch.rows])
                elif self.writer:
                    self.writer.write(results)
        if self.writer and lines_up:
            self._leave_blanks(self.writer)

    def report(self) -> None:
        if empty_rows := self.file.empty_rows:
            count = counted(len(empty_rows), "row", "rows")
            outcome = "left blank in the results" if self._blanks else "skipped"
            _log.warning("%s of empty cells, from row %s on: %s", count, f"{empty_rows[0] + 1:,}", outcome)
        if self._preview:
            self._preview.show()
            print(self._totals.summary())
        elif self.writer:
            print(self._totals.summary(), file=sys.stderr)

    def _leave_blanks(self, writer: ResultWriter) -> None:
        empty_rows = self.file.empty_rows
        writer.leave_blank(empty_rows[at] + at for at in range(self._blanks, len(empty_rows)))
        self._blanks = len(empty_rows)

    def _answer(self, batch: Batch) -> Results:
        """Those of the batch's final event."""
        policy, options = self.model.policy_for(batch.x), self.options
        is_encoder = policy.task.vector_output or (policy.task.text and policy.task.text.lacks_pooling)
        if is_encoder and self.writer and is_npy(self.writer.path) and options.outputs is None:
            options = self.model.embedding_options(options)  # without a pooling, this says how to name one
        with_defaults = policy.options_for(options)
        kept = {title: cells_of(cells) for title, cells in batch.kept.items()}

        for event in self._events(batch, options):
            results = _results_of(event, policy.task, with_defaults)._replace(kept=kept)
            if any(len(cells) != len(results.resolutions) for cells in kept.values()):
                raise SoonerError("there is not one result for each row of the columns to --keep", "bad_option")
            if self.as_json:
                self._print_event(event, batch)
            if self._preview:
                self._preview.add(event, results, batch)
        self._totals.add(event, results)
        return results

    def _events(self, batch: Batch, options: StopOptions) -> Iterator[Event]:
        model, given = self.model, options.model_dump(exclude_none=True)
        # Where nobody sees the steps, the model is free to skip those that save no time.
        shows_steps = self.as_json or (self._preview is not None and batch.query is None)
        try:
            if shows_steps:
                yield from model.refine(batch.x, id=self.request_id, **given)
            else:
                yield model.predict(batch.x, id=self.request_id, **given)
        except SoonerError as error:
            if error.code not in _FAULTS_OF_ROWS:
                raise
            with errors_in(self.file.path), errors_in(self.file.batch_place(batch.rows[0])):
                raise

    def _print_event(self, event: Event, batch: Batch) -> None:
        first, last = self.file.row_number(batch.rows[0]), self.file.row_number(batch.rows[-1])
        fields: dict[str, Any] = event.as_dict() | {"first_row": first}
        if last - first + 1 != len(batch.rows):
            fields["rows"] = [self.file.row_number(row) for row in batch.rows]
        if batch.kept:
            fields["kept"] = batch.kept
        write_to_stdout(dump_json(fields) + b"\n")


def _results_of(event: Event, task: Task, options: StopOptions) -> Results:
    """The columns follow from the task and the options alone, so that every batch has the same.

    Outputs that do not have a row each make one row together.
    """
    rows, decisions, outputs = len(event.row_resolutions), event.decisions, dict(event.outputs)
    # A value for each token is one cell, whether or not this batch's texts have the same length.
    outputs |= {name: cells_of(outputs[name]) for name in task.token_outputs.intersection(outputs)}
    arrays = [*outputs.values(), *([] if decisions is None else [decisions])]
    if any(array.shape[:1] != (rows,) for array in arrays):
        outputs = {name: array[np.newaxis] for name, array in outputs.items()}
        return Results(outputs, None if decisions is None else decisions[np.newaxis], event.row_resolutions[:1])

    if event.labels is not None and event.probabilities is not None and options.outputs is None:
        outputs = {}  # each hypothesis's own logits would only hide the labels' probabilities
    fields = event.task_fields()
    return Results(
        outputs=outputs,
        decisions=decisions,
        resolutions=event.row_resolutions,
        extras={name: fields[name] for name in ("truncated", "offsets") if name in fields},
        answers=_answers(event, task, options),
        labels=() if task.gives_sparse else _distinct(event.labels or task.labels),
    )


def _answers(event: Event, task: Task, options: StopOptions) -> dict[str, Array]:
    rows = len(event.row_resolutions)
    columns: dict[str, Array] = {}
    # A model of tensors gets only its own outputs, unless more is asked for.
    wants_probabilities = task.gives_labels or task.takes_text or options.probability_tolerance is not None
    if event.probabilities is not None and wants_probabilities and len(event.probabilities) == rows:
        has_one_label = event.decisions is not None and not isinstance(event.decisions[0], list)
        if has_one_label and task.decision.kind == "argmax" and event.probabilities.ndim == 2:
            columns["score"] = event.probabilities.max(axis=1)
        if "probabilities" not in event.outputs:
            columns["probabilities"] = event.probabilities
        columns["probability_error"] = _unless_exact(event, event.probability_error, exact=0.0)
    if event.entities is not None:
        columns["entities"] = cells_of(event.entities)
        columns["probability_error"] = _unless_exact(event, event.probability_error, exact=0.0)
    if event.indices is not None and event.values is not None:
        columns |= {"indices": cells_of(event.indices), "values": cells_of(event.values)}
    elif event.values is not None:
        columns["values"] = event.values
        if options.tolerance is not None:
            columns["error_bar"] = _unless_exact(event, event.error_bar, exact=0.0)
    if options.min_cosine is not None:
        columns["cosine"] = _unless_exact(event, event.cosine, exact=1.0)
    if event.ranking is not None and event.scores is not None:
        ranks = np.full(rows, None, object)
        ranks[event.ranking] = range(1, len(event.ranking) + 1)
        bars = [None] * rows if event.score_errors is None else event.score_errors
        columns |= {"rank": ranks, "score": event.scores, "score_error": cells_of(bars)}
    if options.deadline_ms is not None or options.max_resolution is not None:
        columns["unsettled"] = np.isin(np.arange(rows), [] if event.unsettled is None else event.unsettled)
    return columns


def _unless_exact(event: Event, bound: float | None, *, exact: float) -> Array:
    """An event has one bound for all its rows, but that of an exact row is known."""
    rounded = None if bound is None else np.float32(bound)
    return cells_of([exact if reached == event.resolutions else rounded for reached in event.row_resolutions])


def _distinct(labels: Sequence[Any] | None) -> Sequence[str]:
    """No labels if two are the same, as in ImageNet: their columns are then numbered."""
    names = list(map(str, labels or ()))
    return names if len(set(names)) == len(names) else ()
