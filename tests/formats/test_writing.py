import csv
import json

import numpy as np
import pytest

from sooner.errors import SoonerError
from sooner.formats.writing import Results, ResultWriter

SCORES = np.array([[0.1, 1e-20], [np.inf, 1 / 3]], np.float32)
LABELS = np.array(['a, "b"', "é"], object)


def write_twice(path):
    with ResultWriter(path) as writer:
        for _ in range(2):
            writer.write(Results({"label": LABELS, "p": SCORES}, LABELS, np.array([1, 3])))


@pytest.mark.parametrize(("suffix", "delimiter"), [(".csv", ","), (".tsv", "\t")])
def test_table(tmp_path, suffix, delimiter):
    write_twice(path := tmp_path / f"out{suffix}")
    header, *rows = csv.reader(path.read_text("utf-8").splitlines(), delimiter=delimiter)
    assert header == ["decision", "resolution", "label", "p_0", "p_1"]
    assert [row[:2] for row in rows] == [[LABELS[0], "1"], [LABELS[1], "3"]] * 2
    assert np.array([row[3:] for row in rows], np.float32).tolist() == SCORES.tolist() * 2


def test_json_lines(tmp_path):
    write_twice(path := tmp_path / "out.jsonl")
    rows = [json.loads(line) for line in path.read_bytes().splitlines()]
    assert len(rows) == 4
    assert rows[3] == {"decision": "é", "resolution": 3, "outputs": {"label": "é", "p": [None, 0.33333334]}}


def test_npy_grows_in_place(tmp_path):
    with ResultWriter(path := tmp_path / "out.npy") as writer:
        for rows in [1, 9, 100_000]:
            writer.write(Results({"a": np.full((rows, 2), rows, np.float32), "b": np.ones(rows)}, None, np.ones(rows)))
    found = np.load(path)
    assert found.shape == (100_010, 3)
    assert found[[0, 1, -1]].tolist() == [[1, 1, 1], [9, 9, 1], [100_000, 100_000, 1]]


def test_a_failed_run_leaves_the_old_file(tmp_path):
    def write_rows_of_two_widths():
        with ResultWriter(path) as writer:
            for width in [2, 3]:
                writer.write(Results({"a": np.ones((1, width))}, None, np.ones(1)))

    (path := tmp_path / "out.csv").write_text("old")
    with pytest.raises(SoonerError, match="change shape"):
        write_rows_of_two_widths()
    left = {file.name: file.read_text() for file in tmp_path.iterdir()}
    assert left == {"out.csv": "old", "out.csv.incomplete": "resolution,a_0,a_1\n1.0,1.0,1.0\n"}
