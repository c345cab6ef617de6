"""Small ONNX graphs for tests, and onnxruntime's answers to them."""

import itertools
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from onnx import helper, numpy_helper

from sooner.predict.loading import as_bad_model, load_converted


class GraphBuilder:
    """`g.Relu(x)` adds a node and returns its output's name. Arrays and numbers become initializers."""

    def __init__(self, seed=0, dtype=np.float32, opset=17):
        self.random = np.random.default_rng(seed)
        self.dtype = np.dtype(dtype)
        self.opset = opset
        self.nodes, self.inputs, self.initializers = [], [], []
        self._numbers = itertools.count()

    def input(self, *shape, name="x", dtype=None):
        element = helper.np_dtype_to_tensor_dtype(np.dtype(dtype or self.dtype))
        self.inputs.append(helper.make_tensor_value_info(name, element, shape))
        return name

    def weights(self, *shape):
        return (self.random.normal(size=shape) / np.sqrt(max(shape, default=1))).astype(self.dtype)

    def constant(self, value):
        if isinstance(value, str):
            return value
        name = f"c{next(self._numbers)}"
        array = np.asarray(value, self.dtype if isinstance(value, float) else None)
        self.initializers.append(numpy_helper.from_array(array, name))
        return name

    def dense(self, x, inputs, outputs):
        return self.Add(self.MatMul(x, self.weights(inputs, outputs)), self.weights(outputs))

    def mlp(self, x, *widths):
        for index, (inputs, outputs) in enumerate(itertools.pairwise(widths)):
            x = self.dense(self.Relu(x) if index else x, inputs, outputs)
        return x

    def __getattr__(self, operator):
        def add(*inputs, outputs=1, **attributes):
            names = [f"{operator.lower()}{next(self._numbers)}" for _ in range(outputs)]
            self.nodes.append(helper.make_node(operator, list(map(self.constant, inputs)), names, **attributes))
            return names[0] if outputs == 1 else names

        return add

    def model(self, *outputs):
        results = [helper.make_empty_tensor_value_info(name) if isinstance(name, str) else name for name in outputs]
        graph = helper.make_graph(self.nodes, "test", self.inputs, results, self.initializers)
        opsets = [helper.make_opsetid("", self.opset), helper.make_opsetid("ai.onnx.ml", 1)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=9)

    def save(self, folder, *outputs, name="model.onnx", **options):
        onnx.save(self.model(*outputs), folder / name, **options)
        return folder / name


def onnxruntime_outputs(path, inputs, block=None):
    """With `block`, the rows are run that many at a time, as a model with a fixed batch needs."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    session = onnxruntime.InferenceSession(str(path), options)
    names = [output.name for output in session.get_outputs()]

    def run(feed):
        results = session.run(names, feed)
        return [np.float32([list(row.values()) for row in each]) if type(each) is list else each for each in results]

    if block is None:
        return dict(zip(names, run(inputs), strict=True))
    rows = len(next(iter(inputs.values())))
    chosen = [np.arange(start, start + block) % rows for start in range(0, rows, block)]
    results = [run({name: tensor[each] for name, tensor in inputs.items()}) for each in chosen]
    return {name: np.concatenate(parts)[:rows] for name, parts in zip(names, zip(*results, strict=True), strict=True)}


def all_steps(program, inputs):
    steps = []
    for resolution in range(1, program.resolutions + 1):
        steps.append(program.run(inputs, resolution, steps[-1].carry if steps else None))
    return steps


def assert_same_outputs(actual, expected, tolerance=1e-4):
    assert list(actual) == list(expected)
    for name, wanted in expected.items():
        assert (actual[name].shape, actual[name].dtype) == (wanted.shape, wanted.dtype)
        if wanted.dtype.kind == "f":
            np.testing.assert_allclose(actual[name], wanted, rtol=0, atol=tolerance * float(np.abs(wanted).max()))
        else:
            np.testing.assert_array_equal(actual[name], wanted)


def stage_kinds(program):
    return [stage["kind"] for stage in program.describe()["stages"]]


def dense_layers(program):
    return [name for stage in program.describe()["stages"] for name in stage["operators"] if name.startswith("dense")]


def load_program(path, **options):
    """A model's arithmetic alone, with the options of `load_converted`."""
    converted = load_converted(path, **options)
    with as_bad_model(Path(path)):
        return converted.program()
