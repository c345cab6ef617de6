"""The parser for large JSON against the standard library, with slices so short that every cut is tried."""

import json
import random
import tracemalloc

import numpy as np
import pytest

from sooner import SoonerError
from sooner.formats import dump_json, json_slices
from sooner.formats.json_slices import dumped_in_slices, parse_in_slices

NUMBERS = [[0, 1, 255], [-129, 70_000], [0.1, -2.5e-7, 3], [True, False], [2**53 + 1, 0.5], [2**63, -1], [2**62, 1]]
TEXTS = ["", "a", '"', "\\", '\\"', "],{", "é😀", "x" * 90, "\\" * 41]


@pytest.fixture
def short_slices(monkeypatch):
    monkeypatch.setattr(json_slices, "SLICE_BYTES", 32)


def document(chance, depth=0):
    kind = chance.choice(["array", "array", "texts", "object", "records"][: 5 if depth < 2 else 3])
    if kind == "array":
        shape, values = [chance.randint(1, 9) for _ in range(chance.randint(1, 3))], chance.choice(NUMBERS)
        return np.array(chance.choices(values, k=int(np.prod(shape))), object).reshape(shape).tolist()
    if kind == "texts":
        return chance.choices(TEXTS, k=chance.randint(0, 9))
    if kind == "records":
        return [{"a": document(chance, depth + 1), "b": None} for _ in range(chance.randint(1, 4))]
    return {chance.choice(TEXTS) + str(key): document(chance, depth + 1) for key in range(chance.randint(0, 5))}


def plain(value):
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return value.tolist()
    return [plain(item) for item in value] if isinstance(value, list) else value


@pytest.mark.usefixtures("short_slices")
def test_values_are_those_of_the_standard_library_and_damage_is_refused():
    chance = random.Random(0)
    for _ in range(300):
        value = document(chance)
        text = json.dumps(value, indent=chance.choice([None, None, 1, 40]), ensure_ascii=chance.random() < 0.5)
        assert plain(parse_in_slices(text.encode(chance.choice(["utf-8", "utf-8-sig", "utf-16"])))) == value
        at = chance.randrange(len(text))
        damaged = text[:at] + chance.choice(["", "", ",", "]", "}", '"', "[", ":"]) + text[at + chance.randint(0, 1) :]
        try:
            json.loads(damaged)
        except ValueError:
            with pytest.raises(SoonerError):
                parse_in_slices(damaged.encode())


def test_a_fault_is_placed_in_the_whole_body():
    lines = ["[", *["[1, 2]," * 3] * 9000, " [3, 4], [5, x]]"]
    with pytest.raises(SoonerError, match="line 9002, column 14"):
        parse_in_slices("\n".join(lines).encode())


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("[" * 100_000, "nested more than 32"),
        ("[" + "[1,2]," * 20_000 + "[1]]", "ragged"),
        ("[" + "1," * 50_000 + '"a"]', "also holds text"),
        ("[" + "{}," * 400_000 + "{}]", "too many small"),
        ('["' + "a" * 100_000, "unexpected end"),
    ],
    ids=["deep", "ragged", "text", "objects", "cut short"],
)
def test_what_would_waste_memory_is_refused(body, words):
    with pytest.raises(SoonerError, match=words):
        parse_in_slices(body.encode())


@pytest.mark.parametrize("item", ["0", "0.5", "[0]", "null", "[1,-0.25,3]"])
def test_memory_stays_within_six_times_the_body(item):
    body = ("[" + f"{item}," * (1_000_000 // len(item + ",")) + item.replace("0]", "0.1]") + "]").encode()
    tracemalloc.start()
    try:
        assert parse_in_slices(body, float32=True).size >= 200_000
        assert len(body) + tracemalloc.get_traced_memory()[1] < 6 * len(body)
    finally:
        tracemalloc.stop()


@pytest.mark.usefixtures("short_slices")
@pytest.mark.parametrize("shape", [(), (0, 3), (50,), (7, 3), (2, 5, 20)])
def test_an_array_written_in_slices_is_the_same_text(shape):
    array = np.asarray(np.random.default_rng(0).normal(size=shape))
    assert dump_json({"y": dumped_in_slices(array)}) == dump_json({"y": array})
