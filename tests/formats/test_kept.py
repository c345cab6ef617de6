"""Columns that are copied beside the results, and rows that line up with what pandas reads."""

import io

import numpy as np
import pandas as pd
import pytest

from sooner.errors import SoonerError
from sooner.formats import Input, KeptColumns, Selection, read_array, read_batches
from sooner.formats.texts import read_texts

TWO_NUMBERS = Selection(inputs=[Input("x", "float32")], width=2)
FRAME = pd.DataFrame({"a": [1.5, 2.5, 3.5, 4.5, 5.5], "id": ["007", "b,c", "d", "e", "f"], "b": [6.5] * 5})
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "json": lambda frame, path: frame.to_json(path),
    "split": lambda frame, path: frame.to_json(path, orient="split"),
}


@pytest.mark.parametrize("form", [*WRITERS, "parquet"])
@pytest.mark.parametrize(("names", "drop"), [(["id"], []), (None, ["id"]), (["id", "a"], ["id"])])
def test_kept_cells_come_with_their_batches(tmp_path, form, names, drop):
    WRITERS.get(form, pd.DataFrame.to_parquet)(FRAME, path := tmp_path / f"rows.{form}")
    keep, start = KeptColumns(names), 0
    for batch in read_batches(path, TWO_NUMBERS._replace(keep=keep, drop=drop), rows=2):
        expected, cells = FRAME[start : start + 2], keep.take(len(batch))
        assert batch.tolist() == expected[["a", "b"]].to_numpy().tolist()
        assert (list(cells), cells["id"]) == (names or ["id"], expected["id"].tolist())
        start += 2
    assert start == 6


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize("names", [["id"], None])
def test_the_other_columns_of_texts_are_kept(tmp_path, form, names):
    WRITERS[form](FRAME[["id"]].assign(text=list("vwxyz")), path := tmp_path / f"rows.{form}")
    keep = KeptColumns(names)
    assert read_texts(path.read_bytes(), path.suffix, keep=keep) == [(text,) for text in "vwxyz"]
    assert keep.take(5) == {"id": FRAME["id"].tolist()}


@pytest.mark.parametrize("delimiter", ",\t")
def test_a_row_of_empty_cells_is_an_empty_text(delimiter):
    content = "id,text\n1,a\n,\n\n3,b\n".replace(",", delimiter)
    expected = pd.read_csv(io.StringIO(content), sep=delimiter, keep_default_na=False)["text"]
    assert read_texts(content.encode(), "") == [(text,) for text in expected]


def test_skipped_rows_of_numbers_are_noted():
    content, keep = 'a,b\n,\n1,2\n\n"",""\n3,4\n,\n', KeptColumns(())
    rows = read_array(content.encode(), TWO_NUMBERS._replace(keep=keep))
    np.testing.assert_array_equal(np.insert(rows, keep.empty_rows, np.nan, axis=0), pd.read_csv(io.StringIO(content)))


def test_an_empty_row_below_a_title_is_none_of_the_tables():
    keep = KeptColumns(())
    assert read_array(b"Run,\n,\n1,2\n,\n3,4\n", TWO_NUMBERS._replace(keep=keep)).tolist() == [[1, 2], [3, 4]]
    assert keep.empty_rows == [1]


def test_a_column_that_is_not_there_is_refused():
    with pytest.raises(SoonerError, match="no column 'di' to keep; the columns are 'id', 'text'"):
        read_texts(b"id,text\n1,a\n", "", keep=KeptColumns(["di"]))
    with pytest.raises(SoonerError, match="no column 'id' to keep; the columns are 'text'"):
        read_texts(b"a\nb\n", ".txt", keep=KeptColumns(["id"]))
