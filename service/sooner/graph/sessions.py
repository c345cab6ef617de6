"""onnxruntime sessions, set up alike wherever Sooner needs one."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sooner.graph.signature import Labels, Tensors

# Recent builds of onnxruntime report usage to their maker unless told otherwise.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

import onnxruntime

onnxruntime.disable_telemetry_events()

RUNTIME_VERSION: str = onnxruntime.__version__
_FATAL_ONLY = 4  # errors are raised as well, and reported by whoever catches them


class Session:
    """`weights` are the values of the initializers that `model` marks as external. The outputs in `columns` are
    lists of maps, and come back as matrices with the columns in that order.

    A `brief` session is run a few times and dropped, so it spends no memory on being fast.
    """

    def __init__(
        self,
        model: bytes | Path,
        threads: int = 1,
        *,
        weights: Tensors | None = None,
        columns: Mapping[str, Labels] | None = None,
        brief: bool = False,
        optimise: bool = True,
    ) -> None:
        options = onnxruntime.SessionOptions()
        options.log_severity_level = _FATAL_ONLY
        options.intra_op_num_threads = threads
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        # Each stage's arena would keep its own peak for good.
        options.enable_cpu_mem_arena = False
        options.enable_mem_pattern = False
        if brief:
            options.add_session_config_entry("session.disable_prepacking", "1")
        if not optimise:
            options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        self._columns = columns or {}
        self._weights = [onnxruntime.OrtValue.ortvalue_from_numpy(array) for array in (weights or {}).values()]
        if weights:
            options.add_external_initializers(list(weights), self._weights)
        self._session = onnxruntime.InferenceSession(
            model if isinstance(model, bytes) else str(model),
            options,
            providers=["CPUExecutionProvider"],
            enable_fallback=False,
        )

    def run(self, outputs: Sequence[str], inputs: Mapping[str, Any]) -> dict[str, Any]:
        values = dict(zip(outputs, self._session.run(outputs, inputs), strict=True))
        for name, labels in self._columns.items():
            if name in values:
                values[name] = np.array([[row[label] for label in labels] for row in values[name]], np.float32)
        return values


def cause_of(error: BaseException) -> str:
    """One line, without onnxruntime's status codes, source files and C++ signatures."""
    text = " ".join(str(error).split())
    text = re.sub(r"\[ONNXRuntimeError\] : \d+ : \w+ : |Load model from .*? failed:", "", text)
    text = re.sub(r"\S+\.(?:cc|h|cpp):\d+ (?:[^()]*::[^()]*\(.*?\)(?: const)?(?: \[with .*?\])? |\w+ )?", "", text)
    return text.strip()[:400] or type(error).__name__
