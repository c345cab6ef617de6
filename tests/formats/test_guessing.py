"""What a file or a body is taken for, when its name or its content type says little."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sooner.errors import SoonerError
from sooner.formats import read_array
from sooner.formats.guessing import guess_format
from sooner.formats.texts import read_texts

NO_LABELS = ["", ".dat", "application/x-www-form-urlencoded", "application/octet-stream"]
VALUES = st.recursive(st.integers() | st.text(), lambda each: st.lists(each) | st.dictionaries(st.text(), each))


def texts(content, label, encoding="utf-8"):
    return read_texts(content.encode(encoding), label, tensors=["input_ids", "attention_mask"])


@pytest.mark.parametrize("label", ["text/plain", ".txt", *NO_LABELS])
@pytest.mark.parametrize(
    "content",
    [
        "[sic] ba de",
        "[1] see above\n[2] below",
        "[[sic]]",
        "{a, b} is a set",
        "Well, good\nNo, bad",
        "#1 film\n#2 too",
        "Hello\nCall, text, or write to us\ntext\nBye",
    ],
)
def test_prose_is_a_text_a_line(content, label):
    assert texts(content, label) == content.split("\n")


@pytest.mark.parametrize("content", ['["Good"] he said', "id,text\n1,a", "a,b\nc,d"])
def test_a_label_of_plain_text_settles_it(content):
    assert texts(content, "text/plain") == texts(content, ".txt") == content.split("\n")


@pytest.mark.parametrize("label", NO_LABELS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "content",
    [
        'id,text\n1,"so, so"\n2,上\n',
        "Text;id\r\nso, so;1\r\n上;2\r\n",
        "# of May\nid\ttext\n1\tso, so\n2\t上",
        "text\nso, so\n上",
        'sep=,\ntext\n"so, so"\n上',
        '# of May\n{"text": "so, so"}\n# more\n{"text": "上"}\n',
        '{"id": {"0": 1, "1": 2}, "text": {"0": "so, so", "1": "上"}}',
        '// of May\n{"text": "so, so"}\n{"text": "上"}',
        '{"columns": ["id", "text"], "data": [[1, "so, so"], [2, "上"]]}',
    ],
)
def test_a_text_column_is_found_without_a_label(content, encoding, label):
    assert texts(content, label, encoding) == [("so, so",), ("上",)]


@pytest.mark.parametrize("label", NO_LABELS)
@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("id,review\n1,good\n2,bad\n", "may be a table or a text a line.*text/plain"),
        ("id, review\n1, good\n2, bad\n", "may be a table"),
        ("good\t1\nbad, very\t0\n", "may be a table"),
        ('["good", bad]', "neither JSON nor JSON Lines.*text/plain"),
        ('{"text": null}\n{"text": "good"}', "row 1, key 'text' is null or missing; it must be text"),
        ('```json\n["good"]\n```', "Markdown"),
        ("id,text\n", "a header and no row"),
        ('[{"text": null}]', "row 1, key 'text' is null"),
        ('[null, "good"]', "row 1 is null"),
    ],
)
def test_what_is_in_doubt_is_refused_with_the_remedy(content, said, label):
    with pytest.raises(SoonerError, match=said):
        texts(content, label)


@pytest.mark.parametrize("content", ["# of May\n[1, 2]\n# more\n[3, 4]\n", '#\r{"a": 1, "b": 2}\r{"a": 3, "b": 4}'])
def test_json_lines_of_numbers_may_have_comments(content):
    assert read_array(content.encode()).tolist() == [[1, 2], [3, 4]]


@given(st.lists(VALUES, min_size=1, max_size=3), st.sampled_from([None, 0, 2]), st.booleans())
def test_one_json_value_is_told_from_json_lines(value, indent, is_for_text):
    written = json.dumps(value, indent=indent, ensure_ascii=False).encode()
    assert guess_format(written, "", texts=is_for_text) == "json"
    line = json.dumps(value).encode()
    assert guess_format(line + b"\n" + line, "", texts=is_for_text) == "json_lines"


@pytest.mark.parametrize("label", [".json", *NO_LABELS])
def test_a_comment_above_one_json_value_does_not_make_it_one_row(label):
    assert texts('// of May\n["good", "bad"]\n', label) == ["good", "bad"]
    assert read_array(b"# of May\n\n[[1, 2],\n [3, 4]]", media_type=label).tolist() == [[1, 2], [3, 4]]
    with pytest.raises(SoonerError, match="broken at line 4"):
        read_array(b"# of May\n\n[[1, 2],\n [3, x]]", media_type=label)
