import csv
import io
import json

import numpy as np
import pytest

from brute_force import best_rows, clustered
from commands import printed
from sooner import SoonerError

MATRIX = clustered(2000, 16)
QUERIES = MATRIX[:300] + np.float32(0.1)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("matrix.npy", MATRIX)
    np.save("queries.npy", QUERIES)
    np.save("one.npy", QUERIES[0])
    np.savetxt("one.csv", QUERIES[:1], delimiter=",")
    (tmp_path / "gap.csv").write_text("1,,3\n")


@pytest.mark.parametrize("query", ["one.npy", "one.csv"])
def test_it_prints_the_best_rows(query):
    header, *lines = printed("search", "matrix.npy", query, "-k", 3, "--metric", "l2").splitlines()
    assert header.split() == ["query", "rank", "row", "distance"]
    assert [int(line.split()[-2]) for line in lines] == best_rows(MATRIX, QUERIES[0], 3, "l2")


def test_it_writes_every_querys_rows():
    expected = [best_rows(MATRIX, query, 2) for query in QUERIES]
    printed("search", "matrix.npy", "queries.npy", "-k", 2, "-o", "rows.npy")
    assert np.load("rows.npy").tolist() == expected
    table = list(csv.DictReader(io.StringIO(printed("search", "matrix.npy", "queries.npy", "-k", 2, "-o", "-"))))
    assert [[int(row["rows_0"]), int(row["rows_1"])] for row in table] == expected
    assert float(table[0]["scores_0"]) == pytest.approx(MATRIX[expected[0][0]] @ QUERIES[0])


def test_filters_come_as_a_list_or_a_file_and_json_gives_every_event():
    np.savetxt("among.csv", np.arange(0, 2000, 2), "%d")
    lines = printed("search", "matrix.npy", "one.npy", "--among", "among.csv", "--exclude", "0,2", "--json")
    events = [json.loads(line) for line in lines.splitlines()]
    assert [event["final"] for event in events] == [False] * (len(events) - 1) + [True]
    assert events[-1]["rows"] == [[4 + 2 * row for row in best_rows(MATRIX[4::2], QUERIES[0])]]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("matrix.npy one.npy -k 0", "k: "),
        ("matrix.npy one.npy --metric taxi", "cosine"),
        ("matrix.npy one.npy --among 1-5", "row numbers"),
        ("matrix.npy one.npy --exclude 2000", "row 2000"),
        ("matrix.npy one.npy -o matrix.npy", "overwrite"),
        ("nothing.npy one.npy", "no file"),
        ("one.npy one.npy", "shape"),
        ("gap.csv one.npy", "gap.csv: row 1, column 2 is empty"),
        ("matrix.npy gap.csv", "gap.csv: row 1, column 2 is empty"),
        ("matrix.npy one.npy --among gap.csv", "gap.csv: row 1, column 2 is empty"),
    ],
)
def test_a_fault_is_named(arguments, words):
    with pytest.raises(SoonerError, match=words):
        printed("search", *arguments.split())
