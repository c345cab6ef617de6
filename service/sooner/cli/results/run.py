"""A file's way through a model, a batch at a time."""

import logging
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from sooner.cli.inputs.files import Batch, InputFile, errors_in
from sooner.cli.results.columns import results_of
from sooner.cli.results.summary import Preview, Totals
from sooner.cli.running import counted
from sooner.errors import SoonerError
from sooner.formats import dump_json
from sooner.formats.writing import Results, ResultWriter, cells_of, is_npy, write_to_stdout
from sooner.predict.model import Model
from sooner.progress import progress_bar
from sooner.stopping.options import StopOptions
from sooner.tasks.events import Event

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
            results = results_of(event, policy.task, with_defaults)._replace(kept=kept)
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
