import gzip
import io
import pickle
import zipfile

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper

from onnx_graphs import GraphBuilder, load_program
from sooner.errors import SoonerError


def refusal(path, **settings):
    with pytest.raises(SoonerError) as caught:
        load_program(path, **settings)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def good_model(folder, **options):
    g = GraphBuilder()
    return g.save(folder, g.mlp(g.input("n", 200), 200, 100, 20), **options)


def checkpoint():
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("archive/data.pkl", pickle.dumps({}))
    return content.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12345\n", "git lfs pull"),
        (checkpoint(), "torch.onnx.export"),
        (pickle.dumps({"weights": [1.0]}), "a pickle"),
        (gzip.compress(b"model"), "unpack it"),
        (b"<!DOCTYPE html><html></html>", "a web page"),
        (b'{"layers": []}', "not an ONNX model"),
        (bytes(1000), "not an ONNX model"),
    ],
    ids=range(8),
)
def test_a_file_that_is_not_onnx(tmp_path, content, cause):
    (tmp_path / "model.onnx").write_bytes(content)
    assert cause in refusal(tmp_path / "model.onnx")


def test_a_missing_file_and_a_folder(tmp_path):
    assert "absent.onnx does not exist" in refusal(tmp_path / "absent.onnx")
    assert "is not a file" in refusal(tmp_path)


@pytest.mark.parametrize("kept", [1, 2, 50, 5000, -5000, -3])
def test_a_truncated_file(tmp_path, kept):
    path = good_model(tmp_path)
    path.write_bytes(path.read_bytes()[:kept])
    assert "truncated" in refusal(path)


def test_external_data_that_is_short_missing_or_elsewhere(tmp_path):
    path = good_model(tmp_path, save_as_external_data=True, location="weights.bin")
    load_program(path)
    data = tmp_path / "weights.bin"
    data.write_bytes(data.read_bytes()[:-1])
    assert "weights.bin is truncated" in refusal(path)

    model = onnx.load(path, load_external_data=False)
    model.graph.initializer[0].external_data[0].value = "../weights.bin"
    (tmp_path / "inner").mkdir()
    (tmp_path / "inner" / "model.onnx").write_bytes(model.SerializeToString())
    assert "outside its folder" in refusal(tmp_path / "inner" / "model.onnx")

    data.unlink()
    assert "weights.bin, which is missing" in refusal(path)


def test_an_operator_that_onnxruntime_lacks_is_named(tmp_path):
    g = GraphBuilder()
    assert "Frobnicate" in refusal(g.save(tmp_path, g.Frobnicate(g.input("n", 2))))


def test_an_input_that_is_no_tensor(tmp_path):
    g = GraphBuilder()
    g.inputs.append(helper.make_tensor_sequence_value_info("many", TensorProto.FLOAT, [2]))
    assert "input 'many' is not a tensor" in refusal(g.save(tmp_path, g.SequenceAt("many", 0)))


@pytest.mark.parametrize("bits", [(), (8, 4), (4, 4), (3,), (0, 4), (4, 20)])
def test_bad_bits(tmp_path, bits):
    assert "rising multiples of 4 up to 16" in refusal(good_model(tmp_path), bits=bits)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_changed_byte_gives_a_model_or_a_clear_error(tmp_path):
    g = GraphBuilder()
    content = g.save(tmp_path, g.Softmax(g.mlp(g.input("n", 2), 2, 2, 2))).read_bytes()
    outcomes = set()
    for _ in range(150):
        changed = np.frombuffer(content, np.uint8).copy()
        changed[g.random.integers(len(changed))] = g.random.integers(256)
        changed.tofile(tmp_path / "changed.onnx")
        try:
            outcomes.add(load_program(tmp_path / "changed.onnx").resolutions)
        except SoonerError as error:
            outcomes.add(error.code)
    assert {3, "bad_model"} <= outcomes <= {1, 3, "bad_model"}
