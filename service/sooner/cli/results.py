"""What `sooner predict` makes of a file, a batch at a time: rows of results, a preview, and the totals."""

import logging
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sooner.cli.inputs import Batch, InputFile
from sooner.cli.running import counted, errors_in, listed, print_table, rounded_down
from sooner.errors import SoonerError, printable
from sooner.formats import dump_json
from sooner.formats.table import Array
from sooner.formats.writing import Results, ResultWriter, cells_of, is_npy, write_to_stdout
from sooner.predict.model import Model
from sooner.progress import progress_bar
from sooner.stopping.options import StopOptions
from sooner.tasks.events import Event
from sooner.tasks.reranking import DOCUMENTS
from sooner.tasks.task import Task
from sooner.text.rows import text_rows

# The codes of errors that are about a batch's rows, and not about the options or the model.
_FAULTS_OF_ROWS = ("bad_value", "bad_shape", "too_large")
_SHOWN_ROWS = 20
_SHOWN_QUERIES = 5
_SHOWN_DOCUMENTS = 10
_SHOWN_VALUES = 4
_SHOWN_CHARACTERS = 40
_SHOWN_CHARACTERS_OF_A_DOCUMENT = 160
_SHOWN_ENTITIES = 12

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
