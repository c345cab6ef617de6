"""Files of texts, by themselves and through the commands."""

import csv
import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import sooner
import text_models as tiny
from commands import printed, run
from sooner.formats import KeptColumns
from sooner.formats.texts import read_texts
from text_models import model_folder

IDS = ["input_ids"]
LINES = {
    "utf-8": ["naïve 🙂", "", '"quoted, with\ta tab', "# not a comment", "[not JSON]", "a\u2028b"],
    "cp1252": ["Un café très réussi", "“Schön”, sagte er – für 5 €"],
    "cp1251": ["Тёплый и смешной фильм, который стоит посмотреть.", "Мне было скучно от начала и до самого конца."],
    "shift_jis": ["とても面白い映画でした。もう一度見たいと思います。", "最初から最後まで退屈で、眠くなりました。"],
    "gb18030": ["这是一部非常好看的电影，我想再看一次。", "从头到尾都很无聊，我们在电影院里睡着了。"],  # noqa: RUF001
}


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", [*LINES, "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_text_a_line_in_any_usual_encoding(encoding, ending):
    lines = LINES.get(encoding, LINES["utf-8"])
    for end in ("", ending):
        data, named = (ending.join(lines) + end).encode(encoding), None if encoding.startswith("utf") else encoding
        assert read_texts(data, ".txt", tensors=IDS, encoding=named) == lines
        assert read_texts(data, f"text/plain; charset={encoding}", tensors=IDS) == lines


@pytest.mark.parametrize("encoding", [each for each in LINES if each != "utf-8"])
@pytest.mark.parametrize(("form", "label"), [("{}", ".txt"), ('id,text\n1,"{}"', ".csv"), ('["{}"]', ".json")])
def test_text_that_is_not_unicode_is_never_guessed_at(encoding, form, label):
    data = form.format(LINES[encoding][0]).encode(encoding)
    with pytest.raises(sooner.SoonerError, match=r"not UTF-8, near .*name its encoding") as caught:
        read_texts(data, label)
    assert caught.value.option == "encoding"
    assert np.ravel(read_texts(data, label, encoding=encoding)).tolist() == LINES[encoding][:1]


@given(st.lists(st.text(' ab,;|"\n\té', max_size=8), min_size=1, max_size=5), st.sampled_from(",;\t"))
def test_a_column_of_any_table_that_python_writes(texts, delimiter):
    # With both in a cell, each line may have as many tabs, and the file is then also TSV that quotes nothing.
    assume(delimiter != "\t" or not any("\t" in each and "\n" in each for each in texts))
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter).writerows([("n", "review"), *enumerate(texts)])
    assert read_texts(file.getvalue().encode(), "", columns=["review"]) == [(text,) for text in texts]


@pytest.mark.parametrize(
    ("content", "label", "columns", "texts"),
    [
        ('"So\t1\nhe said"\t0\n', ".tsv", ["1"], [('"So',), ('he said"',)]),
        ("pos\tI give it 2 stars\nneg\tso so it is\n", ".tsv", ["2"], [("I give it 2 stars",), ("so so it is",)]),
        ("Review export\nid,review\n1,a good film\n", ".csv", ["review"], [("a good film",)]),
        ("text\nyes, but\n", ".csv", [], [("yes, but",)]),
        ("Reviews of May\n\nID,Text\n1,a\n  \n,\n2,\n", ".csv", [], [("a",), ("",), ("",)]),
        ('{"text": "a", "stars": NaN}', ".jsonl", [], [("a",)]),
        ("sep=;\ntext_pair;text\nb;a\n", ".csv", [], [("a", "b")]),
        ('["a", ["b", "c"]]', "", [], ["a", ["b", "c"]]),
        ('{"inputs": ["a"]}', ".json", [], ["a"]),
        ('{"q": ["a"], "n": [1]}', ".json", ["q"], [("a",)]),
        ('{"text": "a"}\n{"text": "b"}\n', ".jsonl", [], [("a",), ("b",)]),
        ('[["a", "label"]]', ".json", ["1"], [("a",)]),
        ("2,7,3\n2,8,3\n", ".csv", [], None),
        ("2024\n1999\n", ".txt", [], ["2024", "1999"]),
        ('id, text\n1, "a, b"\n2, c\n', ".csv", [], [("a, b",), ("c",)]),
        ('id,text\n1,"Hi" she said\n#2, b \n', ".csv", [], [('"Hi" she said',), (" b ",)]),
        ('{"input_ids": [[2, 3]]}', ".json", [], None),
    ],
)
def test_tables_and_json(content, label, columns, texts):
    assert read_texts(content.encode(), label, columns=columns, tensors=IDS) == texts


@pytest.mark.parametrize(
    ("content", "label", "columns", "said"),
    [
        (b"", ".txt", [], "nothing to read"),
        (bytes(range(32)) * 9, "", [], "binary"),
        (b"review,stars\nfine,3\n", ".csv", [], "no column is named 'text'.*'review', 'stars'"),
        (b"kind,body\ntext,hi\nimage,a.png\ntext,bye\n", ".csv", [], "no column is named 'text'.*'kind', 'body'"),
        (b"a,b\n1,x\n2,y,z\n", ".csv", ["b"], "row 3, column 3 .* one too many.*double quotes"),
        (b'{"text": "a"}\n{"other": "b"}', ".jsonl", [], "row 2, key 'text' is null or missing"),
        (b'id,text\n1,"a\n2,b\n', ".csv", [], "row 2 opens a quote"),
        (b'id,text\n1,"cut sho', ".csv", [], "row 2 opens a quote"),
        (b"id,review\n1,good\n2,bad\n", ".csv", ["2"], "'id, review', looks like a header"),
        (b'["a", ', ".json", [], "neither JSON nor JSON Lines"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(content, label, columns, said):
    with pytest.raises(sooner.SoonerError, match=said):
        read_texts(content, label, columns=columns)


@pytest.mark.parametrize("task", tiny.ARCHITECTURES)
def test_predict_writes_a_row_for_each_line(tmp_path, task):
    folder, texts = model_folder(tmp_path / task, task), ["ba de", "", "fi " * 40]
    (file := tmp_path / "texts.txt").write_text("\n".join(texts))
    expected = sooner.load(folder).predict(texts)
    printed("predict", folder, file, "-o", tmp_path / "out.jsonl", "--batch-rows", 2)
    records = [json.loads(line) for line in (tmp_path / "out.jsonl").read_text().splitlines()]
    table = list(csv.DictReader(io.StringIO(printed("predict", folder, file, "-o", "-", "--batch-rows", 2))))
    assert [record["truncated"] for record in records] == [row["truncated"] == "True" for row in table]
    assert [record["truncated"] for record in records] == [False, False, True]
    np.testing.assert_allclose(records[0]["outputs"]["logits"], expected.outputs["logits"][0], atol=1e-4)
    if expected.decisions is not None:
        cells = [row["decision"] if task == "classifier" else json.loads(row["decision"]) for row in table]
        assert cells == [record["decision"] for record in records] == expected.decisions.tolist()
    shown = printed("predict", folder, file)
    assert "ba de" in shown
    assert "Cut to the model's length: 1." in shown


def test_calibrate_inspect_and_bench_take_a_folder_and_a_column(tmp_path):
    folder = model_folder(tmp_path / "reviews")
    (file := tmp_path / "rows.tsv").write_text("".join(f"{text}\t1\n" for text in tiny.sentences(400)))
    assert "400 samples" in printed("calibrate", folder, file, "--text", 1, "--risk", 0.05)
    described = json.loads(printed("inspect", folder, "--json"))
    assert (described["name"], described["labels"]) == ("reviews", tiny.LABELS)
    assert (described["calibration"]["state"], described["text"]["max_tokens"]) == ("calibrated", tiny.MAX_TOKENS)
    lines = json.loads(printed("bench", folder, file, "--text", 1, "--seconds", 0.01, "--json"))["lines"]
    assert next(line for line in lines if line["name"] == "settled")["same_decision"] >= 0.95


def test_a_terminal_without_a_texts_characters_still_gets_the_table(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    (file := tmp_path / "texts.txt").write_text("bá 🙂", "utf-8")
    assert "b? ?" in run("predict", model_folder(tmp_path / "model"), file).stdout


def parquet_of(columns):
    file = io.BytesIO()
    pd.DataFrame(columns).to_parquet(file)
    return file.getvalue()


def test_texts_and_pairs_from_parquet():
    data = parquet_of({"id": [7, 8], "Text": pd.Categorical(["ba", "é\n"]), "passage": ["de", ""]})
    keep = KeptColumns(["id"])
    assert read_texts(data, ".parquet", tensors=IDS, keep=keep) == [("ba",), ("é\n",)]
    assert keep.take(2) == {"id": [7, 8]}
    assert read_texts(data, "", columns=["passage", "text"]) == [("de", "ba"), ("", "é\n")]
    assert read_texts(parquet_of({"input_ids": [[2, 3]]}), ".parquet", tensors=IDS) is None


@pytest.mark.parametrize(
    ("columns", "said"),
    [
        ({"text": ["ba", None]}, "row 2, key 'text' is null"),
        ({"text": [3]}, "row 1, key 'text' is 3"),
        ({"review": ["ba"]}, "no column is named 'text'"),
        ({"text": pd.Series([], dtype=str)}, "has no rows"),
        ({"text": pd.Categorical(["ba" * 500] * 1000)}, "unpacks to over 50,000 bytes"),
    ],
)
def test_parquet_without_usable_texts_says_why(columns, said):
    with pytest.raises(sooner.SoonerError, match=said):
        read_texts(parquet_of(columns), ".parquet", tensors=IDS, unpacked_limit=50_000)


READ_AS_A_BODY = """
import pathlib, sys, pyarrow, sooner.formats.texts
try:
    sooner.formats.texts.read_texts(pathlib.Path(sys.argv[1]).read_bytes(), "")
except sooner.SoonerError as error:
    print(error, pyarrow.default_memory_pool().max_memory(), sep="\\n")
"""


@pytest.mark.parametrize("in_a_list", [False, True])
def test_parquet_is_counted_before_a_repeated_text_is_unpacked(tmp_path, in_a_list):
    texts = pa.DictionaryArray.from_arrays(np.zeros(4000, np.int32), ["ba " * 100_000])
    column = pa.ListArray.from_arrays([0, len(texts)], texts) if in_a_list else texts
    pq.write_table(pa.table({"text": column}), file := io.BytesIO(), store_schema=False)
    (path := tmp_path / "small.parquet").write_bytes(file.getvalue())
    done = subprocess.run([sys.executable, "-c", READ_AS_A_BODY, path], capture_output=True, text=True)
    message, peak_bytes = done.stdout.splitlines()
    assert "unpacks to over 268,435,456 bytes" in message  # the limit that any body has
    assert int(peak_bytes) < 20_000_000


def test_a_file_of_texts_is_not_held_to_the_limit_of_a_body(tmp_path, monkeypatch):
    monkeypatch.setattr("sooner.formats.reading._BODY_UNPACKED_LIMIT", 10)
    (file := tmp_path / "texts.parquet").write_bytes(parquet_of({"text": ["ba de"] * 3}))
    assert "3 rows" in printed("predict", model_folder(tmp_path / "model"), file)
