"""Sooner answers in steps. The names exported here are the whole public Python interface."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from sooner.errors import SoonerError

if TYPE_CHECKING:
    from sooner.predict.calibration.calibrator import CalibrationReport
    from sooner.predict.model import Model, load
    from sooner.search.index import Index
    from sooner.search.request import SearchEvent
    from sooner.tasks.events import Event

# Recent builds of onnxruntime report usage to their maker unless told otherwise before they are imported.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

__all__ = ["CalibrationReport", "Event", "Index", "Model", "SearchEvent", "SoonerError", "load"]
_MODULES = {
    "CalibrationReport": "sooner.predict.calibration.calibrator",
    "Event": "sooner.tasks.events",
    "Index": "sooner.search.index",
    "Model": "sooner.predict.model",
    "SearchEvent": "sooner.search.index",
    "load": "sooner.predict.model",
}


def __getattr__(name: str) -> Any:
    # Imported on first use: `sooner --help` and the job workers do without onnxruntime.
    if name not in __all__:
        raise AttributeError(f"module 'sooner' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(_MODULES[name]), name)
    return value
