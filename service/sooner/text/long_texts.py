"""Tokenizing a text of any length a piece at a time, in bounded memory, with the tokens that it would get whole.

A token depends only on the text near it. So each piece is tokenized with some tokens of context before it, and its
last tokens are held back until the next piece has been seen.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError

# One text's tokens, without those that the tokenizer adds: a row for each, with these columns.
Table = NDArray[np.int32]
ID, START, END, WORD = range(4)
Encode = Callable[[str], Table]
# Called after each step with the number of tokens that it added, which may be 0. It may raise to end the work.
OnTokens = Callable[[int], None]

MAX_STEP_CHARACTERS = 32_768  # about 10 ms and 10 MB
# More than a word's pieces: WordPiece takes words of up to 100 characters.
HELD_TOKENS = 128
_CONTEXT_TOKENS = 8
# Of a long stretch in which no token starts or ends, such as a run of spaces, this much is kept at each end.
_EDGE_CHARACTERS = 128
_MAX_WORD_CHARACTERS = 4 * MAX_STEP_CHARACTERS


def table_of(encoding: Any) -> Table:
    table = np.empty((len(encoding), 4), np.int32)
    if len(table):
        table[:, ID], table[:, START:WORD], table[:, WORD] = encoding.ids, encoding.offsets, encoding.word_ids
    return table


@dataclass(frozen=True)
class PieceReader:
    encode: Encode
    first_step: int  # in characters
    on_tokens: OnTokens  # only `whole` counts its tokens; of the others' few are kept
    # A tokenizer that drops unknown characters gives wrong offsets inside their words, so those cannot be divided.
    whole_words: bool

    def first(self, text: str, count: int) -> Table:
        table = np.empty((0, 4), np.int32)
        for piece in self._pieces(text):
            table = np.concatenate([table, piece])
            self.on_tokens(0)
            if len(table) >= count:
                break
        return table[:count]

    def last(self, text: str, count: int) -> Table:
        """Reads ever more of the end. The first tokens of what it reads may be wrong, so it needs some to spare."""
        wanted, characters = count + HELD_TOKENS, self.first_step
        while True:
            table = np.empty((0, 4), np.int32)
            for piece in self._pieces(text, max(0, len(text) - characters)):
                table = np.concatenate([table, piece])[-wanted:]
                self.on_tokens(0)
            if len(table) == wanted or characters >= len(text):
                return table[-count:]
            characters *= 4

    def whole(self, text: str, counted: int = 0) -> Table:
        """`counted` of its tokens have been reported before."""
        tables, read = [np.empty((0, 4), np.int32)], 0
        for piece in self._pieces(text):
            tables.append(piece)
            read += len(piece)
            self.on_tokens(max(0, read - counted))
            counted = max(counted, read)
        return np.concatenate(tables)

    def lengths(self, pair: Sequence[str]) -> list[int]:
        """The number of tokens in the shorter text, and for the other one enough to tell that it is longer."""
        readers = [self._pieces(text) for text in pair]
        lengths = [0, 0]
        while True:
            behind = int(lengths[0] > lengths[1])
            if (piece := next(readers[behind], None)) is None:
                return lengths
            lengths[behind] += len(piece)
            self.on_tokens(0)

    def _pieces(self, text: str, position: int = 0) -> Iterator[Table]:
        """The tokens of `text[position:]`. Some of the tables may be empty."""
        step = self.first_step
        buffer, origins = "", np.empty(0, np.int64)  # and where each of its characters is in `text`
        given_until, word = position, -1  # the tokens that start before this have been given; the last one's word
        while position < len(text):
            more = text[position : position + step]
            buffer, origins = buffer + more, np.append(origins, np.arange(position, position + len(more)))
            position, step = position + len(more), min(2 * step, MAX_STEP_CHARACTERS)

            table = self.encode(buffer)
            spans = np.append(origins, position)[table[:, START:WORD]]
            new_words = np.diff(table[:, WORD], prepend=-1) != 0
            first = int(np.searchsorted(spans[:, 0], given_until))
            last = len(table) if position == len(text) else max(first, self._boundary(table, len(table) - HELD_TOKENS))
            piece = table[first:last].copy()
            piece[:, START:WORD], piece[:, WORD] = spans[first:last], word + np.cumsum(new_words[first:last])
            yield piece

            if first < last < len(table):
                given_until, word = int(spans[last, 0]), int(piece[-1, WORD])
            context = self._boundary(table, last - _CONTEXT_TOKENS)
            start = int(table[context, START]) if context else 0
            kept = (
                np.arange(start, len(buffer))
                if self.whole_words
                else _needed_characters(buffer, table[context:], start)
            )
            if self.whole_words and len(kept) > _MAX_WORD_CHARACTERS and position < len(text):
                fault = (
                    f"this model's tokenizer needs each word whole, and a text has one of over {len(kept):,} characters"
                )
                raise SoonerError(f"{fault}; shorten it", "too_large")
            buffer, origins = "".join(map(buffer.__getitem__, kept.tolist())), origins[kept]

    def _boundary(self, table: Table, token: int) -> int:
        """The first token of this one's word; in a very long word, the first one of its character."""
        if token <= 0:
            return 0
        word_start = int(np.searchsorted(table[:, WORD], table[token, WORD]))
        chosen = word_start if self.whole_words or token - word_start <= HELD_TOKENS else token
        return int(np.searchsorted(table[:, START], table[chosen, START]))


def _needed_characters(buffer: str, table: Table, start: int) -> NDArray[np.intp]:
    """The indices of those from `start` on, less the middles of long stretches, which keep each character once."""
    needed = np.arange(len(buffer)) >= start
    bounds = np.unique([start, *table[:, START:WORD].flat, len(buffer)])
    for at in np.flatnonzero(np.diff(bounds) > 2 * _EDGE_CHARACTERS):
        low, high = bounds[at] + _EDGE_CHARACTERS, bounds[at + 1] - _EDGE_CHARACTERS
        code_points = np.frombuffer(buffer[low:high].encode("utf-32-le", "surrogatepass"), np.uint32)
        needed[low:high] = False
        needed[low + np.sort(np.unique(code_points, return_index=True)[1])[:_EDGE_CHARACTERS]] = True
    return np.flatnonzero(needed)
