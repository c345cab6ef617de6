"""Triton's classification extension: an output's highest values as text, "VALUE:INDEX" or "VALUE:INDEX:LABEL"."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.runtime.signature import Signature


def is_batched(signature: Signature) -> bool:
    """In Triton's sense: the first axis of every input and output counts the rows, and is free."""
    specs = (*signature.inputs, *signature.outputs)
    return signature.independent_rows and all(
        not spec.any_rank and spec.declared_shape[:1] == (None,) for spec in specs
    )


def top_classes_of(signature: Signature, name: str, count: object) -> Callable[[NDArray[Any]], NDArray[Any]]:
    """A function from the output to its classes: (rows, count) for a batched model, else (count,)."""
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
