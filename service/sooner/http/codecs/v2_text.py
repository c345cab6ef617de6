"""Text on the Open Inference Protocol: BYTES in, and beside the graph's outputs the labels, as dense tensors."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.runtime.signature import Tensors, TensorSpec
from sooner.tasks.events import Event
from sooner.text.config import LabelLists
from sooner.text.loading import TextModel
from sooner.text.tokenizer import TEXT, TEXT_PAIR

TEXT_INPUTS = (TensorSpec(TEXT, "object", (None,)), TensorSpec(TEXT_PAIR, "object", (None,)))


def as_texts(inputs: Tensors) -> Tensors:
    """A lone BYTES input is the text whatever its name, since each client has its own habit."""
    lone = next(iter(inputs.values())) if len(inputs) == 1 else None
    return {TEXT: lone} if lone is not None and lone.dtype.hasobject else inputs


def text_outputs(text: TextModel) -> list[TensorSpec]:
    specs = [TensorSpec("truncated", "bool", (None,))]
    if text.decision.kind != "value":
        shape = (None, None) if isinstance(text.decision, LabelLists) else (None,)
        specs.insert(0, TensorSpec("decisions", "object" if text.decision.labels else "int64", shape))
    if text.tags:
        specs.append(TensorSpec("offsets", "int32", (None, None, 2)))
    return specs


def dense_outputs(text: TextModel, event: Event) -> Tensors:
    """Shorter rows are filled with 0, with "" among labels, and with -1 among offsets."""
    outputs = {"decisions": event.decisions, **event.task_fields()} | event.outputs
    ragged = dict.fromkeys(text.padding.token_outputs, 0) | {"offsets": -1}
    fillers = ragged | ({"decisions": ""} if isinstance(text.decision, LabelLists) else {})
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
