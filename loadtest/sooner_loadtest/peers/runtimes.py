"""onnxruntime and OpenVINO as plain functions of a batch."""

import importlib.util
import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import onnxruntime
from numpy.typing import NDArray

Run = Callable[[Any], NDArray[Any]]  # takes an array, or a dict of them by input name


def is_installed(peer: str) -> bool:
    return importlib.util.find_spec(peer) is not None


@contextmanager
def without_logs() -> Iterator[None]:
    """The optimisers and quantizers log every node."""
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


def on_onnxruntime(path: Path, threads: int) -> Run:
    """With its defaults, which are made for speed: every optimisation, packed weights, and threads that spin."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.log_severity_level = 3
    session = onnxruntime.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])
    name, outputs = session.get_inputs()[0].name, [session.get_outputs()[0].name]
    return lambda x: session.run(outputs, x if isinstance(x, dict) else {name: x})[0]


def import_openvino() -> Any:
    """The runtime alone: importing its converter would start OpenVINO's telemetry."""
    for module in ["openvino.tools.ovc", "openvino_telemetry"]:
        sys.modules[module] = None  # type: ignore[assignment]
    import openvino

    return openvino


def on_openvino(path: Path, threads: int, rows: int | None = None) -> Run:
    """With the latency hint. Compiled for exactly `rows` rows, or without them for any shape."""
    core = import_openvino().Core()
    model = core.read_model(str(path))
    if rows:
        model.reshape([rows, *(size.get_length() for size in list(model.input().partial_shape)[1:])])
    settings = {
        "PERFORMANCE_HINT": "LATENCY",
        "INFERENCE_NUM_THREADS": threads,
        "INFERENCE_PRECISION_HINT": "f32",  # where it can, it would quietly use bfloat16
        "ENABLE_HYPER_THREADING": True,  # or two threads on one core's siblings would become one
        "ENABLE_CPU_PINNING": False,  # it would pin the calling thread, which the others use too
    }
    request = core.compile_model(model, "CPU", settings).create_infer_request()
    return lambda x: request.infer(x if isinstance(x, dict) else [x], share_inputs=True, share_outputs=True)[0]
