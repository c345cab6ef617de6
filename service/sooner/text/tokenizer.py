"""From the texts that a caller sent to each row's tokens, in steps of bounded time and memory."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.sources.folder import ModelFolder
from sooner.text.long_texts import HELD_TOKENS, MAX_STEP_CHARACTERS, OnTokens, PieceReader, Table, table_of
from sooner.text.rows import TEXT, Template, Tokens, text_rows
from sooner.text.tokenizer_classes import gives_segment_ids
from sooner.text.tokenizer_files import build_tokenizer

_MAX_STEP_ROWS = 256
_CHARACTERS_PER_TOKEN = 6  # a little more than English has, so that the first step is usually the only one
_SURROGATE = re.compile("[\ud800-\udfff]")


class Token(NamedTuple):
    id: int
    text: str  # as the vocabulary writes it
    special: bool  # added by the tokenizer
    start: int | None
    end: int | None


class Tokenizer:
    """Safe to call from several threads, which run while it works."""

    def __init__(self, folder: ModelFolder, max_tokens: int, prompts: Mapping[str, str] | None = None) -> None:
        """`prompts` come in addition to the folder's."""
        self._library, self.file, self.largest_id, self._keeps_end = build_tokenizer(folder)
        self.max_tokens = max_tokens
        self.with_offsets = True  # whether `encode` gives offsets, which takes longer
        self.pools_prompt = True
        self.why_no_pairs: str | None = None
        # sentence-transformers knows these two names in every embedder.
        usual = {"query": "", "document": ""} if folder.sentence.is_embedder else {}
        self.prompts = {**usual, **folder.sentence.prompts, **(prompts or {})}
        self.default_prompt_name = folder.sentence.default_prompt_name
        if self.default_prompt_name not in (None, *self.prompts):
            fault = f"its default_prompt_name, {self.default_prompt_name!r}, is not among its prompts"
            raise SoonerError(f"{fault}; add it to the setting `prompts`", "bad_model")
        added = self._library.get_added_tokens_decoder()
        self.special_ids = frozenset(id for id, token in added.items() if token.special)
        example, segment_ids = self._example_text(), gives_segment_ids(folder)
        self._templates = {count: Template(self._library.encode(*[example] * count), segment_ids) for count in (1, 2)}

    def encode(
        self,
        x: Any,
        *,
        prompt_name: str | None = None,
        truncate: bool = True,
        only_first: bool = False,
        on_tokens: OnTokens | None = None,
    ) -> NDArray[Any]:
        """(rows,) of `Tokens`. Of a pair that is too long the longer text is cut, or with `only_first` the first."""
        done = x.get(TEXT) if isinstance(x, dict) and len(x) == 1 else None
        if isinstance(done, np.ndarray) and done.size and isinstance(done.flat[0], Tokens):
            return done
        rows, prompt, report = text_rows(x), self._prompt(prompt_name), on_tokens or _ignore
        if self.why_no_pairs and any(len(row) == 2 for row in rows):
            raise SoonerError(f"this model takes no pairs: {self.why_no_pairs}", "bad_value")
        unpooled = 0 if self.pools_prompt or not prompt else self._prompt_tokens(prompt)
        prompted = [(prompt + row[0], *row[1:]) for row in rows] if prompt else rows
        encoded = np.empty(len(rows), object)
        tables: dict[str, Table] = {}
        for step in self._steps(prompted):
            # A text that many rows share, such as a query, is tokenized once.
            tables = self._tables([text for index in step for text in prompted[index]], tables, report)
            count = 0
            for index in step:
                template, kept = self._templates[len(rows[index])], [tables[text] for text in prompted[index]]
                if too_long := sum(map(len, kept)) + template.added > self.max_tokens:
                    if not truncate:
                        raise self._too_long(index, "shorten it, or allow truncation")
                    kept = self._cut(index, prompted[index], kept, only_first, report)
                encoded[index] = tokens = template.fill(kept, rows[index], too_long, unpooled)
                count += _checked_length(tokens, index)
            report(count)
        return encoded

    def windows(
        self, x: Any, *, overlap: int | None = None, on_tokens: OnTokens | None = None
    ) -> tuple[NDArray[Any], NDArray[np.intp]]:
        """Each text whole, in windows that fit: (windows,) of `Tokens`, and the row of each.

        Neighbours share `overlap` tokens (transformers' `stride`), by default a quarter. Offsets count
        from the start of the text. A row's first window is what `encode` gives, and a pair has no other.
        """
        encoded, report, template = self.encode(x, on_tokens=on_tokens), on_tokens or _ignore, self._templates[1]
        room = self.max_tokens - template.added
        advance = max(1, room - (room // 4 if overlap is None else overlap))
        windows, rows = list[Tokens](), list[int]()
        for row, first in enumerate(encoded):
            if first.truncated and len(first.texts) == 1:
                tables = self._window_tables(first.texts[0], room, advance, report)
                windows += [template.fill([table], first.texts, truncated=True) for table in tables]
            else:
                windows.append(first)
            rows += [row] * (len(windows) - len(rows))
        return np.fromiter(windows, object, len(windows)), np.array(rows, np.intp)

    def tokenize(
        self,
        text: str,
        *,
        add_special_tokens: bool = True,
        prompt_name: str | None = None,
        on_tokens: OnTokens | None = None,
    ) -> list[Token]:
        """All of a text's tokens, for showing. Offsets count characters, from the start of the prompt if any."""
        table = self._reader(on_tokens or _ignore).whole(self._prompt(prompt_name) + text)
        tokens = self._templates[1].fill([table])
        spans, spelt = iter(tokens.offsets.tolist()), self._library.id_to_token
        return [
            Token(id, spelt(id), False, *next(spans)) if real else Token(id, spelt(id), True, None, None)
            for id, real in zip(tokens.ids.tolist(), tokens.real.tolist(), strict=True)
            if real or add_special_tokens
        ]

    def vocabulary(self) -> dict[str, int]:
        """Each token's id, in the order of the ids, without the special tokens."""
        ordered = sorted(self._library.get_vocab().items(), key=lambda entry: entry[1])
        return {token: id for token, id in ordered if id not in self.special_ids and id <= self.largest_id}

    def decode(self, ids: Sequence[int]) -> str:
        return str(self._library.decode(list(ids)))

    def continues_word(self, tokens: Tokens) -> NDArray[np.bool_]:
        """For each real token, whether it goes on with the word before it, as transformers' pipelines judge that."""
        ids = tokens.ids[tokens.real].tolist()
        if prefix := getattr(self._library.model, "continuing_subword_prefix", None):
            return np.array([self._library.id_to_token(id).startswith(prefix) for id in ids], bool)
        continues = []
        for id, start, number in zip(ids, tokens.offsets[:, 0].tolist(), tokens.text_numbers.tolist(), strict=True):
            follows_space = start == 0 or any(map(str.isspace, tokens.texts[number][start - 1 : start + 1]))
            continues.append(not follows_space and id not in self.special_ids)
        return np.array(continues, bool)

    def piece(self, id: int) -> str | None:
        """A token as the vocabulary writes it; None for a special one, such as that for unknown words."""
        return None if id in self.special_ids else str(self._library.id_to_token(id))

    def join(self, pieces: Sequence[str]) -> str:
        decoder = self._library.decoder
        return " ".join(pieces) if decoder is None else str(decoder.decode(list(pieces)))

    def around(self, *ids: Sequence[int]) -> Tokens:
        """A row of one or two texts that have these ids."""
        return self._templates[len(ids)].fill([np.array(each, np.int32).reshape(-1, 1) for each in ids])

    def _example_text(self) -> str:
        """One that has a token: a small vocabulary may lack both "a" and a token for the unknown."""
        for id in range(self.largest_id, max(-1, self.largest_id - 1000), -1):
            text = self._library.decode([id], skip_special_tokens=False)
            if len(self._batch([text])[0]):
                return str(text)
        raise SoonerError(f"{self.file} gives no tokens for its own words; copy it again", "bad_model")

    def _prompt(self, name: str | None) -> str:
        name = self.default_prompt_name if name is None else name
        if name is not None and name not in self.prompts:
            known = ", ".join(map(repr, self.prompts))
            remedy = f"its prompts are {known}" if known else "it has none, unless its setting `prompts` gives some"
            raise SoonerError(f"prompt_name: this model has no prompt {name[:80]!r}; {remedy}", "bad_option")
        return "" if name is None else self.prompts[name]

    def _prompt_tokens(self, prompt: str) -> int:
        """As sentence-transformers counts them: the prompt's tokens as a text of its own, less a special last one."""
        template = self._templates[1]
        tokens = template.fill([self._reader(_ignore).whole(prompt)[: self.max_tokens - template.added]])
        ends_in_special = len(tokens) and (not tokens.real[-1] or tokens.ids[-1] in self.special_ids)
        return len(tokens) - bool(ends_in_special)

    @property
    def _first_step(self) -> int:
        """A text of up to this many characters is tokenized whole."""
        return min(_CHARACTERS_PER_TOKEN * (self.max_tokens + 2 * HELD_TOKENS), MAX_STEP_CHARACTERS)

    def _steps(self, rows: list[tuple[str, ...]]) -> Iterator[range]:
        start = characters = 0
        for index, row in enumerate(rows):
            characters += sum(map(len, row))
            if characters >= MAX_STEP_CHARACTERS or index + 1 in (start + _MAX_STEP_ROWS, len(rows)):
                yield range(start, index + 1)
                start, characters = index + 1, 0

    def _tables(self, texts: list[str], known: dict[str, Table], report: OnTokens) -> dict[str, Table]:
        """Each text's tokens; of a long text, only more than fit, from the end that is kept."""
        tables = {text: known[text] for text in texts if text in known}
        new, first_step = dict.fromkeys(text for text in texts if text not in known), self._first_step
        short = [text for text in new if len(text) <= first_step]
        for text, encoding in zip(short, self._batch(short, self.with_offsets), strict=True):
            tables[text] = table_of(encoding) if self.with_offsets else np.array(encoding.ids, np.int32)[:, np.newaxis]
        for text in new:
            if len(text) > first_step:
                reader = self._reader(report)
                table = (reader.last if self._keeps_end else reader.first)(text, self.max_tokens + 1)
                tables[text] = table if self.with_offsets else table[:, :1]
        return tables

    def _cut(
        self, index: int, texts: tuple[str, ...], tables: list[Table], only_first: bool, report: OnTokens
    ) -> list[Table]:
        room, lengths = self.max_tokens - self._templates[len(texts)].added, [len(table) for table in tables]
        if only_first or len(texts) == 1:
            counts = [room - sum(lengths[1:]), *lengths[1:]]
        else:
            if room % 2 and min(lengths) > room // 2 and max(map(len, texts)) > self._first_step:
                lengths = self._reader(report).lengths(texts)  # the longer text gets the odd token
            shorter = min(*lengths, room // 2)
            counts = [room - shorter, shorter] if lengths[0] > lengths[1] else [shorter, room - shorter]
        if counts[0] < 1 and lengths[0]:
            raise self._too_long(index, "shorten its second text, which leaves no room for the first")
        if self._keeps_end:
            return [table[len(table) - count :] for table, count in zip(tables, counts, strict=True)]
        return [table[:count] for table, count in zip(tables, counts, strict=True)]

    def _window_tables(self, text: str, room: int, advance: int, report: OnTokens) -> Iterator[Table]:
        """The tokens of the first window have been reported before."""
        table = self._reader(report).whole(text, counted=room)
        for start in range(0, len(table) - room + advance, advance):
            end = min(start + room, len(table))
            yield table[len(table) - end : len(table) - start] if self._keeps_end else table[start:end]
            if start:  # the tokens that reading the text did not count
                report(self._templates[1].added + room - advance)

    def _reader(self, report: OnTokens) -> PieceReader:
        return PieceReader(lambda part: table_of(self._batch([part])[0]), self._first_step, report)

    def _batch(self, texts: list[str], offsets: bool = True) -> Any:
        encode = self._library.encode_batch if offsets else self._library.encode_batch_fast
        cleaned = [text if text.isascii() else _SURROGATE.sub("\ufffd", text) for text in texts]
        try:
            return encode(cleaned, add_special_tokens=False)
        except Exception as error:  # the library raises nothing narrower
            raise SoonerError(f"the model's tokenizer cannot encode this text: {error}", "bad_value") from None

    def _too_long(self, index: int, remedy: str) -> SoonerError:
        fault = f"the text at [{index}] is longer than the {self.max_tokens:,} tokens that this model takes"
        return SoonerError(f"{fault}; {remedy}", "too_large")


def _checked_length(tokens: Tokens, index: int) -> int:
    if not len(tokens):
        fault = f"the text at [{index}] has no tokens, and this model's tokenizer adds none"
        raise SoonerError(f"{fault}; leave empty texts out", "bad_value")
    return len(tokens)


def _ignore(count: int) -> None:
    pass
