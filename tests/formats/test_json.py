import json

import numpy as np
import pytest

from sooner.errors import SoonerError
from sooner.formats import dump_json, json_tables, parse_json, read_array, read_batches

NUMBERS = [[1.5, 2], [3, 4]]


@pytest.mark.parametrize(
    "text",
    [
        "[[1.5, 2], [3, 4]]",
        "[\n [1.5, 2],\n [3, 4]\n]\n",
        '{"inputs": [[1.5, 2], [3, 4]], "margin": 0.2}',
        '{"pixels": [[1.5, 2], [3, 4]]}',
        '[{"a": 1.5, "b": 2}, {"b": 4, "a": 3}]',
        '{"a": {"0": 1.5, "1": 3}, "b": {"1": 4, "0": 2}}',
        '{"columns": ["a", "b"], "index": [0, 1], "data": [[1.5, 2], [3, 4]]}',
        "[1.5, 2]\r\n\r\n[3, 4]\r\n",
        '{"a": 1.5, "b": 2}\n{"b": 4, "a": 3}',
        '{"inputs": [1.5, 2]}\n{"inputs": [3, 4]}',
        '{"pixels": [1.5, 2]}\n{"pixels": [3, 4]}',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_every_form_gives_the_same_numbers(text, encoding):
    curls_default = "application/x-www-form-urlencoded"
    assert read_array(text.encode(encoding), media_type=curls_default).tolist() == NUMBERS


def test_several_inputs_come_by_name_and_large_integers_keep_their_digits():
    found = read_array(b'{"ids": [[9007199254740993]], "words": [["a"]]}')
    assert {name: array.tolist() for name, array in found.items()} == {"ids": [[2**53 + 1]], "words": [["a"]]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[1, 2], [3]]", "row 2 has 1 values, but the others have 2"),
        ("[[1, 2], [3, null]]", "row 2, column 2 is null"),
        ('[[1, 2], ["x", 4]]', "row 2, column 1 is 'x'"),
        ("[[1, NaN]]", "NaN at line 1, column 6"),
        ("[1, 2]\n[3, 4]\n[5,", "row 3: the JSON is broken"),
        ('{"a": 1}\n{"a": 2, "b": 3}', "row 1, key 'b' is null or missing"),
        ('[{"a": 1, "b": "x"}]', "column 'b' does not hold numbers"),
        ('{"0": {"a": 1, "b": 2}, "1": {"a": 3, "b": 4}}', "may number the rows or the columns"),
        ("[" * 100_000, "nested more than 32"),
        ("[" * 40 + "]" * 40, "nested more than 32"),
    ],
    ids=lambda value: value[:20],
)
def test_faults_are_named(text, message):
    with pytest.raises(SoonerError, match=message):
        read_array(text.encode())


@pytest.mark.parametrize("piece", [24, 101, 1 << 20])
@pytest.mark.parametrize("form", ["list", "indented", "lines"])
def test_long_files_are_read_a_piece_at_a_time(tmp_path, monkeypatch, piece, form):
    monkeypatch.setattr(json_tables, "_PIECE", piece)
    rows = np.random.default_rng(0).random((50, 4)).tolist()
    text = "\n".join(map(json.dumps, rows)) if form == "lines" else json.dumps(rows, indent=form == "indented" or None)
    path = tmp_path / "rows"
    path.write_text(text)
    batches = list(read_batches(path, rows=16))
    assert [len(batch) for batch in batches] == [16, 16, 16, 2]
    assert np.concatenate(batches).tolist() == rows
    path.write_text(text[:-1])
    with pytest.raises(SoonerError, match="broken"):
        list(read_batches(path, rows=16))


def test_later_batches_are_held_to_the_first_row(tmp_path):
    path = tmp_path / "rows.jsonl"
    path.write_text('{"a": 1, "b": 2}\n' * 2 + '{"b": 2, "a": 1}\n' * 2 + '{"a": 1, "b": null}\n')
    batches = read_batches(path, rows=2)
    assert next(batches).tolist() == next(batches).tolist() == [[1, 2], [1, 2]]
    with pytest.raises(SoonerError, match="row 5, key 'b' is null"):
        next(batches)


def test_brackets_inside_strings_are_not_depth():
    value = {"id": '\\"' + "[" * 99, "inputs": [[1]] * 99}
    assert parse_json(json.dumps(value).encode(), max_depth=3) == value


def test_anything_numpy_becomes_valid_json():
    values = [
        np.array([np.nan, np.inf, 0.1], np.float32),
        np.array([[1, 2], [3, 4]]).T,
        np.array(["a", "b"]),
        np.array(["c"], object),
        np.array(2.0),
        np.bool_(True),
    ]
    expected = [[None, None, 0.1], [[1, 3], [2, 4]], ["a", "b"], ["c"], 2, True]
    assert json.loads(dump_json(values)) == expected
    assert json.loads(dump_json({1: np.array([1.5, np.nan], ">f4"), "id": "\ud800"})) == {"1": [1.5, None], "id": "?"}
