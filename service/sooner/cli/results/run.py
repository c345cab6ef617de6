"""A file's way through a model, a batch at a time."""

import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sooner.cli.inputs.files import Batch, InputFile, errors_in
from sooner.cli.results.columns import results_of
from sooner.cli.results.ordering import RowsInOrder
from sooner.cli.results.summary import Preview, Totals
from sooner.cli.running import counted
from sooner.errors import SoonerError
from sooner.formats import dump_json
from sooner.formats.writing import Results, Write, cells_of, is_npy, write_to_stdout
from sooner.predict.model import Model
from sooner.progress import progress_bar
from sooner.stopping.options import StopOptions
from sooner.tasks.events import Event

# The codes of errors that are about a batch's rows, and not about the options or the model.
_FAULTS_OF_ROWS = ("bad_value", "bad_shape", "too_large")

_log = logging.getLogger("sooner")


class PredictionRun:
    def __init__(
        self,
        model: Model,
        file: InputFile,
        options: StopOptions,
        *,
        request_id: str | None,
        output: Path | None,
        as_json: bool,
    ) -> None:
        self._model, self._file, self._options, self._request_id = model, file, options, request_id
        self._output, self._as_json = output, as_json
        self._leaves_blanks = False  # for the input's rows of empty cells
        self._totals = Totals(model)
        self._preview = None if output or as_json else Preview(model, file)

    def run(self, write: Write | None, batch_rows: int | None) -> None:
        in_order = RowsInOrder(write, self._file.empty_rows) if write else None
        prints_results = self._as_json or str(self._output) == "-"
        shows_progress = not (prints_results and sys.stdout.isatty())
        with progress_bar(self._file.path.name, shows_progress, transient=True) as progress:
            for batch in self._file.batches(batch_rows, progress):
                results = self._answer(batch)
                if in_order and len(results.resolutions) == len(batch.rows):
                    in_order.add(batch.rows, results)
                    self._leaves_blanks = True
                elif write:
                    write(results)
        if in_order:
            in_order.finish()

    def report(self) -> None:
        if empty_rows := self._file.empty_rows:
            count = counted(len(empty_rows), "row", "rows")
            outcome = "left blank in the results" if self._leaves_blanks else "skipped"
            _log.warning("%s of empty cells, from row %s on: %s", count, f"{empty_rows[0] + 1:,}", outcome)
        if self._preview:
            self._preview.show()
            print(self._totals.summary())
        elif self._output:
            print(self._totals.summary(), file=sys.stderr)

    def _answer(self, batch: Batch) -> Results:
        """Those of the batch's final event."""
        policy, options = self._model.policy_for(batch.x), self._options
        is_encoder = policy.task.vector_output or (policy.task.text and policy.task.text.lacks_pooling)
        if is_encoder and self._output and is_npy(self._output) and options.outputs is None:
            options = self._model.embedding_options(options)  # without a pooling, this says how to name one
        with_defaults = policy.options_for(options)
        kept = {title: cells_of(cells) for title, cells in batch.kept.items()}

        for event in self._events(batch, options):
            results = results_of(event, policy.task, with_defaults)._replace(kept=kept)
            if any(len(cells) != len(results.resolutions) for cells in kept.values()):
                raise SoonerError("there is not one result for each row of the columns to --keep", "bad_option")
            if self._as_json:
                self._print_event(event, batch)
            if self._preview:
                self._preview.add(event, results, batch)
        self._totals.add(event, results)
        return results

    def _events(self, batch: Batch, options: StopOptions) -> Iterator[Event]:
        model, given = self._model, options.model_dump(exclude_none=True)
        # Where nobody sees the steps, the model is free to skip those that save no time.
        shows_steps = self._as_json or (self._preview is not None and batch.query is None)
        try:
            if shows_steps:
                yield from model.refine(batch.x, id=self._request_id, **given)
            else:
                yield model.predict(batch.x, id=self._request_id, **given)
        except SoonerError as error:
            if error.code not in _FAULTS_OF_ROWS:
                raise
            with errors_in(self._file.path), errors_in(self._file.batch_place(batch.rows[0])):
                raise

    def _print_event(self, event: Event, batch: Batch) -> None:
        first, last = self._file.row_number(batch.rows[0]), self._file.row_number(batch.rows[-1])
        fields: dict[str, Any] = event.as_dict() | {"first_row": first}
        if last - first + 1 != len(batch.rows):
            fields["rows"] = [self._file.row_number(row) for row in batch.rows]
        if batch.kept:
            fields["kept"] = batch.kept
        write_to_stdout(dump_json(fields) + b"\n")
