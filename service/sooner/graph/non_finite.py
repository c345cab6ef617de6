"""Which of NaN, inf and -inf a graph is built to take in an input."""

import math

from onnx import NodeProto

from sooner.graph.graph import SHAPE_READERS, Graph, attributes, reads
from sooner.graph.signature import ALL_NON_FINITE, NonFinite, TensorSpec

# These mix an input's values, so that one NaN spoils all of a row.
_MIXING = ("MatMul", "Gemm", "Einsum", "Conv", "Attention", "LSTM", "GRU", "RNN", "Linear", "SVM")
_TESTS = {"Equal", "Less", "LessOrEqual", "Greater", "GreaterOrEqual", "IsNaN", "IsInf"}
_MASK_POSITIONS = {
    ("", "Attention"): 3,
    ("com.microsoft", "Attention"): 5,
    ("com.microsoft", "MultiHeadAttention"): 5,
    ("com.microsoft", "GroupQueryAttention"): 10,
}


def handled_non_finite(graph: Graph, spec: TensorSpec) -> tuple[NonFinite, ...]:
    """Follows the input's values up to the first operators that mix them."""
    if not spec.dtype.startswith("float"):
        return ()
    reached, handled, met = {spec.name}, set[NonFinite](), set[str]()
    masks = mixed = False
    for node in graph.nodes:
        if reached.isdisjoint(reads(node)) or node.op_type in SHAPE_READERS:
            continue
        handled.update(_handled_by(node))
        met.add(node.op_type)
        positions = [at for at, name in enumerate(node.input) if name in reached]
        if node.op_type in ("Softmax", "LogSoftmax") or positions == [_MASK_POSITIONS.get((node.domain, node.op_type))]:
            masks = True
        elif any(word in node.op_type for word in _MIXING):
            mixed = True
        elif node.op_type not in _TESTS:
            reached.update(filter(None, node.output))
    if met and met <= {"Cast", "CastLike"}:  # they are converted, and nothing is computed from them
        return ALL_NON_FINITE
    if masks and not mixed:
        handled.add("-inf")
    return tuple(value for value in ALL_NON_FINITE if value in handled)


def _handled_by(node: NodeProto) -> tuple[NonFinite, ...]:
    name = node.op_type
    if name.startswith("TreeEnsemble") or name in ("IsNaN", "IsInf"):
        return ALL_NON_FINITE
    if name == "Equal" and node.input[0] == node.input[1]:
        return ("nan",)
    if name not in ("Imputer", "LabelEncoder"):
        return ()
    settings = attributes(node)
    keys = [settings.get("replaced_value_float", 0), *settings.get("keys_floats", ())]
    return tuple(value for value in ALL_NON_FINITE if any(not math.isfinite(key) and str(key) == value for key in keys))
