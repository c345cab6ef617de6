"""From the probabilities of a tagger's labels to entities, with the values of transformers' pipeline."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.layers import Floats
from sooner.stopping.options import Aggregation
from sooner.text.rows import Tokens
from sooner.text.tokenizer import Tokenizer

Entity = dict[str, Any]

_OUTSIDE = ("O",)


class _Words(NamedTuple):
    """A window's words, or its tokens if those are labelled one by one."""

    starts: NDArray[np.intp]  # the first token of each
    ends: NDArray[np.intp]  # the token after its last
    probabilities: Floats  # (words, labels)


class EntityFinder:
    def __init__(self, labels: Sequence[str], tokenizer: Tokenizer) -> None:
        self._labels, self._tokenizer = np.array(labels), tokenizer
        self._begins = np.array([label.startswith("B-") for label in labels])
        # Neighbours of one type are joined, unless the later one begins an entity.
        self._types = np.array([label[2:] if label.startswith(("B-", "I-")) else label for label in labels])
        self._group_names = np.array([label.split("-", 1)[-1] for label in labels])

    def find(
        self,
        windows: Sequence[Tokens] | NDArray[np.object_],
        probabilities: Sequence[Floats],
        aggregation: Aggregation | None = None,
        ignored: Sequence[str] | None = None,
    ) -> list[Entity]:
        """Those of one text or pair. `probabilities` has (tokens, labels) for each window.

        By default a word takes its first token's label. If `aggregation` is given, an entity also has the pipeline's
        `word`, and for "none" its token's `index`.
        """
        by_token = aggregation in ("none", "simple")
        continuing = [
            np.zeros(len(window.offsets), bool) if by_token else self._tokenizer.continues_word(window)
            for window in windows
        ]
        entities = []
        inside_words = None if len(windows) == 1 else _starts_of_pieces(windows, continuing)
        for window, by_label, continues in zip(windows, probabilities, continuing, strict=True):
            if len(by_label):
                words = _words(by_label, continues, window.text_numbers, aggregation)
                if inside_words is not None:
                    words = _without_cut_words(words, window, inside_words)
                entities += self._joined(window, words, aggregation, _OUTSIDE if ignored is None else ignored)
        return entities if len(windows) == 1 else _without_overlaps(entities)

    def _joined(
        self, window: Tokens, words: _Words, aggregation: Aggregation | None, ignored: Sequence[str]
    ) -> list[Entity]:
        classes, scores = words.probabilities.argmax(axis=1), words.probabilities.max(axis=1)
        text_numbers, starts_group = window.text_numbers[words.starts], np.ones(len(classes), bool)
        if aggregation != "none":
            types = self._types[classes]
            starts_group[1:] = self._begins[classes[1:]] | (types[1:] != types[:-1]) | (np.diff(text_numbers) != 0)
        firsts = np.flatnonzero(starts_group).tolist()
        names = (self._labels if aggregation == "none" else self._group_names)[classes[firsts]].tolist()
        entities = []
        for name, first, after in zip(names, firsts, [*firsts[1:], len(classes)], strict=True):
            if name in ignored:
                continue
            tokens = slice(words.starts[first], words.ends[after - 1])
            start, end = int(window.offsets[tokens][0, 0]), int(window.offsets[tokens][-1, 1])
            text = window.texts[text_numbers[first]]
            score = float(scores[first:after].mean())
            entity = {"label": name, "text": text[start:end], "start": start, "end": end, "score": score}
            if aggregation is not None:
                entity["word"] = self._spelling(window, text, words, range(first, after), aggregation)
            if aggregation == "none":
                entity["index"] = int(np.flatnonzero(window.real)[tokens.start])
            entities.append(entity)
        return entities

    def _spelling(self, window: Tokens, text: str, words: _Words, chosen: range, aggregation: Aggregation) -> str:
        """The entity as the vocabulary writes it, such as in lower case."""
        tokenizer, ids = self._tokenizer, window.ids[window.real].tolist()
        spellings = []
        for word in chosen:
            tokens = range(words.starts[word], words.ends[word])
            pieces = [tokenizer.piece(ids[token]) or text[slice(*window.offsets[token])] for token in tokens]
            spellings.append(pieces[0] if aggregation in ("none", "simple") else tokenizer.join(pieces))
        return spellings[0] if aggregation == "none" else tokenizer.join(spellings)


def _words(
    probabilities: Floats, continues: NDArray[np.bool_], text_numbers: NDArray[Any], aggregation: Aggregation | None
) -> _Words:
    starts_word = ~continues | (np.diff(text_numbers, prepend=-1) != 0)
    starts = np.flatnonzero(starts_word)
    ends = np.append(starts[1:], len(probabilities))
    if aggregation == "average":
        return _Words(starts, ends, np.add.reduceat(probabilities, starts) / (ends - starts)[:, np.newaxis])
    if aggregation == "max":
        sureness = probabilities.max(axis=1)
        surest = [start + sureness[start:end].argmax() for start, end in zip(starts, ends, strict=True)]
        return _Words(starts, ends, probabilities[surest])
    return _Words(starts, ends, probabilities[starts])


def _starts_of_pieces(
    windows: Sequence[Tokens] | NDArray[np.object_], continuing: Sequence[NDArray[np.bool_]]
) -> set[int]:
    """The characters at which a token starts in the middle of a word."""
    starts = [window.offsets[continues, 0] for window, continues in zip(windows, continuing, strict=True)]
    return set(np.concatenate(starts).tolist())


def _without_cut_words(words: _Words, window: Tokens, inside_words: set[int]) -> _Words:
    """A short word that a window's edge cuts is whole in the neighbouring window."""
    is_short = words.ends - words.starts < len(window.offsets) // 4
    first_is_cut = is_short[0] and window.offsets[0, 0] in inside_words
    last_is_cut = is_short[-1] and window.offsets[-1, 1] in inside_words
    kept = slice(int(first_is_cut), len(words.starts) - int(last_is_cut))
    return _Words(words.starts[kept], words.ends[kept], words.probabilities[kept])


def _without_overlaps(entities: list[Entity]) -> list[Entity]:
    """Where windows find entities that overlap, the longer one stays; of two as long, the surer."""

    def merit(entity: Entity) -> tuple[int, float]:
        return entity["end"] - entity["start"], entity["score"]

    kept: list[Entity] = []
    for entity in sorted(entities, key=lambda entity: entity["start"]):
        if kept and entity["start"] < kept[-1]["end"]:
            kept[-1] = max(kept[-1], entity, key=merit)
        else:
            kept.append(entity)
    return kept
