import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sooner.errors import SoonerError
from sooner.runtime.inputs import prepare_inputs, probe_inputs
from sooner.runtime.signature import Head, Signature, TensorSpec


def signature(*shape, dtype="float32", names="x", independent=True):
    return Signature(tuple(TensorSpec(name, dtype, shape) for name in names), (), Head((), "value"), independent)


def refusal(model, x):
    with pytest.raises(SoonerError) as caught:
        prepare_inputs(model, x)
    return f"{caught.value.code}: {caught.value}"


FORMS = {
    "float32": lambda x: x.astype(np.float32),
    "float64": lambda x: x.astype(np.float64),
    "integers": lambda x: x,
    "big-endian": lambda x: x.astype(">f4"),
    "column-major": lambda x: np.asfortranarray(x, np.float32),
    "list": lambda x: x.tolist(),
    "dict": lambda x: {"x": x.tolist()},
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(5, 1, 2, 3), (1, 2, 3), (6,), (1, 6), (5, 6), (2, 3), (5, 2, 3)])
def test_rows_in_every_shape_and_form(shape, form):
    x = np.arange(np.prod(shape)).reshape(shape)
    (tensor,) = prepare_inputs(signature(None, 1, 2, 3), FORMS[form](x)).values()
    assert tensor.dtype == np.float32
    assert tensor.flags.c_contiguous
    np.testing.assert_array_equal(tensor, x.reshape(-1, 1, 2, 3))


@pytest.mark.parametrize(
    ("declared", "x", "shape"),
    [
        ((None, 1), [1, 2, 3], (3, 1)),
        ((None, 1), 4, (1, 1)),
        ((None,), [1, 2], (2,)),
        ((None, None), [1, 2, 3], (1, 3)),
        ((2, 3), [1] * 6, (2, 3)),
        ((3,), [[1, 2, 3]], (3,)),
        ((), [7], ()),
    ],
)
def test_other_declared_shapes(declared, x, shape):
    assert prepare_inputs(signature(*declared), x)["x"].shape == shape


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([1, 2], "bad_shape: input 'x' has shape (2,); expected (any, 3), or rows of 3 values"),
        (np.ones(6, np.float32), "bad_shape: input 'x' has shape (6,)"),
        (np.ones((3, 2), np.float32), "bad_shape: input 'x' has shape (3, 2)"),
        ([[1, 2, 3], [1, 2]], "bad_shape: input 'x' is ragged"),
        ([1, [2], 3], "bad_shape: input 'x' is ragged"),
        ([np.ones((1, 3)), np.ones((1, 2))], "bad_shape: input 'x' is ragged"),
        ([], "bad_shape: input 'x' is empty"),
        (np.ones((0, 2), np.float32), "bad_shape: input 'x' is empty"),
        (np.float32([[1, 2, 3], [4, np.nan, 6]]), "bad_value: input 'x' holds NaN at [1, 1]; expected a finite"),
        (np.float32([1, 2, -np.inf]), "bad_value: input 'x' holds -inf at [2]"),
        ([1, None, 3], "bad_value: input 'x' holds null at [1]; expected a number"),
        (None, "bad_value: input 'x' holds null"),
        ([1, "2", 3], "bad_value: input 'x' holds '2' at [1]"),
        (np.array(["1", "2", "3"]), "bad_value: input 'x' holds '1' at [0]"),
        ([1, {}, 3], "bad_value: input 'x' holds {} at [1]"),
        (np.array([1j, 2, 3]), "bad_value: input 'x' holds 1j"),
        ([1, 2, 1e39], "bad_value: input 'x' holds 1e+39 at [2]; that is beyond float32"),
        ([1, 2, 10**400], "bad_value: input 'x' holds a number beyond float32"),
        ({"y": [1, 2, 3]}, "bad_shape: unknown input 'y'; expected 'x' (any, 3)"),
        ({}, "bad_shape: input 'x' is missing"),
    ],
)
def test_bad_tensors_are_refused_with_what_was_expected(x, message):
    assert refusal(signature(None, 3), x).startswith(message)


@pytest.mark.filterwarnings("error")
def test_the_largest_float32_is_a_good_value():
    x = np.full((1, 3), np.finfo(np.float32).max)
    np.testing.assert_array_equal(prepare_inputs(signature(None, 3), x)["x"], x)


def test_integers_are_never_rounded_or_wrapped():
    int64 = signature(None, dtype="int64")
    assert prepare_inputs(int64, [2**63 - 1, -5])["x"].tolist() == [2**63 - 1, -5]
    assert prepare_inputs(int64, [3.0])["x"].tolist() == [3]
    assert "holds 1.5 at [0]; expected a whole number" in refusal(int64, [1.5])
    for beyond in ([2**63], [2.0**63], [2**70]):
        assert "int64 holds" in refusal(int64, beyond)
    assert "uint8 holds 0 to 255" in refusal(signature(None, dtype="uint8"), np.array([256]))
    assert "bool holds 0 to 1" in refusal(signature(None, dtype="bool"), [2])


def test_strings():
    model = signature(None, 1, dtype="object")
    assert prepare_inputs(model, np.array(["a", "b"]))["x"].tolist() == [["a"], ["b"]]
    assert "holds 3 at [1]; expected a string" in refusal(model, ["a", 3])


def test_several_inputs():
    model, unequal = signature(None, 2, names="ab"), {"a": [[1, 2]] * 3, "b": [1, 2]}
    assert "has 2 inputs, so give them by name; expected 'a' (any, 2), 'b' (any, 2)" in refusal(model, [1, 2])
    assert not model.divisible(prepare_inputs(model, unequal))
    assert len(prepare_inputs(signature(None, 2, names="ab", independent=False), unequal)["a"]) == 3


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=2),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from("xy"), inner),
)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", ["float16", "float32", "int32", "bool", "object"])
@given(x=JSON)
def test_any_json_is_taken_or_refused_cleanly(dtype, x):
    try:
        tensor = prepare_inputs(signature(None, 1, dtype=dtype), x)["x"]
    except SoonerError:
        return
    assert (tensor.dtype, tensor.shape[1:]) == (dtype, (1,))
    assert dtype == "object" or np.isfinite(tensor).all()


@pytest.mark.parametrize("dtype", ["float16", "float64", "uint8", "bool", "object"])
def test_probes_are_good_inputs(dtype):
    model = signature(None, None, 2, dtype=dtype)
    probe = probe_inputs(model, 3, seed=1)
    assert (probe["x"].shape, probe["x"].dtype) == ((3, 8, 2), dtype)
    np.testing.assert_array_equal(prepare_inputs(model, probe)["x"], probe["x"])
