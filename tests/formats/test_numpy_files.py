import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from array_files import saved
from sooner.errors import SoonerError
from sooner.formats import Input, Selection, read_array, read_batches

TABLE = np.arange(21).reshape(7, 3)


@pytest.mark.parametrize("save", [np.save, np.savez, np.savez_compressed])
@pytest.mark.parametrize("dtype", ["<f4", ">f8", "<f2", ">i2", "u1"])
@pytest.mark.parametrize("order", "CF")
def test_any_byte_order_and_layout(tmp_path, save, dtype, order):
    path = tmp_path / "no-suffix"
    path.write_bytes(saved(save, TABLE.astype(dtype, order)))
    done = []
    batches = list(read_batches(path, rows=3, progress=done.append))
    assert [len(batch) for batch in batches] == [3, 3, 1]
    assert sum(done) == pytest.approx(1)
    for found in [read_array(path), read_array(path.read_bytes()), np.concatenate(batches)]:
        assert found.tolist() == TABLE.tolist()
        assert found.dtype == np.dtype(dtype).newbyteorder("=")
        assert found.flags.c_contiguous


def test_several_arrays_come_by_name_and_can_be_chosen(tmp_path):
    path = tmp_path / "rows.npz"
    np.savez(path, x=TABLE, y=np.arange(7))
    assert list(read_array(path)) == ["x", "y"]
    assert read_array(path, Selection(drop=["y"])).tolist() == TABLE.tolist()
    assert read_array(path, Selection(inputs=[Input("x")])).tolist() == TABLE.tolist()
    assert [batch["y"].tolist() for batch in read_batches(path, rows=4)] == [[0, 1, 2, 3], [4, 5, 6]]


def test_records_are_columns():
    records = np.array([(1, 2.5, "a"), (3, 4.5, "b")], [("x", ">i4"), ("y", "f4"), ("id", "U1")])
    assert read_array(saved(np.save, records), Selection(drop=["id"])).tolist() == [[1, 2.5], [3, 4.5]]


def test_one_row_without_its_batch_axis_is_never_cut_up(tmp_path):
    np.save(tmp_path / "image.npy", TABLE)
    assert [batch.shape for batch in read_batches(tmp_path / "image.npy", Selection(width=21), rows=2)] == [(7, 3)]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (saved(np.save, np.array([{}], object)), "pickled"),
        (saved(np.savez, np.array([{}], object)), "pickled"),
        (pickle.dumps([1]), "pickle"),
        (saved(np.save, TABLE)[:-1], "cut short"),
        (saved(np.save, TABLE) * 2, "one array a file"),
        (saved(np.save, TABLE).replace(b"(7, 3), }" + b" " * 12, b"(7000000000000, 3), }"), "cut short"),
        (saved(np.save, TABLE).replace(b"(7, 3), } ", b"(-7, 3), }"), "damaged"),
        (saved(np.save, TABLE * 1j), "real numbers"),
        (saved(np.savez, TABLE)[:-9], "damaged"),
        (b"\x1f\x8b\x08", "gzip"),
        (bytes(range(1, 200)), "binary"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_are_named(body, message):
    with pytest.raises(SoonerError, match=message):
        read_array(body)


def test_an_archive_is_limited_by_its_unpacked_size():
    with pytest.raises(SoonerError, match="unpacks to") as caught:
        read_array(saved(np.savez_compressed, np.zeros(10_000)), unpacked_limit=10_000)
    assert caught.value.code == "too_large"


@given(st.sampled_from([np.save, np.savez, np.savez_compressed]), st.data())
def test_a_damaged_byte_gives_an_array_or_a_clear_error(save, data):
    body = bytearray(saved(save, TABLE))
    body[data.draw(st.integers(0, len(body) - 1))] = data.draw(st.integers(0, 255))
    try:
        found = read_array(bytes(body))
    except SoonerError as error:
        found = error
    assert isinstance(found, np.ndarray | SoonerError)
