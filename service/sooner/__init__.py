"""Sooner answers in steps. The names exported here are the whole public Python interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sooner.errors import SoonerError

if TYPE_CHECKING:
    from sooner.predict.calibrating import CalibrationReport
    from sooner.predict.events import Event
    from sooner.predict.model import Model, load

__all__ = ["CalibrationReport", "Event", "Model", "SoonerError", "load"]


def __getattr__(name: str) -> Any:
    # Imported on first use: `sooner --help` and the job workers do without onnxruntime.
    if name not in __all__:
        raise AttributeError(f"module 'sooner' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module("sooner.predict.model"), name)
    return value
