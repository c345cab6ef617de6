"""The forms in which a caller may send texts."""

import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from sooner.errors import SoonerError

TEXT, TEXT_PAIR = "text", "text_pair"  # the names of a text model's inputs


def is_text(x: Any) -> bool:
    """Whether `x` is meant as text. `text_rows` checks the rest."""
    x = _without_frame(x)
    for _ in range(2):
        if isinstance(x, Mapping):
            return TEXT in x
        x = next(iter(x), None) if _is_sequence(x) else x
    return isinstance(x.item() if isinstance(x, np.ndarray) and not x.ndim else x, str | bytes)


def count_texts(x: Any) -> int:
    """The rows of `x`, before any is tokenized."""
    return max(map(count_texts, x.values())) if isinstance(x, Mapping) and x else len(x) if _is_sequence(x) else 1


def _without_frame(x: Any) -> Any:
    """A data frame's text columns, or else its values. Iterating over it would give its columns' names."""
    if not hasattr(x, "columns"):
        return x
    return {name: list(x[name]) for name in (TEXT, TEXT_PAIR) if name in x.columns} or np.asarray(x)


def _is_sequence(x: Any) -> bool:
    return isinstance(x, list | tuple) or getattr(x, "ndim", 0) > 0


def text_rows(x: Any) -> list[tuple[str, ...]]:
    """Each row's text, or its pair of texts."""
    if isinstance(x := _without_frame(x), Mapping):
        if unknown := [name for name in x if name not in (TEXT, TEXT_PAIR)]:
            fault = f"unknown input {str(unknown[0])[:80]!r}"
            raise SoonerError(f"{fault}; expected {TEXT!r}, and for pairs {TEXT_PAIR!r}", "bad_shape")
        if TEXT_PAIR not in x:
            return text_rows(x[TEXT])
        firsts, seconds = text_rows(x[TEXT]), text_rows(x[TEXT_PAIR])
        if len(firsts) != len(seconds):
            counts = f"{TEXT!r} has {len(firsts)} and {TEXT_PAIR!r} has {len(seconds)}"
            raise SoonerError(f"every input needs the same number of rows, but {counts}", "bad_shape")
        x = [first + second for first, second in zip(firsts, seconds, strict=True)]
    rows = [_row(row, index) for index, row in enumerate(x if _is_sequence(x) else np.array(x, object).flat)]
    if not rows:
        raise SoonerError("there are no texts; give at least one", "bad_shape")
    return rows


def _row(row: Any, index: int) -> tuple[str, ...]:
    if type(row) is str:
        return (row,)
    if isinstance(row, Mapping) and TEXT in row:
        row = [row[name] for name in (TEXT, TEXT_PAIR) if name in row]
    texts = tuple(row) if _is_sequence(row) else (row,)
    if len(texts) not in (1, 2):
        raise SoonerError(f"the row at [{index}] has {len(texts)} items; expected a text or a pair", "bad_shape")
    if strange := [text for text in texts if not isinstance(text, str | bytes)]:
        shown = "null" if strange[0] is None else reprlib.repr(strange[0])
        raise SoonerError(f"the row at [{index}] holds {shown}; expected a string", "bad_value")
    try:
        return tuple(text if isinstance(text, str) else text.decode() for text in texts)
    except UnicodeDecodeError:
        raise SoonerError(f"the bytes at [{index}] are not UTF-8; encode the text as that", "bad_value") from None
