"""What the Open Inference Protocol gives beside the graph's outputs: a text model's labels, and the top classes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.runtime.signature import Signature, Tensors, TensorSpec
from sooner.tasks.events import Event
from sooner.tasks.task import Task
from sooner.text.tokenizer import TEXT, TEXT_PAIR

TEXT_INPUTS = (TensorSpec(TEXT, "object", (None,)), TensorSpec(TEXT_PAIR, "object", (None,)))


def as_texts(inputs: Tensors) -> Tensors:
    """A lone BYTES input is the text whatever its name, since each client has its own habit."""
    lone = next(iter(inputs.values())) if len(inputs) == 1 else None
    return {TEXT: lone} if lone is not None and lone.dtype.hasobject else inputs


def text_outputs(task: Task) -> list[TensorSpec]:
    specs = [TensorSpec("truncated", "bool", (None,))]
    if task.decision.kind != "value":
        shape = (None, None) if task.decision.decides_lists else (None,)
        specs.insert(0, TensorSpec("decisions", "object" if task.decision.labels else "int64", shape))
    if task.decides_each_token:
        specs.append(TensorSpec("offsets", "int32", (None, None, 2)))
    return specs


def dense_outputs(task: Task, event: Event) -> Tensors:
    """Shorter rows are filled with 0, with "" among labels, and with -1 among offsets."""
    outputs = {"decisions": event.decisions, **event.task_fields()} | event.outputs
    ragged = dict.fromkeys(task.token_outputs, 0) | {"offsets": -1}
    fillers = ragged | ({"decisions": ""} if task.decision.decides_lists else {})
    return {
        name: _filled(rows, fillers[name]) if name in fillers else rows
        for name, rows in outputs.items()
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


def top_classes_of(signature: Signature, name: str, count: object) -> Callable[[NDArray[Any]], NDArray[Any]]:
    """A function from the output to its highest values, as Triton writes them: "VALUE:INDEX" or "VALUE:INDEX:LABEL".

    They are (rows, count) for a batched model, else (count,).
    """
    if type(count) is not int or count < 1:
        raise SoonerError("classification must be the number of classes to return, 1 or more", "bad_option")
    if not any(spec.name == name and spec.dtype != "object" for spec in signature.outputs):
        raise SoonerError(f"classification needs an output of numbers, which {name!r} is not", "bad_option")
    batched, labels = is_batched(signature), signature.head.labels or ()

    def top_classes(output: NDArray[Any]) -> NDArray[Any]:
        rows = output.reshape(len(output) if batched else 1, -1)  # (rows, classes)
        best = np.argsort(-rows.astype(np.float64), axis=1, kind="stable")[:, :count]
        endings = [f":{label}" for label in labels] if len(labels) == rows.shape[1] else [""] * rows.shape[1]
        texts = [[f"{row[at]!s}:{at}{endings[at]}" for at in order] for row, order in zip(rows, best, strict=True)]
        return np.array(texts if batched else texts[0], object)

    return top_classes
