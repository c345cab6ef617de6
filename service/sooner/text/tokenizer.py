"""From the texts that a caller sent to each row's tokens."""

import os
import re
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError

TEXT, TEXT_PAIR = "text", "text_pair"  # the names of a text model's inputs

# A text is cut to this many characters for each token that fits, so that a huge one takes no longer to tokenize.
_MAX_CHARACTERS_PER_TOKEN = 32
_TEXTS_PER_CALL = 256
_OVERHEAD_BYTES = 600  # of a `Tokens` and its arrays
_SURROGATE = re.compile("[\ud800-\udfff]")


@dataclass(frozen=True, slots=True, eq=False)
class Tokens:
    """One text, or one pair."""

    ids: NDArray[np.int32]  # (tokens,)
    type_ids: NDArray[np.int32]  # (tokens,)
    real: NDArray[np.bool_]  # (tokens,): False for those that the tokenizer adds, such as [CLS]
    offsets: NDArray[np.int32]  # (real tokens, 2): start and end, in characters
    truncated: bool
    texts: tuple[str, ...] = ()  # as they were tokenized

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def nbytes(self) -> int:
        return (
            2 * self.ids.nbytes + self.real.nbytes + self.offsets.nbytes + sum(map(len, self.texts)) + _OVERHEAD_BYTES
        )

    def __repr__(self) -> str:
        """A row's fingerprint is the hash of this."""
        return f"Tokens({self.ids.tolist()}, {self.type_ids.tolist()})"


class Tokenizer:
    def __init__(self, path: Path, max_tokens: int) -> None:
        # Its own thread pool would take every core, whatever the model's `threads` says.
        os.environ.setdefault("TOKENIZERS_PARALLELISM", "false")
        import tokenizers

        try:
            self._tokenizer = tokenizers.Tokenizer.from_file(str(path))
        except Exception as error:  # the library raises nothing narrower
            remedy = "copy it again, or save it with tokenizers 0.x, which transformers uses"
            raise SoonerError(f"cannot read {path} ({error}); {remedy}", "bad_model") from None
        self._tokenizer.no_padding()
        # The library also encodes all that it cuts off, and for a pair every combination of the two remainders.
        self._tokenizer.no_truncation()
        self.max_tokens = max_tokens
        self.largest_id: int = max(self._tokenizer.get_vocab().values(), default=0)

    def encode(self, x: Any) -> NDArray[Any]:
        """(rows,) of `Tokens`. Other threads run meanwhile."""
        done = x.get(TEXT) if isinstance(x, dict) and len(x) == 1 else None
        if isinstance(done, np.ndarray) and done.size and isinstance(done.flat[0], Tokens):
            return done
        rows, encoded = _rows(x), list[Tokens]()
        limit = self.max_tokens * _MAX_CHARACTERS_PER_TOKEN
        for start in range(0, len(rows), _TEXTS_PER_CALL):
            batch = rows[start : start + _TEXTS_PER_CALL]
            cut = [tuple(_SURROGATE.sub("\ufffd", text[:limit]) for text in row) for row in batch]
            try:
                encodings = self._tokenizer.encode_batch([row if len(row) == 2 else row[0] for row in cut])
            except Exception as error:
                raise SoonerError(f"the model's tokenizer cannot encode this text: {error}", "bad_value") from None
            encoded += map(self._tokens, encodings, cut, [max(map(len, row)) > limit for row in batch])
        if empty := [row for row, tokens in enumerate(encoded) if not len(tokens)]:
            fault = f"the text at [{empty[0]}] has no tokens, and this model's tokenizer adds none"
            raise SoonerError(f"{fault}; leave empty texts out", "bad_value")
        return np.fromiter(encoded, object, len(encoded))

    def _tokens(self, encoding: Any, texts: tuple[str, ...], shortened: bool) -> Tokens:
        ids, type_ids, added = np.array([encoding.ids, encoding.type_ids, encoding.special_tokens_mask], np.int32)
        real, offsets = added == 0, np.array(encoding.offsets, np.int32).reshape(-1, 2)
        if len(ids) <= self.max_tokens:
            return Tokens(ids, type_ids, real, offsets[real], shortened, texts)
        second = real & (np.array(encoding.sequence_ids) == 1)
        first = real & ~second
        counts = _longest_first(int(first.sum()), int(second.sum()), self.max_tokens - int(added.sum()))
        kept = ~real | (first & (first.cumsum() <= counts[0])) | (second & (second.cumsum() <= counts[1]))
        return Tokens(ids[kept], type_ids[kept], real[kept], offsets[kept & real], True, texts)


def _longest_first(first: int, second: int, room: int) -> tuple[int, int]:
    """How many tokens of each text to keep. The longer text gives way first, as in transformers."""
    shorter = min(first, second, room // 2)
    return (room - shorter, shorter) if first > second else (shorter, room - shorter)


def is_text(x: Any) -> bool:
    """Whether `x` is meant as text. `encode` checks the rest."""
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


def _rows(x: Any) -> list[tuple[str, ...]]:
    if isinstance(x := _without_frame(x), Mapping):
        if unknown := [name for name in x if name not in (TEXT, TEXT_PAIR)]:
            fault = f"unknown input {str(unknown[0])[:80]!r}"
            raise SoonerError(f"{fault}; expected {TEXT!r}, and for pairs {TEXT_PAIR!r}", "bad_shape")
        if TEXT_PAIR not in x:
            return _rows(x[TEXT])
        firsts, seconds = _rows(x[TEXT]), _rows(x[TEXT_PAIR])
        if len(firsts) != len(seconds):
            counts = f"{TEXT!r} has {len(firsts)} and {TEXT_PAIR!r} has {len(seconds)}"
            raise SoonerError(f"every input needs the same number of rows, but {counts}", "bad_shape")
        x = [first + second for first, second in zip(firsts, seconds, strict=True)]
    rows = [_row(row, index) for index, row in enumerate(x if _is_sequence(x) else np.array(x, object).flat)]
    if not rows:
        raise SoonerError("there are no texts; give at least one", "bad_shape")
    return rows


def _row(row: Any, index: int) -> tuple[str, ...]:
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
