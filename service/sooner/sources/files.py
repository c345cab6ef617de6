"""Reading a model's JSON files and small weights, with errors that name the file."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError

_NUMBER_TYPES = {"F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": "<u2", "I64": "<i8", "I32": "<i4"}


def read_text(path: Path) -> str:
    try:
        return path.read_text("utf-8-sig")
    except (OSError, ValueError) as error:
        raise damaged(path, error) from None


def read_json(path: Path) -> Any:
    """By Python's own parser, as in transformers, which writes NaN, Infinity and integers of 31 digits."""
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise damaged(path, error) from None


def read_object(path: Path | None) -> dict[str, Any]:
    """Empty if there is no such file."""
    content = read_json(path) if path else {}
    if not isinstance(content, dict):
        raise SoonerError(f"{path} does not hold a JSON object; copy it again", "bad_model")
    return content


def damaged(path: Path, cause: object) -> SoonerError:
    return SoonerError(f"cannot read {path} ({str(cause)[:200]}); copy it again", "bad_model")


def unsupported(file: Path | str, setting: str, value: object, instead: str = "send token ids") -> SoonerError:
    """For a setting that changes the model's answer in a way that Sooner cannot follow."""
    shown = json.dumps(value, default=str, ensure_ascii=False)[:120]
    fault = f"{file} sets {setting} to {shown}, which Sooner cannot honour"
    return SoonerError(f"{fault}; {instead}, or choose a model without that", "bad_model")


class Weights:
    """A safetensors file."""

    def __init__(self, path: Path) -> None:
        import safetensors

        self._path = path
        if not path.exists():
            fault = f"it needs {path}, and pickled weights are never loaded"
            raise SoonerError(f"{fault}; save the model again with sentence-transformers", "bad_model")
        try:
            self._tensors = dict(safetensors.deserialize(path.read_bytes()))  # type: ignore[no-untyped-call]
        except (OSError, safetensors.SafetensorError) as error:
            raise damaged(path, error) from None

    def __contains__(self, name: str) -> bool:
        return name in self._tensors

    def take(self, name: str, *shape: object) -> NDArray[np.float32]:
        """A size of None stands for any."""
        tensor = self._tensors.get(name, {"shape": ()})
        sizes = tensor["shape"]
        if len(sizes) != len(shape) or any(
            wanted not in (None, size) for wanted, size in zip(shape, sizes, strict=True)
        ):
            raise damaged(self._path, f"it has no {name} in the shape {shape}")
        if tensor["dtype"] not in _NUMBER_TYPES:
            raise unsupported(self._path, f"the type of {name}", tensor["dtype"], "save it as float32")
        values = np.frombuffer(tensor["data"], _NUMBER_TYPES[tensor["dtype"]]).reshape(sizes)
        if tensor["dtype"] == "BF16":  # the upper half of a float32
            return (values.astype(np.uint32) << 16).view(np.float32)
        return values.astype(np.float32)
