"""Integers, text, missing values and named columns, from files, bodies and Python."""

import csv
import io
import json
import math
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import sooner
from commands import printed
from onnx_graphs import GraphBuilder, assert_same_outputs, onnxruntime_outputs
from servers import serve
from sooner import SoonerError
from sooner.formats import Input, Selection, read_array
from sooner.formats.writing import Results, ResultWriter
from sooner_client import Client

ML = {"domain": "ai.onnx.ml"}
BIG = [1700000000000000123, -9007199254740993]
TEXT_AND_NUMBER = Selection(inputs=[Input("home_city", "object"), Input("id", "int64")])
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(150, 3)).round(3), columns=["ash", "hue", "od.280"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    g = GraphBuilder()
    g.save(folder, g.Identity(g.input("n", 2, dtype=np.int64)), name="ids.onnx")
    g = GraphBuilder()
    filled = g.Imputer(g.input("n", 3), imputed_value_floats=[7.0, 8.0, 9.0], replaced_value_float=math.nan, **ML)
    g.save(folder, g.Softmax(g.mlp(filled, 3, 32, 20)), name="impute.onnx")
    g = GraphBuilder()
    weights = g.Softmax(g.Add(g.dense(g.input("n", 3), 3, 20), g.input("n", 20, name="mask")))
    g.save(folder, g.dense(weights, 20, 20), name="masked.onnx")
    for name in "plain", "named":
        g = GraphBuilder()
        g.save(folder, g.Softmax(g.mlp(g.input("n", 3), 3, 32, 20)), name=f"{name}.onnx")
    (folder / "named.toml").write_text(f"columns = {list(FRAME)}")
    return folder


@pytest.fixture(scope="module")
def server(folder):
    with serve(folder) as server:
        yield server
        server.assert_no_traceback()


def posted(server, model, body, route="/v1/models/{}/predict?early_stop=false"):
    return server.http.post(route.format(model), content=body).json()


def only(outputs):
    (output,) = outputs.values()
    return output


def as_csv(rows, **options):
    csv.writer(text := io.StringIO(), **options).writerows(rows)
    return text.getvalue().encode()


def as_parquet(frame):
    return frame.to_parquet()


@pytest.mark.parametrize(
    "body",
    [
        f"a,b\n{BIG[0]},3.0\n4,{BIG[1]}\n",
        f"{BIG[0]}.0;3\n4e0;{BIG[1]}\n",
        json.dumps([[BIG[0], 3.0], [4, BIG[1]]]),
        json.dumps([{"a": BIG[0], "b": 3.0}, {"a": 4, "b": BIG[1]}]),
        f"[{BIG[0]}, 3.0]\n[4, {BIG[1]}]\n",
        as_parquet(pd.DataFrame({"a": [BIG[0], 4], "b": [3, BIG[1]]})),
    ],
    ids=range(6),
)
def test_integers_keep_every_digit(server, body):
    assert only(posted(server, "ids", body)["outputs"]) == [[BIG[0], 3], [4, BIG[1]]]


def test_integers_keep_every_digit_in_long_lists_and_in_the_client(server):
    rows = [[BIG[0], 3.0]] * 5000
    assert only(posted(server, "ids", json.dumps(rows))["outputs"])[-1] == [BIG[0], 3]
    tensor = {"name": "x", "datatype": "INT64", "shape": [1, 2], "data": rows[0]}
    assert (
        posted(server, "ids", json.dumps({"inputs": [tensor]}), "/v2/models/{}/infer")["outputs"][0]["data"] == rows[0]
    )
    with Client(server.url) as client:
        assert only(client.predict("ids", rows[:1]).outputs).tolist() == [[BIG[0], 3]]
    assert "lost its last digits" in posted(server, "ids", f"[[{BIG[0]}.0, 1]]")["error"]
    assert "row 1, column 2: '1.5' is not a whole number" in posted(server, "ids", "1,1.5")["error"]


WORDS = st.sampled_from(["02134", "None", "1e3", "", "NA", "#1", " x ", "True"]) | st.text('a1,;\t|"\n #=', max_size=6)


@given(st.lists(WORDS, min_size=1, max_size=5), st.sampled_from(",;\t"), st.booleans())
def test_text_is_read_as_written(words, delimiter, text_first):
    # With both in a cell, each line may have as many tabs, and the file is then also TSV that quotes nothing.
    assume(delimiter != "\t" or not any("\t" in each and "\n" in each for each in words))
    order = slice(None, None, 1 if text_first else -1)
    rows = [row[order] for row in [["home.city", "id"], *([word, BIG[0]] for word in words)]]
    found = read_array(as_csv(rows, delimiter=delimiter), TEXT_AND_NUMBER)
    assert found["home_city"].ravel().tolist() == words
    assert found["id"].ravel().tolist() == [BIG[0]] * len(words)


def test_one_column_of_text():
    selection = Selection(inputs=[Input("city", "object")], width=1)
    found = read_array(b'city\nOslo, Norway\n"Hi," she said\n""\n;\n', selection)
    assert found["city"].ravel().tolist() == ["Oslo, Norway", '"Hi," she said', "", ";"]
    with pytest.raises(SoonerError, match="'town', matches no input"):
        read_array(b"town\nOslo\n", selection)


def test_spaces_that_pad_the_whole_file_are_not_text():
    assert read_array(b"ID, Home City\n1, Oslo\n", TEXT_AND_NUMBER)["home_city"].tolist() == [["Oslo"]]


@pytest.mark.parametrize("body", [b"id,town\n1,Oslo\n", b'[{"id": 1, "town": "Oslo"}]'])
def test_a_header_that_matches_no_input_is_the_cause(body):
    with pytest.raises(SoonerError, match="no column for the model's input 'home_city', and 'town' matches none"):
        read_array(body, TEXT_AND_NUMBER)


def test_a_column_named_after_a_wider_input_is_only_one_of_its_columns():
    selection = Selection(inputs=[Input("x")], width=3)
    assert read_array(b"x,y,z\n1,2,3\n4,5,6\n7,8,9\n", selection)[0].tolist() == [1, 2, 3]


GAPS = np.float32([[1, np.nan, 3], [np.nan] * 3, [4, 5, np.nan]])


@pytest.mark.parametrize(
    "body",
    [
        "1,,3\n,,\n4,5,\n",
        "a;b;c\n1;NaN;3\nNA;null;#N/A\n4;5;\n",
        json.dumps(GAPS.tolist()),
        json.dumps(GAPS.tolist()).replace("NaN", "null"),
        json.dumps(GAPS.tolist()).replace("NaN", '"NaN"'),
        pd.DataFrame(GAPS).to_json(orient="records", lines=True),
        as_parquet(pd.DataFrame(GAPS, columns=list("abc"))),
    ],
    ids=range(7),
)
def test_missing_values_reach_only_a_model_that_fills_them_in(server, folder, body):
    expected = only(onnxruntime_outputs(folder / "impute.onnx", {"x": GAPS}))
    np.testing.assert_allclose(only(posted(server, "impute", body)["outputs"]), expected, atol=1e-6)
    assert "allow_non_finite" in posted(server, "plain", body)["error"]


def test_missing_values_in_a_large_body_and_over_v2(server, folder):
    rows = np.tile(GAPS, (2000, 1))
    expected = only(onnxruntime_outputs(folder / "impute.onnx", {"x": rows}))
    np.testing.assert_allclose(
        only(posted(server, "impute", json.dumps(rows.tolist()))["outputs"]), expected, atol=1e-6
    )
    for gap in None, math.nan:
        body = json.dumps({"inputs": [{"name": "x", "datatype": "FP32", "shape": [1, 3], "data": [1, gap, 3]}]})
        answer = posted(server, "impute", body, "/v2/models/{}/infer")
        np.testing.assert_allclose(answer["outputs"][0]["data"], expected[0], atol=1e-6)


def test_minus_infinity_reaches_a_mask_and_nothing_else(server, folder):
    inputs = {"x": np.ones((1, 3), np.float32), "mask": np.float32([[0] * 10 + [-np.inf] * 10])}
    lists = {name: array.tolist() for name, array in inputs.items()}
    expected = only(onnxruntime_outputs(folder / "masked.onnx", inputs))
    np.testing.assert_allclose(only(posted(server, "masked", json.dumps(lists))["outputs"]), expected, atol=1e-6)
    for name, value in ("x", -math.inf), ("mask", math.nan), ("mask", math.inf):
        wrong = lists | {name: [[value] * len(lists[name][0])]}
        assert "allow_non_finite" in posted(server, "masked", json.dumps(wrong))["error"]


def test_the_setting_allows_them_but_not_on_planes_or_in_a_calibration(folder, tmp_path):
    (path := tmp_path / "plain.onnx").write_bytes((folder / "plain.onnx").read_bytes())
    model = sooner.load(path, allow_non_finite=True, learn=True)
    x = np.float32([[1, np.nan, 3], [np.inf, 0, 0], [1, 2, 3]])
    (event,) = model.refine(x, max_resolution=1)
    assert event.exact
    np.testing.assert_allclose(only(event.outputs), only(onnxruntime_outputs(path, {"x": x})), atol=1e-6)
    assert model.describe()["calibration"]["samples_seen"] <= 1
    assert model.calibrate(np.vstack([FRAME, x[:2]]), risk=0.1).samples == len(FRAME)


TABLES = {
    "csv": lambda frame: frame.to_csv(),
    "records": lambda frame: frame.to_json(orient="records"),
    "records in a request": lambda frame: f'{{"inputs": {frame.to_json(orient="records")}}}',
    "lines": lambda frame: frame.to_json(orient="records", lines=True),
    "columns": lambda frame: frame.to_json(),
    "split": lambda frame: frame.to_json(orient="split"),
    "lists": lambda frame: json.dumps(frame.to_dict("list")),
    "parquet": lambda frame: as_parquet(frame.set_index(frame.index.astype(str))),
}


@pytest.mark.parametrize("form", TABLES)
def test_a_table_is_read_alike_as_a_file_and_as_a_body(server, folder, tmp_path, form):
    expected = only(onnxruntime_outputs(folder / "plain.onnx", {"x": FRAME.to_numpy(np.float32)}))
    for model, frame in ("plain", FRAME), ("named", FRAME.assign(label="x").iloc[:, ::-1]):
        body = TABLES[form](frame)
        (file := tmp_path / "rows").write_bytes(body if isinstance(body, bytes) else body.encode())
        event = json.loads(printed("predict", folder / f"{model}.onnx", file, "--json").splitlines()[-1])
        for answer in event, posted(server, model, body):
            np.testing.assert_allclose(only(answer["outputs"]), expected, atol=1e-6)
    error = posted(server, "named", TABLES[form](FRAME.rename(columns={"hue": "hues"})))["error"]
    assert "no column for the model's column 'hue', and 'hues' matches none" in error


@pytest.mark.parametrize("by_command", [True, False])
def test_the_samples_column_names_are_kept(server, folder, tmp_path, by_command):
    (path := tmp_path / "plain.onnx").write_bytes((folder / "plain.onnx").read_bytes())
    if by_command:
        FRAME.to_csv(tmp_path / "samples.csv")
        printed("calibrate", path, tmp_path / "samples.csv", "--risk", 0.1)
    else:
        sooner.load(path).calibrate(FRAME, risk=0.1)
    expected = onnxruntime_outputs(path, {"x": FRAME.to_numpy(np.float32)})
    assert_same_outputs(sooner.load(path).predict(FRAME.iloc[:, ::-1], early_stop=False).outputs, expected)
    with Client(server.url) as client:
        assert_same_outputs(client.predict("named", FRAME.iloc[:, ::-1], early_stop=False).outputs, expected)


@pytest.mark.parametrize("text", ['14.23,1.5,"1,065"', '"1,065",14.23,1.5', "14,23;1,5;1.065", "14.23\t1.5\t1,065"])
def test_thousands_beside_decimals(text):
    assert sorted(read_array(text.encode())[0]) == [1.5, 14.23, 1065]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,5;2.5\n3.5;4.5\n", "row 1, column 1: '1,5'"),
        ("1,2,3\n4,5\n6,7\n", r"row 1, column 3 \('3'\) is one too many"),
        ("1,2\n3,4,5\n6,7,8\n", "row 1, column 3 is missing"),
        ("a\tb\nabout 1\t2\n3\t4\n", "row 2, column 1 .*'about 1'"),
        ("[[1, 2, 3], [4, 5], [6, 7]]", "row 1 has 3 values"),
        ('[["x", 2], [3, 4]]', "row 1, column 1 is 'x'"),
    ],
)
def test_the_odd_cell_is_blamed_even_if_it_comes_first(text, message):
    with pytest.raises(SoonerError, match=message):
        read_array(text.encode())


def test_parquet_that_is_cut_short_too_large_or_lacks_pyarrow(monkeypatch):
    with pytest.raises(SoonerError, match="damaged or cut short"):
        read_array(as_parquet(FRAME)[:-20])
    with pytest.raises(SoonerError, match="unpacks to over 10,000 bytes"):
        read_array(as_parquet(pd.DataFrame({"a": np.zeros(9000)})), unpacked_limit=10_000)
    body = as_parquet(FRAME)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(SoonerError, match="pip install pyarrow"):
        read_array(body)


def test_labels_stay_text_in_a_spreadsheet(tmp_path):
    labels = np.array(["=1+1", "@SUM(A1)", "+a", " -2+3", "-1", "cat"], object)
    with ResultWriter(path := tmp_path / "out.csv") as writer:
        writer.write(Results({"=p": -np.ones(6)}, labels, np.ones(6, int)))
    header, *rows = csv.reader(path.read_text().splitlines())
    assert [row[0] for row in rows] == ["'=1+1", "'@SUM(A1)", "'+a", "' -2+3", "-1", "cat"]
    assert (header[2], rows[0][2]) == ("'=p", "-1.0")


SELECTIONS = st.sampled_from(
    [
        TEXT_AND_NUMBER,
        Selection(inputs=[Input("x", "object")], width=1),
        Selection(inputs=[Input("x", "object")], width=2, columns=("id", "b")),
        Selection(inputs=[Input("x", "int64")], width=2),
        Selection(inputs=[Input("x", "float32", ["nan"])], width=2, columns=("id", "b")),
        Selection(inputs=[Input("x", "float32", ["nan"]), Input("b", optional=True)]),
    ]
)
PIECES = [*'1,,;\t"\n\n\n .#xb', "id", "home_city", "nan", "1,065", "1e999", "9" * 20, "sep=", "x,b\n", "id,b\n"]
NESTED = st.recursive(
    st.sampled_from([None, True, 1, 2**70, 10**400, 1.5, math.nan, "", "NaN", "7", "9" * 20]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["x", "b", "id", "home_city", "inputs", "columns", "data"]), inner)
    ),
)


@pytest.mark.filterwarnings("error")
@given(st.lists(st.sampled_from(PIECES), max_size=20).map("".join) | NESTED.map(json.dumps), SELECTIONS)
def test_any_text_gives_rows_or_a_clear_error(text, selection):
    try:
        found = read_array(text.encode(), selection)
    except SoonerError as error:
        found = error
    assert isinstance(found, np.ndarray | dict | SoonerError)
