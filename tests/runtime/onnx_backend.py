"""The onnx package's own test cases, as an outside suite. `.ci/run` runs this file."""

import logging
import os
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import onnx
from onnx import numpy_helper

import sooner
from sooner.runtime.sessions import onnxruntime  # with its usage reports off


def node_cases():
    """(name, model, inputs, expected outputs, tolerances)"""
    from onnx.backend.test.loader import load_model_tests

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cases = load_model_tests(kind="node")
    for case in cases:
        yield case.name, case.model, *case.data_sets[0], {"rtol": case.rtol, "atol": case.atol}


def model_cases():
    for folder in sorted((Path(onnx.__file__).parent / "backend/test/data/simple").iterdir()):
        model = onnx.load(folder / "model.onnx")
        if only_tensors(model):
            files = (sorted(folder.glob(f"test_data_set_0/{side}_*.pb")) for side in ("input", "output"))
            inputs, outputs = ([onnx.load_tensor(file) for file in side] for side in files)
            yield folder.name, model, inputs, outputs, {"rtol": 1e-3, "atol": 1e-7}


def only_tensors(model):
    return all(value.type.HasField("tensor_type") for value in (*model.graph.input, *model.graph.output))


def as_array(value):
    return numpy_helper.to_array(value) if isinstance(value, onnx.TensorProto) else np.asarray(value)


def same(actual, expected, tolerances):
    expected = as_array(expected)
    if actual.shape != expected.shape:
        return False
    if expected.dtype.kind in "OU":
        return actual.tolist() == expected.tolist()
    if actual.dtype != expected.dtype:
        return False
    return (
        np.allclose(actual, expected, equal_nan=True, **tolerances)
        if actual.dtype.kind == "f"
        else (actual == expected).all()
    )


def outcome(folder, model, inputs, expected, tolerances):
    """ "right", "wrong", "refused: CAUSE", or None for a case that onnxruntime itself does not pass."""
    if not only_tensors(model):
        return None
    given = {value.name: as_array(array) for value, array in zip(model.graph.input, inputs, strict=False)}
    given = {name: array.astype(object) if array.dtype.kind == "U" else array for name, array in given.items()}
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    try:
        peer = onnxruntime.InferenceSession(model.SerializeToString(), options).run(None, given)
        if not all(same(*pair, tolerances) for pair in zip(peer, expected, strict=True)):
            return None
    except Exception:
        return None
    onnx.save(model, folder / "model.onnx")
    try:
        served = sooner.load(folder / "model.onnx", threads=1)
        outputs = served.predict(given, early_stop=False).outputs
    except sooner.SoonerError as error:
        return f"refused: {error}"
    pairs = zip((outputs[value.name] for value in model.graph.output), expected, strict=True)
    return "right" if all(same(*pair, tolerances) for pair in pairs) else "wrong"


def main():
    logging.disable()
    counts = Counter()
    with tempfile.TemporaryDirectory() as folder:
        os.environ["SOONER_CACHE_DIR"] = folder
        for name, *case in (*node_cases(), *model_cases()):
            if result := outcome(Path(folder), *case):
                counts[result.partition(":")[0]] += 1
                if result != "right":
                    print(name, result)
    print(dict(counts))
    sys.exit(counts["wrong"] > 0 or counts["right"] < 0.99 * counts.total())


if __name__ == "__main__":
    main()
