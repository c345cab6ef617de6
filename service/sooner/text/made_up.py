"""Texts of every kind, made up from a tokenizer's own vocabulary.

Made-up texts mean nothing, but their errors are about as large as those of real texts of their kind, or larger.
"""

import numpy as np

from sooner.text.tokenizer import Tokenizer

COUNT = 400
_ODD_SHARE = 0.25

# Lengths in words. Long texts take most of the time, and so are few.
_LONG_SHARE, _SHORT_WORDS, _LONG_WORDS = 0.15, (1, 50), (50, 480)
_QUERY_WORDS, _PASSAGE_WORDS = (2, 16), (4, 240)
# Vocabularies list frequent words first, so a word's chance falls with its place, as in Zipf's law.
_ZIPF_OFFSET = 10
_COMMON_WORDS = 20_000
# The other words of a text: any token at all, such as a rare word, a number or another script.
_ANY_TOKEN_SHARE = 0.1
_WORDS_IN_A_CLAUSE = 9
_MARKS = (",", ".", ".", "?")
_ODD_PHRASE_WORDS, _ODD_REPEATS = (1, 6), (1, 32)
_CHARACTERS = "-=.*_!?#/01ax"
_WORD_START_MARKERS = "Ġ▁ "


def made_up_texts(tokenizer: Tokenizer, share_of_pairs: float) -> list[tuple[str, ...]]:
    """The same texts and pairs every time."""
    writer = _Writer(tokenizer)
    odd = round(COUNT * _ODD_SHARE)
    texts: list[tuple[str, ...]] = []
    for count, lone_text, pair in (
        (COUNT - odd, writer.lone_text, writer.pair),
        (odd, writer.odd_text, writer.odd_pair),
    ):
        pairs = round(count * share_of_pairs)
        texts += [*(pair() for _ in range(pairs)), *(lone_text() for _ in range(count - pairs))]
    return texts


class _Writer:
    def __init__(self, tokenizer: Tokenizer) -> None:
        self._tokenizer, self._random = tokenizer, np.random.default_rng(0)
        self._ids = list(tokenizer.vocabulary().values())
        spelt = [self._spelling(id) for id in self._ids[:_COMMON_WORDS]]
        self._common = [word for word in spelt if word.isalpha() and len(word) > 1] or list(filter(None, spelt))
        weights = 1 / (np.arange(len(self._common)) + _ZIPF_OFFSET)
        self._chances = weights / weights.sum()

    def lone_text(self) -> tuple[str]:
        lengths = _LONG_WORDS if self._random.random() < _LONG_SHARE else _SHORT_WORDS
        return (self._sentences(self._words(lengths)),)

    def pair(self) -> tuple[str, str]:
        """A short text and a longer one, which has from none to all of its words."""
        short, long = self._words(_QUERY_WORDS), self._words(_PASSAGE_WORDS)
        shared = self._random.integers(len(short) + 1)
        place = self._random.integers(len(long))
        long[place:place] = short[:shared]
        first, second = (short, long) if self._random.random() < 2 / 3 else (long, short)
        return self._sentences(first), self._sentences(second)

    def odd_text(self) -> tuple[str]:
        """A word, a phrase or a character, alone or again and again."""
        repeats = self._count(_ODD_REPEATS)
        if self._random.random() < 1 / 4:
            return (self._random.choice(list(_CHARACTERS)) * repeats,)
        return (" ".join(self._words(_ODD_PHRASE_WORDS) * repeats),)

    def odd_pair(self) -> tuple[str, str]:
        (first,), (second,) = self.odd_text(), self.odd_text()
        return (first if self._random.random() < 1 / 2 else self._sentences(self._words(_QUERY_WORDS))), second

    def _count(self, limits: tuple[int, int]) -> int:
        return int(np.exp(self._random.uniform(*np.log(limits))))

    def _words(self, lengths: tuple[int, int]) -> list[str]:
        count = self._count(lengths)
        words = [self._common[index] for index in self._random.choice(len(self._common), count, p=self._chances)]
        for place in np.flatnonzero(self._random.random(count) < _ANY_TOKEN_SHARE):
            words[place] = self._spelling(self._ids[self._random.integers(len(self._ids))]) or words[place]
        return words

    def _sentences(self, words: list[str]) -> str:
        marks = [
            self._random.choice(_MARKS) if self._random.random() < 1 / _WORDS_IN_A_CLAUSE else "" for _ in words[:-1]
        ]
        marks.append(self._random.choice(("", *_MARKS[1:])))
        return " ".join(word + mark for word, mark in zip(words, marks, strict=True))

    def _spelling(self, id: int) -> str:
        return self._tokenizer.decode([id]).lstrip(_WORD_START_MARKERS).removeprefix("##").strip()
