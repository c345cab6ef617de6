"""The names of models on the hub, and of the graphs in a model's folder."""

import logging
import re
from collections.abc import Collection
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from urllib.parse import quote

from sooner.errors import SoonerError

GRAPH_FILES = ("model.onnx", "onnx/model.onnx")
_HUB_PREFIX = "hf:"
_HUB_NAME = re.compile(r"(?P<repository>(?:\w[\w.-]*/)?\w[\w.-]*)(?:@(?P<revision>\S+))?", re.ASCII)
# How Optimum, sentence-transformers and Transformers.js name the variants of model.onnx, the most faithful first.
_VARIANTS = ("O1", "O2", "optimized", "O3", "fp16", "O4", "quantized", "int8", "uint8", "qint8", "quint8", "q4", "bnb4")

_log = logging.getLogger("sooner")


class FetchError(SoonerError):
    """The hub did not give a model's files. A later try may succeed."""


class HubName(NamedTuple):
    repository: str
    revision: str | None

    @property
    def name(self) -> str:
        return self.repository.rpartition("/")[2]

    @property
    def file_name(self) -> str:
        return self.repository.replace("/", "--") + (f"@{quote(self.revision, safe='')}" if self.revision else "")

    def __str__(self) -> str:
        return f"{_HUB_PREFIX}{self.repository}" + (f"@{self.revision}" if self.revision else "")


def is_hub_name(path: Path) -> bool:
    return str(path).startswith(_HUB_PREFIX) and not path.exists()


def hub_name(path: Path) -> HubName:
    if not (match := _HUB_NAME.fullmatch(str(path).removeprefix(_HUB_PREFIX))):
        raise SoonerError(f"{path} is not a model's name; write hf:ORG/NAME or hf:ORG/NAME@REVISION", "bad_model")
    return HubName(match["repository"], match["revision"])


def best_variant(files: Collection[str]) -> str | None:
    """Among the files of a folder that has no model.onnx, the graph that is nearest to it."""
    ranked = []
    for file in files:
        path = PurePosixPath(file)
        name, _, variant = path.stem.replace("-", "_").partition("_")
        rank = next((rank for rank, known in enumerate(_VARIANTS) if variant.startswith(known)), None)
        if path.suffix == ".onnx" and name == "model" and rank is not None and str(path.parent) in (".", "onnx"):
            ranked.append((rank, file))
    return min(ranked)[1] if ranked else None


def warn_of_variant(model: object, file: str) -> None:
    _log.warning(
        "%s has neither model.onnx nor safetensors weights, so %s is used. Exact answers are that file's, and a "
        "quantized one gains no speed; the repository that it was made from has the float32 weights",
        model,
        file,
    )
