"""From what a user calls a model (an ONNX file, a model folder, or hf:ORG/NAME) to its files."""

import contextlib
import os
import re
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from sooner.errors import SoonerError
from sooner.storage import default_data_dir

GRAPH_FILES = ("model.onnx", "onnx/model.onnx")  # in a model folder
TEXT_FILES = ("tokenizer.json", "config.json", "tokenizer_config.json")
_HUB_PREFIX = "hf:"
_HUB_NAME = re.compile(r"(?P<repository>(?:\w[\w.-]*/)?\w[\w.-]*)(?:@(?P<revision>\S+))?", re.ASCII)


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


class Location(NamedTuple):
    name: str
    graph: Path  # the ONNX file
    # The settings, calibration and fitted planes have this path with other suffixes: `graph`, unless from the hub.
    sidecar_base: Path

    @property
    def from_hub(self) -> bool:
        return self.sidecar_base != self.graph


def is_hub_name(path: Path) -> bool:
    return str(path).startswith(_HUB_PREFIX) and not path.exists()


def hub_name(path: Path) -> HubName:
    if not (match := _HUB_NAME.fullmatch(str(path).removeprefix(_HUB_PREFIX))):
        raise SoonerError(f"{path} is not a model's name; write hf:ORG/NAME or hf:ORG/NAME@REVISION", "bad_model")
    return HubName(match["repository"], match["revision"])


def locate(path: Path, data_dir: Path | None) -> Location:
    """A model from the hub is fetched, unless it has been before."""
    if is_hub_name(path):
        from sooner.sources.hub import fetch

        name, sidecar_base = hub_name(path), sidecar_base_of(path, data_dir)
        graph = fetch(name) / GRAPH_FILES[0]
        with contextlib.suppress(OSError):  # only a calibration needs it, and that reports the fault
            sidecar_base.parent.mkdir(parents=True, exist_ok=True)
        return Location(name.name, graph, sidecar_base)
    if not path.is_dir():
        return Location(path.stem, path, path)
    if (found := graph_in(path)) is None:
        fault = f"{path} is not a file, nor a folder with {' or '.join(GRAPH_FILES)}"
        raise SoonerError(f"{fault}; give an ONNX file, a model folder or hf:ORG/NAME", "bad_model")
    return Location(folder_name(path), found, found)


def sidecar_base_of(path: Path, data_dir: Path | None) -> Path:
    """`Location.sidecar_base` for an ONNX file or hf:ORG/NAME, without fetching anything."""
    if not is_hub_name(path):
        return path
    data_dir = data_dir or Path(os.environ.get("SOONER_DATA_DIR") or default_data_dir())
    return data_dir / "hub" / f"{hub_name(path).file_name}.onnx"


def graph_in(folder: Path) -> Path | None:
    return next((folder / name for name in GRAPH_FILES if os.path.isfile(folder / name)), None)


def folder_name(folder: Path) -> str:
    return Path(os.path.abspath(folder)).name


def text_folder(graph: Path) -> Path:
    """Where tokenizer.json and config.json are: beside the graph, or above its onnx/ or numbered version folder."""
    folder = graph.absolute().parent
    nested = folder.name == "onnx" or folder.name.isdigit()
    return folder.parent if nested and not os.path.exists(folder / TEXT_FILES[0]) else folder
