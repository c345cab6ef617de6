"""Long texts are tokenized in bounded steps, with the tokens that the library gives them whole."""

import json
from random import Random

import pytest
from tokenizers import Regex, models, normalizers, pre_tokenizers
from tokenizers import Tokenizer as Library

import text_models as tiny
from drawn_folders import ODD_TEXTS, some_words, vocabulary_of
from sooner import SoonerError
from sooner.sources.folder import read_folder
from sooner.text.long_texts import MAX_STEP_CHARACTERS
from sooner.text.tokenizer import Tokenizer

MAX_TOKENS = 40


def library_of(kind):
    if kind == "WordPiece":
        return tiny.tokenizer(["[PAD]", "[UNK]", "[CLS]", "[SEP]", *list(vocabulary_of("BertTokenizer")["vocab"])[4:]])
    if kind == "BPE that drops characters":
        made = Library(models.BPE({letter: id for id, letter in enumerate("abcdefghijklmnopqrstuvwxyz京")}, []))
        made.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
        return made
    if kind == "BPE":
        made = Library(models.BPE(**vocabulary_of("GPT2Tokenizer")))
        made.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=True)
        return made
    made = Library(models.Unigram(**vocabulary_of("XLMRobertaTokenizer"), unk_id=3))
    made.normalizer = normalizers.Sequence([normalizers.NFKC(), normalizers.Replace(Regex(" {2,}"), " ")])
    made.pre_tokenizer = pre_tokenizers.Metaspace()
    return made


def tokenizer_in(folder, library, **settings):
    library.save(str(folder / "tokenizer.json"))
    (folder / "tokenizer_config.json").write_text(json.dumps(settings))
    return Tokenizer(read_folder(folder), MAX_TOKENS)


def long_text(random):
    runs = [" " * 6000, "\x00" * 3000 + " " + "\x00" * 3000, "🙂" * 700, "東京" * 300]
    return "".join(random.choice([some_words(random, random.randint(1, 300)), *ODD_TEXTS, *runs]) for _ in range(12))


@pytest.mark.parametrize("side", ["right", "left"])
@pytest.mark.parametrize("kind", ["WordPiece", "BPE", "BPE that drops characters", "Unigram"])
def test_pieces_give_the_tokens_of_the_whole(tmp_path, kind, side):
    library, random = library_of(kind), Random(kind + side)
    ours = tokenizer_in(tmp_path, library, truncation_side=side)
    for _ in range(2):
        text, other = long_text(random), long_text(random)
        library.no_truncation()
        whole, tokens = library.encode(text, add_special_tokens=False), ours.tokenize(text, add_special_tokens=False)
        assert [token.id for token in tokens] == whole.ids
        assert [(token.start, token.end) for token in tokens] == whole.offsets

        library.enable_truncation(MAX_TOKENS, stride=7, direction=side)
        expected, counts = library.encode(text), []
        assert ours.encode(text)[0].ids.tolist() == expected.ids
        windows, rows = ours.windows([text, other], overlap=7, on_tokens=counts.append)
        assert [each.ids.tolist() for each in windows[rows == 0]] == [
            each.ids for each in (expected, *expected.overflowing)
        ]
        assert sum(counts) == sum(map(len, windows))


@pytest.mark.parametrize("filler", [" ", "x", "\x00"])
def test_a_text_that_fits_is_never_cut(tmp_path, filler):
    text = f"ba {filler * 300_000} de"
    (tokens,) = tokenizer_in(tmp_path, tiny.tokenizer()).encode(text, truncate=False)
    assert (tokens.ids.tolist(), tokens.truncated) == (tiny.encoded(text).ids, False)


def test_of_two_long_texts_the_longer_keeps_the_odd_token(tmp_path):
    ours = tokenizer_in(tmp_path, tiny.tokenizer())
    rows = ours.encode([("ba " * 5001, "de  " * 5000), ("ba  " * 5000, "de " * 5001)])
    assert [int(row.type_ids.sum()) for row in rows] == [19, 20]


def test_what_would_be_cut_can_be_refused(tmp_path):
    ours = tokenizer_in(tmp_path, tiny.tokenizer())
    with pytest.raises(SoonerError, match=r"text at \[1\] is longer than the 40 tokens"):
        ours.encode(["ba " * 38, "ba " * 39], truncate=False)
    with pytest.raises(SoonerError, match="leaves no room for the first"):
        ours.encode([("ba", "de " * 37)], only_first=True)


@pytest.mark.parametrize("texts", [["ba" + " " * 400_000], [f"{row} " + "東" * 1000 for row in range(100)]])
def test_each_step_is_bounded_and_the_work_can_be_ended(tmp_path, texts):
    ours, counts = tokenizer_in(tmp_path, tiny.tokenizer()), []
    rows = ours.encode(texts, on_tokens=counts.append)
    assert sum(counts) == sum(map(len, rows))
    assert len(counts) >= sum(map(len, texts)) // MAX_STEP_CHARACTERS

    def cancel(count):
        raise TimeoutError

    with pytest.raises(TimeoutError):
        ours.encode(texts, on_tokens=cancel)


def test_a_tokenizer_that_drops_characters_keeps_the_right_tokens_or_refuses_a_huge_word(tmp_path):
    library = library_of("BPE that drops characters")
    ours, word = tokenizer_in(tmp_path, library), "東" * 3000 + "ab東東cd" * 2000
    assert [token.id for token in ours.tokenize(word)] == library.encode(word).ids
    with pytest.raises(SoonerError, match="needs each word whole"):
        ours.encode(word * 100)
