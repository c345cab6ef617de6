"""`sooner predict` keeps a file's rows and columns, as pandas reads them, and says what a run that ends early wrote."""

import contextlib
import io
import json
import os
import re
import signal
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import api_models
import text_models as tiny
from commands import printed, run
from servers import SOONER, wait_until
from sooner.errors import SoonerError
from sooner.formats.writing import Results, ResultWriter, cells_of

FEATURES = ["a", "b", "c", "d"]


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    api_models.classifier(path := tmp_path_factory.mktemp("small") / "small.onnx")
    return path


@pytest.fixture(scope="module")
def classifier(tmp_path_factory):
    return tiny.model_folder(tmp_path_factory.mktemp("classifier"))


def as_written(source):
    return pd.read_csv(source, dtype=str, keep_default_na=False)


@pytest.mark.parametrize("batch_rows", [1, 2, 100])
def test_a_row_of_empty_cells_gets_a_blank_result_in_every_format(small, tmp_path, batch_rows, caplog):
    frame = pd.DataFrame(api_models.rows(9), columns=FEATURES).assign(id=[f"00{at}" for at in range(9)])
    frame.iloc[[0, 3, 4, 8]] = None
    frame.to_csv(source := tmp_path / "rows.csv", index=False)
    expected = api_models.reference(small, x=pd.read_csv(source)[FEATURES].to_numpy(np.float32))["y"]
    for name, choice in [("out.csv", "--keep"), ("out.jsonl", "--keep"), ("out.npy", "--drop")]:
        printed("predict", small, source, choice, "id", "--batch-rows", batch_rows, "-o", tmp_path / name)

    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), expected, atol=1e-5)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").filter(like="y_"), expected, atol=1e-5)
    assert as_written(tmp_path / "out.csv")["id"].equals(as_written(source)["id"])
    records = pd.read_json(tmp_path / "out.jsonl", lines=True, dtype=False)
    assert records["id"].fillna("").tolist() == as_written(source)["id"].tolist()
    assert "4 rows of empty cells, from row 1 on: left blank" in caplog.text


def test_events_and_the_table_number_rows_as_the_file_does(small, tmp_path):
    (source := tmp_path / "rows.csv").write_text("id,a,b,c,d\n,,,,\nx,1,2,3,4\n,,,,\ny,4,3,2,1\n")
    event = json.loads(printed("predict", small, source, "--keep", "id", "--json").splitlines()[-1])
    assert (event["first_row"], event["rows"], event["kept"]) == (2, [2, 4], {"id": ["x", "y"]})
    lines = printed("predict", small, source, "--keep", "id").splitlines()
    assert [line.split()[:2] for line in lines[2:4]] == [["2", "x"], ["4", "y"]]


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".jsonl", ".parquet"])
def test_kept_cells_are_no_formulas_in_csv_and_unchanged_in_json_lines(classifier, tmp_path, suffix):
    texts = ["ba de", "", '- "fi", go\nku', "", "=la"]
    frame = pd.DataFrame({"id": ["007", "", "+49 30", "x", "@a"], "text": texts, "decision": ["a", "", "b", "c", "é"]})
    source = tmp_path / f"rows{suffix}"
    if suffix == ".parquet":
        frame.to_parquet(source)
    elif suffix == ".jsonl":
        frame.to_json(source, orient="records", lines=True)
    else:
        frame.to_csv(source, sep="\t" if suffix == ".tsv" else ",", index=False)
    kept = ["--keep", "id", "--keep", "text", "--keep", "decision"]
    found = as_written(io.StringIO(printed("predict", classifier, source, *kept, "--batch-rows", 2, "-o", "-")))
    as_text = frame.replace(r"^([-+=@])", r"'\1", regex=True)
    assert found[["id", "text", "input_decision"]].to_numpy().tolist() == as_text.to_numpy().tolist()
    printed("predict", classifier, source, *kept, "-o", tmp_path / "out.jsonl")
    records = pd.read_json(tmp_path / "out.jsonl", lines=True, dtype=False)
    assert records[["id", "text", "input_decision"]].to_numpy().tolist() == frame.to_numpy().tolist()
    assert found["decision"].tolist() == [tiny.LABELS[tiny.logits(classifier, text).argmax()] for text in texts]


def test_an_id_of_any_size_is_kept(classifier, tmp_path):
    (source := tmp_path / "rows.jsonl").write_text(json.dumps({"id": 10**30, "text": "ba"}))
    printed("predict", classifier, source, "--keep", "id", "-o", tmp_path / "out.jsonl")
    assert json.loads((tmp_path / "out.jsonl").read_text())["id"] == 10**30


def test_the_lines_of_a_text_file_can_be_kept(classifier, tmp_path):
    (source := tmp_path / "texts.txt").write_text("ba, de\n\nfi\n")
    found = as_written(io.StringIO(printed("predict", classifier, source, "--keep", "text", "-o", "-")))
    assert found["text"].tolist() == ["ba, de", "", "fi"]


@pytest.mark.parametrize(
    ("keep", "output", "said"),
    [("name", "out.csv", "no column 'name' to keep; the columns are 'id', 'text'"), ("id", "out.npy", "no room")],
)
def test_a_column_that_cannot_be_kept_is_refused(classifier, tmp_path, keep, output, said):
    (source := tmp_path / "rows.csv").write_text("id,text\n1,ba\n")
    with pytest.raises(SoonerError, match=said):
        printed("predict", classifier, source, "--keep", keep, "-o", tmp_path / output)
    assert os.listdir(tmp_path) == ["rows.csv"]


@given(cells=st.lists(st.text(' a,"\t\r\n=é', max_size=5), min_size=1, max_size=4), separator=st.sampled_from(",\t"))
def test_pandas_reads_any_kept_cell_back(tmp_path_factory, cells, separator):
    path = tmp_path_factory.getbasetemp() / ("kept.csv" if separator == "," else "kept.tsv")
    with ResultWriter(path) as writer:
        writer.write(Results({}, None, np.ones(len(cells), int), kept={"note": cells_of(cells)}))
    found = pd.read_csv(path, sep=separator, dtype=str, keep_default_na=False)["note"]
    assert [cell.removeprefix("'") for cell in found] == cells
    assert not any(cell.lstrip().startswith("=") for cell in found)


def test_a_kept_title_is_no_formula_and_a_kept_number_stays_one(tmp_path):
    numbers = ["-1", "+2.5", "-1,5", "-1e-05", -3]
    with ResultWriter(path := tmp_path / "out.csv") as writer:
        writer.write(Results({}, None, np.ones(5, int), kept={"=A1": cells_of(numbers)}))
    assert as_written(path)["'=A1"].tolist() == list(map(str, numbers))


@pytest.mark.parametrize("arguments", [[], ["-o", "-"], ["--json"], ["--keep", "\x1b[2Jother"]])
def test_a_terminal_is_never_sent_a_texts_control_characters(classifier, tmp_path, arguments):
    hostile = "\x1b]0;title\x9b2J\u202e"
    (source := tmp_path / "rows.csv").write_text(f"text,{hostile}\nba {hostile},{hostile}\n")
    screen, terminal = os.openpty()
    line = [*SOONER, "predict", classifier, source, "--keep", "2", *arguments]
    with subprocess.Popen(
        line, stdout=terminal, stderr=terminal, env=os.environ | {"TERM": "dumb", "COLUMNS": "300", "LINES": "50"}
    ):
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError):  # at the end
            while part := os.read(screen, 1 << 16):
                shown += part
    os.close(screen)
    assert "]0;title" in shown.decode()
    assert not set(shown.decode()) & set("\x1b\x9b\u202e")


@given(queries=st.lists(st.integers(0, 3), min_size=1, max_size=12))
def test_results_come_in_the_files_order_wherever_a_querys_rows_stand(tmp_path_factory, queries):
    with ResultWriter(path := tmp_path_factory.getbasetemp() / "ordered.npy") as writer:
        for query in dict.fromkeys(queries):
            rows = [row for row, other in enumerate(queries) if other == query]
            writer.write(Results({"row": np.array(rows)}, None, np.ones(len(rows))), rows)
    assert np.load(path).tolist() == list(range(len(queries)))


@pytest.mark.parametrize(
    ("number", "name"),
    [
        (signal.SIGTERM, "out.npy"),
        pytest.param(signal.SIGINT, "out.csv", marks=pytest.mark.slow),
        pytest.param(signal.SIGKILL, "out.jsonl", marks=pytest.mark.slow),
    ],
)
def test_an_interrupted_run_says_what_it_wrote_and_hides_nothing(small, tmp_path, number, name):
    np.save(tmp_path / "rows.npy", rows := api_models.rows(1_000_000))
    (tmp_path / name).write_text("old")
    incomplete = tmp_path / f"{name}.incomplete"
    line = [*SOONER, "predict", small, "rows.npy", "--batch-rows", "2", "-o", name]

    def heed_ctrl_c():  # a shell's background job ignores it, and so would its children
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(line, cwd=tmp_path, stderr=subprocess.PIPE, text=True, preexec_fn=heed_ctrl_c) as process:
        try:
            wait_until(lambda: incomplete.exists() and incomplete.stat().st_size > 1000, 120)
        finally:
            process.send_signal(number)
        said = process.stderr.read()
    assert sorted(os.listdir(tmp_path)) == [name, incomplete.name, "rows.npy"]
    assert (tmp_path / name).read_text() == "old"
    if number == signal.SIGKILL:
        return
    assert process.returncode == 128 + number
    count = re.search(rf"Interrupted.* first ([\d,]+) rows are in {incomplete.name}; {name} is unchanged", said)[1]
    found = np.load(incomplete) if name == "out.npy" else pd.read_csv(incomplete).filter(like="y_")
    np.testing.assert_allclose(
        found, api_models.reference(small, x=rows[: int(count.replace(",", ""))])["y"], atol=1e-5
    )


def test_a_bad_row_late_in_the_file_keeps_the_rows_before_it(small, tmp_path):
    (source := tmp_path / "rows.csv").write_text("1,2,3,4\n" * 100 + "1,2,oops,4\n")
    (earlier := tmp_path / "out.csv.incomplete").write_text("of an earlier run")
    done = run("predict", small, source, "--batch-rows", 50, "-o", tmp_path / "out.csv")
    assert (done.returncode, "row 101, column 3" in done.stderr.splitlines()[-1]) == (1, True)
    assert f"first 100 rows are in {earlier}-2; {tmp_path / 'out.csv'} was not written" in done.stderr
    assert (len(pd.read_csv(f"{earlier}-2")), earlier.read_text()) == (100, "of an earlier run")
