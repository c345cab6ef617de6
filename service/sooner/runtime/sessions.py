"""onnxruntime sessions, set up alike wherever Sooner needs one."""

import ctypes
import os
import re
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from queue import SimpleQueue
from typing import Any
from weakref import WeakSet

import numpy as np
import onnxruntime
from numpy.typing import NDArray
from onnxruntime.capi import onnxruntime_pybind11_state as status

from sooner.runtime.signature import Labels, Tensors

onnxruntime.disable_telemetry_events()

RUNTIME_VERSION: str = onnxruntime.__version__
# How an operator refuses its inputs. Any other error of a run is a fault of ours.
INPUT_ERRORS = (status.InvalidArgument, status.Fail, status.RuntimeException, status.NotImplemented, UnicodeError)
_FATAL_ONLY = 4  # errors are raised as well, and reported by whoever catches them


class Session:
    """`weights` are the values of the initializers that `model` marks as external. The outputs in `columns` are
    lists of maps, and come back as matrices with the columns in that order.

    A `short_lived` session is run a few times, so it spends no memory on speed. A `main` one does most of a model's
    work, and keeps onnxruntime's defaults. A `part` runs only some of the model's graph.
    """

    def __init__(
        self,
        model: bytes | NDArray[np.uint8] | Path,
        threads: int = 1,
        *,
        weights: Tensors | None = None,
        columns: Mapping[str, Labels] | None = None,
        part: bool = False,
        main: bool = False,
        short_lived: bool = False,
        optimise: bool = True,
    ) -> None:
        options = onnxruntime.SessionOptions()
        options.log_severity_level = _FATAL_ONLY
        options.intra_op_num_threads = threads
        # Threads that spin for long after a run would take the cores of the next stage, or of the event loop.
        options.add_session_config_entry("session.intra_op.allow_spinning", str(int(main)))
        options.add_session_config_entry("session.intra_op.spin_duration_us", "1000")
        # Each stage's arena would keep its own peak for good.
        options.enable_cpu_mem_arena = options.enable_mem_pattern = main
        # Tensors whose axes have the same names may share a buffer, which fails where their sizes differ after all.
        # A part of a graph must not fail on inputs that the whole graph takes.
        options.enable_mem_reuse = not part
        if short_lived:
            options.add_session_config_entry("session.disable_prepacking", "1")
        if not optimise:
            options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        self._columns = columns or {}
        self._weights = {
            name: onnxruntime.OrtValue.ortvalue_from_numpy(array) for name, array in (weights or {}).items()
        }
        if weights:
            options.add_external_initializers(list(weights), list(self._weights.values()))
        self._model, self._options = model, options
        self._session = self._opened()
        self._reset_locks()
        if threads > 1:
            _with_threads.add(self)

    def run(self, outputs: Sequence[str], inputs: Mapping[str, Any]) -> dict[str, Any]:
        if self._session is None:
            self._session = self._opened()
        is_first = self._first_run.acquire(blocking=False)
        try:
            results = None if is_first else self._run_in_pool(outputs, inputs)
            values = dict(zip(outputs, results or self._session.run(outputs, inputs), strict=True))
        finally:
            if is_first:
                self._first_run.release()
        for name, labels in self._columns.items():
            if name in values:
                values[name] = np.array([[row[label] for label in labels] for row in values[name]], np.float32)
        return values

    def _run_in_pool(self, outputs: Sequence[str], inputs: Mapping[str, Any]) -> list[Any]:
        """Runs that overlap would keep more threads busy than the session has, so the later ones each take a thread of
        its pool. Returns nothing if none is free or the run fails; a plain run then raises the error with its type."""
        # The main thread may be interrupted, and then free the session in the middle of the run.
        if threading.current_thread() is threading.main_thread() or not self._pool_threads.acquire(blocking=False):
            return []
        try:
            # A callback in Python could lose the GIL to a thread that frees the session, and so waits for the callback.
            done = SimpleQueue[list[Any]]()
            self._session.run_async(outputs, inputs, done.put, None)
            return done.get()
        finally:
            self._pool_threads.release()

    def _reset_locks(self) -> None:
        self._first_run = threading.Lock()
        self._pool_threads = threading.Semaphore(self._options.intra_op_num_threads - 1)

    def _opened(self) -> Any:
        return onnxruntime.InferenceSession(
            str(self._model) if isinstance(self._model, Path) else bytes(self._model),
            self._options,
            providers=["CPUExecutionProvider"],
            enable_fallback=False,
        )


_with_threads = WeakSet[Session]()


def _reopen_after_fork() -> None:
    """A forked child has none of a session's threads, and to free the session would wait for them for ever.
    So the child keeps it for good, and opens another one when it needs one."""
    for session in _with_threads:
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(session._session))
        session._session = None
        session._reset_locks()


os.register_at_fork(after_in_child=_reopen_after_fork)


def cause_of(error: BaseException) -> str:
    """One line, without onnxruntime's status codes, source files and C++ signatures."""
    text = " ".join(str(error).split())
    text = re.sub(r"\[ONNXRuntimeError\] : \d+ : \w+ : |Load model from .*? failed:", "", text)
    text = re.sub(r"\S+\.(?:cc|h|cpp):\d+ (?:[^()]*::[^()]*\(.*?\)(?: const)?(?: \[with .*?\])? |\w+ )?", "", text)
    return text.strip()[:400] or type(error).__name__
