"""Sooner's tokens against transformers', over drawn classes, settings and files."""

from random import Random

import pytest

from drawn_folders import ODD_TEXTS, TOKENIZERS, save_tokenizer, some_words
from required_tools import need_package
from sooner.sources import tokenizer_files
from sooner.sources.folder import read_folder
from sooner.text.tokenizer import Tokenizer

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    """It has imported transformers already."""
    monkeypatch.setattr(
        tokenizer_files, "_built_in_subprocess", lambda at: tokenizer_files.load_with_transformers(at)[1]
    )


def assert_same(tokens, expected, row=None):
    ids, types = (expected.get(name) for name in ("input_ids", "token_type_ids"))
    ids, types = (ids, types) if row is None else (ids[row], types and types[row])
    assert tokens.ids.tolist() == ids
    assert tokens.type_ids.tolist() == (types or [0] * len(ids))


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("name", TOKENIZERS)
def test_the_tokens_are_those_of_transformers(tmp_path, name, seed):
    random = Random(f"{name} {seed}")
    max_tokens = random.randint(24, 40)
    save_tokenizer(random, tmp_path, name, max_tokens)
    theirs = need_package("transformers").AutoTokenizer.from_pretrained(tmp_path)
    ours = Tokenizer(read_folder(tmp_path), max_tokens)

    long = " ".join(random.choice([some_words(random, 30), *ODD_TEXTS]) for _ in range(30))
    texts = [some_words(random, 3), some_words(random, 60), long, *ODD_TEXTS[1:]]
    for text in texts:
        assert_same(ours.encode(text)[0], theirs(text, truncation=True))
    for pair in [random.sample(texts, 2) for _ in range(4)]:
        assert_same(ours.encode([pair])[0], theirs(*pair, truncation=True))
    side = theirs.truncation_side
    theirs.truncation_side = other = "left" if side == "right" else "right"
    assert_same(ours.encode(long, truncation_direction=other)[0], theirs(long, truncation=True))
    assert_same(ours.encode([texts[1:3]], truncation_direction=other)[0], theirs(*texts[1:3], truncation=True))
    theirs.truncation_side = side
    assert_same(ours.encode([(long, "the")], only_first=True)[0], theirs(long, "the", truncation="only_first"))

    windows, _ = ours.windows(long, overlap=5)
    expected = theirs(long, truncation=True, stride=5, return_overflowing_tokens=True, return_offsets_mapping=True)
    assert len(windows) == len(expected["input_ids"])
    for index, window in enumerate(windows):
        assert_same(window, expected, index)
        spans = [list(span) for span, real in zip(expected["offset_mapping"][index], window.real, strict=True) if real]
        assert window.offsets[1:].tolist() == spans[1:]  # theirs takes a window's first space for an added one
