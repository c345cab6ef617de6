"""What the Open Inference Protocol gives beside the graph's outputs: an event's other fields, and the top classes."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, get_args, get_origin

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.formats import dump_json
from sooner.predict.model import Model
from sooner.runtime.signature import Signature, Tensors, TensorSpec
from sooner.tasks.events import Event
from sooner.tasks.task import Task
from sooner.text.rows import TEXT, TEXT_PAIR


def _is_list(annotation: Any) -> bool:
    python_type, doc = get_args(annotation)
    return doc.json_type is not None or get_origin(get_args(python_type)[0]) is list


_PARAMETERS = ("resolution", "resolutions", "exact", "reason", "error_bar")
# The event's fields that hold an array or a list. They are outputs, and its other optional fields are parameters.
TASK_OUTPUTS = [field.name for field in fields(Event) if field.default is None and _is_list(field.type)]


def text_inputs(task: Task) -> list[TensorSpec]:
    names = (TEXT, TEXT_PAIR, "query", "documents") if task.name == "reranking" else (TEXT, TEXT_PAIR)
    return [TensorSpec(name, "object", (None,)) for name in names]


def text_outputs(model: Model) -> list[TensorSpec]:
    """Those that every answer to text has beside the graph's."""
    task, specs = model.task, [TensorSpec("truncated", "bool", (None,))]
    if task.decision.kind != "value":
        shape = (None, None) if task.decision.decides_lists else (None,)
        specs.insert(0, TensorSpec("decisions", "object" if task.decision.labels else "int64", shape))
    if task.decides_each_token:
        specs.append(TensorSpec("offsets", "int32", (None, None, 2)))
    of_the_graph = {spec.name for spec in model.signature.outputs}
    return specs + [spec for spec in model.policy.program.signature.outputs if spec.name not in of_the_graph]


def parameters_of(event: Event) -> dict[str, Any]:
    values = {name: getattr(event, name) for name in _PARAMETERS} | event.task_fields()
    return {name: value for name, value in values.items() if value is not None and name not in TASK_OUTPUTS}


def dense_outputs(task: Task, event: Event) -> Tensors:
    """The graph's outputs, and then the event's other arrays. A row's entities are one text, of JSON.

    Shorter rows are filled with 0, with "" among labels, and with -1 among offsets.
    """
    added = {name: getattr(event, name) for name in ("decisions", *TASK_OUTPUTS) if name not in event.outputs}
    if event.entities is not None:
        added["entities"] = [dump_json(row).decode() for row in event.entities]
    fillers: dict[str, int | str] = dict.fromkeys(task.token_outputs, 0)
    if task.takes_text and "offsets" in added:
        fillers["offsets"] = -1
    if event.decisions is not None and event.decisions.size and isinstance(event.decisions.flat[0], list):
        fillers["decisions"] = ""
    return {
        name: _filled(rows, fillers[name]) if name in fillers else np.asarray(rows)
        for name, rows in (event.outputs | added).items()
        if rows is not None
    }


def _filled(rows: NDArray[Any], filler: int | str) -> NDArray[Any]:
    first = np.asarray(rows[0], object if filler == "" else None)
    dense = np.full((len(rows), max(map(len, rows)), *first.shape[1:]), filler, first.dtype)
    for target, row in zip(dense, rows, strict=True):
        target[: len(row)] = row
    return dense


def is_batched(signature: Signature) -> bool:
    """In Triton's sense: the first axis of every input and output counts the rows, and is free."""
    specs = (*signature.inputs, *signature.outputs)
    return signature.independent_rows and all(
        not spec.any_rank and spec.declared_shape[:1] == (None,) for spec in specs
    )


def top_classes_of(model: Model, name: str, count: object) -> Callable[[NDArray[Any]], NDArray[Any]]:
    """A function from the output to its highest values, as Triton writes them: "VALUE:INDEX" or "VALUE:INDEX:LABEL".

    They are (rows, count) for a batched model, else (count,).
    """
    signature = model.signature
    if type(count) is not int or count < 1:
        raise SoonerError("classification must be the number of classes to return, 1 or more", "bad_option")
    if not any(spec.name == name and spec.dtype != "object" for spec in signature.outputs):
        raise SoonerError(f"classification needs an output of numbers, which {name!r} is not", "bad_option")
    batched, labels = is_batched(signature), model.task.labels or signature.head.labels or ()

    def top_classes(output: NDArray[Any]) -> NDArray[Any]:
        rows = output.reshape(len(output) if batched else 1, -1)  # (rows, classes)
        best = np.argsort(-rows.astype(np.float64), axis=1, kind="stable")[:, :count]
        endings = [f":{label}" for label in labels] if len(labels) == rows.shape[1] else [""] * rows.shape[1]
        texts = [[f"{row[at]!s}:{at}{endings[at]}" for at in order] for row, order in zip(rows, best, strict=True)]
        return np.array(texts if batched else texts[0], object)

    return top_classes
