"""An event as rows, with a column for each of its fields."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sooner.formats.table import Array
from sooner.formats.writing import Results, cells_of
from sooner.stopping.options import StopOptions
from sooner.tasks.events import Event
from sooner.tasks.task import Task


def results_of(event: Event, task: Task, options: StopOptions) -> Results:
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
