import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import sooner
from sooner.errors import SoonerError
from sooner.formats import Input, Selection, read_array, read_batches

NUMBERS = [[1.5, -2, 1030], [0.25, 5, 6e-3]]
SAME_NUMBERS = {
    "clean": "1.5,-2,1030\n0.25,5,6e-3\n",
    "header": "a,b,c\n1.5,-2,1030\n0.25,5,6e-3",
    "pandas index": ",a,b,c\n0,1.5,-2,1030\n1,0.25,5,6e-3\n",
    "pandas index and numbered columns": ",0,1,2\n0,1.5,-2,1030\n1,0.25,5,6e-3\n",
    "pandas index saved twice": ",Unnamed: 0,a,b,c\n0,7,1.5,-2,1030\n1,9,0.25,5,6e-3\n",
    "reset index": "index,a,b,c\n0,1.5,-2,1030\n1,0.25,5,6e-3\n",
    "R": '"","a","b","c"\n"x",1.5,-2,1030\n"y",0.25,5,6e-3\n',
    "title": "Run 7; all of it\n\na,b,c\n1.5,-2,1030\n0.25,5,6e-3\n",
    "padded title": "Run 7,,\n1.5,-2,1030\n0.25,5,6e-3\n",
    "title with a number": "Wines, 2024\na,b,c\n1.5,-2,1030\n0.25,5,6e-3\n",
    "title in brackets": "[Export]\n1.5,-2,1030\n0.25,5,6e-3\n",
    "savetxt": "# a b c\n1.5e+00 -2.0e+00  1.03e+03\n 2.5e-01 5.0e+00 6.0e-03\n",
    "decimal commas": "a;b;c\n1,5;-2;1030\n0,25;5;6e-3\n",
    "decimal commas and tabs": "1,5\t-2\t1030\n0,25\t5\t0,006\n",
    "quoted decimal commas": '"1,5",-2,1030\n"0,25",5,"0,006"\n',
    "grouped thousands": '1.5,-2,"1,030.0"\n0.25,5,6e-3\n',
    "declared delimiter": "sep=;\n1.5;-2;1030\n0.25;5;6e-3\n",
    "empty rows": "\n1.5,-2,1030\n,,\n \n0.25,5,6e-3\n\n",
    "trailing delimiters": "a,b,c,\n1.5,-2,1030,\n0.25,5,6e-3,\n",
    "indented": ",a,b,c\n,1.5,-2,1030\n,0.25,5,6e-3\n",
    "spaces and a real minus": " 1.5 , −2 ,\u00a01030\n0.25,\t5, 6e-3\n",
    "line break in a name": '"a\n(mm)",b,c\n1.5,-2,1030\n0.25,5,6e-3\n',
}


@pytest.mark.parametrize("name", SAME_NUMBERS)
def test_every_way_to_save_gives_the_same_numbers(name):
    for encoding in ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]:
        for line_end in ["\n", "\r\n", "\r"]:
            body = SAME_NUMBERS[name].replace("\n", line_end).encode(encoding)
            assert read_array(body).tolist() == NUMBERS, (encoding, line_end)


@given(
    arrays(np.float64, array_shapes(min_dims=2, max_dims=2, min_side=2), elements=st.floats(-1e30, 1e30)),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), (" ", ".")]),
    st.booleans(),
)
def test_any_table_reads_back_bit_for_bit(table, marks, header):
    delimiter, mark = marks
    lines = [[f"x{column}" for column in range(table.shape[1])]] * header
    lines += [[repr(number).replace(".", mark) for number in row] for row in table.tolist()]
    assert read_array("\n".join(map(delimiter.join, lines)).encode()).tolist() == table.tolist()


@given(st.lists(st.sampled_from([*'01,;\t"\n .-#ae[]{}:', "\r\n", "sep=", "nan", "1,5", "inputs"]), max_size=30))
def test_any_text_gives_rows_or_a_clear_error(pieces):
    try:
        found = read_array("".join(pieces).encode())
    except SoonerError as error:
        found = error
    assert isinstance(found, np.ndarray | dict | SoonerError)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,c\n1,,3\n4,5,6", r"row 2, column 2 \('b'\) is empty"),
        ("1,,3\n4,5,6", "row 1, column 2 is empty"),
        ("1,2,3\n4,5,", "row 2, column 3 is empty"),
        ("1,2,x\n4,5,6", "row 1, column 3: 'x' is not a finite number"),
        ("x,2,3\n4,5,6", "row 1, column 1: 'x'"),
        ("nan,nan\n4,5", "row 1, column 1: 'nan'"),
        ("1,2\n#N/A,5", "row 2, column 1: '#N/A'"),
        ("x\n#DIV/0!\n1\n2", "row 2, column 1 .*'#DIV/0!'"),
        ("1,2\n\n4,1e999", "row 3, column 2: '1e999'"),
        ('x\n1\n""\n2', "row 3, column 1 .* is empty"),
        ("1,2\n3,4,5\n6,7", r"row 2, column 3 \('5'\) is one too many"),
        ("1,2,3\n4,5\n6,7,8", "row 2, column 3 is missing"),
        ("a,b\n1,2,3\n4,5,6", "row 2 has 3 columns but the header names 2, so column 3 is one too many"),
        ("1,5;2\n1.234;3", "row 2, column 1: '1.234' has '.', but the file's decimal mark is ','"),
        ("1,234\t2\n5\t3", "row 1, column 1: '1,234' may mean 1234 or 1.234"),
        ("0,1,2\n0.5,1.0,2.5", "may be pandas' column numbers or data"),
        ("a,b,c\n", "no rows of numbers"),
        ("\n\n", "nothing to read"),
    ],
)
def test_what_is_ambiguous_is_named(text, message):
    with pytest.raises(SoonerError, match=message):
        read_array(text.encode())


def test_numbered_columns_are_a_header_but_counting_data_is_data():
    assert read_array(b"0,1,2,3\n0.5,1.0,2.0,3.0").shape == (1, 4)
    counting = np.arange(40).reshape(2, 20).tolist()
    assert read_array("\n".join(",".join(map(str, row)) for row in counting).encode()).tolist() == counting
    assert read_array(b"0,1\n1,0").tolist() == [[0, 1], [1, 0]]


def test_columns_are_dropped_by_name_or_number():
    body = 'größe,note,y,z\n1,"a, b.",2,3\n4,,5,6\n'.encode("cp1252")
    assert read_array(body, Selection(drop=["note", "4"])).tolist() == [[1, 2], [4, 5]]
    assert read_array(body, Selection(drop=["größe", "2"]), encoding="cp1252").tolist() == [[2, 3], [5, 6]]
    with pytest.raises(SoonerError, match="not UTF-8"):
        read_array(body, Selection(drop=["größe", "2"]))
    assert read_array(b"cat,0,1\ndog,2,3", Selection(drop=["1"])).tolist() == [[0, 1], [2, 3]]
    with pytest.raises(SoonerError, match="did you mean 'note'"):
        read_array(body, Selection(drop=["notes"]))


def test_the_models_width_names_a_column_too_many_and_settles_one_column_of_decimal_commas():
    with pytest.raises(SoonerError, match=r"row 2 has 3 columns and the model takes 2.*'label' or 'b'"):
        read_array(b"label,a,b\n1,2,3", Selection(width=2))
    assert read_array(b"x\n1,5\n2,25", Selection(width=1)).tolist() == [[1.5], [2.25]]


def test_columns_named_after_the_inputs_come_back_by_name():
    inputs = [Input("age"), Input("town", "object"), Input("member", "bool")]
    found = read_array(b"id,town,age,member\n7,Oslo,31,True\n8,Bonn,45,False", Selection(inputs=inputs))
    assert {name: array.tolist() for name, array in found.items()} == {
        "age": [[31], [45]],
        "town": [["Oslo"], ["Bonn"]],
        "member": [[1], [0]],
    }


def test_a_fault_far_down_has_its_own_row_number(tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("a;b\n" + "1;2\n" * 500 + "1,5;2\n" * 500 + "1.5;2\n")
    batches = read_batches(path, rows=100)
    assert [next(batches)[0, 0] for _ in range(10)] == [1] * 5 + [1.5] * 5
    with pytest.raises(SoonerError, match="row 1002, column 1"):
        next(batches)


def test_every_possessive_group_is_atomic():
    """Python before 3.11.5 matches the others wrongly, so quoted cells would be misread there and nowhere else."""
    possessive = re.compile(r"\)(\*|\+|\?|\{[\d,]+\})\+")
    lines = [line for path in Path(sooner.__file__).parent.rglob("*.py") for line in path.read_text().splitlines()]
    assert any(map(possessive.search, lines))
    assert not [line for line in lines if len(possessive.findall(line)) > line.count("(?>")]


@pytest.mark.parametrize("text", ["0,1,2,3\n7,5,9,4", "0\n0.5", "0,1\n0.5,1.5"])
def test_the_caller_says_whether_numbered_columns_are_a_header(text):
    with pytest.raises(SoonerError, match="column numbers or data") as caught:
        read_array(text.encode())
    assert caught.value.option == "header"
    rows = [[float(cell) for cell in line.split(",")] for line in text.split()]
    assert read_array(text.encode(), header=False).tolist() == rows
    assert read_array(text.encode(), header=True).tolist() == rows[1:]


@pytest.mark.parametrize("text", [",x\n0,1.5\n1,2.5", ",0\n0,1.5\n1,2.5", "\tx\n0\t1,5\n1\t2,5"])
def test_one_column_beside_its_index(text):
    assert read_array(text.encode()).tolist() == [[1.5], [2.5]]
    assert read_array(text.encode(), Selection(width=1)).tolist() == [[1.5], [2.5]]


def test_an_index_and_one_column_of_integers_are_no_decimal_commas():
    assert read_array(b",0\n0,7\n1,9\n", Selection(width=1)).tolist() == [[7], [9]]


@pytest.mark.parametrize(
    "text",
    ['id,a,b\n"7,8,9",1.5,2\nx,3,4', "id;a;b\nx.png;1,5;2\ny.png;3;4", 'id,a,b\n"x\n5,6,7\n",1.5,2\ny,3,4'],
)
def test_a_column_that_is_not_read_never_changes_the_numbers(text):
    assert read_array(text.encode(), Selection(drop=["id"])).tolist() == [[1.5, 2], [3, 4]]


@pytest.mark.parametrize("ids", [("#1001", "#1002"), ("w1", "#ff0000"), ("#a", "b")])
@pytest.mark.parametrize("head", ["id,a,b\n", "# of May\nid,a,b\n# checked, 2024\n"])
def test_a_label_that_starts_with_a_hash_is_no_comment(ids, head):
    body = f"{head}{ids[0]},1.5,2\n#note\n{ids[1]},3,4\n".encode()
    for selection in Selection(drop=["id"]), Selection(drop=["1"]), Selection((), [Input("x")], 2, ("a", "b")):
        assert read_array(body, selection).tolist() == [[1.5, 2], [3, 4]]


def test_labels_with_a_hash_need_no_header():
    assert read_array(b"Run 7, final\n#100\t3,6\n#101\t4,5\n", Selection(drop=["1"])).tolist() == [[3.6], [4.5]]


def test_a_row_of_numbers_can_be_made_a_comment():
    assert read_array(b"#rate,50\na,b\n1.5,2\n#9,9\n3,4\n").tolist() == [[1.5, 2], [3, 4]]
