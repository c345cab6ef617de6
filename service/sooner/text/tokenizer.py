"""From the texts that a caller sent to each row's tokens, in steps of bounded time and memory."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import xxhash
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.sources.folder import TOKENIZER, VOCABULARIES, ModelFolder
from sooner.sources.tokenizer_files import TokenizerFiles, tokenizer_files
from sooner.text.chat import ChatTemplate, Prompt
from sooner.text.long_texts import HELD_TOKENS, ID, MAX_STEP_CHARACTERS, OnTokens, PieceReader, Table, table_of
from sooner.text.rows import TEXT, Template, Tokens, text_rows

_MAX_STEP_ROWS = 256
_CHARACTERS_PER_TOKEN = 6  # a little more than English has, so that the first step is usually the only one
_MAX_CHAT_CHARACTERS = 1 << 22  # of a text, for the chat template. That is more than any model has tokens for.
_BARE = 0  # among the templates: the one without special tokens
_SURROGATE = re.compile("[\ud800-\udfff]")
# What callers and models call the two kinds of text, sentence-transformers' own name first.
INPUT_TYPES = (("query", "search_query"), ("document", "passage", "corpus", "search_document"))
_TASKS = {name: names[0] for names in INPUT_TYPES for name in names}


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
        files = tokenizer_files(folder)
        self.file = next(folder.files[name] for name in (TOKENIZER, *VOCABULARIES) if name in folder.files)
        try:
            self._library, self._keeps_end = _library_of(files, folder.sentence.lower_case)
        except Exception as error:  # the library raises nothing narrower
            remedy = "copy it again, or save it with tokenizers 0.x, which transformers uses"
            raise SoonerError(f"cannot read {self.file} ({str(error)[:200]}); {remedy}", "bad_model") from None
        self._settings, self._drops_characters = files.settings, _drops_characters(self._library)
        self.max_tokens = max_tokens
        self.with_offsets = True  # whether `encode` gives offsets, which takes longer
        self.pools_prompt = True
        self.refusals: dict[int, str] = {}  # by the number of texts in a row: why the model takes no such row
        self.limits: dict[int, str] = {}  # by a number of tokens: why the model takes no longer row
        self._takes_empty_texts, self._is_embedder = folder.sentence.is_static, folder.sentence.is_embedder
        self._chat: ChatTemplate | None = None
        self._chat_rows: set[int] = set()  # the numbers of texts with which a row goes through the chat template
        self._chat_ends: dict[tuple[int, Prompt], NDArray[np.int32]] = {}
        # sentence-transformers knows these two names in every embedder.
        usual = {"query": "", "document": ""} if folder.sentence.is_embedder else {}
        self.prompts = {**usual, **folder.sentence.prompts, **(prompts or {})}
        self.default_prompt_name = folder.sentence.default_prompt_name
        if self.default_prompt_name not in (None, *self.prompts):
            fault = f"its default_prompt_name, {self.default_prompt_name!r}, is not among its prompts"
            raise SoonerError(f"{fault}; add it to the setting `prompts`", "bad_model")
        added = self._library.get_added_tokens_decoder()
        self.special_ids = frozenset(id for id, token in added.items() if token.special)
        # A special token that only the settings name gets a new id, which the graph need not have.
        self.largest_id = max(set(self._library.get_vocab().values()) - self.special_ids, default=0)
        self.size = max([self.largest_id, *self.special_ids]) + 1
        example, inputs = self._example_text(), files.settings.get("model_input_names")
        segment_ids = "token_type_ids" in inputs if isinstance(inputs, list) else folder.has_segments
        self._templates = {count: Template(self._library.encode(*[example] * count), segment_ids) for count in (1, 2)}
        self._templates[_BARE] = Template(self._library.encode(example, add_special_tokens=False), segment_ids)

    @property
    def has_chat_template(self) -> bool:
        return bool(self._chat_rows)

    def use_chat_template(self, folder: ModelFolder, count: int) -> str | None:
        """For the rows of `count` texts. If it cannot carry those, they are refused, and this returns why."""
        if (source := folder.chat_template) is None:
            fault = "its modality_config takes messages, and it has no chat template"
            raise SoonerError(f"{fault}; copy its chat_template.jinja into the folder", "bad_model")
        named = {name: token for name, token in self._settings.items() if name.endswith("_token")}
        spelt = {name: token.get("content") if isinstance(token, dict) else token for name, token in named.items()}
        variables = {name: token for name, token in spelt.items() if isinstance(token, str)}
        format = (folder.sentence.messages or {}).get("format")
        self._chat = self._chat or ChatTemplate(source, variables | folder.sentence.chat_variables, format)
        self._chat_rows.add(count)
        try:
            self._chat.check_carries(count, self._prompt(None))
        except SoonerError as error:
            self.refusals[count] = f"{error}; use the chat template that the model was trained with"
        return self.refusals.get(count)

    def fingerprint_parts(self) -> list[Any]:
        """All that decides a text's tokens. The library writes its parts in one way, however the files have them."""
        pair = self.around([0], [0])
        prompts = {name: prompt for name, prompt in self.prompts.items() if prompt}
        return [
            xxhash.xxh3_128_hexdigest(self._library.to_str().encode()),
            *(self._library.encode_special_tokens, self._keeps_end, self.max_tokens, pair.type_ids.tolist()),
            *(prompts, self._prompt(None).text, self.pools_prompt or not prompts),
            self._chat and [self._chat.source, self._chat.variables, self._chat.in_parts],
        ]

    def encode(
        self,
        x: Any,
        *,
        prompt_name: str | None = None,
        truncate: bool = True,
        truncation_direction: str | None = None,
        only_first: bool = False,
        any_length: bool = False,
        on_tokens: OnTokens | None = None,
    ) -> NDArray[Any]:
        """(rows,) of `Tokens`. Of a pair that is too long the longer text is cut, or with `only_first` the first.

        With `any_length`, a row for which the model has a `length_refusal` is given all the same.
        """
        done = x.get(TEXT) if isinstance(x, dict) and len(x) == 1 else None
        if isinstance(done, np.ndarray) and done.size and isinstance(done.flat[0], Tokens):
            return done
        rows, prompt, report = text_rows(x), self._prompt(prompt_name), on_tokens or _ignore
        for count in self.refusals:
            if any(len(row) == count for row in rows):
                kind = "pairs" if count == 2 else "single texts"
                raise SoonerError(f"this model takes no {kind}: {self.refusals[count]}", "bad_value")
        keeps_end = self._cuts_left(truncation_direction)
        unpooled = self._prompt_tokens(prompt.text) if prompt.text and not (self.pools_prompt or self._chat) else 0
        encoded = np.empty(len(rows), object)
        tables: dict[str, Table] = {}
        for step in self._steps(rows):
            laid_out = self._laid_out(rows[step.start : step.stop], prompt, keeps_end)
            # A text that many rows share, such as a query, is tokenized once.
            tables = self._tables([text for texts in laid_out for text in texts], tables, keeps_end, report)
            count = 0
            for index, texts in zip(step, laid_out, strict=True):
                is_chat = len(rows[index]) in self._chat_rows
                template, kept = self._templates[_BARE if is_chat else len(texts)], [tables[text] for text in texts]
                room = self.max_tokens - template.added
                if too_long := sum(map(len, kept)) > room:
                    if not truncate:
                        raise self._too_long(index, "shorten it, or allow truncation")
                    counts = self._counts_that_fit(index, texts, kept, room, only_first, report)
                    kept = [_cut(table, count, keeps_end) for table, count in zip(kept, counts, strict=True)]
                    if is_chat:
                        kept = [self._with_chat_end(kept[0], len(rows[index]), prompt)]
                encoded[index] = tokens = template.fill(kept, rows[index], too_long, unpooled)
                if not any_length and (refusal := self.length_refusal(len(tokens.ids), index)):
                    raise refusal
                count += len(tokens.ids)
            report(count)
        return encoded

    def length_refusal(self, tokens: int, index: int = 0) -> SoonerError | None:
        if not tokens and not self._takes_empty_texts:
            fault = f"the text at [{index}] has no tokens, and this model's tokenizer adds none"
            return SoonerError(f"{fault}; leave empty texts out", "bad_value")
        if self.limits and tokens > (limit := min(self.limits)):
            fault = f"the text at [{index}] has {tokens:,} tokens, and beyond {limit:,} {self.limits[limit]}"
            remedy = f"shorten it, or set max_tokens = {limit} in the model's settings, to cut texts there"
            return SoonerError(f"{fault}; {remedy}", "too_large")
        return None

    def windows(
        self,
        x: Any,
        *,
        overlap: int | None = None,
        truncation_direction: str | None = None,
        on_tokens: OnTokens | None = None,
    ) -> tuple[NDArray[Any], NDArray[np.intp]]:
        """Each text whole, in windows that fit: (windows,) of `Tokens`, and the row of each.

        Neighbours share `overlap` tokens (transformers' `stride`), by default a quarter. Offsets count
        from the start of the text. A row's first window is what `encode` gives, and a pair has no other.
        """
        encoded, report, template = self.encode(x, on_tokens=on_tokens), on_tokens or _ignore, self._templates[1]
        keeps_end = self._cuts_left(truncation_direction)
        room = self.max_tokens - template.added
        advance = max(1, room - (room // 4 if overlap is None else overlap))
        windows, rows = list[Tokens](), list[int]()
        for row, first in enumerate(encoded):
            if first.truncated and len(first.texts) == 1:
                tables = self._window_tables(first.texts[0], room, advance, keeps_end, report)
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
        table = self._reader(on_tokens or _ignore).whole(self._prompt(prompt_name).text + text)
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

    def token_id(self, token: int | str) -> int:
        if (id := token if isinstance(token, int) else self._library.token_to_id(token)) is None:
            raise SoonerError(f"it has no token {token!r} to answer with; save it with a LogitScore", "bad_model")
        return int(id)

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

    def _cuts_left(self, truncation_direction: str | None) -> bool:
        return self._keeps_end if truncation_direction is None else truncation_direction == "left"

    def _laid_out(self, rows: list[tuple[str, ...]], prompt: Prompt, keeps_end: bool) -> list[tuple[str, ...]]:
        """The texts to tokenize for each row: with the prompt, or as the chat template writes them."""
        laid_out = [(prompt.text + row[0], *row[1:]) for row in rows] if prompt.text else rows
        if self._chat and (chosen := [at for at, row in enumerate(rows) if len(row) in self._chat_rows]):
            part = slice(-_MAX_CHAT_CHARACTERS, None) if keeps_end else slice(_MAX_CHAT_CHARACTERS)
            rendered = self._chat.render([tuple(text[part] for text in rows[at]) for at in chosen], prompt)
            for at, text in zip(chosen, rendered, strict=True):
                laid_out[at] = (text,)
        return laid_out

    def _with_chat_end(self, table: Table, count: int, prompt: Prompt) -> Table:
        """A cut row gets the template's last tokens back. They are those that two different rows end in."""
        assert self._chat
        if (end := self._chat_ends.get((count, prompt))) is None:
            texts = self._chat.render([("0",) * count, ("1 2 3 4",) * count], prompt)
            first, second = (each.ids[::-1] for each in self._batch(texts))
            shared = [id for id, _ in takewhile(lambda ids: ids[0] == ids[1], zip(first, second, strict=False))]
            end = self._chat_ends[count, prompt] = np.array(shared[::-1], np.int32)
        if len(end) >= len(table):
            fault = f"the end of the model's chat template takes all of its {self.max_tokens:,} tokens"
            raise SoonerError(f"{fault}; raise max_tokens in its settings", "too_large")
        return np.concatenate([table[: len(table) - len(end), ID], end])[:, np.newaxis]

    def _prompt(self, name: str | None) -> Prompt:
        if name is None:
            return Prompt(self.prompts.get(self.default_prompt_name or "", ""))
        if name not in self.prompts:
            known = ", ".join(map(repr, self.prompts))
            remedy = f"its prompts are {known}" if known else "it has none, unless its setting `prompts` gives some"
            raise SoonerError(f"prompt_name: this model has no prompt {name[:80]!r}; {remedy}", "bad_option")
        return Prompt(self.prompts[name], _TASKS.get(plain_name(name)) if self._is_embedder else None)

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

    def _tables(self, texts: list[str], known: dict[str, Table], keeps_end: bool, report: OnTokens) -> dict[str, Table]:
        """Each text's tokens; of a long text, only more than fit, from the end that is kept."""
        tables = {text: known[text] for text in texts if text in known}
        new, first_step = dict.fromkeys(text for text in texts if text not in known), self._first_step
        short = [text for text in new if len(text) <= first_step]
        for text, encoding in zip(short, self._batch(short, self.with_offsets), strict=True):
            tables[text] = table_of(encoding) if self.with_offsets else np.array(encoding.ids, np.int32)[:, np.newaxis]
        for text in new:
            if len(text) > first_step:
                reader = self._reader(report)
                table = (reader.last if keeps_end else reader.first)(text, self.max_tokens + 1)
                tables[text] = table if self.with_offsets else table[:, :1]
        return tables

    def _counts_that_fit(
        self, index: int, texts: tuple[str, ...], tables: list[Table], room: int, only_first: bool, report: OnTokens
    ) -> list[int]:
        lengths = [len(table) for table in tables]
        if only_first or len(texts) == 1:
            counts = [room - sum(lengths[1:]), *lengths[1:]]
        else:
            if room % 2 and min(lengths) > room // 2 and max(map(len, texts)) > self._first_step:
                lengths = self._reader(report).lengths(texts)  # the longer text gets the odd token
            shorter = min(*lengths, room // 2)
            counts = [room - shorter, shorter] if lengths[0] > lengths[1] else [shorter, room - shorter]
        if counts[0] < 1 and lengths[0]:
            raise self._too_long(index, "shorten its second text, which leaves no room for the first")
        return counts

    def _window_tables(self, text: str, room: int, advance: int, keeps_end: bool, report: OnTokens) -> Iterator[Table]:
        """The tokens of the first window have been reported before."""
        table = self._reader(report).whole(text, counted=room)
        for start in range(0, len(table) - room + advance, advance):
            end = min(start + room, len(table))
            yield table[len(table) - end : len(table) - start] if keeps_end else table[start:end]
            if start:  # the tokens that reading the text did not count
                report(self._templates[1].added + room - advance)

    def _reader(self, report: OnTokens) -> PieceReader:
        return PieceReader(
            lambda part: table_of(self._batch([part])[0]), self._first_step, report, self._drops_characters
        )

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


def _library_of(files: TokenizerFiles, lower_case: bool) -> tuple[Any, bool]:
    """A tokenizers.Tokenizer that neither pads nor cuts, and whether a long text loses its beginning."""
    # Its own thread pool would take every core, whatever the model's `threads` says.
    os.environ.setdefault("TOKENIZERS_PARALLELISM", "false")
    from tokenizers import Tokenizer, normalizers

    library = Tokenizer.from_str(files.definition)
    side = files.settings.get("truncation_side") or (library.truncation or {}).get("direction", "right")
    library.no_padding()
    library.no_truncation()  # it would also encode all that it cuts off
    library.encode_special_tokens = bool(files.settings.get("split_special_tokens"))
    if getattr(library.model, "dropout", None):  # it is for training, and makes the tokens random
        library.model.dropout = None
    if lower_case:
        own: Any = library.normalizer
        steps = list(own) if type(own).__name__ == "Sequence" else [] if own is None else [own]
        if not any(isinstance(step, normalizers.Lowercase) for step in steps):
            library.normalizer = normalizers.Sequence([normalizers.Lowercase(), *steps])
    return library, side == "left"


def _drops_characters(library: Any) -> bool:
    """Whether it is a BPE that has no token for some characters, nor one for the unknown."""
    from tokenizers import models, pre_tokenizers

    model = library.model
    if not isinstance(model, models.BPE) or model.unk_token or model.byte_fallback:
        return False
    return None in map(library.token_to_id, pre_tokenizers.ByteLevel.alphabet())


def plain_name(prompt_name: str) -> str:
    """Models also write "Clustering" and "retrieval.query"."""
    return prompt_name.lower().removeprefix("retrieval.")


def _cut(table: Table, count: int, keeps_end: bool) -> Table:
    return table[len(table) - count :] if keeps_end else table[:count]


def _ignore(count: int) -> None:
    pass
