"""A text model's rows: the forms in which a caller may send texts, and the tokens that each row becomes."""

import bisect
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.kernels.region import Prefix
from sooner.text.long_texts import ID, START, WORD, Table

TEXT, TEXT_PAIR = "text", "text_pair"  # the names of a text model's inputs

# Errors that differ from token to token average out, so the number of different tokens predicts a text's error.
# Stored calibrations hold these kinds. Between them lie the ordinary ones, in the order of `_MOST_DIFFERENT_TOKENS`.
ODD_TEXT, NO_TEXT = 0, 5
_MOST_DIFFERENT_TOKENS = (6, 12, 24, 64)  # in each kind but the last ordinary one, the special tokens included
_ODD_REPEATS = 3  # of each token on average. A long text repeats its tokens as often by itself.


def is_text(x: Any) -> bool:
    """Whether `x` is meant as text. `text_rows` checks the rest."""
    if type(x) is str:
        return True
    x = _without_frame(x)
    for _ in range(2):
        if isinstance(x, Mapping):
            return TEXT in x
        x = next(iter(x), None) if _is_sequence(x) else x
    return isinstance(x.item() if isinstance(x, np.ndarray) and not x.ndim else x, str | bytes)


def kind_of(tokens: int, different_tokens: int) -> int:
    kind = bisect.bisect_left(_MOST_DIFFERENT_TOKENS, different_tokens)
    return ODD_TEXT if kind < len(_MOST_DIFFERENT_TOKENS) and tokens >= _ODD_REPEATS * different_tokens else kind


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
    if type(x) is str:
        return [(x,)]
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


_OVERHEAD_BYTES = 600  # of a `Tokens` and its arrays
_NO_OFFSETS = np.empty((0, 4), np.int32)


@dataclass(slots=True, eq=False)
class Tokens:
    """One text, or one pair. Only a model that decides each token gets offsets."""

    ids: NDArray[np.int32]  # (tokens,)
    type_ids: NDArray[np.int32]  # (tokens,)
    real: NDArray[np.bool_]  # (tokens,): False for those that the tokenizer adds, such as [CLS]
    offsets: NDArray[np.int32]  # (real tokens, 2): start and end, in characters
    first_text_tokens: int  # the real tokens before those of a pair's second text
    truncated: bool
    texts: tuple[str, ...]  # whole, and without a prompt
    unpooled: int  # this many tokens at the start are a prompt that pooling leaves out
    scaled: bool = True  # False: its vector is wanted as it is before the model's normalisation
    prefix: Prefix | None = None  # what it shares with all other rows of its request

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def nbytes(self) -> int:
        arrays = 2 * self.ids.nbytes + self.real.nbytes + 2 * self.offsets.nbytes
        return arrays + sum(map(len, self.texts)) + _OVERHEAD_BYTES

    @property
    def text_numbers(self) -> NDArray[np.intp]:
        """(real tokens,): 0 for those of the first text, and 1 for those of a pair's second."""
        return (np.arange(len(self.offsets)) >= self.first_text_tokens).astype(np.intp)

    def __repr__(self) -> str:
        """A row's fingerprint is the hash of this."""
        prompt = f", {self.unpooled}" if self.unpooled else ""
        return f"Tokens({self.ids.tolist()}, {self.type_ids.tolist()}{prompt})"


def mark_prefix(rows: NDArray[Any]) -> None:
    """Tells a request's `Tokens` how they all begin. Each keeps at least one token of its own."""
    shortest = min(map(len, rows))
    starts = np.array([row.ids[:shortest][:-1] for row in rows])
    tokens = int(np.logical_and.accumulate((starts == starts[0]).all(axis=0)).sum())
    prefix = Prefix(tokens) if tokens else None
    for row in rows:
        row.prefix = prefix


class Template:
    """Read from the library's encoding of an example: one text, or a pair, with a token or more in each."""

    def __init__(self, example: Any, segment_ids: bool) -> None:
        self._parts: list[NDArray[np.int32] | int] = []  # a special token, or the number of a text
        types = []
        columns = zip(example.ids, example.type_ids, example.special_tokens_mask, example.sequence_ids, strict=True)
        previous = None
        for id, type_id, special, text in columns:
            if special or text != previous:
                self._parts.append(np.array([id], np.int32) if special else text)
                types.append(type_id if segment_ids else 0)
            previous = None if special else text
        self._types = np.array(types, np.int32)
        self._real = np.array([isinstance(part, int) for part in self._parts])
        self.added = int((~self._real).sum())

    def fill(
        self, tables: Sequence[Table], texts: tuple[str, ...] = (), truncated: bool = False, unpooled: int = 0
    ) -> Tokens:
        """`tables` has one for each text. They may have the column of ids alone."""
        parts = [tables[part][:, ID] if isinstance(part, int) else part for part in self._parts]
        counts = np.array([len(part) for part in parts])
        located = np.concatenate(tables) if tables[0].shape[1] > WORD else _NO_OFFSETS
        return Tokens(
            ids=np.concatenate(parts),
            type_ids=self._types.repeat(counts),
            real=self._real.repeat(counts),
            offsets=located[:, START:WORD],
            first_text_tokens=len(tables[0]),
            truncated=truncated,
            texts=texts,
            unpooled=unpooled,
        )
