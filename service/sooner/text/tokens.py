"""A row's tokens, and the special tokens that a tokenizer puts around its one or two texts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.text.long_texts import ID, START, WORD, Table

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
